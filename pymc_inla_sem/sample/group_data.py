"""One group's data, in every form that the likelihood and its analyses need."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.cluster_statistics import ClusterStatistics, cluster_statistics
from pymc_inla_sem.sample.descriptives import Descriptives, describe_levels, describe_rows
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import RowStatistics, row_statistics
from pymc_inla_sem.table.rows import Block


@dataclass(frozen=True, eq=False)
class GroupData:
    """The rows of a group; or, if only summary statistics were given, those and no rows."""

    rows: GroupRows
    summary: RowStatistics | None = None

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.rows.blocks

    @property
    def count(self) -> int:
        return self.summary.count if self.summary else len(self.rows.values)

    @property
    def weight(self) -> float:
        """Of all the rows; without sampling weights, their number."""
        return self.count if self.rows.weights is None else float(self.rows.weights.sum())

    @cached_property
    def statistics(self) -> RowStatistics | ClusterStatistics:
        if self.rows.clusters is not None:
            return cluster_statistics(self.rows)
        return self.summary or row_statistics(self.rows.values, self.rows.weights)

    @property
    def is_plain(self) -> bool:
        """Whether there are neither holes nor clusters."""
        return isinstance(self.statistics, RowStatistics) and not self.statistics.holes

    @cached_property
    def descriptives(self) -> Sequence[Descriptives]:
        found = self.statistics
        return [describe_rows(found)] if isinstance(found, RowStatistics) else describe_levels(self.rows)

    @cached_property
    def cell_count(self) -> float:
        """The number of observed values, each by its row's weight; between-only ones count once for each cluster."""
        if isinstance(self.statistics, RowStatistics):
            return float(np.trace(self.statistics.pair_weights))
        between_only = ~np.isin(self.blocks[-1].observed, self.blocks[0].observed)
        counts = [np.diag(level.pair_counts) for level in self.descriptives]
        return int(counts[0].sum() + counts[-1][between_only].sum())

    @property
    def pattern_count(self) -> int:
        """How many patterns of holes there are, counting that with none."""
        if isinstance(self.statistics, ClusterStatistics):
            return len(self.statistics.layout.masks)
        holes = self.statistics.holes
        return len(holes) + int(sum(pattern.count for pattern in holes) < self.count)

    def under(self, blocks: tuple[Block, ...]) -> Self:
        """For another model of the same observed variables, keeping all that has been computed."""
        other = replace(self, rows=replace(self.rows, blocks=blocks))
        vars(other).update(vars(self) | vars(other))
        return other


def case_rows(rows: GroupRows, units: slice | Array) -> GroupRows:
    """The rows of some of a group's units: rows, or clusters by their rising numbers."""
    if isinstance(units, slice) and units.indices(len(rows.values))[:2] == (0, len(rows.values)):
        return rows
    chosen, clusters = units, None
    if rows.clusters is not None:
        numbers = np.arange(len(rows.first_rows))[units]
        chosen = np.flatnonzero(np.isin(rows.clusters, numbers))
        clusters = np.searchsorted(numbers, rows.clusters[chosen])
    each = {name: getattr(rows, name) for name in ("positions", "values", "weights", "design_clusters")}
    return replace(rows, clusters=clusters, **{name: part[chosen] for name, part in each.items() if part is not None})


def row_chunks(rows: GroupRows, size: int) -> Iterator[GroupRows]:
    """Whole units in their order, about `size` rows at a time."""
    units = len(rows.values if rows.clusters is None else rows.first_rows)
    step = max(1, size * units // len(rows.values))
    return (case_rows(rows, slice(first, first + step)) for first in range(0, units, step))

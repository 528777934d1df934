"""One group's data, in every form that the likelihood and its analyses need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.descriptives import Descriptives, describe_levels, describe_rows
from pymc_inla_sem.likelihood.sample import GroupRows
from pymc_inla_sem.likelihood.saturated import Saturated, fit_saturated
from pymc_inla_sem.likelihood.statistics import ClusterStatistics, RowStatistics, cluster_statistics, row_statistics
from pymc_inla_sem.table.rows import Block, Table

_LEAST_EIGENVALUE = 1e-6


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

    @cached_property
    def statistics(self) -> RowStatistics | ClusterStatistics:
        if self.rows.clusters is not None:
            return cluster_statistics(self.rows)
        return self.summary or row_statistics(self.rows.values)

    @property
    def is_plain(self) -> bool:
        """Whether there are neither holes nor clusters."""
        return isinstance(self.statistics, RowStatistics) and not self.statistics.holes

    @cached_property
    def descriptives(self) -> Sequence[Descriptives]:
        if isinstance(self.statistics, RowStatistics):
            return [describe_rows(self.statistics)]
        return describe_levels(self.rows)

    @cached_property
    def saturated(self) -> Saturated:
        return fit_saturated(self.blocks, self.statistics, self.descriptives)

    @cached_property
    def cell_count(self) -> int:
        """The number of observed values; between-only ones count once for each cluster."""
        between_only = ~np.isin(self.blocks[-1].observed, self.blocks[0].observed)
        counts = [np.diag(level.pair_counts) for level in self.descriptives]
        return int(counts[0].sum() + counts[-1][between_only].sum())

    def under(self, blocks: tuple[Block, ...]) -> "GroupData":
        """For another model of the same observed variables, keeping all that has been computed."""
        other = replace(self, rows=replace(self.rows, blocks=blocks))
        vars(other).update(vars(self) | vars(other))
        return other

    def covariate_values(self, block: Block) -> Array:
        """The fixed covariates of a level, for each of its rows or clusters."""
        values = self.rows.values[:, self.rows.columns(block.fixed)]
        return values if block.level == 1 else values[self.rows.first_rows]

    def covariate_moments(self, block: Block) -> Descriptives:
        """The values of the `exo` rows: sample moments, or with holes those of the saturated model."""
        level, chosen = block.level - 1, slice(len(block.observed) - len(block.fixed), None)
        found = self.descriptives[level]
        mean, covariance, counts = found.mean, found.covariance, found.pair_counts
        if np.isnan(self.covariate_values(block)).any():
            if np.isnan(self.saturated.value):
                raise SemError(
                    "missing='ml.x' needs the covariates' moments, but the data do not determine them. "
                    "Pass fixed_x=False, or look for collinear columns and columns with very few values."
                )
            mean, covariance = self.saturated.means[level], self.saturated.covariances[level]
        return Descriptives(mean[chosen], covariance[chosen, chosen], counts[chosen, chosen])


def with_covariate_moments(table: Table, groups: Sequence[GroupData]) -> Table:
    """Fill in the `exo` rows.

    The likelihood conditions on the covariates, so it is the same for any positive definite covariance of them.
    Constant and collinear covariates can therefore be given one that is, by a negligible change.
    """
    values = {}
    for block in (block for block in table.blocks if block.fixed):
        moments = groups[block.group - 1].covariate_moments(block)
        covariance = moments.definite(_LEAST_EIGENVALUE)
        is_constant = np.diag(moments.covariance) < _LEAST_EIGENVALUE * np.diag(covariance)
        covariance[is_constant, is_constant] = _LEAST_EIGENVALUE
        place = {name: i for i, name in enumerate(block.fixed)}
        for position, row in table.rows_of(block):
            if row.exo:
                i = place[row.lhs]
                values[position] = moments.mean[i] if row.op == "~1" else covariance[i, place[row.rhs]]
    return table.with_values(values) if values else table

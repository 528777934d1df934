"""The data of an SEM as its observed variable holds them, and their cases."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.frames import plain_labels
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.products import Product, find_products
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.sample.statistics import RowStatistics
from pymc_inla_sem.table.rows import Block

_CHUNK_ELEMENTS = 2**22


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` holds the outcomes of the used rows, in the order of the input.

    A *case* is what LOO leaves out: a row, or a cluster.
    """

    sample: Sample
    groups: tuple[Any, ...]  # the `GroupData` of the likelihood's kind

    @property
    def has_rows(self) -> bool:
        return self.groups[0].summary is None

    @property
    def row_count(self) -> int:
        return sum(data.count for data in self.groups)

    def descriptives(self, block: Block) -> Descriptives:
        """Rough moments of the responses, for units and starting values."""
        found: Descriptives = self.groups[block.group - 1].descriptives[block.level - 1]
        return found

    @cached_property
    def products(self) -> list[list[Product]]:
        """For each group."""
        return [find_products(data.rows) for data in self.groups]

    @cached_property
    def outcomes(self) -> list[str]:
        """The variables that have a density."""
        blocks = [block for data in self.groups for block in data.blocks]
        modelled = {name for block in blocks for name in block.observed if name not in block.fixed}
        return [name for name in self.sample.variables if name in modelled]

    def _cells(self, data: GroupData) -> tuple[Array, ...]:
        """Where a group's outcomes stand in the observed variable."""
        names = np.array(data.rows.variables)[~data.rows.is_fixed]
        rows = np.cumsum(self.sample.used)[data.rows.positions] - 1
        return np.ix_(rows, np.array([self.outcomes.index(name) for name in names], dtype=int))

    def assembled(self, values: Sequence[Array]) -> Array:
        """Something like `values`, from the rows of each group."""
        outcomes = [
            v[:, ~data.rows.is_fixed] if data.rows.is_fixed.any() else v
            for data, v in zip(self.groups, values, strict=True)
        ]
        if len(outcomes) == 1:
            return outcomes[0]
        result = np.full((np.count_nonzero(self.sample.used), len(self.outcomes)), np.nan)
        for data, part in zip(self.groups, outcomes, strict=True):
            result[self._cells(data)] = part
        return result

    @cached_property
    def values(self) -> Array:
        return self.assembled([data.rows.values for data in self.groups])

    @cached_property
    def coords(self) -> dict[str, Sequence[Any]]:
        index = self.sample.index[self.sample.used]
        labels = plain_labels(index) if index.is_unique else np.flatnonzero(self.sample.used)
        return {"row": labels, "observed_variable": self.outcomes}  # type: ignore[dict-item]

    @cached_property
    def cases(self) -> tuple[str, Sequence[Any]]:
        """The name of their dimension, and their labels."""
        if self.sample.clusters is None or self.sample.cluster_labels is None:
            return "row", self.coords["row"]
        return "cluster", plain_labels(self.sample.cluster_labels[np.unique(self.sample.clusters[self.sample.used])])  # type: ignore[return-value]

    @cached_property
    def case_places(self) -> list[Array]:
        """Where each group's cases stand among all."""
        codes = [
            data.rows.positions
            if self.sample.clusters is None
            else self.sample.clusters[data.rows.positions[data.rows.first_rows]]
            for data in self.groups
        ]
        ordered = np.sort(np.concatenate(codes))
        return [np.searchsorted(ordered, group_codes) for group_codes in codes]

    def case_chunks(self, elements_each: int) -> list[slice]:
        """Stretches of the cases, short enough to hold that many numbers for each case."""
        return chunks(len(self.cases[1]), _CHUNK_ELEMENTS // max(elements_each, 1))

    def cases_by_group(self, cases: slice) -> Iterator[tuple[int, slice, Array]]:
        """For each group that has some of these cases: its position, which of its own they are, and their places."""
        first, last, _ = cases.indices(len(self.cases[1]))
        for position, places in enumerate(self.case_places):
            own = slice(*np.searchsorted(places, [first, last]).tolist())
            if own.stop > own.start:
                yield position, own, places[own] - first

    def observing(self, value: Array) -> Self:
        if value is self.values or np.array_equal(value, self.values, equal_nan=True):
            return self
        if not np.array_equal(np.isnan(value), np.isnan(self.values)):
            raise SemError("New values for an SEM must have the shape and holes of its data. Build a new model.")
        return replace(self, groups=tuple(self._with_outcomes(position, value) for position in range(len(self.groups))))

    def _with_outcomes(self, position: int, value: Array) -> Any:
        data = self.groups[position]
        values = data.rows.values.copy()
        values[:, ~data.rows.is_fixed] = value[self._cells(data)]
        return type(data)(replace(data.rows, values=values))


class SummaryObservations(Observations):
    """`values` holds each group's means, and below them its covariances. The cases are the groups."""

    def _cells(self, data: GroupData) -> tuple[Array, ...]:
        columns = np.array([self.sample.variables.index(name) for name in data.rows.variables])
        return np.ix_(np.append(0, columns + 1), columns)

    def assembled(self, values: Sequence[Any]) -> Array:
        size = len(self.sample.variables)
        result = np.full((len(self.groups), size + 1, size), np.nan)
        for part, data, summary in zip(result, self.groups, values, strict=True):
            part[self._cells(data)] = np.vstack([summary.centre, summary.scatter / summary.count])
        return result

    @cached_property
    def values(self) -> Array:
        return self.assembled([data.summary for data in self.groups])

    @cached_property
    def coords(self) -> dict[str, Sequence[Any]]:
        names = list(self.sample.variables)
        moments = ["mean", *(f"covariance with {name}" for name in names)]
        return {"sample": list(self.sample.group_labels or ["1"]), "moment": moments, "observed_variable": names}

    @cached_property
    def cases(self) -> tuple[str, Sequence[Any]]:
        return "sample", self.coords["sample"]

    @cached_property
    def case_places(self) -> list[Array]:
        return [np.array([position]) for position in range(len(self.groups))]

    def _with_outcomes(self, position: int, value: Array) -> Any:
        data = self.groups[position]
        part = value[position][self._cells(data)]
        return type(data)(data.rows, RowStatistics(data.count, part[0], data.count * part[1:]))

"""The normal-theory likelihood of all groups, given as rows or as summary statistics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.labels import plain_labels
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.kernels.plan import Plan
from pymc_inla_sem.likelihood.kernels.runner import run_plan
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood, group_likelihood
from pymc_inla_sem.likelihood.normal.group_data import NormalData
from pymc_inla_sem.likelihood.normal.plans import ONE_LEVEL, TWO_LEVEL, Section, make_plan
from pymc_inla_sem.likelihood.normal.replicates import replicate_rows, replicate_summary
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.sample.statistics import ClusterStatistics, RowStatistics
from pymc_inla_sem.table.rows import Table


@dataclass(frozen=True, eq=False)
class RowLikelihood:
    """The observed variable holds the outcomes of the used rows, in the order of the input."""

    table: Table
    sample: Sample
    data: tuple[NormalData, ...]

    @cached_property
    def groups(self) -> list[GroupLikelihood]:
        return [group_likelihood(self.table, data) for data in self.data]

    @cached_property
    def plan(self) -> Plan:
        return self._plan([group.section(integrate_means=True) for group in self.groups])

    def lavaan_value(self, points: Array) -> Array:
        """lavaan's log-likelihood: means that are not modelled stand at the sample means."""
        if self.table.meanstructure:
            return run_plan(self.plan, points)[0]
        return run_plan(self._plan([group.section(integrate_means=False) for group in self.groups]), points)[0]

    def _plan(self, parts: Sequence[tuple[Section, float]]) -> Plan:
        sections, constants = zip(*parts, strict=True)
        kernel = ONE_LEVEL if self.table.levels == 1 else TWO_LEVEL
        return make_plan(kernel, len(self.table.free_rows), sections, sum(constants))

    @cached_property
    def outcomes(self) -> list[str]:
        """The variables whose density this is."""
        modelled = {name for block in self.table.blocks for name in block.observed if name not in block.fixed}
        return [name for name in self.sample.variables if name in modelled]

    def _cells(self, data: NormalData) -> tuple[Array, ...]:
        """Where a group's outcomes stand in the observed variable."""
        names = np.array(data.rows.variables)[~data.rows.is_fixed]
        rows = np.cumsum(self.sample.used)[data.rows.positions] - 1
        return np.ix_(rows, np.array([self.outcomes.index(name) for name in names], dtype=int))

    def _assemble(self, values: Sequence[Array]) -> Array:
        outcomes = [
            v[:, ~data.rows.is_fixed] if data.rows.is_fixed.any() else v
            for data, v in zip(self.data, values, strict=True)
        ]
        if len(outcomes) == 1:
            return outcomes[0]
        result = np.full((np.count_nonzero(self.sample.used), len(self.outcomes)), np.nan)
        for data, part in zip(self.data, outcomes, strict=True):
            result[self._cells(data)] = part
        return result

    @cached_property
    def observed(self) -> Array:
        return self._assemble([data.rows.values for data in self.data])

    @cached_property
    def coords(self) -> dict[str, Sequence[Any]]:
        index = self.sample.index[self.sample.used]
        labels = plain_labels(index) if index.is_unique else np.flatnonzero(self.sample.used)
        return {"row": labels, "observed_variable": self.outcomes}  # type: ignore[dict-item]

    @cached_property
    def unit(self) -> tuple[str, Sequence[Any]]:
        if self.sample.clusters is None or self.sample.cluster_labels is None:
            return "row", self.coords["row"]
        return "cluster", plain_labels(self.sample.cluster_labels[np.unique(self.sample.clusters[self.sample.used])])  # type: ignore[return-value]

    @cached_property
    def _places(self) -> list[Array]:
        """Where each group's units stand among all."""
        codes = [
            data.rows.positions
            if self.sample.clusters is None
            else self.sample.clusters[data.rows.positions[data.rows.first_rows]]
            for data in self.data
        ]
        ordered = np.sort(np.concatenate(codes))
        return [np.searchsorted(ordered, group_codes) for group_codes in codes]

    @cached_property
    def elements_per_draw(self) -> int:
        """The rough size of the arrays that row-wise work needs for one draw."""
        patterns = [
            len(d.statistics.layout.masks) if isinstance(d.statistics, ClusterStatistics) else 1 for d in self.data
        ]
        return self.sample.values.size + max(patterns) * len(self.sample.variables) ** 2

    def pointwise(self, points: Array, leave_out: bool = False) -> Array:
        feasible = np.isfinite(run_plan(self.plan, points)[0])
        result = np.full((len(points), len(self.unit[1])), -np.inf)
        for group, places in zip(self.groups, self._places, strict=True) if feasible.any() else ():
            result[np.ix_(feasible, places)] = group.pointwise(points[feasible], leave_out)
        return result

    def weighted_gradient(self, points: Array, weights: Array) -> Array:
        if (weights == weights[0]).all():
            return np.asarray(weights[0] * run_plan(self.plan, points)[1])
        gradient = np.zeros_like(points)
        for group, places in zip(self.groups, self._places, strict=True):
            for weight in set(weights[places]) - {0.0}:
                plan = self._plan([(self._section_of(group, weights[places] == weight), 0.0)])
                gradient += weight * run_plan(plan, points)[1]
        return gradient

    def _section_of(self, group: GroupLikelihood, units: Array) -> Section:
        return group.section(integrate_means=True)[0] if units.all() else group.section_of(units)

    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        return self._assemble(
            [replicate_rows(g.moments(point[None]), g.data.rows, rng, not g.has_means)[0] for g in self.groups]
        )

    def observing(self, value: Array) -> "RowLikelihood":
        if value is self.observed or np.array_equal(value, self.observed, equal_nan=True):
            return self
        if not np.array_equal(np.isnan(value), np.isnan(self.observed)):
            raise SemError("New values for an SEM must have the shape and holes of its data. Build a new model.")
        return replace(self, data=tuple(self._with_outcomes(position, value) for position in range(len(self.data))))

    def _with_outcomes(self, position: int, value: Array) -> NormalData:
        data = self.data[position]
        values = data.rows.values.copy()
        values[:, ~data.rows.is_fixed] = value[self._cells(data)]
        return NormalData(replace(data.rows, values=values))


class SummaryLikelihood(RowLikelihood):
    """The observed variable holds each group's means, and below them its covariances; the units are groups."""

    def _summary_cells(self, data: NormalData) -> tuple[Array, ...]:
        columns = np.array([self.sample.variables.index(name) for name in data.rows.variables])
        return np.ix_(np.append(0, columns + 1), columns)

    def _stack(self, summaries: Sequence[Any]) -> Array:
        size = len(self.sample.variables)
        result = np.full((len(self.data), size + 1, size), np.nan)
        for part, data, summary in zip(result, self.data, summaries, strict=True):
            part[self._summary_cells(data)] = np.vstack([summary.centre, summary.scatter / summary.count])
        return result

    @cached_property
    def observed(self) -> Array:
        return self._stack([data.summary for data in self.data])

    @cached_property
    def coords(self) -> dict[str, Sequence[Any]]:
        names = list(self.sample.variables)
        moments = ["mean", *(f"covariance with {name}" for name in names)]
        return {"sample": list(self.sample.group_labels or ["1"]), "moment": moments, "observed_variable": names}

    @cached_property
    def unit(self) -> tuple[str, Sequence[Any]]:
        return "sample", self.coords["sample"]

    @cached_property
    def _places(self) -> list[Array]:
        return [np.array([position]) for position in range(len(self.data))]

    def pointwise(self, points: Array, leave_out: bool = False) -> Array:
        plans = [self._plan([group.section(integrate_means=True)]) for group in self.groups]
        return np.column_stack([run_plan(plan, points)[0] for plan in plans])

    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        return self._stack(
            [
                replicate_summary(g.moments(point[None])[0], g.data.summary, g.data.rows.is_fixed, rng, not g.has_means)
                for g in self.groups
                if g.data.summary
            ]
        )

    def _with_outcomes(self, position: int, value: Array) -> NormalData:
        data = self.data[position]
        part = value[position][self._summary_cells(data)]
        return NormalData(data.rows, RowStatistics(data.count, part[0], data.count * part[1:]))

"""The normal-theory likelihood of all groups, given as rows or as summary statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.changes import Sensitivity, find_changes
from pymc_inla_sem.likelihood.interface import ALL, Likelihood
from pymc_inla_sem.likelihood.normal.gradients import find_slopes
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood, group_likelihood
from pymc_inla_sem.likelihood.normal.group_data import NormalData, with_covariate_moments
from pymc_inla_sem.likelihood.normal.information import perfect_fit_section
from pymc_inla_sem.likelihood.normal.misfit import SaturatedScores, misfit_scaling
from pymc_inla_sem.likelihood.normal.plans import ONE_LEVEL, TWO_LEVEL, row_section
from pymc_inla_sem.likelihood.normal.prediction import NormalPredictor
from pymc_inla_sem.likelihood.normal.predictive_check import p_value_by_scores
from pymc_inla_sem.likelihood.normal.replicates import replicate_rows, replicate_summary
from pymc_inla_sem.likelihood.normal.scoring import NormalScorer
from pymc_inla_sem.likelihood.normal.sensitivity import NormalSensitivity
from pymc_inla_sem.likelihood.predictors import Scorer
from pymc_inla_sem.likelihood.sections import Section, make_plan
from pymc_inla_sem.likelihood.structure import Moments, Structure
from pymc_inla_sem.numerics.curvature import curvature
from pymc_inla_sem.sample.degeneracy import check_data
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.sample.rows import GroupRows, Sample
from pymc_inla_sem.sample.statistics import RowStatistics
from pymc_inla_sem.table.rows import Block, Row, Table


@dataclass(frozen=True, eq=False)
class RowLikelihood(Likelihood):
    """Of rows, which may have holes or come in clusters."""

    data: tuple[NormalData, ...]
    has_quick_scores = True

    @cached_property
    def groups(self) -> list[GroupLikelihood]:
        return [group_likelihood(self.table, data) for data in self.data]

    @cached_property
    def structures(self) -> list[Structure]:
        return [structure for group in self.groups for structure in group.structures]

    @cached_property
    def plan(self) -> Plan:
        return self._plan([group.section(integrate_means=True) for group in self.groups])

    @cached_property
    def lavaan_plan(self) -> Plan:
        if self.table.meanstructure:
            return self.plan
        return self._plan([group.section(integrate_means=False) for group in self.groups])

    def lavaan_value(self, points: Array) -> Array:
        return run_plan(self.lavaan_plan, points)[0]

    def _plan(self, parts: Sequence[tuple[Section, float]]) -> Plan:
        sections, constants = zip(*parts, strict=True)
        kernel = ONE_LEVEL if self.table.levels == 1 else TWO_LEVEL
        return make_plan(kernel, len(self.table.free_rows), sections, sum(constants))

    @property
    def elements_per_draw(self) -> int:
        return self.sample.values.size + len(self.sample.variables) ** 2

    @cached_property
    def _checking_plan(self) -> Plan:
        """Finite wherever `plan` is. For rows it leaves out the holes, so that its cost does not grow with them."""
        if self.table.levels > 1:
            return self.plan
        bare = [RowStatistics(1, np.zeros(s.sizes[0]), np.eye(s.sizes[0])) for s in self.structures]
        return self._plan([(row_section(s, b, False, 1.0), 0.0) for s, b in zip(self.structures, bare, strict=True)])

    def pointwise(self, points: Array, leave_out: bool = False, units: slice = ALL) -> Array:
        feasible = np.isfinite(run_plan(self._checking_plan, points)[0])
        result = np.full((len(points), len(range(len(self.unit[1]))[units])), -np.inf)
        for position, own, places in self.units_by_group(units) if feasible.any() else ():
            terms = self.groups[position].pointwise(points[feasible], leave_out, own)
            if terms.shape == result.shape:
                return terms
            result[np.ix_(feasible, places)] = terms
        return result

    def unit_scores(self, point: Array, units: slice = ALL) -> Array:
        result = np.zeros((len(point), len(range(len(self.unit[1]))[units])))
        for position, own, places in self.units_by_group(units):
            slots, gradients = self.groups[position].unit_gradients(point, own)
            result[slots if len(places) == result.shape[1] else np.ix_(slots, places)] = gradients.T
        return result.T

    def weighted_gradient(self, points: Array, weights: Array) -> Array:
        values, gradients = run_plan(self.plan, points)
        if (weights == weights[0]).all():
            return np.asarray(weights[0] * gradients)
        for position in np.flatnonzero(np.isfinite(values)):
            chunks = self.unit_chunks(points.shape[1])
            gradients[position] = sum(weights[units] @ self.unit_scores(points[position], units) for units in chunks)
        return gradients

    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        return self._assemble(
            [replicate_rows(g.moments(point[None]), g.data.rows, rng, not g.has_means)[0] for g in self.groups]
        )

    def descriptives(self, block: Block) -> Descriptives:
        return self.data[block.group - 1].descriptives[block.level - 1]

    def moments(self, points: Array, latent: bool = False) -> list[Moments]:
        return [level for group in self.groups for level in group.moments(points, latent)]

    def residual_moments(self, points: Array) -> list[tuple[Moments, Moments]]:
        return [pair for group in self.groups for pair in group.residual_moments(points)]

    @property
    def saturated_value(self) -> float:
        return sum(group.data.saturated.value + group.constant for group in self.groups)

    @property
    def moment_count(self) -> int:
        return sum(group.moment_count for group in self.groups)

    def information(self, point: Array, steps: Array) -> Array | None:
        return curvature(self._plan([(perfect_fit_section(g, point), 0.0) for g in self.groups]), point, steps)

    def misfit_scaling(self, point: Array, steps: Array) -> float:
        if not self.has_rows or np.isnan(self.saturated_value):
            return np.nan
        models = [[find_slopes(s, point, group.has_means) for s in group.structures] for group in self.groups]
        try:
            return misfit_scaling([SaturatedScores(g.data, g.has_means) for g in self.groups], models, steps)
        except np.linalg.LinAlgError:  # the data do not determine the saturated model
            return np.nan

    def replicated_chi_squares(self, draws: int, rng: np.random.Generator) -> Array:
        return np.asarray(np.sum([group.replicated_ratios(draws, rng) for group in self.groups], axis=0))

    def predictive_p_value(self, points: Array, deviances: Array, rng: np.random.Generator, progressbar: bool) -> float:
        if self.sample.weights is not None:
            return np.nan
        if all(group.ratio_counts is not None for group in self.groups):
            chi_squares = deviances + 2 * self.saturated_value
            if np.isfinite(chi_squares).all():
                return float(np.mean(self.replicated_chi_squares(len(points), rng) > chi_squares))
        return p_value_by_scores(self.groups, points, rng, progressbar) if self.has_rows else np.nan

    def predictor(self, rows: GroupRows, kind: str, level: int) -> NormalPredictor:
        position = rows.blocks[0].group - 1
        return NormalPredictor(self.table, self.groups[position], rows, kind, level, self.products[position])

    def scorer(self, rows: GroupRows, level: int) -> Scorer:
        return NormalScorer(self.predictor(rows, "lv", level))

    @property
    def imputes_through_products(self) -> bool:
        return self.table.levels == 1

    def sensitivity(self, group: int, point: Array, rows: Sequence[Row]) -> Sensitivity:
        own = self.groups[group - 1]
        return NormalSensitivity(own.data, own.moments(point[None]), find_changes(self.table, group, point, rows))


class SummaryLikelihood(RowLikelihood):
    """The observed variable holds each group's means, and below them its covariances; the units are groups."""

    has_rows = has_quick_scores = False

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
    def unit_places(self) -> list[Array]:
        return [np.array([position]) for position in range(len(self.data))]

    def _run_groups(self, points: Array, units: slice) -> list[tuple[Array, Array]]:
        return [run_plan(self._plan([group.section(integrate_means=True)]), points) for group in self.groups[units]]

    def pointwise(self, points: Array, leave_out: bool = False, units: slice = ALL) -> Array:
        return np.column_stack([values for values, _ in self._run_groups(points, units)])

    def unit_scores(self, point: Array, units: slice = ALL) -> Array:
        return np.vstack([gradients for _, gradients in self._run_groups(point[None], units)])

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


def normal_likelihood(table: Table, sample: Sample, groups: Sequence[GroupData]) -> RowLikelihood:
    """Check the data, and fill in the `exo` rows."""
    data = tuple(NormalData(group.rows, group.summary) for group in groups)
    check_data(table, sample, data)
    kind = RowLikelihood if groups[0].summary is None else SummaryLikelihood
    return kind(with_covariate_moments(table, data), sample, data)

"""The normal-theory likelihood of all groups, given as rows or as summary statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.changes import Changes, find_changes
from pymc_inla_sem.likelihood.complete import NormalMetric
from pymc_inla_sem.likelihood.interface import ALL, Likelihood
from pymc_inla_sem.likelihood.normal.completion import complete_moments, hides_much, needs_refits
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood, group_likelihood, perfect_fit_section
from pymc_inla_sem.likelihood.normal.group_data import NormalData, with_covariate_moments
from pymc_inla_sem.likelihood.normal.misfit import SaturatedScores, complete_scaling, misfit_scaling
from pymc_inla_sem.likelihood.normal.plans import ONE_LEVEL, TWO_LEVEL, row_section
from pymc_inla_sem.likelihood.normal.prediction import NormalPredictor, NormalScorer
from pymc_inla_sem.likelihood.normal.replication.predictive_check import p_value_by_scores
from pymc_inla_sem.likelihood.normal.replication.replicates import replicate_rows, replicate_summary
from pymc_inla_sem.likelihood.normal.sensitivity import NormalSensitivity
from pymc_inla_sem.likelihood.observations import Observations, SummaryObservations
from pymc_inla_sem.likelihood.parts import Completion, Lacking, SaturatedModel, Scorer, Sensitivities
from pymc_inla_sem.likelihood.sections import Section, make_plan
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.numerics.curvature import curvature
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.sample.degeneracy import check_data
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.sample.rows import GroupRows, Sample
from pymc_inla_sem.sample.statistics import RowStatistics
from pymc_inla_sem.table.rows import Row, Table


@dataclass(frozen=True, eq=False)
class RowLikelihood(Likelihood):
    """Of rows, which may have holes or come in clusters. It is also its own `SaturatedModel`."""

    has_quick_scores = True

    @cached_property
    def groups(self) -> list[GroupLikelihood]:
        structures = (self._structures[part] for part in chunks(len(self.table.blocks), self.table.levels))
        return [group_likelihood(self.table, *pair) for pair in zip(self.observations.groups, structures, strict=True)]

    @cached_property
    def plan(self) -> Plan:
        return self._plan([group.section(integrate_means=True) for group in self.groups])

    @cached_property
    def lavaan_plan(self) -> Plan:
        if self.table.meanstructure:
            return self.plan
        return self._plan([group.section(integrate_means=False) for group in self.groups])

    def _plan(self, parts: Sequence[tuple[Section, float]]) -> Plan:
        sections, constants = zip(*parts, strict=True)
        kernel = ONE_LEVEL if self.table.levels == 1 else TWO_LEVEL
        return make_plan(kernel, len(self.table.free_rows), sections, sum(constants))

    @cached_property
    def _checking_plan(self) -> Plan:
        """Finite wherever `plan` is. For rows it leaves out the holes, so that its cost does not grow with them."""
        if self.table.levels > 1:
            return self.plan
        bare = {s: RowStatistics(1, np.zeros(s.sizes[0]), np.eye(s.sizes[0])) for s in self._structures}
        return self._plan([(row_section(s, statistics, False, 1.0), 0.0) for s, statistics in bare.items()])

    def pointwise(self, points: Array, leave_out: bool = False, cases: slice = ALL) -> Array:
        feasible = np.isfinite(run_plan(self._checking_plan, points)[0])
        result = np.full((len(points), len(range(len(self.observations.cases[1]))[cases])), -np.inf)
        for position, own, places in self.observations.cases_by_group(cases) if feasible.any() else ():
            terms = self.groups[position].pointwise(points[feasible], leave_out, own)
            if terms.shape == result.shape:
                return terms
            result[np.ix_(feasible, places)] = terms
        return result

    def _free_changes(self, position: int, point: Array) -> tuple[Changes, Array]:
        """Those of a group's free rows, and where these stand in a point."""
        rows = [self.table.rows[i] for i in self.table.free_rows]
        slots = np.flatnonzero([row.group == position + 1 for row in rows])
        return find_changes(self.table, position + 1, point, [rows[i] for i in slots]), slots

    def case_scores(self, point: Array, cases: slice = ALL) -> Array:
        result = np.zeros((len(point), len(range(len(self.observations.cases[1]))[cases])))
        for position, own, places in self.observations.cases_by_group(cases):
            changes, slots = self._free_changes(position, point)
            gradients = self.groups[position].case_gradients(point, changes, own)
            result[slots if len(places) == result.shape[1] else np.ix_(slots, places)] = gradients.T
        return result.T

    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        return self.observations.assembled(
            [replicate_rows(g.moments(point[None]), g.data.rows, rng, not g.has_means)[0] for g in self.groups]
        )

    def moments(self, points: Array, latent: bool = False) -> list[Moments]:
        return [level for group in self.groups for level in group.moments(points, latent)]

    def residual_moments(self, points: Array) -> list[tuple[Moments, Moments]]:
        return [pair for group in self.groups for pair in group.residual_moments(points)]

    @property
    def moment_count(self) -> int:
        return sum(group.moment_count for group in self.groups)

    def information(self, point: Array, steps: Array) -> Array | None:
        return curvature(self._plan([(perfect_fit_section(g, point), 0.0) for g in self.groups]), point, steps)

    def predictive_p_value(self, points: Array, deviances: Array, rng: np.random.Generator, progressbar: bool) -> float:
        if self.observations.sample.weights is not None:
            return np.nan
        if all(group.ratio_counts is not None for group in self.groups):
            chi_squares = deviances + 2 * self.value
            if np.isfinite(chi_squares).all():
                return float(np.mean(self.replicated_chi_squares(len(points), rng) > chi_squares))
        return p_value_by_scores(self.groups, points, rng, progressbar) if self.observations.has_rows else np.nan

    def predictor(self, rows: GroupRows, kind: str, level: int) -> NormalPredictor:
        place = rows.blocks[0].group - 1
        return NormalPredictor(self.table, self.groups[place], rows, kind, level, self.observations.products[place])

    def scorer(self, rows: GroupRows, level: int) -> Scorer:
        return NormalScorer(self.predictor(rows, "lv", level))

    @property
    def completion(self) -> Completion | Lacking:
        if self.table.levels > 1 or not any(hides_much(group.data) for group in self.groups) or not self.saturated:
            return super().completion
        return lambda point, robust, rng: [
            complete_moments(group, point, robust, needs_refits(self.groups, robust), rng) for group in self.groups
        ]

    @property
    def sensitivities(self) -> Sensitivities:
        def along(group: int, point: Array, rows: Sequence[Row]) -> NormalSensitivity:
            own = self.groups[group - 1]
            return NormalSensitivity(own.data, own.moments(point[None]), find_changes(self.table, group, point, rows))

        return along

    @property
    def saturated(self) -> SaturatedModel | Lacking:
        reason = "the saturated model has no maximum on these data: there are too few rows, or collinear columns"
        return Lacking(reason) if np.isnan(self.value) else self

    @property
    def value(self) -> float:
        return sum(group.data.saturated.value + group.constant for group in self.groups)

    def _scaling(self, scaling: Callable[..., float], point: Array, steps: Array) -> float:
        found = [self._free_changes(position, point) for position in range(len(self.groups))]
        scores = [SaturatedScores(group.data, group.has_means) for group in self.groups]
        try:
            return scaling(scores, [(changes, steps[:, slots]) for changes, slots in found])
        except np.linalg.LinAlgError:  # the data do not determine the saturated model
            return np.nan

    def misfit_scaling(self, point: Array, steps: Array) -> float:
        return self._scaling(misfit_scaling, point, steps) if self.observations.has_rows else np.nan

    def complete_chi_square(self, point: Array, steps: Array) -> tuple[float, float] | Lacking:
        if self.table.levels > 1 or all(group.data.is_plain for group in self.groups):
            return Lacking("no value is missing, or there are two levels")
        pairs = zip(self.groups, self.residual_moments(point[None]), strict=True)
        total = sum(NormalMetric(model, g.data.weight).chi_square(own - model) for g, (own, model) in pairs)
        return total, self._scaling(complete_scaling, point, steps)

    def score_trace(self) -> float:
        found = (SaturatedScores(group.data, group.has_means) for group in self.groups)
        return float(sum(np.sum(scores**2) for group in found for _, scores in group.scores()))

    def replicated_chi_squares(self, draws: int, rng: np.random.Generator) -> Array:
        return np.asarray(np.sum([group.replicated_ratios(draws, rng) for group in self.groups], axis=0))


class SummaryLikelihood(RowLikelihood):
    """Of each group's means and covariances."""

    has_quick_scores = False

    def _run_groups(self, points: Array, cases: slice) -> list[tuple[Array, Array]]:
        return [run_plan(self._plan([group.section(integrate_means=True)]), points) for group in self.groups[cases]]

    def pointwise(self, points: Array, leave_out: bool = False, cases: slice = ALL) -> Array:
        return np.column_stack([values for values, _ in self._run_groups(points, cases)])

    def case_scores(self, point: Array, cases: slice = ALL) -> Array:
        return np.vstack([gradients for _, gradients in self._run_groups(point[None], cases)])

    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        summaries: list[Any] = [
            replicate_summary(g.moments(point[None])[0], g.data.summary, g.data.rows.is_fixed, rng, not g.has_means)
            for g in self.groups
            if g.data.summary
        ]
        return self.observations.assembled(summaries)


def normal_likelihood(table: Table, sample: Sample, groups: Sequence[GroupData]) -> RowLikelihood:
    """Check the data, and fill in the `exo` rows."""
    data = tuple(NormalData(group.rows, group.summary) for group in groups)
    check_data(table, sample, data)
    if groups[0].summary is None:
        return RowLikelihood(with_covariate_moments(table, data), Observations(sample, data))
    return SummaryLikelihood(with_covariate_moments(table, data), SummaryObservations(sample, data))

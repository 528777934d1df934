"""The likelihood of all groups, where some variables are ordinal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.likelihood.complete import CompleteMoments
from pymc_inla_sem.likelihood.integrated.integral import Integral
from pymc_inla_sem.likelihood.integrated.ordinal import two_way
from pymc_inla_sem.likelihood.integrated.ordinal.completion import complete_moments
from pymc_inla_sem.likelihood.integrated.ordinal.items import item_curves, score_covariance
from pymc_inla_sem.likelihood.integrated.ordinal.polychoric import (
    comparable_moments,
    describe_responses,
    row_weights,
    sample_responses,
)
from pymc_inla_sem.likelihood.integrated.ordinal.prediction import OrdinalPredictor, OrdinalScorer
from pymc_inla_sem.likelihood.integrated.ordinal.responses import (
    Responses,
    category_counts,
    category_values,
    decoded,
    implied_responses,
    visible_information,
)
from pymc_inla_sem.likelihood.integrated.ordinal.sensitivity import OrdinalSensitivity
from pymc_inla_sem.likelihood.integrated.surrogate import fit_surrogate, values_by_surrogate
from pymc_inla_sem.likelihood.interface import ALL, Likelihood
from pymc_inla_sem.likelihood.normal.group_data import NormalData, with_covariate_moments
from pymc_inla_sem.likelihood.normal.replication.replicates import replicate_rows
from pymc_inla_sem.likelihood.observations import Observations
from pymc_inla_sem.likelihood.parts import Approximation, Completion, Items, Lacking, Predictor, Scorer, Sensitivities
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.degeneracy import check_data
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.group_data import GroupData, case_rows
from pymc_inla_sem.sample.rows import GroupRows, Sample
from pymc_inla_sem.table.rows import Block, Table

_FLAT, _CLEAR = 1e-12, 1e-5  # eigenvalues of the information, scaled to a unit diagonal


class OrdinalData(GroupData):
    """A group whose ordinal columns hold codes. Its `descriptives` are those of the codes."""

    @cached_property
    def rough_responses(self) -> Descriptives:
        return describe_responses(self.rows, self.descriptives[0])

    @cached_property
    def responses(self) -> Responses:
        return sample_responses(self.rows)


class OrdinalObservations(Observations):
    """`values` holds the categories themselves if they are numbers, and else their places from 0."""

    @cached_property
    def values(self) -> Array:
        return self.assembled([decoded(data.rows.values, data.rows) for data in self.groups])

    def descriptives(self, block: Block) -> Descriptives:
        found: Descriptives = self.groups[block.group - 1].rough_responses
        return found

    def _with_outcomes(self, position: int, value: Array) -> Any:
        codes = value.astype(float)
        for name in self.groups[position].blocks[0].ordinal:
            column, known = codes[:, self.outcomes.index(name)], category_values(self.sample.categories[name])
            matches = column[:, None] == known
            if len(strangers := np.unique(column[~matches.any(axis=1) & ~np.isnan(column)])):
                raise SemError(
                    f"The new values of {name!r} include {listing(f'{v:g}' for v in strangers)}, but its categories "
                    f"are {listing(f'{v:g}' for v in known)}. Use those, or build a new model."
                )
            column[:] = np.where(np.isnan(column), np.nan, matches.argmax(axis=1))
        return super()._with_outcomes(position, codes)


@dataclass(frozen=True, eq=False)
class OrdinalLikelihood(Likelihood):
    """It is also its own `Items`."""

    ppp_name = "Two-way tables"

    @cached_property
    def integral(self) -> Integral:
        return Integral(self.table, [data.rows for data in self.observations.groups])

    @property
    def plan(self) -> Plan:
        return self.integral.plan

    @property
    def approximation(self) -> Approximation | Lacking:
        return super().approximation if self.integral.is_exact else self.integral

    @property
    def items(self) -> Items:
        return self

    def surrogate(self, plan: Plan, point: Array, axes: Array) -> Plan | None:
        groups = [(own, data.rows) for own, data in zip(self._structures, self.observations.groups, strict=True)]
        return fit_surrogate(self.table, groups, plan, point, axes)

    def values_among(self, plan: Plan, draws: Array) -> Array:
        return values_by_surrogate(self.surrogate, plan, draws)

    @cached_property
    def _weights(self) -> Array:
        """The sampling weights, in the integral's order of rows: group after group."""
        return np.concatenate([row_weights(data.rows) for data in self.observations.groups])

    def pointwise(self, points: Array, leave_out: bool = False, cases: slice = ALL) -> Array:
        result = np.empty((len(points), len(range(self.observations.row_count)[cases])))
        firsts = np.cumsum([0, *(data.count for data in self.observations.groups)]).tolist()
        for group, own, places in self.observations.cases_by_group(cases):
            rows = slice(firsts[group] + own.start, firsts[group] + own.stop)
            result[:, places] = self.integral.pointwise(points, rows) * self._weights[rows]
        return result

    def case_scores(self, point: Array, cases: slice = ALL) -> Array:
        result = np.empty((len(range(self.observations.row_count)[cases]), len(point)))
        for group, own, places in self.observations.cases_by_group(cases):
            rows = case_rows(self.observations.groups[group].rows, own)
            result[places] = Integral(self.table, [rows]).scores(point) * row_weights(rows)[:, None]
        return result

    def weighted_gradient(self, point: Array, weights: Array) -> Array:
        if (weights == weights[0]).all():
            return super().weighted_gradient(point, weights)
        ordered = weights[np.concatenate(self.observations.case_places)]
        return np.asarray(self.integral.weighted(point[None], ordered * self._weights)[0])

    def _responses(self, block: Block, points: Array, latent: bool = False) -> Responses:
        return implied_responses(self.table, self._structures[block.group - 1], points, latent)

    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        replicates = []
        for data in self.observations.groups:
            responses = self._responses(data.blocks[0], point[None])
            drawn = replicate_rows([responses.moments], data.rows, rng, redraw_mean=False)
            replicates.append(decoded(responses.cut(drawn)[0], data.rows))
        return self.observations.assembled(replicates)

    def residual_moments(self, points: Array) -> list[tuple[Moments, Moments]]:
        return [
            comparable_moments(data.responses, self._responses(data.blocks[0], points))
            for data in self.observations.groups
        ]

    @property
    def saturated(self) -> Lacking:
        return Lacking("the saturated model of ordinal variables is an integral over every item at once")

    @property
    def moment_count(self) -> int:
        """A threshold for each step between categories, where a continuous variable has a mean and a variance."""
        total = 0
        for data in self.observations.groups:
            outcomes, counts = np.count_nonzero(~data.rows.is_fixed), category_counts(data.rows).values()
            pairs = np.count_nonzero(np.tril(data.descriptives[0].pair_counts, -1)[:, :outcomes])
            total += int(pairs + 2 * outcomes + sum(count - 3 for count in counts))
        return total

    def information(self, point: Array, steps: Array) -> Array | None:
        total = np.zeros((len(steps), len(steps)))
        for structure in self._structures:
            if (part := visible_information(self.table, structure, point, steps)) is None:
                return None
            total += part
        # Products of slopes are exact enough to tell a weak direction from a flat one, so the weak are made clear.
        scales = np.outer(*[np.sqrt(np.diag(total).clip(1e-2))] * 2)
        sizes, axes = np.linalg.eigh(total / scales)
        return np.asarray((axes * np.where(sizes > _FLAT, sizes.clip(_CLEAR), 0.0)) @ axes.T * scales)

    @property
    def completion(self) -> Completion:
        def complete(point: Array, robust: bool, rng: np.random.Generator) -> list[CompleteMoments]:
            seed, groups = int(rng.integers(2**31)), self.observations.groups
            return [complete_moments(partial(self._responses, g.blocks[0]), g.rows, point, seed) for g in groups]

        return complete

    @property
    def sensitivities(self) -> Sensitivities:
        return lambda group, point, rows: OrdinalSensitivity(
            self.table, self._structures[group - 1], self.observations.groups[group - 1].rows, point, rows
        )

    def predictive_p_value(self, points: Array, deviances: Array, rng: np.random.Generator, progressbar: bool) -> float:
        if self.observations.sample.design_clusters is not None:  # replicates of independent rows would vary too little
            return np.nan
        groups = zip(self._structures, self.observations.groups, strict=True)
        checks = [two_way.TwoWayCheck(self.table, structure, data.rows, points) for structure, data in groups]
        return two_way.p_value(checks, rng, progressbar)

    def predictor(self, rows: GroupRows, kind: str, level: int) -> Predictor:
        return OrdinalPredictor(self.table, self._structures[rows.blocks[0].group - 1], rows, kind)

    def scorer(self, rows: GroupRows, level: int) -> Scorer:
        return OrdinalScorer(self.table, self._structures[rows.blocks[0].group - 1], rows)

    def score_covariance(self, block: Block, points: Array, items: Array, covariance: Array) -> Array:
        categories = self.observations.sample.categories
        steps = {block.observed.index(name): np.diff(category_values(categories[name])) for name in block.ordinal}
        return score_covariance(self._responses(block, points), steps, items, covariance)

    def item_curves(self, block: Block, points: Array, factor: str, grid: Array) -> dict[str, tuple[Array, Array]]:
        responses, place = self._responses(block, points, latent=True), block.variables.index
        items = [row.effect for _, row in self.table.rows_of(block) if row.is_path and row.cause == factor]
        return {
            name: item_curves(responses, place(name), place(factor), grid) for name in items if name in block.ordinal
        }


def ordinal_likelihood(table: Table, sample: Sample, groups: Sequence[GroupData]) -> OrdinalLikelihood:
    """Check the data, and fill in the `exo` rows."""
    data = tuple(OrdinalData(group.rows) for group in groups)
    check_data(table, sample, data)
    table = with_covariate_moments(table, [NormalData(group.rows) for group in groups])
    return OrdinalLikelihood(table, OrdinalObservations(sample, data))

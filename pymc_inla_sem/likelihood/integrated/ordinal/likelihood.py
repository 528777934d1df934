"""The likelihood of all groups, where some variables are ordinal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.changes import Sensitivity
from pymc_inla_sem.likelihood.integrated.integral import Integral
from pymc_inla_sem.likelihood.integrated.ordinal import two_way
from pymc_inla_sem.likelihood.integrated.ordinal.information import visible_information
from pymc_inla_sem.likelihood.integrated.ordinal.items import item_curves, score_covariance
from pymc_inla_sem.likelihood.integrated.ordinal.polychoric import (
    comparable_moments,
    describe_responses,
    row_weights,
    sample_responses,
)
from pymc_inla_sem.likelihood.integrated.ordinal.prediction import OrdinalPredictor
from pymc_inla_sem.likelihood.integrated.ordinal.responses import (
    Responses,
    category_counts,
    category_values,
    decoded,
    implied_responses,
)
from pymc_inla_sem.likelihood.integrated.ordinal.scoring import OrdinalScorer
from pymc_inla_sem.likelihood.integrated.ordinal.sensitivity import OrdinalSensitivity
from pymc_inla_sem.likelihood.interface import ALL, Likelihood
from pymc_inla_sem.likelihood.normal.group_data import NormalData, with_covariate_moments
from pymc_inla_sem.likelihood.normal.replicates import replicate_rows
from pymc_inla_sem.likelihood.predictors import Predictor, Scorer
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.degeneracy import check_data
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.group_data import GroupData, unit_rows
from pymc_inla_sem.sample.rows import GroupRows, Sample
from pymc_inla_sem.table.rows import Block, Row, Table


class OrdinalData(GroupData):
    """A group whose ordinal columns hold codes. Its `descriptives` are those of the codes."""

    @cached_property
    def rough_responses(self) -> Descriptives:
        return describe_responses(self.rows, self.descriptives[0])

    @cached_property
    def responses(self) -> Responses:
        return sample_responses(self.rows)


@dataclass(frozen=True, eq=False)
class OrdinalLikelihood(Likelihood):
    """The observed variable holds the categories themselves if they are numbers, and else their places from 0."""

    data: tuple[OrdinalData, ...]
    ppp_name = "Two-way tables"

    @cached_property
    def integral(self) -> Integral:
        return Integral(self.table, [data.rows for data in self.data])

    @property
    def plan(self) -> Plan:
        return self.integral.plan

    @property
    def stand_in(self) -> Plan | None:
        return self.integral.stand_in

    def stand_in_near(self, points: Array, axes: Array) -> Plan:
        return self.integral.stand_in_near(points, axes)

    def integration_error(self, point: Array) -> float:
        return self.integral.error(point)

    def lavaan_value(self, points: Array) -> Array:
        return run_plan(self.plan, points)[0]

    def deviances(self, points: Array) -> Array:
        return -2 * self.integral.totals(points)

    @cached_property
    def _weights(self) -> Array:
        """The sampling weights, in the integral's order of rows: group after group."""
        return np.concatenate([row_weights(data.rows) for data in self.data])

    def pointwise(self, points: Array, leave_out: bool = False, units: slice = ALL) -> Array:
        result = np.empty((len(points), len(range(self.row_count)[units])))
        firsts = np.cumsum([0, *(data.count for data in self.data)]).tolist()
        for group, own, places in self.units_by_group(units):
            rows = slice(firsts[group] + own.start, firsts[group] + own.stop)
            result[:, places] = self.integral.pointwise(points, rows) * self._weights[rows]
        return result

    def unit_scores(self, point: Array, units: slice = ALL) -> Array:
        result = np.empty((len(range(self.row_count)[units]), len(point)))
        for group, own, places in self.units_by_group(units):
            rows = unit_rows(self.data[group].rows, own)
            result[places] = Integral(self.table, [rows]).scores(point) * row_weights(rows)[:, None]
        return result

    def weighted_gradient(self, points: Array, weights: Array) -> Array:
        if (weights == weights[0]).all():
            return np.asarray(weights[0] * run_plan(self.plan, points)[1])
        return self.integral.weighted(points, weights[np.concatenate(self.unit_places)] * self._weights)

    @cached_property
    def observed(self) -> Array:
        return self._assemble([decoded(data.rows.values, data.rows) for data in self.data])

    def _with_outcomes(self, position: int, value: Array) -> GroupData:
        codes = value.astype(float)
        for name in self.data[position].blocks[0].ordinal:
            column, known = codes[:, self.outcomes.index(name)], category_values(self.sample.categories[name])
            matches = column[:, None] == known
            if len(strangers := np.unique(column[~matches.any(axis=1) & ~np.isnan(column)])):
                raise SemError(
                    f"The new values of {name!r} include {listing(f'{v:g}' for v in strangers)}, but its categories "
                    f"are {listing(f'{v:g}' for v in known)}. Use those, or build a new model."
                )
            column[:] = np.where(np.isnan(column), np.nan, matches.argmax(axis=1))
        return super()._with_outcomes(position, codes)

    def _responses(self, block: Block, points: Array, latent: bool = False) -> Responses:
        return implied_responses(self.table, self.structures[block.group - 1], points, latent)

    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        replicates = []
        for data in self.data:
            responses = self._responses(data.blocks[0], point[None])
            drawn = replicate_rows([responses.moments], data.rows, rng, redraw_mean=False)
            replicates.append(decoded(responses.cut(drawn)[0], data.rows))
        return self._assemble(replicates)

    @property
    def elements_per_draw(self) -> int:
        return self.sample.values.size + len(self.sample.variables) ** 2

    def descriptives(self, block: Block) -> Descriptives:
        return self.data[block.group - 1].rough_responses

    def moments(self, points: Array, latent: bool = False) -> list[Moments]:
        return [structure.moments(points, latent) for structure in self.structures]

    def residual_moments(self, points: Array) -> list[tuple[Moments, Moments]]:
        return [comparable_moments(data.responses, self._responses(data.blocks[0], points)) for data in self.data]

    @property
    def saturated_value(self) -> float:
        return np.nan

    @property
    def without_saturated(self) -> str:
        return (
            "they need the likelihood of a saturated model, which for ordinal variables is an integral over every "
            "item at once"
        )

    @property
    def moment_count(self) -> int:
        """A threshold for each step between categories, where a continuous variable has a mean and a variance."""
        total = 0
        for data in self.data:
            outcomes, counts = np.count_nonzero(~data.rows.is_fixed), category_counts(data.rows).values()
            pairs = np.count_nonzero(np.tril(data.descriptives[0].pair_counts, -1)[:, :outcomes])
            total += int(pairs + 2 * outcomes + sum(count - 3 for count in counts))
        return total

    def information(self, point: Array, steps: Array) -> Array | None:
        total = np.zeros((len(steps), len(steps)))
        for structure in self.structures:
            if (part := visible_information(self.table, structure, point, steps)) is None:
                return None
            total += part
        return total

    def sensitivity(self, group: int, point: Array, rows: Sequence[Row]) -> Sensitivity:
        return OrdinalSensitivity(self.table, self.structures[group - 1], self.data[group - 1].rows, point, rows)

    def predictive_p_value(self, points: Array, deviances: Array, rng: np.random.Generator, progressbar: bool) -> float:
        if self.sample.design_clusters is not None:  # replicates of independent rows would vary too little
            return np.nan
        groups = zip(self.structures, self.data, strict=True)
        checks = [two_way.TwoWayCheck(self.table, structure, data.rows, points) for structure, data in groups]
        return two_way.p_value(checks, rng, progressbar)

    def predictor(self, rows: GroupRows, kind: str, level: int) -> Predictor:
        return OrdinalPredictor(self.table, self.structures[rows.blocks[0].group - 1], rows, kind)

    def scorer(self, rows: GroupRows, level: int) -> Scorer:
        return OrdinalScorer(self.table, self.structures[rows.blocks[0].group - 1], rows)

    def score_covariance(self, block: Block, points: Array, items: Array, covariance: Array) -> Array:
        categories = self.sample.categories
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
    return OrdinalLikelihood(table, sample, data)

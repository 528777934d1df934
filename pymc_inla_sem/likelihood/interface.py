"""All that the model and the analyses ask of a likelihood. Another kind of variable is another subclass."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.labels import plain_labels
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.likelihood.changes import Sensitivity
from pymc_inla_sem.likelihood.predictors import DrawingScorer, Predictor, Scorer
from pymc_inla_sem.likelihood.products import Product, find_products
from pymc_inla_sem.likelihood.structure import Moments, Structure, find_structure
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.sample.rows import GroupRows, Sample
from pymc_inla_sem.table.rows import Block, Row, Table

ALL = slice(None)
_CHUNK_ELEMENTS = 2**22


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A table with its data. The observed variable holds the outcomes of the used rows, in the order of the input.

    A *point* lists the table's free rows. A *unit* is what LOO leaves out: a row, or a cluster. A *response* is the
    normal variable that stands for an observed one in the model; for a continuous variable the two are the same.
    """

    table: Table
    sample: Sample
    data: tuple[GroupData, ...]
    has_rows: ClassVar[bool] = True
    ppp_name: ClassVar[str] = "Chi-square"
    has_quick_scores: ClassVar[bool] = False  # whether every fit can afford `unit_scores`

    # What each kind of variable has of its own

    @property
    @abstractmethod
    def plan(self) -> Plan:
        """The sum over the units and its gradient, for the compiled kernel."""

    @abstractmethod
    def lavaan_value(self, points: Array) -> Array:
        """lavaan's log-likelihood: means that are not modelled stand at the sample means."""

    @abstractmethod
    def pointwise(self, points: Array, leave_out: bool = False, units: slice = ALL) -> Array:
        """Over point and unit: the log-likelihood, times any sampling weight; with `leave_out`, given the others.

        `units` is a stretch of `unit[1]`. The cost follows its length, so many rows can be taken in chunks.
        """

    @abstractmethod
    def weighted_gradient(self, points: Array, weights: Array) -> Array:
        """The gradient of a weighted sum over the units."""

    @abstractmethod
    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        """A replicate of `observed`."""

    @property
    @abstractmethod
    def elements_per_draw(self) -> int:
        """The rough size of the arrays that row-wise work needs for one draw."""

    @abstractmethod
    def descriptives(self, block: Block) -> Descriptives:
        """Rough moments of the responses, for units and starting values."""

    @abstractmethod
    def moments(self, points: Array, latent: bool = False) -> list[Moments]:
        """For each block, the implied moments of the responses and, if asked, after them of the factors."""

    @abstractmethod
    def residual_moments(self, points: Array) -> list[tuple[Moments, Moments]]:
        """For each block, the sample moments of the responses, and the implied ones that answer to them."""

    @property
    @abstractmethod
    def saturated_value(self) -> float:
        """`lavaan_value` of the saturated model at its maximum; NaN if there is none."""

    @property
    @abstractmethod
    def moment_count(self) -> int:
        """How many free parameters the saturated model has."""

    @abstractmethod
    def information(self, point: Array, steps: Array) -> Array | None:
        """Along the rows of `steps`: singular only where the data cannot tell them apart. None if infeasible."""

    @abstractmethod
    def predictive_p_value(self, points: Array, deviances: Array, rng: np.random.Generator, progressbar: bool) -> float:
        """The share of replicates that fit worse than the data. `deviances` is -2 `lavaan_value` at the points."""

    @abstractmethod
    def predictor(self, rows: GroupRows, kind: str, level: int) -> Predictor:
        """For `predict`: draws from the conditional distribution of what these rows leave open."""

    # What a kind may do otherwise

    @property
    def stand_in(self) -> Plan | None:
        """A plan that is near `plan` and far cheaper, if `plan` is a dear numerical integral."""
        return None

    def stand_in_near(self, points: Array, axes: Array) -> Plan:
        """`stand_in`, made to agree with `plan` among some typical points. Each of `axes` is a step of one SD."""
        return self.plan

    def integration_error(self, point: Array) -> float:
        """An estimate of the error in the value of `plan`, if that is a numerical integral."""
        return 0.0

    @property
    def lavaan_plan(self) -> Plan | None:
        """`lavaan_value` with its gradient, if that is cheap enough to maximise."""
        return None

    def sensitivity(self, group: int, point: Array, rows: Sequence[Row]) -> Sensitivity:
        """For modification indices: one group's log-likelihood along rows, which the table need not have."""
        raise SemError("Modification indices are not available for this kind of model. Look at residuals() instead.")

    def scorer(self, rows: GroupRows, level: int) -> Scorer:
        """For `factor_scores`."""
        return DrawingScorer(self.predictor(rows, "lv", level))

    @property
    def imputes_through_products(self) -> bool:
        """Whether a predictor knows that a missing `m:w` is made of `m` and `w`."""
        return False

    def deviances(self, points: Array) -> Array:
        """For DIC, at thousands of draws."""
        return -2 * self.lavaan_value(points)

    @property
    def without_saturated(self) -> str:
        """Why `saturated_value` is NaN, if it is."""
        return "the saturated model has no maximum on these data: there are too few rows, or collinear columns"

    def misfit_scaling(self, point: Array, steps: Array) -> float:
        """For a model that can move from `point` along the rows of `steps`: its mean chi-square, if it is true, over
        its degrees of freedom. It allows for the data's own shape, weights and clusters. NaN if it is not known."""
        return np.nan

    def replicated_chi_squares(self, draws: int, rng: np.random.Generator) -> Array:
        """Likelihood ratios of replicates, with the parameters that made them against the saturated model."""
        return rng.chisquare(self.moment_count, draws)

    def score_covariance(self, block: Block, points: Array, items: Array, covariance: Array) -> Array:
        """Of the observed scores of `items` (places in `block.observed`), given a part of that of their responses."""
        return covariance

    def item_curves(self, block: Block, points: Array, factor: str, grid: Array) -> dict[str, tuple[Array, Array]]:
        """For `plot_items`: each ordinal item's category probabilities and information along a factor."""
        return {}

    def unit_scores(self, point: Array, units: slice = ALL) -> Array:
        """Over unit and free row: the gradient of each of the `pointwise` terms at one point."""
        steps = 1e-5 * np.maximum(np.abs(point), 1e-2)
        ahead, behind = (self.pointwise(point + sign * np.diag(steps), units=units) for sign in (1, -1))
        return np.asarray((ahead - behind).T / (2 * steps))

    # What all kinds share

    @cached_property
    def structures(self) -> list[Structure]:
        """One for each block."""
        return [find_structure(self.table, block) for block in self.table.blocks]

    @cached_property
    def products(self) -> list[list[Product]]:
        """For each group."""
        return [find_products(data.rows) for data in self.data]

    @property
    def row_count(self) -> int:
        return sum(data.count for data in self.data)

    def with_table(self, table: Table) -> Self:
        """Another model, with its `exo` rows filled in, of the same variables and data."""
        data = tuple(old.under(table.group_blocks(group)) for group, old in enumerate(self.data, start=1))
        return replace(self, table=table, data=data)

    @cached_property
    def outcomes(self) -> list[str]:
        """The variables whose density this is."""
        modelled = {name for block in self.table.blocks for name in block.observed if name not in block.fixed}
        return [name for name in self.sample.variables if name in modelled]

    def _cells(self, data: GroupData) -> tuple[Array, ...]:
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
    def unit_places(self) -> list[Array]:
        """Where each group's units stand among all."""
        codes = [
            data.rows.positions
            if self.sample.clusters is None
            else self.sample.clusters[data.rows.positions[data.rows.first_rows]]
            for data in self.data
        ]
        ordered = np.sort(np.concatenate(codes))
        return [np.searchsorted(ordered, group_codes) for group_codes in codes]

    def unit_chunks(self, elements_each: int) -> list[slice]:
        """Stretches of the units, short enough to hold that many numbers for each unit."""
        step, count = max(1, _CHUNK_ELEMENTS // max(elements_each, 1)), len(self.unit[1])
        return [slice(first, min(first + step, count)) for first in range(0, count, step)]

    def units_by_group(self, units: slice) -> Iterator[tuple[int, slice, Array]]:
        """For each group that has some of these units: its position, which of its own they are, and their places."""
        first, last, _ = units.indices(len(self.unit[1]))
        for position, places in enumerate(self.unit_places):
            own = slice(*np.searchsorted(places, [first, last]).tolist())
            if own.stop > own.start:
                yield position, own, places[own] - first

    def observing(self, value: Array) -> Self:
        if value is self.observed or np.array_equal(value, self.observed, equal_nan=True):
            return self
        if not np.array_equal(np.isnan(value), np.isnan(self.observed)):
            raise SemError("New values for an SEM must have the shape and holes of its data. Build a new model.")
        return replace(self, data=tuple(self._with_outcomes(position, value) for position in range(len(self.data))))

    def _with_outcomes(self, position: int, value: Array) -> GroupData:
        data = self.data[position]
        values = data.rows.values.copy()
        values[:, ~data.rows.is_fixed] = value[self._cells(data)]
        return type(data)(replace(data.rows, values=values))

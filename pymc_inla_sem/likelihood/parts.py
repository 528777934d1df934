"""What a likelihood hands to the analyses. A part that a kind does not have is `Lacking`, which says why."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.likelihood.complete import CompleteMoments
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.table.rows import Block, Row


@dataclass(frozen=True)
class Lacking:
    """It is false, so `if part := likelihood.saturated` tells the two apart. `reason` can follow "because"."""

    reason: str

    def __bool__(self) -> Literal[False]:
        return False


class Implied(Protocol):
    """The moments that points imply for the responses of one block, and after them for its factors."""

    def means(self, points: Array) -> Array:
        """Of the responses alone."""

    def variances(self, points: Array) -> Array: ...

    def moments(self, points: Array, latent: bool = False) -> Moments: ...


class Predictor(Protocol):
    """One kind of prediction for some rows of one group."""

    @property
    def knows_products(self) -> bool:
        """Whether a missing `m:w` is drawn as the product of `m` and `w`."""

    @property
    def names(self) -> tuple[Any, ...]:
        """What is predicted for each row or cluster: names, or for probabilities pairs of a name and a category."""

    @property
    def elements_per_draw(self) -> int:
        """The rough size of the arrays that one draw needs."""

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """Over draw, case and name, given some draws of all rows of the table."""


class Scorer(Protocol):
    """The factors of one level, for some rows of one group."""

    @property
    def elements_per_draw(self) -> int:
        """The rough size of the arrays that one draw needs."""

    @property
    def enough_draws(self) -> int | None:
        """How many draws of the parameters make the scores as good as exact; None to use them all."""

    def moments(self, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The conditional means, over draw, case and factor; and the conditional variances, averaged over the draws."""


class Sensitivity(Protocol):
    """The log-likelihood of one group near a point, along some rows."""

    @property
    def gradient(self) -> Array:
        """Along each row."""

    def information(self, leading: int) -> tuple[Array, Array]:
        """The expected information between every row and each of the `leading` ones, and of each row with itself."""

    def case_scores(self) -> Array:
        """Over the group's cases and the rows: the terms of `gradient`."""


Sensitivities: TypeAlias = Callable[[int, Array, Sequence[Row]], Sensitivity]  # of a group, at a point, along rows
# For each group near a point, with errors that are robust if that is asked
Completion: TypeAlias = Callable[[Array, bool, np.random.Generator], list[CompleteMoments]]


class Approximation(Protocol):
    """For a likelihood that is a dear numerical integral."""

    difficulty: ClassVar[str]  # for a warning: what makes the integral hard, and the remedy

    @property
    def stand_in(self) -> Plan:
        """Near the accurate plan, and far cheaper."""

    def stand_in_near(self, points: Array, axes: Array) -> Plan:
        """`stand_in`, made to agree with the accurate plan among typical points. Each of `axes` is a step of one SD."""

    def plan_for(self, draws: Array) -> Plan:
        """The cheapest plan that is accurate among these draws from one posterior."""

    def error(self, point: Array) -> float:
        """An estimate of the error in the accurate plan's own value."""


class SaturatedModel(Protocol):
    """Free means and covariances, against which a chi-square is taken."""

    @property
    def value(self) -> float:
        """lavaan's log-likelihood at their maximum."""

    def misfit_scaling(self, point: Array, steps: Array) -> float:
        """For a model that can move from `point` along the rows of `steps`: its mean chi-square, if it is true, over
        its degrees of freedom. It allows for the data's own shape, weights and clusters. NaN if it is not known."""

    def complete_chi_square(self, point: Array, steps: Array) -> tuple[float, float] | Lacking:
        """The chi-square that the model at `point` would have if no value were missing, and its `misfit_scaling`."""

    def score_trace(self) -> float:
        """The trace of the scores' scatter over the information. In normal data it is about the number of moments."""

    def replicated_chi_squares(self, draws: int, rng: np.random.Generator) -> Array:
        """Likelihood ratios of replicates, with the parameters that made them against the saturated model."""


class Items(Protocol):
    """Observed variables that are not their own responses."""

    def score_covariance(self, block: Block, points: Array, items: Array, covariance: Array) -> Array:
        """Of the observed scores of `items` (places in `block.observed`), given a part of that of their responses."""

    def item_curves(self, block: Block, points: Array, factor: str, grid: Array) -> dict[str, tuple[Array, Array]]:
        """Each item's category probabilities and information along a factor."""

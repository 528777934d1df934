"""What a likelihood hands to `predict` and `factor_scores`."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pymc_inla_sem.arrays import Array


class Predictor(Protocol):
    """One kind of prediction for some rows of one group."""

    @property
    def names(self) -> tuple[Any, ...]:
        """What is predicted for each row or cluster: names, or for probabilities pairs of a name and a category."""

    @property
    def elements_per_draw(self) -> int:
        """The rough size of the arrays that one draw needs."""

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """Over draw, unit and name, given some draws of all rows of the table."""


class Scorer(Protocol):
    """The factors of one level, for some rows of one group."""

    @property
    def elements_per_draw(self) -> int:
        """The rough size of the arrays that one draw needs."""

    @property
    def enough_draws(self) -> int | None:
        """How many draws of the parameters make the scores as good as exact; None to use them all."""

    def moments(self, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The conditional means, over draw, unit and factor; and the conditional variances, averaged over the draws."""


@dataclass(frozen=True, eq=False)
class DrawingScorer:
    """For factors whose conditional moments are not known: a draw stands for the mean, and has the variance in it."""

    predictor: Predictor
    enough_draws: int | None = 2000

    @property
    def elements_per_draw(self) -> int:
        return self.predictor.elements_per_draw

    def moments(self, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.predictor.draw(values, rng), np.zeros(1)

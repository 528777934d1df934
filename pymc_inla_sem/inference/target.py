"""What inference asks of a posterior."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array

# From points, one in each row, to their log densities (-inf where there is none) and gradients.
# Several threads may call it at once.
LogDensity: TypeAlias = Callable[[Array], tuple[Array, Array]]


class Change(Protocol):
    """Of coordinates. A point is a list of its elements, each a number or an array."""

    def __call__(self, point: Sequence[Any], math: Any) -> tuple[list[Any], Any]:
        """The plain point from a new one, and the log of the Jacobian. `math` has functions like NumPy's."""

    def inverse(self, point: Sequence[Any]) -> list[Any]:
        """The new point from a plain one."""


def gradients_either_side(density: LogDensity, centre: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The gradients at `centre` plus and minus each row of `steps`, and whether both points have a density."""
    values, gradients = density(np.vstack([centre + steps, centre - steps]))
    ahead, behind = np.split(gradients, 2)
    return ahead, behind, np.asarray(np.isfinite(values).reshape(2, -1).all(axis=0))

"""What inference asks of a posterior."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array

# From points, one in each row, to their log densities (-inf where there is none) and gradients.
# Several threads may call it at once.
LogDensity: TypeAlias = Callable[[Array], tuple[Array, Array]]
# From the elements of a point in other coordinates, and functions like NumPy's, to those of the plain point and the
# log of the Jacobian.
Change: TypeAlias = Callable[[Sequence[Any], Any], tuple[list[Any], Any]]


def gradients_either_side(density: LogDensity, centre: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The gradients at `centre` plus and minus each row of `steps`, and whether both points have a density."""
    values, gradients = density(np.vstack([centre + steps, centre - steps]))
    ahead, behind = np.split(gradients, 2)
    return ahead, behind, np.asarray(np.isfinite(values).reshape(2, -1).all(axis=0))

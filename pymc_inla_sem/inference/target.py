"""What inference asks of a posterior."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array

# From points, one in each row, to their log densities (-inf where there is none) and gradients.
LogDensity: TypeAlias = Callable[[Array], tuple[Array, Array]]

_BATCH_ELEMENTS = 2**22


def batches(count: int, elements_each: int) -> Iterable[slice]:
    """Slices of `count` items that keep the points in memory at one time bounded."""
    step = max(1, _BATCH_ELEMENTS // elements_each)
    return (slice(first, first + step) for first in range(0, count, step))


def gradients_either_side(density: LogDensity, centre: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The gradients at `centre` plus and minus each row of `steps`, and whether both points have a density."""
    values, gradients = density(np.vstack([centre + steps, centre - steps]))
    ahead, behind = np.split(gradients, 2)
    return ahead, behind, np.isfinite(values).reshape(2, -1).all(axis=0)

"""What inference asks of a posterior."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array

# From points, one in each row, to their log densities (-inf where there is none) and gradients.
# Several threads may call it at once.
LogDensity: TypeAlias = Callable[[Array], tuple[Array, Array]]

_BATCH_ELEMENTS, _PART_ELEMENTS = 2**22, 2**16


def batches(count: int, elements_each: int) -> Iterable[slice]:
    """Slices of `count` items that keep the points in memory at one time bounded."""
    step = max(1, _BATCH_ELEMENTS // elements_each)
    return (slice(first, first + step) for first in range(0, count, step))


def even_parts(count: int, size: int) -> list[slice]:
    """Slices of `count` points for threads to share, each small enough to stay in the cache.

    They depend on the sizes alone, so that results do not depend on the number of cores.
    """
    parts = -(-count * size // _PART_ELEMENTS)
    step = max(64, -(-count // (parts + parts % 2 if parts > 1 else 1)))
    return [slice(first, first + step) for first in range(0, count, step)]


def gradients_either_side(density: LogDensity, centre: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The gradients at `centre` plus and minus each row of `steps`, and whether both points have a density."""
    values, gradients = density(np.vstack([centre + steps, centre - steps]))
    ahead, behind = np.split(gradients, 2)
    return ahead, behind, np.asarray(np.isfinite(values).reshape(2, -1).all(axis=0))

"""Taking some of many draws, so that the time and the memory of a task stay bounded."""

from pymc_inla_sem.arrays import Array


def thinned(draws: Array, count: int) -> Array:
    """Evenly spaced draws: at least `count` if there are so many, and fewer than twice that."""
    return draws[:: max(1, len(draws) // count)]

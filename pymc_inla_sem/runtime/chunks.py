"""Taking many things a part at a time, or only some of them, to bound time and memory."""

from pymc_inla_sem.arrays import Array


def thinned(draws: Array, count: int) -> Array:
    """Evenly spaced draws: at least `count` if there are so many, and fewer than twice that."""
    return draws[:: max(1, len(draws) // count)]


def chunks(count: int, step: int) -> list[slice]:
    """Stretches of `step` places, or of one if that is less, which cover `count`."""
    step = max(step, 1)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]

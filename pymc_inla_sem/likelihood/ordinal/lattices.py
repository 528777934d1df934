"""Lattice rules for the ordinal kernel: how many nodes, with which steps, and how far stretched."""

from functools import cache

import numpy as np

from pymc_inla_sem.arrays import Array

_CANDIDATES = 48
_SHIFT_STEPS = 2**20
LEAST_NODES, MOST_NODES = 16, 2**17


def usual_nodes(size: int) -> int:
    """For a row that occurs once, in `size` dimensions."""
    return {1: 32, 2: 128, 3: 256}.get(size, 512 if size < 8 else 1024)


def stretch(size: int) -> tuple[float, float]:
    """The map from the unit cube, as `kernels.lattice.lay_nodes` takes it. Many dimensions can afford less of it."""
    return np.pi / 2 * (1 + 1.0 / size), 0.03 + 1.0 / size**2


@cache
def steps(nodes: int, size: int) -> Array:
    """The step from node to node in the unit cube, for a power of two of nodes.

    Each component is the best of some candidates, given those before, by the worst-case error for periodic functions
    with a square-integrable mixed derivative (Sloan, Kuo and Joe 2002).
    """
    places, rng = np.arange(nodes), np.random.default_rng(0)
    shares = places / nodes
    factors = 1 + min(1.0, 1.5 / size) * 2 * np.pi**2 * (shares * (shares - 1) + 1 / 6)
    chosen, product = [1], factors.copy()
    for _ in range(size - 1):
        candidates = rng.permutation(places[1 : nodes // 2 : 2])[:_CANDIDATES]
        chosen.append(min(candidates, key=lambda step: product @ factors[places * step & (nodes - 1)]))
        product *= factors[places * chosen[-1] & (nodes - 1)]
        product /= product.max()
    return np.array(chosen) / nodes


def shifts(rows: int, size: int, seed: tuple[int, ...]) -> Array:
    """Each row's own, so that the errors of the rows are independent. No node falls on a face or the centre."""
    return (np.random.default_rng(seed).integers(_SHIFT_STEPS, size=(rows, size)) + 0.5) / _SHIFT_STEPS

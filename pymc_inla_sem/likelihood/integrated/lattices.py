"""Lattice rules for the ordinal kernel: how many nodes, with which steps, and how far stretched."""

from functools import cache

import numpy as np

from pymc_inla_sem.arrays import Array

_SEARCH = 2**17  # nodes times candidates
_SHIFT_STEPS = 2**20
_LEAST_NODES, _MOST_NODES = 16, 2**17


def node_counts(size: int, open_shares: Array, efforts: Array | float) -> Array:
    """For rows in `size` dimensions, to err by under 0.001 each. Answers in a first or last category skew them."""
    usual = {1: 32, 2: 64, 3: 128, 4: 256, 5: 512, 6: 512}.get(size, 1024)
    wanted = efforts * usual * (1 + 1.5 * open_shares**2)
    return np.asarray(np.clip(2 ** np.round(np.log2(wanted)), _LEAST_NODES, _MOST_NODES), dtype=int)


def stretch(size: int) -> tuple[float, float]:
    """The map from the unit cube, as `kernels.lattice.lay_nodes` takes it. Many dimensions can afford less of it."""
    return np.pi / 2 * (1 + 4.5 / size**1.15), min(0.04 + 12 / size**3, 1.5)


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
        candidates = rng.permutation(places[1 : nodes // 2 : 2])[: np.clip(_SEARCH // nodes, 6, 64)]
        chosen.append(min(candidates, key=lambda step: product @ factors[places * step & (nodes - 1)]))
        product *= factors[places * chosen[-1] & (nodes - 1)]
        product /= product.max()
    return np.array(chosen) / nodes


def shifts(rows: int, size: int, seed: tuple[int, ...]) -> Array:
    """Each row's own, so that the errors of the rows are independent. No node falls on a face or the centre."""
    return (np.random.default_rng(seed).integers(_SHIFT_STEPS, size=(rows, size)) + 0.5) / _SHIFT_STEPS

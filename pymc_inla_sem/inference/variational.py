"""The variational shift: where a normal with the Laplace covariance best covers the posterior."""

from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import LogDensity

_PAIRS = 64
_MOST_STEPS = 25


@dataclass(frozen=True, eq=False)
class Shift:
    """The move from the mode, and the drop in Kullback-Leibler divergence that it brings."""

    delta: Array
    gain: float


def variational_shift(density: LogDensity, laplace: Laplace) -> Shift:
    """Maximise the mean log density over a fixed design of normal points, in whitened coordinates."""
    size, root = len(laplace.mode), laplace.root
    half = _design(size) @ root.T
    points = laplace.mode + np.vstack([half, -half])
    values, gradients = density(points)
    if not (is_inside := np.isfinite(values).reshape(2, -1).all(axis=0)).any():
        return Shift(np.zeros(size), 0.0)
    kept = np.tile(is_inside, 2)
    points, first, slope = points[kept], values[kept].mean(), gradients[kept].mean(axis=0) @ root

    whitened, value, length = np.zeros(size), first, 1.0
    for _ in range(_MOST_STEPS):
        if length * np.abs(slope).max() < 5e-3:
            break
        step = length * slope
        values, gradients = density(points + root @ (whitened + step))
        if not values.mean() > value:
            length /= 3
            continue
        new_slope = gradients.mean(axis=0) @ root
        length = min(float(step @ step) / max(float(step @ (slope - new_slope)), 1e-12), 2.0)  # Barzilai-Borwein
        whitened, value, slope = whitened + step, values.mean(), new_slope
    return Shift(root @ whitened, float(value - first))


def _design(size: int) -> Array:
    """Half of the points; their mirror images are the rest. They are the same for every seed.

    The paper takes Sobol points. These are orthogonalised instead, which up to 64 parameters makes the mean of
    any cubic exact, and needs no slow import.
    """
    left, _, right = np.linalg.svd(np.random.default_rng(0).standard_normal((_PAIRS, size)), full_matrices=False)
    points = left @ right
    return np.asarray(points / np.sqrt(np.mean(points**2, axis=0)))

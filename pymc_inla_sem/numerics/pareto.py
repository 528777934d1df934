"""Pareto smoothing of many sets of importance weights at once (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array

LEAST_TAIL = 5  # fewer weights show no tail


def tail_length(draws: int) -> int:
    return int(np.ceil(min(draws / 5, 3 * np.sqrt(draws))))


def smoothed_tails(weights: Array) -> tuple[Array, Array]:
    """Each row's tail as the quantiles of a fitted Pareto distribution, and its shape k.

    A row holds the largest weight below the tail, and then the tail in rising order, up to 1. Above a shape of 0.7,
    averages with these weights are unreliable.
    """
    thresholds, tails = weights[:, :1], weights[:, 1:].copy()
    excess, size = tails - thresholds, tails.shape[1]
    shapes = np.where(thresholds[:, 0] > 0.5, -np.inf, np.inf)  # equal weights, or a few that are everything
    fits = excess[:, int(size / 4 + 0.5) - 1] > 1e-9 * thresholds[:, 0] + 1e-30
    shapes[fits], scales = _fit_pareto(excess[fits])
    lengths, shape = -np.log1p(-(np.arange(size) + 0.5) / size), shapes[fits, None]
    tails[fits] = np.minimum(thresholds[fits] + scales[:, None] * np.expm1(shape * lengths) / shape, 1.0)
    return tails, shapes


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens's (2009) estimates from sorted rows, with the shape drawn slightly towards 0.5."""
    count = excess.shape[1]
    points = 30 + int(np.sqrt(count))
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    thetas = 1 / excess[:, -1:] + spread / (3 * excess[:, int(count / 4 + 0.5) - 1, None])
    # This grid is most of the work, and only weights the thetas, so single precision is enough for it.
    grid = -thetas.astype(np.float32)[:, :, None] * excess.astype(np.float32)[:, None]
    shapes = np.log1p(grid, out=grid) @ np.full(count, 1 / count, dtype=np.float32)
    theta = np.vecdot(scipy.special.softmax(count * (np.log(-thetas / shapes) - shapes - 1), axis=1), thetas)
    shape = np.log1p(-theta[:, None] * excess).mean(axis=1)
    return (count * shape + 5) / (count + 10), -shape / theta

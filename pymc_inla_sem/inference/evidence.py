"""The log marginal likelihood: by importance sampling from the copula, or by a bridge to posterior draws."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.correction.geometry import Warp, fit_warp, whitening
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import LogDensity
from pymc_inla_sem.numerics.noise import normals
from pymc_inla_sem.numerics.pareto import LEAST_TAIL, smoothed_tails, tail_length


@dataclass(frozen=True)
class Evidence:
    log_value: float
    standard_error: float


def pareto_smoothed(log_ratios: Array) -> tuple[Array, float]:
    """Log weights whose largest are replaced by the quantiles of a fitted Pareto tail, and its shape k."""
    size, top = tail_length(len(log_ratios)), log_ratios.max()
    if size < LEAST_TAIL:
        return log_ratios, np.inf
    largest = np.argsort(log_ratios)[-size - 1 :]
    (tail,), (shape,) = smoothed_tails(np.exp(log_ratios[None, largest] - top))
    smoothed = log_ratios.copy()
    if np.isfinite(shape):
        smoothed[largest[1:]] = top + np.log(tail)
    return smoothed, float(shape)


def importance_evidence(log_weights: Array) -> Evidence:
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std() / weights.mean() / np.sqrt(len(weights))
    return Evidence(float(log_weights.max() + np.log(weights.mean())), float(error))


def bridge_evidence(
    density: LogDensity,
    draws: Draws,
    laplace: Laplace,
    rng: np.random.Generator,
    warp: Warp | None = None,
    root: Array | None = None,
) -> Evidence:
    """Meng and Wong's (1996) bridge between half of the draws and a warped normal fitted to the other half.

    The `warp` and the normal's `root` may be known already.
    """
    half, warp = len(draws.points) // 2, warp or fit_warp(draws.points)
    fitting, kept, density = warp.apply(draws[:half]), warp.apply(draws[half:]), warp.density(density)
    centre, root = fitting.points.mean(axis=0), whitening(fitting, laplace) if root is None else root
    noise = normals(rng, int(np.clip(half, 1000, 8000)), len(centre))
    constant = len(centre) / 2 * np.log(2 * np.pi) + np.log(np.abs(np.diag(root))).sum()

    def log_normal(standard: Array) -> Array:
        return np.asarray(-np.einsum("ij,ij->i", standard, standard) / 2 - constant)

    order = np.concatenate(laplace.blocks)
    standard = scipy.linalg.solve_triangular(root[np.ix_(order, order)], (kept.points - centre).T[order], lower=True)
    posterior = kept.values - log_normal(standard.T)
    with np.errstate(all="ignore"):
        proposal = np.nan_to_num(density(centre + noise @ root.T)[0], nan=-np.inf) - log_normal(noise)
    odds, estimate = np.log(len(posterior) / len(proposal)), float(np.median(posterior))
    for _ in range(200):
        above = scipy.special.expit(proposal - estimate + odds)
        below = scipy.special.expit(estimate - posterior - odds)
        change = np.log((above.sum() + 1e-300) / (below.sum() + 1e-300))
        estimate += change
        if abs(change) < 1e-6:
            break
    # Means of consecutive batches allow for autocorrelation among MCMC draws.
    means = np.array([batch.mean() for batch in np.array_split(below, min(20, len(below)))])
    variance = above.var() / above.mean() ** 2 / len(above) + means.var() / below.mean() ** 2 / len(means)
    return Evidence(float(estimate), float(np.sqrt(variance)))

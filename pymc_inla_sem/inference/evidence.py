"""The log marginal likelihood: by importance sampling from the copula, or by a bridge to posterior draws."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import LogDensity
from pymc_inla_sem.inference.warp import Warp, fit_warp
from pymc_inla_sem.inference.whitening import whitening


@dataclass(frozen=True)
class Evidence:
    log_value: float
    standard_error: float


def pareto_smoothed(log_ratios: Array) -> tuple[Array, float]:
    """Log weights whose largest are replaced by the quantiles of a fitted Pareto tail, and its shape k.

    After Vehtari, Simpson, Gelman, Yao and Gabry (2024). Above 0.7, averages with these weights are unreliable.
    """
    size = int(np.ceil(min(len(log_ratios) / 5, 3 * np.sqrt(len(log_ratios)))))
    if size < 5:
        return log_ratios, np.inf  # too few to show a tail
    order, top = np.argsort(log_ratios), log_ratios.max()
    tail, threshold = order[-size:], np.exp(log_ratios[order[-size - 1]] - top)
    excess = np.exp(log_ratios[tail] - top) - threshold
    if excess[size // 4] <= 1e-9 * threshold + 1e-300:
        return (log_ratios, -np.inf if threshold > 0.5 else np.inf)  # equal weights, or a few that are everything
    shape, scale = _fit_pareto(excess)
    shares = (np.arange(size) + 0.5) / size
    smoothed = log_ratios.copy()
    smoothed[tail] = top + np.log(threshold + scale * scipy.special.boxcox(1 / (1 - shares), shape)).clip(max=0)
    return smoothed, shape


def _fit_pareto(excess: Array) -> tuple[float, float]:
    """Zhang and Stephens's (2009) estimate from sorted values, with the shape drawn slightly towards 0.5."""
    count, points = len(excess), 30 + int(np.sqrt(len(excess)))
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    thetas = 1 / excess[-1] + spread / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    theta = scipy.special.softmax(count * (np.log(-thetas / shapes) - shapes - 1)) @ thetas
    shape = np.log1p(-theta * excess).mean()
    return float((count * shape + 5) / (count + 10)), float(-shape / theta)


def importance_evidence(log_weights: Array) -> Evidence:
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std() / weights.mean() / np.sqrt(len(weights))
    return Evidence(float(log_weights.max() + np.log(weights.mean())), float(error))


def bridge_evidence(
    density: LogDensity, draws: Draws, laplace: Laplace, rng: np.random.Generator, warp: Warp | None = None
) -> Evidence:
    """Meng and Wong's (1996) bridge between half of the draws and a warped normal fitted to the other half."""
    half, warp = len(draws.points) // 2, warp or fit_warp(draws.points)
    fitting, kept, density = warp.apply(draws[:half]), warp.apply(draws[half:]), warp.density(density)
    centre, root = fitting.points.mean(axis=0), whitening(fitting, laplace)
    noise = rng.standard_normal((int(np.clip(half, 1000, 8000)), len(centre)))
    constant = len(centre) / 2 * np.log(2 * np.pi) + np.log(np.abs(np.diag(root))).sum()

    def log_normal(standard: Array) -> Array:
        return np.asarray(-np.einsum("ij,ij->i", standard, standard) / 2 - constant)

    posterior = kept.values - log_normal(scipy.linalg.solve_triangular(root, (kept.points - centre).T, lower=True).T)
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

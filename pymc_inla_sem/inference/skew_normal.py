"""Skew-normal marginals, fitted to all scanned profiles at once."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array

_LARGEST_SKEWNESS = 0.99  # the family reaches 0.995
_ROUNDS = 30
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class SkewNormal:
    """One distribution for each element, with the arguments of `scipy.stats.skewnorm`."""

    location: Array
    scale: Array
    shape: Array

    def log_density(self, values: Array) -> Array:
        """Of each distribution, at the values along an extra last axis."""
        standard = (values - self.location[..., None]) / self.scale[..., None]
        normal = np.log(2 / np.pi) / 2 - np.log(self.scale[..., None]) - standard**2 / 2
        return np.asarray(normal + scipy.special.log_ndtr(self.shape[..., None] * standard))

    def rescaled(self, origin: Array, unit: Array) -> "SkewNormal":
        return SkewNormal(origin + unit * self.location, unit * self.scale, self.shape)


def from_moments(mean: Array, sd: Array, skewness: Array) -> SkewNormal:
    offset = np.cbrt(2 * skewness / (4 - np.pi))  # of the mean from the location, in SDs
    delta = np.sqrt(np.pi / 2) * offset / np.sqrt(1 + offset**2)
    return SkewNormal(mean - sd * offset, sd * np.sqrt(1 + offset**2), delta / np.sqrt(1 - delta**2))


def _candidate(parameters: Array) -> SkewNormal:
    """From (mean, log SD, stretched skewness): unlike the usual three, these are regular at zero skewness."""
    mean, log_sd, stretched = np.moveaxis(parameters, -1, 0)
    return from_moments(mean, np.exp(log_sd), _LARGEST_SKEWNESS * np.tanh(stretched))


def fit_profiles(grid: Array, profiles: Array) -> tuple[SkewNormal, Array]:
    """Least squares on each log profile, weighted by its height; and each NMAD.

    NMAD is the largest gap between the fitted density and the profile, as a share of the profile's peak.
    """
    profiles = np.maximum(profiles - profiles.max(axis=1, keepdims=True), -700)
    heights = np.exp(profiles)
    weights = heights / heights.sum(axis=1, keepdims=True)

    def gaps(parameters: Array) -> Array:
        """The normalising constant is free, and so is solved for by centring."""
        gap = _candidate(parameters).log_density(grid) - profiles
        return np.asarray(gap - (weights * gap).sum(axis=-1, keepdims=True))

    parameters, damping = _moment_start(grid, weights), np.full(len(profiles), 1e-4)
    gap = gaps(parameters)
    for _ in range(_ROUNDS):  # Levenberg-Marquardt
        slopes = (gaps(parameters + _NUDGE * np.eye(3)[:, None]) - gap) / _NUDGE
        normal = np.einsum("ijk,jk,ljk->jil", slopes, weights, slopes) + damping[:, None, None] * np.eye(3)
        step = -np.linalg.solve(normal, np.einsum("ijk,jk->ji", slopes, weights * gap)[..., None])[..., 0].clip(-1, 1)
        trial = gaps(parameters + step)
        better = (weights * trial**2).sum(axis=1) < (weights * gap**2).sum(axis=1)
        parameters[better], gap[better] = (parameters + step)[better], trial[better]
        damping = np.where(better, damping / 4, damping * 8).clip(1e-8)
        if np.abs(step).max() < 1e-4:
            break
    return _candidate(parameters), np.abs(np.exp(profiles + gap) - heights).max(axis=1)


def _moment_start(grid: Array, weights: Array) -> Array:
    mean = weights @ grid
    deviations = grid - mean[:, None]
    sd = np.sqrt((weights * deviations**2).sum(axis=1)).clip(np.ptp(grid) / len(grid) / 4)
    skewness = ((weights * deviations**3).sum(axis=1) / sd**3).clip(-0.9, 0.9)
    return np.column_stack([mean, np.log(sd), np.arctanh(skewness / _LARGEST_SKEWNESS)])

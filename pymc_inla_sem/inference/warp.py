"""A change of each coordinate, x = centre + width·sinh(y), that makes a set of draws look more normal.

Long tails become short ones, and the funnel between a factor's variance and its loadings nearly straight, so
HMC reaches them in far fewer steps.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.target import LogDensity

# Candidates in SDs from the median. The widest is as good as no change.
_CENTRES, _WIDTHS = np.array([(c, w) for c in (-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4) for w in (1, 1.5, 2.5, 5, 100)]).T
_SCORES = np.linspace(-3, 3, 25)


@dataclass(frozen=True, eq=False)
class Warp:
    centre: Array
    width: Array

    def _plain(self, warped: Array) -> tuple[Array, Array, Array]:
        """x, dx/dy, and the derivative of the logarithm of that."""
        offset = self.width * np.sinh(warped)
        slope = np.sqrt(self.width**2 + offset**2)
        return self.centre + offset, slope, offset / slope

    def apply(self, draws: Draws) -> Draws:
        warped = np.arcsinh((draws.points - self.centre) / self.width)
        _, slope, bend = self._plain(warped)
        return Draws(warped, draws.values + np.log(slope).sum(axis=1), draws.gradients * slope + bend)

    def undo(self, draws: Draws) -> Draws:
        points, slope, bend = self._plain(draws.points)
        return Draws(points, draws.values - np.log(slope).sum(axis=1), (draws.gradients - bend) / slope)

    def density(self, plain: LogDensity) -> LogDensity:
        def warped_density(warped: Array) -> tuple[Array, Array]:
            points, slope, bend = self._plain(warped)
            values, gradients = plain(points)
            return values + np.log(slope).sum(axis=1), gradients * slope + bend

        return warped_density


def fit_warp(points: Array) -> Warp:
    """For each coordinate, the candidate under which its normal quantile plot is straightest."""
    ordered = np.sort(points.T, axis=1)
    quantiles = ordered[:, (scipy.special.ndtr(_SCORES) * len(points)).astype(int)]
    middle = len(_SCORES) // 2
    median, sd = quantiles[:, middle], (quantiles[:, middle + 4] - quantiles[:, middle - 4]) / 2 + 1e-300
    standard = (quantiles - median[:, None]) / sd[:, None]
    warped = np.arcsinh((standard[:, None] - _CENTRES[:, None]) / _WIDTHS[:, None])
    best = np.argmax(warped @ _SCORES / (warped.std(axis=2) + 1e-300), axis=1)
    return Warp(median + sd * _CENTRES[best], sd * _WIDTHS[best])

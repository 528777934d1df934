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
_CENTRES, _WIDTHS = np.array(
    [
        (0, 100),
        *((centre, width) for centre in (-2, -1, -0.5, 0, 0.5, 1, 2) for width in (1, 1.5, 2.5, 5)),
        *((side * centre, 1) for side in (-1, 1) for centre in (3, 4, 5.5, 8, 12, 20, 40)),
    ]
).T
SCORES = np.linspace(-2.75, 2.75, 23)


@dataclass(frozen=True, eq=False)
class Warp:
    centre: Array
    width: Array

    def rough_points(self, warped: Array) -> Array:
        """To about a hundred-thousandth of an SD, since single precision is several times quicker."""
        rising = np.exp(warped, dtype=np.float32)
        rising -= 1 / rising
        points = rising * (self.width / 2)
        points += self.centre
        return np.asarray(points)

    def plain(self, warped: Array) -> tuple[Array, Array, Array]:
        """x, dx/dy, and the derivative of the logarithm of that."""
        rising = np.exp(warped)
        falling = self.width / 2 / rising
        rising *= self.width / 2
        offset = rising - falling
        slope = np.add(rising, falling, out=rising)
        bend = np.divide(offset, slope, out=falling)
        offset += self.centre
        return offset, slope, bend

    def apply(self, draws: Draws) -> Draws:
        sinh = (draws.points - self.centre) / self.width
        warped, cosh = _arcsinh(sinh)
        slope = cosh * self.width
        return Draws(warped, draws.values + np.log(slope).sum(axis=1), draws.gradients * slope + sinh / cosh)

    def undo(self, draws: Draws) -> Draws:
        points, slope, bend = self.plain(draws.points)
        return Draws(points, draws.values - np.log(slope).sum(axis=1), (draws.gradients - bend) / slope)

    def density(self, plain: LogDensity) -> LogDensity:
        def warped_density(warped: Array) -> tuple[Array, Array]:
            points, slope, bend = self.plain(warped)
            values, gradients = plain(points)
            return values + np.log(slope).sum(axis=1), gradients * slope + bend

        return warped_density


def _arcsinh(sinh: Array) -> tuple[Array, Array]:
    """With its cosh. On many processors NumPy's own takes three times as long, for relative precision near zero."""
    cosh = np.sqrt(1 + sinh * sinh)
    return np.copysign(np.log(np.abs(sinh) + cosh), sinh), cosh


def fit_warp(points: Array) -> Warp:
    origin = points[:1].T
    ordered = (points.T - origin).astype(np.float32, order="C")  # which sorts in half the time
    ordered.sort(axis=1)
    return straightening(origin + ordered[:, (scipy.special.ndtr(SCORES) * len(points)).astype(int)])


def straightening(quantiles: Array) -> Warp:
    """For each row of quantiles at `SCORES`, the candidate under which the normal quantile plot is straightest."""
    middle = len(SCORES) // 2
    median, sd = quantiles[:, middle], (quantiles[:, middle + 4] - quantiles[:, middle - 4]) / 2 + 1e-300
    standard = (quantiles - median[:, None]) / sd[:, None]
    warped = _arcsinh((standard.clip(-1e100, 1e100)[:, None] - _CENTRES[:, None]) / _WIDTHS[:, None])[0]
    best = np.argmax(warped @ SCORES / (warped.std(axis=2) + 1e-300), axis=1)
    return Warp(median + sd * _CENTRES[best], sd * _WIDTHS[best])

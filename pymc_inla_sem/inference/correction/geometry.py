"""Coordinates in which a set of draws looks like a standard normal: x = centre + width·sinh(y), then a linear map.

The warp makes long tails short, and the funnel between a factor's variance and its loadings nearly straight, so
HMC reaches them in far fewer steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.mode import Laplace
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


@dataclass(frozen=True, eq=False)
class Geometry:
    """The coordinates in which the chains move: warped, and then whitened by this root.

    It is lower triangular in the order of the `blocks`, which are those of `Laplace`, and 0 between the later ones.
    """

    warp: Warp
    root: Array
    blocks: Sequence[Array] = ()  # by default all elements are one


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


def whitening(draws: Draws, laplace: Laplace) -> Array:
    """The root of a `Geometry`. Each later block is whitened by itself, given the shared elements."""
    (shared, *blocks), scales = laplace.blocks, draws.points.std(axis=0) / laplace.sd + 1e-300
    if not blocks:
        return _mean_root(draws.points, draws.gradients, laplace.root * scales[:, None])
    root, pulls = np.zeros_like(laplace.precision), draws.gradients[:, shared]
    for block in blocks:
        within = np.linalg.inv(laplace.precision[np.ix_(block, block)])
        slopes = -within @ laplace.precision[np.ix_(block, shared)] * scales[block, None] / scales[shared]
        rest, gradients = draws.points[:, block] - draws.points[:, shared] @ slopes.T, draws.gradients[:, block]
        root[np.ix_(block, block)] = _mean_root(rest, gradients, _upper_root(within) * scales[block, None])
        root[np.ix_(block, shared)] = slopes
        pulls += gradients @ slopes
    if len(shared):
        guess = _upper_root(laplace.covariance[np.ix_(shared, shared)]) * scales[shared, None]
        root[shared, shared] = 1.0
        root[:, shared] = root[:, shared] @ _mean_root(draws.points[:, shared], pulls, guess)
    return root


def _upper_root(covariance: Array) -> Array:
    return np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]


def _mean_root(points: Array, gradients: Array, guess: Array) -> Array:
    """A lower triangular root of the geometric mean of the points' covariance and the inverse of their gradients'.

    For a normal the sampling errors of the two cancel, so a few hundred draws suffice even for many parameters.
    `guess` is an upper triangular root.
    """
    size = len(guess)
    places = scipy.linalg.solve_triangular(guess, points.T, check_finite=False)
    slopes = guess.T @ gradients.T
    lengths = np.sqrt(np.einsum("ij,ij->j", slopes, slopes)) + 1e-300
    slopes *= np.minimum(1, 2 * np.median(lengths) / lengths)  # one draw in a funnel's neck would outweigh the rest
    spread, stiffness = (_scatter(columns) + size / 4 * np.eye(size) for columns in (places, slopes))
    factor = np.linalg.cholesky(spread)
    values, vectors = np.linalg.eigh(factor.T @ stiffness @ factor)
    root = guess @ (factor @ vectors * values**-0.25)
    return np.asarray(np.linalg.qr(root.T, mode="r")).T  # unlike Cholesky's, this does not square the condition


def _scatter(columns: Array) -> Array:
    centred = columns - columns.mean(axis=1, keepdims=True)
    return np.asarray(centred @ centred.T)

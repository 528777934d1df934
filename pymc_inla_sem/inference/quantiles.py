"""The skew-normal quantile as a function of a normal score: a cubic table for each marginal, with no root finding."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.skew_normal import SkewNormal

_REACH = 7
_SHAPES, _PIECES = (1, 2, 4, 10, 28), (6, 11, 16, 20, 24)  # so many for each unit of score keep Φ right to 1e-7
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True, eq=False)
class QuantileTable:
    """`values[j, i]` is the quantile of marginal j at `scores[i]`; `cubics` holds the pieces between them."""

    values: Array
    cubics: Array

    @property
    def scores(self) -> Array:
        return np.linspace(-_REACH, _REACH, self.values.shape[1])

    def __getitem__(self, marginals: slice) -> "QuantileTable":
        return QuantileTable(self.values[marginals], self.cubics[:, marginals])

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """The quantiles at normal scores (one row for each marginal), and their derivatives."""
        pieces = self.cubics.shape[2]
        per_unit = pieces // (2 * _REACH)
        position = (scores.clip(-_REACH, _REACH - 1e-9) + _REACH) * per_unit
        piece = position.astype(np.intp)
        share = position - piece
        piece += np.arange(len(self.values))[:, None] * pieces
        constant, linear, square, cube = (coefficients.take(piece) for coefficients in self.cubics)
        cube *= share
        square += cube
        value = constant + share * (linear + share * square)
        return value, (linear + share * (2 * square + cube)) * per_unit


def _hermite(values: Array, slopes: Array, widths: Array | float) -> Array:
    """Coefficients of the cubic on each interval, in the share of it that has been covered."""
    rise, first, last = np.diff(values), slopes[:, :-1] * widths, slopes[:, 1:] * widths
    return np.stack([values[:, :-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise])


def quantile_table(marginals: SkewNormal) -> QuantileTable:
    shape = np.abs(marginals.shape)[:, None]
    per_unit = int(np.interp(np.nan_to_num(shape).max(), _SHAPES, _PIECES).round())
    grid = np.linspace(-_REACH, _REACH, 2 * _REACH * per_unit + 1)
    scores, knots, slopes = _exact_knots(shape, per_unit)
    cubics = _hermite(knots, slopes, np.diff(scores))
    rows = np.arange(len(shape))[:, None]
    piece = np.searchsorted((scores + 100 * rows).ravel(), grid + 100 * rows) - 1 - rows * scores.shape[1]
    share = (grid - scores[rows, piece]) / np.diff(scores)[rows, piece]
    values = np.polynomial.polynomial.polyval(share, cubics[:, rows, piece], tensor=False)
    slopes = _normal(grid) / _standard(values, shape)

    is_left = marginals.shape[:, None] < 0  # the mirror image of the right-skewed one
    values = marginals.location[:, None] + marginals.scale[:, None] * np.where(is_left, -values[:, ::-1], values)
    slopes = marginals.scale[:, None] * np.where(is_left, slopes[:, ::-1], slopes)
    return QuantileTable(values, _hermite(values, slopes, 1 / per_unit))


def _normal(values: Array) -> Array:
    return np.asarray(np.exp(-(values**2) / 2) / np.sqrt(2 * np.pi))


def _standard(values: Array, shape: Array) -> Array:
    return np.asarray(2 * _normal(values) * scipy.special.ndtr(shape * values))


def _exact_knots(shape: Array, per_unit: int) -> tuple[Array, Array, Array]:
    """The normal scores of some knots, the knots, and the slopes there, for shapes of 0 or more.

    A skew-normal is a weighted sum of a half-normal and a normal. The same sum of their quantiles gives knots
    that are dense where the density is steep. The density is integrated between them from both tails, which keeps
    the relative precision that Owen's T loses.
    """
    guide = np.linspace(-_REACH - 1, _REACH + 1, 2 * (_REACH + 1) * per_unit + 1)
    half_normal = -scipy.special.ndtri(scipy.special.ndtr(-guide) / 2)
    knots = (shape * half_normal + guide) / np.sqrt(1 + shape**2)
    middle, half = (knots[:, 1:] + knots[:, :-1]) / 2, np.diff(knots) / 2
    masses = half * sum(w * _standard(middle + half * x, shape) for x, w in zip(_NODES, _NODE_WEIGHTS, strict=True))
    below = np.cumsum(np.hstack([masses[:, :1], masses]), axis=1)
    above = np.cumsum(np.hstack([masses, masses[:, -1:]])[:, ::-1], axis=1)[:, ::-1]
    scores = scipy.special.ndtri(np.minimum(below, above)) * np.where(below < above, 1, -1)
    return scores, knots, _normal(scores) / _standard(knots, shape)

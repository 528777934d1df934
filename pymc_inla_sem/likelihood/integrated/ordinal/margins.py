"""Each variable on its own, given the covariates: a probit or a linear regression."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import density, interval
from pymc_inla_sem.likelihood.integrated.ordinal.responses import FAR, with_ends
from pymc_inla_sem.numerics.ascent import Objective, maximum

LEAST_GAIN = 1e-5  # so an estimate is within 0.003 standard errors of its maximum
_RIDGE = 0.04  # a normal(0, 5) prior on standardised slopes, which keeps them finite under perfect separation


@dataclass(frozen=True, eq=False)
class Margin:
    """A column whose response is `mean + covariates @ slopes`, plus a residual with this `sd`.

    `thresholds` is None for a continuous variable. Beside an empty category they coincide, or are infinite.
    """

    values: Array
    predicted: Array
    mean: float
    slopes: Array
    sd: float
    thresholds: Array | None = None

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.values)

    @cached_property
    def codes(self) -> Array:
        return np.where(self.seen, self.values, 0).astype(int)

    def walls(self, rows: Array | slice, codes: Array) -> Array:
        """The lower and upper bounds that these categories would put on the residuals of these rows."""
        assert self.thresholds is not None
        walls = with_ends(self.thresholds, np.inf)
        return np.asarray((np.array([walls[codes], walls[codes + 1]]) - self.predicted[rows]).clip(-FAR, FAR))

    @cached_property
    def expectations(self) -> Array:
        """The first two Hermite polynomials of each standardised residual, as expected from the data; 0 in holes."""
        if self.thresholds is None:
            z = (self.values - self.predicted) / self.sd
            return np.where(self.seen, np.stack([z, (z * z - 1) / np.sqrt(2)]), 0.0)
        if len(self.slopes):
            walls, places = self.walls(slice(None), self.codes), np.arange(len(self.codes))
        else:  # the rows of a category are all alike
            walls, places = self.walls(slice(1), np.arange(len(self.thresholds) + 1)), self.codes
        ends = density(walls) / interval(*walls).clip(1e-300)
        moments = np.array([ends[0] - ends[1], (ends[0] * walls[0] - ends[1] * walls[1]) / np.sqrt(2)])
        return np.asarray(moments.take(places, axis=1) * self.seen)


def fit_margin(values: Array, categories: int | None, covariates: Array, weights: Array) -> Margin:
    """`covariates` are centred and uncorrelated, with variance 1."""
    seen = ~np.isnan(values)
    y, x, w = values[seen], covariates[seen], weights[seen]
    if categories is not None:
        thresholds, slopes = _probit(y.astype(int), categories, x, w)
        return Margin(values, covariates @ slopes, 0.0, slopes, 1.0, thresholds)
    design = np.column_stack([np.ones(len(x)), x])
    found = np.linalg.lstsq(design * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]
    sd = np.sqrt(w @ (y - design @ found) ** 2 / w.sum()) if len(y) else 0.0
    return Margin(values, found[0] + covariates @ found[1:], found[0], found[1:], max(sd, 1e-50))


def _probit(codes: Array, categories: int, covariates: Array, weights: Array) -> tuple[Array, Array]:
    """The thresholds and the slopes."""
    totals = np.bincount(codes, weights, categories)
    ranks, cumulated = np.cumsum(totals > 0), np.cumsum(totals[totals > 0])
    cuts = scipy.special.ndtri(cumulated[:-1] / cumulated[-1:])
    slopes = np.zeros(covariates.shape[1])
    if len(slopes) and len(cuts):
        objective = _probit_objective(ranks[codes] - 1, len(cuts), covariates, weights)
        cuts, slopes = np.split(maximum(objective, np.append(cuts, slopes), LEAST_GAIN)[0], [len(cuts)])
    return with_ends(cuts, np.inf)[ranks[:-1]], slopes


def _probit_objective(codes: Array, count: int, covariates: Array, weights: Array) -> Objective:
    places = np.stack([codes, codes + 1])
    designs = np.concatenate([np.eye(count + 2)[places, 1:-1], np.stack([-covariates] * 2)], axis=2)
    ridge = _RIDGE * (np.arange(designs.shape[2]) >= count)

    def objective(point: Array) -> tuple[float, Array, Array]:
        walls = (with_ends(point[:count], np.inf)[places] - covariates @ point[count:]).clip(-3 * FAR, 3 * FAR)
        chance = interval(*walls).clip(1e-300)
        pulls = density(walls) / chance * np.array([[-1], [1]])
        scores = (pulls[..., None] * designs).sum(axis=0)
        bend = ((designs * (weights * pulls * walls)[..., None]).mT @ designs).sum(axis=0)
        value = weights @ np.log(chance) - ridge @ point**2 / 2
        return value, weights @ scores - ridge * point, (scores.T * weights) @ scores + bend + np.diag(ridge)

    return objective

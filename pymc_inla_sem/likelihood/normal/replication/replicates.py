"""Data sets drawn from the model, with the real covariates, holes and clusters."""

from collections.abc import Sequence

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import RowStatistics, equal_rows, matrix_root


def replicate_rows(
    levels: Sequence[Moments],
    rows: GroupRows,
    rng: np.random.Generator,
    redraw_mean: bool,
    repeats: Array | None = None,
) -> Array:
    """One data set for each draw. `redraw_mean` adds the uncertainty of means that were integrated out.

    With `repeats`, each row is the mean of that many in one cluster.
    """
    size = len(rows.blocks[0].observed)
    values = draw_given_covariates(levels[0], rows.values[:, :size], rows.is_fixed[:size], rng, redraw_mean, repeats)
    if rows.clusters is not None:
        above = rows.columns(rows.blocks[1].observed)
        effects = draw_given_covariates(levels[1], rows.values[rows.first_rows][:, above], rows.is_fixed[above], rng)
        own, values = values, (effects @ np.eye(len(rows.variables))[above]).take(rows.clusters, axis=1)
        values[..., :size] += own
    values[:, ~rows.observed] = np.nan
    return values


def draw_given_covariates(
    moments: Moments,
    real: Array,
    is_fixed: Array,
    rng: np.random.Generator,
    redraw_mean: bool = False,
    repeats: Array | None = None,
) -> Array:
    """Draw all variables, then move them along their regression on the covariates to the real ones."""
    draws, (count, size) = len(moments.mean), real.shape
    noise = rng.standard_normal((draws, count, size))
    if repeats is not None:
        noise /= np.sqrt(repeats)[:, None]
    if redraw_mean:
        noise += rng.standard_normal((draws, 1, size)) / np.sqrt(count)
    values = noise @ np.ascontiguousarray(matrix_root(moments.covariance).mT)
    values += moments.mean[:, None]
    known = is_fixed & ~np.isnan(real)
    for members in equal_rows(known) if is_fixed.any() else ():
        given, chosen = np.flatnonzero(known[members[0]]), slice(None) if len(members) == count else members
        slopes = np.linalg.solve(moments.select(given).covariance, moments.covariance[:, given])
        values[:, chosen] += (real[chosen][:, given] - values[:, chosen][..., given]) @ slopes
    return values


def _given_covariates(covariance: Array, is_fixed: Array) -> tuple[Array, Array]:
    """The slopes of all variables on the covariates, and a root of what is left, with a row for each outcome."""
    x, y = np.flatnonzero(is_fixed), np.flatnonzero(~is_fixed)
    slopes = np.linalg.solve(covariance[np.ix_(x, x)], covariance[x])
    root = np.zeros((len(y), len(covariance)))
    root[:, y] = matrix_root((covariance - covariance[:, x] @ slopes)[np.ix_(y, y)]).T
    return slopes, root


def replicate_scatters(
    moments: Moments, real: RowStatistics, is_fixed: Array, count: int, rng: np.random.Generator
) -> Array:
    """The scatters of `count` data sets from the first draw, at a cost free of the number of rows.

    Rotated rows stand in for the real ones: one for each covariate carries their scatter, and the rest have no
    covariates, so that their scatter is Wishart (drawn as a Bartlett factor).
    """
    slopes, root = _given_covariates(moments.covariance[0], is_fixed)
    size, carriers = len(root), min(len(slopes), real.count - 1)
    left = real.count - 1 - carriers
    pivots = np.arange(min(left, size))
    bartlett = np.triu(rng.standard_normal((count, len(pivots), size)))
    bartlett[:, pivots, pivots] = np.sqrt(rng.chisquare(left - pivots, (count, len(pivots))))
    units = np.sqrt(np.diag(moments.covariance[0])[is_fixed])
    sizes, axes = np.linalg.eigh(real.scatter[np.ix_(is_fixed, is_fixed)] / np.outer(units, units))
    covariates = (axes * np.sqrt(sizes.clip(0))).T[len(slopes) - carriers :] * units
    explained = covariates @ slopes + rng.standard_normal((count, carriers, size)) @ root
    rotated = np.concatenate([explained, bartlett @ root], axis=1)
    return np.asarray(rotated.mT @ rotated)


def replicate_summary(
    moments: Moments, real: RowStatistics, is_fixed: Array, rng: np.random.Generator, redraw_mean: bool
) -> RowStatistics:
    """The statistics of one data set from the first draw."""
    root = _given_covariates(moments.covariance[0], is_fixed)[1]
    shift = rng.standard_normal(len(root)) @ root * np.sqrt((1 + redraw_mean) / real.count)
    return RowStatistics(real.count, moments.mean[0] + shift, replicate_scatters(moments, real, is_fixed, 1, rng)[0])

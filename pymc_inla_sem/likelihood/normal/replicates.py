"""Data sets drawn from the model, with the real covariates, holes and clusters."""

from collections.abc import Sequence

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import RowStatistics, equal_rows, matrix_root


def replicate_rows(levels: Sequence[Moments], rows: GroupRows, rng: np.random.Generator, redraw_mean: bool) -> Array:
    """One data set for each draw. `redraw_mean` adds the uncertainty of means that were integrated out."""
    size = len(rows.blocks[0].observed)
    values = draw_given_covariates(levels[0], rows.values[:, :size], rows.is_fixed[:size], rng, redraw_mean)
    if rows.clusters is not None:
        above = rows.columns(rows.blocks[1].observed)
        effects = draw_given_covariates(levels[1], rows.values[rows.first_rows][:, above], rows.is_fixed[above], rng)
        values = np.pad(values, ((0, 0), (0, 0), (0, len(rows.variables) - size)))
        values += (effects @ np.eye(len(rows.variables))[above]).take(rows.clusters, axis=1)
    values[:, ~rows.observed] = np.nan
    return values


def draw_given_covariates(
    moments: Moments, real: Array, is_fixed: Array, rng: np.random.Generator, redraw_mean: bool = False
) -> Array:
    """Draw all variables, then move them along their regression on the covariates to the real ones."""
    draws, (count, size) = len(moments.mean), real.shape
    noise = rng.standard_normal((draws, count, size))
    if redraw_mean:
        noise += rng.standard_normal((draws, 1, size)) / np.sqrt(count)
    values = noise @ np.ascontiguousarray(matrix_root(moments.covariance).mT)
    values += moments.mean[:, None]
    known = is_fixed & ~np.isnan(real)
    for members in equal_rows(known) if is_fixed.any() else ():
        given = np.flatnonzero(known[members[0]])
        slopes = np.linalg.solve(moments.select(given).covariance, moments.covariance[:, given])
        values[:, members] += (real[members][:, given] - values[:, members][..., given]) @ slopes
    return values


def replicate_summary(
    moments: Moments, real: RowStatistics, is_fixed: Array, rng: np.random.Generator, redraw_mean: bool
) -> RowStatistics:
    """The statistics of one data set from the first draw, at a cost free of the number of rows.

    Rotated rows stand in for the real ones: one carries the mean, one for each covariate carries their scatter,
    and the rest have no covariates, so that their scatter is Wishart (drawn as a Bartlett factor).
    """
    mean, covariance, count = moments.mean[0], moments.covariance[0], real.count
    x, y = np.flatnonzero(is_fixed), np.flatnonzero(~is_fixed)
    slopes = np.linalg.solve(covariance[np.ix_(x, x)], covariance[x])
    root = np.zeros((len(y), len(mean)))
    root[:, y] = matrix_root((covariance - covariance[:, x] @ slopes)[np.ix_(y, y)]).T
    left = max(count - 1 - len(x), 0)
    bartlett = np.triu(rng.standard_normal((min(left, len(y)), len(y))))
    np.fill_diagonal(bartlett, np.sqrt(rng.chisquare(left - np.arange(len(bartlett)))))
    explained = matrix_root(real.scatter[np.ix_(x, x)]).T @ slopes + rng.standard_normal((len(x), len(y))) @ root
    rotated = np.vstack([explained, bartlett @ root])
    shift = rng.standard_normal(len(y)) @ root * np.sqrt((1 + redraw_mean) / count)
    return RowStatistics(count, mean + shift, rotated.T @ rotated)

"""Removing the stand-in's bias, by giving its rows weights a little off 1.

The gap between the accurate likelihood and the stand-in is regressed on the rows' own log-likelihoods. Unlike a
polynomial, such a correction has the model's symmetries, and levels off in a long tail as the likelihood does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import WIDTH, Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.runtime.threads import map_in_threads

TYPICAL_POINTS = 16
_HARMLESS = 0.05  # an SD of the gap over the posterior: no mean can be off by more posterior SDs than that
_EQUATIONS, _CELLS_AT_ONCE = 200, 2**22
_STEP = 1e-4  # in posterior SDs
# The first is the variance of the noise in a slope of the gap, over that of a row's change of weight. The others
# fit better where that one asks for more than the most change.
_RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_MOST_CHANGE = 0.9


@dataclass(frozen=True, eq=False)
class Gaps:
    """At points that have a density: the accurate values, those less the stand-in's, and the slopes of that."""

    points: Array
    axes: Array
    accurate: Array
    values: Array
    slopes: Array

    @property
    def need_tilting(self) -> bool:
        return len(self.values) > 1 and bool(self.values.std(ddof=1) > _HARMLESS)

    @property
    def are_flat(self) -> bool:
        """Under a normal, no function's SD exceeds the root mean square of its slope, which a few points show."""
        return len(self.values) > 1 and bool(np.linalg.norm(self.slopes, axis=1).max() < _HARMLESS)


def principal_axes(draws: Array) -> Array:
    """Uncorrelated steps of one SD."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    return np.asarray(directions * np.sqrt(np.abs(variances))).T


def find_gaps(accurate: Plan, stand_in: Plan, points: Array, axes: Array) -> Gaps:
    """At ever more of the typical points, until they show that the gap is harmless, or give enough to fit it."""
    values, gradients = run_plan(stand_in, points)
    possible, parts = np.flatnonzero(np.isfinite(values))[:TYPICAL_POINTS], []
    for stage, more in enumerate(np.split(possible, [2, WIDTH])):
        parts += map_in_threads(lambda some: run_plan(accurate, points[some]), np.array_split(more, 2))
        true_values, true_gradients = map(np.concatenate, zip(*parts, strict=True))
        is_finite = np.isfinite(true_values)
        used, true_values = possible[: len(is_finite)][is_finite], true_values[is_finite]
        slopes = (true_gradients[is_finite] - gradients[used]) @ axes.T
        gaps = Gaps(points[used], axes, true_values, true_values - values[used], slopes)
        if (gaps.slopes.size >= _EQUATIONS and stage) or (not gaps.need_tilting and (stage or gaps.are_flat)):
            break
    return gaps


def fit_tilts(gaps: Gaps, row_values: Callable[[Array, Array], Array], weights: Array) -> Array:
    """Each row's relative change of weight, by ridge regression on the gap's values and slopes.

    `row_values` gives the stand-in's values at some points for some rows, which have the `weights`.
    """
    count, size = gaps.slopes.shape
    sloped = min(count, max(2, _EQUATIONS // size))  # slopes at so many of the points
    nudged = (gaps.points[:sloped, None] + _STEP * gaps.axes).reshape(sloped * size, -1)

    def features(rows: Array) -> Array:
        values, moved = np.split(row_values(np.vstack([gaps.points, nudged]), rows), [count])
        with np.errstate(invalid="ignore"):
            slopes = (moved - values[:sloped].repeat(size, axis=0)) / _STEP
        return np.vstack([values - values.mean(axis=0), np.where(np.isfinite(slopes), slopes, 0.0)])

    targets = np.r_[gaps.values - gaps.values.mean(), gaps.slopes[:sloped].ravel()]
    chunks = np.array_split(np.arange(len(weights)), -(-len(weights) * len(targets) // _CELLS_AT_ONCE))
    gram = np.zeros((len(targets), len(targets)))
    for rows in chunks:
        last = features(rows)
        gram += (last * weights[rows]) @ last.T
    solutions = np.array([np.linalg.solve(gram + ridge * np.eye(len(gram)), targets) for ridge in _RIDGES])
    changes, misfits = np.empty((len(_RIDGES), len(weights))), np.tile(targets, (len(_RIDGES), 1))
    for rows in chunks:
        part = last if rows is chunks[-1] else features(rows)
        changes[:, rows] = (solutions @ part).clip(-_MOST_CHANGE, _MOST_CHANGE)
        misfits -= changes[:, rows] * weights[rows] @ part.T
    return np.asarray(changes[np.linalg.norm(misfits, axis=1).argmin()])

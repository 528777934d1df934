"""Each row's derivatives by all means, covariances and thresholds of the responses, by importance sampling.

Given the continuous variables and a few standard normal factors, the items are independent. The derivative by a
covariance that the model lacks is then the posterior mean of a product of two items' derivatives by their means, so
one set of nodes serves every pair.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import density, interval
from pymc_inla_sem.likelihood.integrated.ordinal.responses import Responses, with_ends
from pymc_inla_sem.sample.statistics import equal_rows

_NEWTON_STEPS, _FEW_ITEMS = 6, 8
_LOGISTIC_SCALE = 0.6  # about a unit SD, with tails that cover a posterior bounded on one side only
_OPEN = 1e6  # the wall of an outer category, or of a hole
_NEGLIGIBLE, _LEAST_SHARE = 1e-7, 0.1


@dataclass(frozen=True, eq=False)
class RowSlopes:
    """Over rows and variables. `by_walls` has a first axis more: the lower and upper wall of the row's category."""

    by_mean: Array
    by_covariance: Array
    by_walls: Array


def row_slopes(responses: Responses, unique: Array, values: Array, rng: np.random.Generator) -> RowSlopes:
    """At the one draw of `responses`. `unique` is each variable's residual variance if nothing shares it, else 0."""
    (mean,), (covariance,), (count, size) = responses.moments.mean, responses.moments.covariance, values.shape
    found = RowSlopes(np.zeros((count, size)), np.zeros((count, size, size)), np.zeros((2, count, size)))
    items = np.array(list(responses.thresholds), dtype=int)
    is_given = ~np.isnan(values) & ~np.isin(np.arange(size), items)
    for rows in equal_rows(is_given):
        given = np.flatnonzero(is_given[rows[0]])
        precision = np.linalg.inv(covariance[given[:, None], given])
        residuals = values[rows[:, None], given] - mean[given]
        contrasts = np.eye(size)[:, items]  # each response less its regression on the given variables
        contrasts[given] = -precision @ covariance[given[:, None], items]
        walls = _walls(responses, values[rows]) - mean[items] + residuals @ contrasts[given]
        by_walls, second = _item_slopes(contrasts.T @ covariance @ contrasts, unique[items], walls, rng)

        scores = -by_walls.sum(axis=0) @ contrasts.T
        second = contrasts @ second @ contrasts.T - scores[:, :, None] * scores[:, None]
        second[:, given[:, None], given] -= precision
        scores[:, given] += residuals @ precision
        found.by_mean[rows], found.by_walls[:, rows[:, None], items] = scores, by_walls
        found.by_covariance[rows] = (second + scores[:, :, None] * scores[:, None]) / 2
    return found


def _walls(responses: Responses, values: Array) -> Array:
    """Over side, row and item."""
    walls = np.empty((2, len(values), len(responses.thresholds)))
    for item, (place, cuts) in enumerate(responses.thresholds.items()):
        ends, codes = with_ends(cuts[0], _OPEN), values[:, place]
        walls[0, :, item] = ends[np.nan_to_num(codes, nan=0).astype(int)]
        walls[1, :, item] = ends[np.nan_to_num(codes + 1, nan=-1).astype(int)]
    return walls


def _item_slopes(covariance: Array, unique: Array, walls: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """For boxes under N(0, covariance): derivatives by the walls, and second ones by the mean, over the probability."""
    sd, loadings = _factored(covariance, unique)
    scaled = walls / sd
    nodes, log_weights = _proposal(loadings, scaled, rng)
    shifts = nodes @ loadings.T
    lower, upper = scaled[0, :, None] - shifts, scaled[1, :, None] - shifts
    mass = interval(lower, upper).clip(1e-300)
    weights = scipy.special.softmax(log_weights + np.log(mass).sum(axis=2), axis=1)[:, None]
    below, above = -density(lower) / mass / sd, density(upper) / mass / sd
    by_walls, slopes = np.stack([(weights @ below)[:, 0], (weights @ above)[:, 0]]), below + above
    second, diagonal = (slopes.mT * weights) @ slopes, np.arange(len(sd))
    # Stretching a response and its walls changes nothing. Taking the diagonal from that makes it hold exactly, so
    # that a change which is not identified cannot pass for one that is through the noise of the nodes.
    stretch = np.vecdot(second, covariance) + (walls * by_walls).sum(axis=0)
    second[:, diagonal, diagonal] -= stretch / np.diag(covariance)
    return by_walls, second


def _factored(covariance: Array, unique: Array) -> tuple[Array, Array]:
    """Independent SDs, and in units of those the loadings of as few factors as make up the rest."""
    is_shared = unique <= 0
    variances = np.where(is_shared, 1 / np.diag(np.linalg.inv(covariance)), unique)
    rest = covariance - (1 - _NEGLIGIBLE) * np.diag(unique)
    share = _largest_share(rest, variances * is_shared)
    if share < _LEAST_SHARE:  # an item causes another, or Ψ is inadmissible: all items must give up some variance
        is_shared, share = np.ones_like(is_shared), _largest_share(covariance, variances)
    sd = np.sqrt(variances * np.where(is_shared, share, 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd) - np.eye(len(sd)))
    kept = values > np.sqrt(_NEGLIGIBLE)
    return sd, vectors[:, kept] * np.sqrt(values[kept])


def _largest_share(covariance: Array, variances: Array) -> float:
    """How much of these variances can be taken out of a covariance matrix, and leave one."""
    try:
        return float(1 / max(scipy.linalg.eigh(np.diag(variances), covariance, eigvals_only=True)[-1], 1.0))
    except np.linalg.LinAlgError:
        return 0.0


def _proposal(loadings: Array, walls: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Nodes around the mode of each row's factors, with the log of their prior density over their own."""
    count, size = walls.shape[1], loadings.shape[1]
    modes, squares = np.zeros((count, size)), (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
    for _ in range(_NEWTON_STEPS):
        lower, upper = walls - modes @ loadings.T
        below, above = np.array([density(lower), density(upper)]) / interval(lower, upper).clip(1e-300)
        curvatures = ((below - above) ** 2 + upper * above - lower * below).clip(0, 1)
        precision = np.eye(size) + (curvatures @ squares).reshape(count, size, size)
        modes += np.linalg.solve(precision, ((below - above) @ loadings - modes)[..., None])[..., 0]
    # A Latin hypercube with its mirror image. Each row has its own, so that errors average out over rows.
    half = 16 if size <= 1 else 64 if len(loadings) <= _FEW_ITEMS else 32
    strata = rng.permuted(np.tile(np.arange(half)[:, None], (count, 1, size)), axis=1)
    shares = ((strata + rng.random((count, half, size))) / half).clip(1e-12, 1 - 1e-12)
    shares = np.concatenate([shares, 1 - shares], axis=1)
    nodes = modes[:, None] + _LOGISTIC_SCALE * scipy.special.logit(shares) @ np.linalg.inv(
        np.linalg.cholesky(precision)
    )
    return nodes, -np.vecdot(nodes, nodes) / 2 - np.log(shares * (1 - shares)).sum(axis=2)

"""The correlations of residuals, pair by pair: polychoric, polyserial or Pearson's."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.margins import LEAST_GAIN, Margin
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import density, interval, pair_density, step_covariance
from pymc_inla_sem.likelihood.integrated.ordinal.responses import FAR
from pymc_inla_sem.numerics.ascent import maximum

_LARGEST = 0.999
_Chances = Callable[[float], tuple[Array, Array]]  # of some cells, and their derivatives in the correlation


def rough_correlations(margins: Sequence[Margin], weights: Array) -> Array:
    """From the products of expected residuals, which are a power series in the correlation; two terms of it."""
    first, second = np.stack([margin.expectations for margin in margins], axis=2)
    seen = np.column_stack([margin.seen for margin in margins]).astype(float)
    weighted = first.T * weights
    spread = ((weighted * first.T) @ seen).clip(1e-100)  # of each variable, on the rows that it shares with another
    is_ordinal = np.array([margin.thresholds is not None for margin in margins])
    kept = np.where(is_ordinal[:, None], spread / ((seen.T * weights) @ seen).clip(1e-100), 1.0)
    ratio = weighted @ first / np.sqrt((spread * spread.T * kept * kept.T).clip(1e-200))
    skew = is_ordinal * (weighted * second.T).sum(axis=1) / np.diag(spread)
    found = 2 * ratio / (1 + np.sqrt((1 + 4 * np.outer(skew, skew) * ratio).clip(0)))
    largest = np.where(is_ordinal | is_ordinal[:, None], 0.95, 1.0)
    return np.where(np.eye(len(margins)), 1.0, found.clip(-largest, largest))


def correlations(margins: Sequence[Margin], weights: Array, strata: Array, is_real: Array) -> Array:
    """Each maximises its pair's likelihood, given the margins.

    `strata` gives, for each row, the first row that has the same covariates. `is_real` is False on imputed values.
    """
    result = rough_correlations(margins, weights)
    for j, k in combinations(range(len(margins)), 2):
        one, other = sorted((margins[j], margins[k]), key=lambda margin: margin.thresholds is None)
        both = np.flatnonzero(one.seen & other.seen)
        if one.thresholds is None or not len(both):
            continue
        if other.thresholds is None:
            counts, chances = weights[both], _polyserial(one, other, both)
        else:
            counts, chances = _polychoric(one, other, weights, strata, both, is_real[:, j] & is_real[:, k])
        result[j, k] = result[k, j] = _best(counts, chances, result[j, k])
    return result


def _best(counts: Array, chances: _Chances, start: float) -> float:
    def objective(angle: Array) -> tuple[float, Array, Array]:
        share = np.tanh(angle[0])
        chance, slope = chances(_LARGEST * share)
        chance = chance.clip(0) + 1e-12
        scores = slope / chance * _LARGEST * (1 - share**2)
        return counts @ np.log(chance), np.array([counts @ scores]), np.array([[counts @ scores**2]])

    return float(_LARGEST * np.tanh(maximum(objective, np.arctanh([start]), LEAST_GAIN)[0][0]))


def _polyserial(item: Margin, measure: Margin, rows: Array) -> _Chances:
    walls, z = item.walls(rows, item.codes[rows]), measure.expectations[0, rows]

    def chances(correlation: float) -> tuple[Array, Array]:
        root = np.sqrt(1 - correlation**2)
        given = ((walls - correlation * z) / root).clip(-FAR, FAR)
        lower, upper = density(given) * (correlation * walls - z) / root**3
        return interval(*given), upper - lower

    return chances


def _polychoric(
    one: Margin, other: Margin, weights: Array, strata: Array, rows: Array, is_real: Array
) -> tuple[Array, _Chances]:
    shape = (strata.max() + 1, one.codes.max() + 1, other.codes.max() + 1)
    cells = np.ravel_multi_index((strata, one.codes, other.codes), shape)
    counts = np.bincount(cells[rows], weights[rows], np.prod(shape))
    table = np.bincount(cells[is_real] % (shape[1] * shape[2]), weights[is_real], shape[1] * shape[2])
    for a, b in _lacking_cells(table.reshape(shape[1:])):
        alike = is_real & ((one.codes == a) | (other.codes == b))
        np.add.at(counts.reshape(shape), (strata[alike], a, b), 0.5 / alike.sum())
    used = np.flatnonzero(counts)
    places, first, second = np.unravel_index(used, shape)
    left, right = one.walls(places, first), other.walls(places, second)
    independent, corners = interval(*left) * interval(*right), (left[:, None], right[None])

    def chances(correlation: float) -> tuple[Array, Array]:
        found = np.stack([step_covariance(*corners, correlation), pair_density(*corners, correlation)])
        gain, slope = found[:, 0, 0] + found[:, 1, 1] - found[:, 0, 1] - found[:, 1, 0]
        return independent + gain, slope

    return counts[used], chances


def _lacking_cells(table: Array) -> list[tuple[int, int]]:
    """Where to add half a row, if no two rows are concordant or none are discordant.

    The correlation of such a table is ±1, though for two rare items it arises by chance. Of the empty cells that
    would mend it, the likeliest is taken. For two binary items this is the usual correction.
    """
    found = []
    for step in (1, -1):
        turned = table[:, ::step]
        around = np.pad(turned, 1)
        before = around.cumsum(axis=0).cumsum(axis=1)[:-2, :-2]
        after = around[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1][2:, 2:]
        mending = (before + after > 0) * np.outer(turned.sum(axis=1), turned.sum(axis=0))
        if mending.any() and not (turned * before).any():
            a, b = np.unravel_index(np.argmax(mending[:, ::step]), table.shape)
            found.append((int(a), int(b)))
    return found

"""The correlations of residuals, pair by pair: polychoric, polyserial or Pearson's."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.margins import LEAST_GAIN, Margin
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import density, interval, pair_density, step_covariance
from pymc_inla_sem.likelihood.integrated.ordinal.responses import FAR
from pymc_inla_sem.runtime.chunks import chunks

_LARGEST = 0.999
_CELLS_AT_ONCE, _MOST_STEPS = 2**19, 500


class _Cells(NamedTuple):
    """Of the tables of some pairs. `chances` gives, for some cells at their correlations, those and their slopes."""

    pairs: Array
    counts: Array
    chances: Callable[[Array, Array], tuple[Array, Array]]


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
    items = [j for j, margin in enumerate(margins) if margin.thresholds is not None]
    width = max((margins[j].codes.max() + 1 for j in items), default=1)
    step = _CELLS_AT_ONCE // max((strata.max() + 1) * width**2, len(strata))
    for place, j in enumerate(items):
        for k in (k for k in range(len(margins)) if k not in items):
            result[j, k] = result[k, j] = _best(_polyserial(margins[j], margins[k], weights), result[j, [k]])[0]
        for some in (items[part] for part in chunks(place, step)):
            others, are_real = [margins[k] for k in some], (is_real[:, some] & is_real[:, [j]]).T
            cells = _polychoric(margins[j], others, weights, strata, are_real)
            result[j, some] = result[some, j] = _best(cells, result[j, some])
    return result


def _best(cells: _Cells, starts: Array) -> Array:
    """The correlations of several pairs at once, by Fisher's scoring with a step that shrinks where it fails."""

    def objective(angles: Array, is_open: Array) -> tuple[Array, ...]:
        used = np.flatnonzero(is_open[cells.pairs])
        pairs, counts = cells.pairs[used], cells.counts[used]
        share = np.tanh(angles)[pairs]
        chance, slope = cells.chances(used, _LARGEST * share)
        chance = chance.clip(0) + 1e-12
        scores = slope / chance * _LARGEST * (1 - share**2)
        value, gradient, bend = (
            np.bincount(pairs, counts * x, len(angles)) for x in (np.log(chance), scores, scores**2)
        )
        return value, gradient, (gradient / (bend + 1e-9)).clip(-1, 1)

    angles = np.arctanh(starts.clip(-_LARGEST, _LARGEST))
    values, gradients, steps = objective(angles, np.ones(len(angles), dtype=bool))
    for _ in range(_MOST_STEPS):
        if not (is_open := gradients * steps > LEAST_GAIN).any():
            break
        tried = objective(angles + steps, is_open)
        rose = is_open & (tried[0] > values)
        angles, values, gradients, steps = np.where(
            rose, [angles + steps, *tried], [angles, values, gradients, 0.3 * steps]
        )
    return np.asarray(_LARGEST * np.tanh(angles))


def _polyserial(item: Margin, measure: Margin, weights: Array) -> _Cells:
    rows = np.flatnonzero(item.seen & measure.seen)
    walls, z = item.walls(rows, item.codes[rows]), measure.expectations[0, rows]

    def chances(used: Array, correlation: Array) -> tuple[Array, Array]:
        root = np.sqrt(1 - correlation**2)
        given = ((walls[:, used] - correlation * z[used]) / root).clip(-FAR, FAR)
        lower, upper = density(given) * (correlation * walls[:, used] - z[used]) / root**3
        return interval(*given), upper - lower

    return _Cells(np.zeros(len(rows), dtype=int), weights[rows], chances)


def _polychoric(one: Margin, others: Sequence[Margin], weights: Array, strata: Array, is_real: Array) -> _Cells:
    """`is_real` runs over pair and row."""
    codes, seen = np.array([other.codes for other in others]), one.seen & [other.seen for other in others]
    shape = (len(others), strata.max() + 1, one.codes.max() + 1, codes.max() + 1)

    def counted(layers: Array | int, size: int, is_used: Array) -> Array:
        cells = ((np.arange(len(others))[:, None] * size + layers) * shape[2] + one.codes) * shape[3] + codes
        found = np.bincount(cells.ravel(), (weights * is_used).ravel(), len(others) * size * shape[2] * shape[3])
        return found.reshape(len(others), size, *shape[2:])

    counts = counted(strata, shape[1], seen)
    for pair, a, b in _lacking_cells(counted(0, 1, is_real)[:, 0]):
        alike = is_real[pair] & ((one.codes == a) | (codes[pair] == b))
        np.add.at(counts, (pair, strata[alike], a, b), 0.5 / alike.sum())
    pairs, places, first, second = np.nonzero(counts)
    ends = np.searchsorted(pairs, np.arange(len(others) + 1))
    right = np.hstack([o.walls(places[i:j], second[i:j]) for o, i, j in zip(others, ends, ends[1:], strict=False)])
    left = one.walls(places, first)
    independent = interval(*left) * interval(*right)

    def chances(used: Array, correlation: Array) -> tuple[Array, Array]:
        corners = left[:, None, used], right[None, :, used], correlation
        found = np.stack([step_covariance(*corners), pair_density(*corners)])
        gain, slope = found[:, 0, 0] + found[:, 1, 1] - found[:, 0, 1] - found[:, 1, 0]
        return independent[used] + gain, slope

    return _Cells(pairs, counts[counts > 0], chances)


def _lacking_cells(tables: Array) -> Iterator[tuple[int, int, int]]:
    """To which table, and where, to add half a row, if no two rows are concordant or none are discordant.

    The correlation of such a table is ±1, though for two rare items it arises by chance. Of the empty cells that
    would mend it, the likeliest is taken. For two binary items this is the usual correction.
    """
    for step in (1, -1):
        turned = tables[..., ::step]
        around = np.pad(turned, ((0, 0), (1, 1), (1, 1)))
        before = around.cumsum(axis=1).cumsum(axis=2)[:, :-2, :-2]
        after = around[:, ::-1, ::-1].cumsum(axis=1).cumsum(axis=2)[:, ::-1, ::-1][:, 2:, 2:]
        mending = (before + after > 0) * turned.sum(axis=2)[..., None] * turned.sum(axis=1)[:, None]
        for pair in np.flatnonzero(mending.any(axis=(1, 2)) & ~(turned * before).any(axis=(1, 2))):
            a, b = np.unravel_index(np.argmax(mending[pair, :, ::step]), tables.shape[1:])
            yield int(pair), int(a), int(b)

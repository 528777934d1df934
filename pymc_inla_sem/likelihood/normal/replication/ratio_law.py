"""The law of the likelihood ratio of replicated rows, with the true parameters against the saturated model.

For complete rows, and for dropout, the saturated model is a chain of regressions, each on its own number of rows.
The ratio is then a sum of chi-squares whatever the parameters (Bartlett). Other holes act as if there were fewer rows.
"""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import row_codes

# Scattered holes may move the law by this many of its SDs. The move is then known to about a tenth of itself.
_LARGEST_MOVE = 0.4


def effective_counts(rows: GroupRows) -> Array | None:
    """The rows behind each regression in the chain; None if the holes are too many for that to be accurate."""
    if rows.clusters is not None or not rows.observed[:, rows.is_fixed].all():
        return None
    codes, first_rows = row_codes(rows.observed)
    masks, sizes = rows.observed[first_rows][:, ~rows.is_fixed], np.bincount(codes)
    masks = masks[:, np.argsort(-(sizes @ masks), kind="stable")]
    counts, given = sizes @ masks, 1 + int(rows.is_fixed.sum())
    terms = given + 1 + np.arange(len(counts))
    if (masks[:, :-1] >= masks[:, 1:]).all():
        return counts if (counts >= terms).all() else None
    masks = np.pad(masks, ((0, 0), (given, 0)), constant_values=True).astype(float)
    pairs = (masks.T * sizes) @ masks
    if pairs.min() < 2 * len(pairs):
        return None
    fewer = np.array([_effective_count(masks[:, :size], sizes, pairs[:size, :size]) for size in terms])
    move = (terms**2 / 2 * (1 / fewer - 1 / counts)).sum() / np.sqrt(2 * terms.sum())
    return fewer if move < _LARGEST_MOVE and (fewer > 2 * terms).all() else None


def _effective_count(masks: Array, sizes: Array, pairs: Array) -> float:
    """For the last variable. Each triple of variables adds to the mean ratio; in complete rows it adds 1/n."""
    triples, last = (masks.T * (sizes * masks[:, -1])) @ masks, pairs[-1]
    added = triples * (pairs + last + last[:, None] - 2 * triples) / (pairs * last * last[:, None])
    return float(1 / added.mean())


def replicated_ratios(counts: Array, covariates: int, has_means: bool, draws: int, rng: np.random.Generator) -> Array:
    size = len(counts)
    pivots = rng.chisquare(counts - 1 - covariates - np.arange(size), (draws, size))
    others = size * (size - 1) // 2 + size * (covariates + has_means)
    return np.asarray((pivots - counts * (1 + np.log(pivots / counts))).sum(axis=1) + rng.gamma(others / 2, 2, draws))

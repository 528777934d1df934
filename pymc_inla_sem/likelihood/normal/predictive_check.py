"""The posterior predictive p-value.

On complete rows the discrepancy is the likelihood ratio against the saturated model. With holes or clusters that
would need an iterative fit to every replicate, so the same function is applied to the *scores*, whose scatter the
model also predicts. For complete rows the two are identical.
"""

from collections.abc import Sequence

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood
from pymc_inla_sem.likelihood.normal.replicates import replicate_rows
from pymc_inla_sem.likelihood.normal.rowwise import Clusters, row_scores
from pymc_inla_sem.progress import over_draws
from pymc_inla_sem.sample.statistics import ClusterStatistics

_MOST_REPLICATES = 500


def p_value_by_ratio(groups: Sequence[GroupLikelihood], chi_squares: Array, rng: np.random.Generator) -> float:
    replicated = sum(_replicated_ratio(group, len(chi_squares), rng) for group in groups)
    return float(np.mean(replicated > chi_squares))


def p_value_by_scores(
    groups: Sequence[GroupLikelihood], points: Array, elements: int, rng: np.random.Generator, progressbar: bool
) -> float:
    points, seed = points[:: -(-len(points) // _MOST_REPLICATES)], rng.integers(2**62)

    def exceeds(part: slice) -> Array:
        part_rng = np.random.default_rng([seed, part.start])
        real, replicated = sum(_discrepancies(group, points[part], part_rng) for group in groups)  # type: ignore[misc]
        return np.asarray(replicated > real)

    description = "Replicating the data" if progressbar else None
    return float(np.concatenate(over_draws(exceeds, len(points), elements, description)).mean())


def _replicated_ratio(group: GroupLikelihood, draws: int, rng: np.random.Generator) -> Array:
    """The likelihood ratio of complete replicates is the same for all parameters: a sum of chi-squares (Bartlett)."""
    count, covariates = group.data.count, np.count_nonzero(group.data.rows.is_fixed)
    size = len(group.data.rows.variables) - covariates
    pivots = rng.chisquare(count - 1 - covariates - np.arange(size), (draws, size))
    others = size * (size - 1) // 2 + size * (covariates + group.has_means)
    return np.asarray((pivots - count * (1 + np.log(pivots / count))).sum(axis=1) + rng.gamma(others / 2, 2, draws))


def _discrepancies(group: GroupLikelihood, points: Array, rng: np.random.Generator) -> Array:
    """Of the real data and of one replicate, at each point."""
    rows, statistics, levels = group.data.rows, group.data.statistics, group.moments(points)
    replicates = replicate_rows(levels, rows, rng, redraw_mean=False)
    if not group.has_means:
        replicates += levels[0].mean[:, None] - replicates.mean(axis=1, keepdims=True)
    both = np.stack([np.broadcast_to(rows.values, replicates.shape), replicates])
    if isinstance(statistics, ClusterStatistics):
        within, between = Clusters(levels[0], levels[1], rows, statistics.layout, both).scores()
        return _mismatch(*within) + _mismatch(*between)
    found = row_scores(levels[0], both, rows.observed)
    return _mismatch(found.scores, found.expected)


def _mismatch(scores: Array, expected: Array) -> Array:
    """The normal likelihood ratio for scores having mean zero and the `expected` scatter."""
    count, size = scores.shape[-2:]
    unit = np.sqrt(np.diagonal(expected, axis1=1, axis2=2)).clip(1e-150)
    scale = unit[:, None] * unit[..., None]
    sums, scatter, expected = (
        scores.sum(axis=-2) / unit,
        scores.mT @ scores / scale,
        expected / scale + 1e-9 * np.eye(size),
    )
    # With fewer units than variables the scatter is singular, in the replicate just as in the data.
    about_mean = scatter - sums[..., None] * sums[..., None, :] / count + 1e-6 * expected
    trace = np.einsum("...ij,...ij", np.linalg.inv(expected), scatter)
    return np.asarray(count * (trace - np.linalg.slogdet(about_mean)[1] + np.linalg.slogdet(expected)[1] - size))

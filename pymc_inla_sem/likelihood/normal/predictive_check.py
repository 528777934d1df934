"""The posterior predictive p-value with clusters, or with many scattered holes.

The likelihood ratio against the saturated model would need an iterative fit to every replicate, so the same
function is applied to the *scores*, whose scatter the model also predicts. For complete rows the two are identical.
Its law in replicates hardly depends on the parameters, so a few draws supply them all, and each is set against
the data's discrepancy at every draw.
"""

from collections.abc import Sequence

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.kernels.runner import run_plan
from pymc_inla_sem.likelihood.normal.clusterwise import Clusters, Nesting
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood
from pymc_inla_sem.likelihood.normal.replicates import replicate_rows
from pymc_inla_sem.likelihood.normal.rowwise import Patterns, Precisions, residuals_of
from pymc_inla_sem.likelihood.normal.saturated import emptied, moment_plan, moment_points, split_moments
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.progress import over_draws
from pymc_inla_sem.sample.group_data import unit_rows
from pymc_inla_sem.sample.rows import GroupRows

_DATA_DRAWS, _ROUNDS, _REPLICATES_IN_ROUND = 256, 8, 64
_CLEAR_GAP = 6.0  # in SDs: so far beyond the replicates that more of them would change nothing
_PART_ELEMENTS = 2**18


def p_value_by_scores(
    groups: Sequence[GroupLikelihood], points: Array, rng: np.random.Generator, progressbar: bool
) -> float:
    points, seed = points[:: -(-len(points) // _DATA_DRAWS)], rng.integers(2**62)
    real = np.sum([_of_data(group, points) for group in groups], axis=0)
    elements = _REPLICATES_IN_ROUND * sum(int(g.data.rows.values.size * _enough_share(g)) for g in groups)

    def one_round(number: int) -> Array:
        point, own_rng = points[[number * len(points) // _ROUNDS]], np.random.default_rng([seed, number])
        return np.asarray(np.sum([_of_replicates(group, point, own_rng) for group in groups], axis=0))

    def later_rounds(part: slice) -> Array:
        return np.concatenate([one_round(number + 1) for number in range(part.start, part.stop)])

    replicated = one_round(0)
    if not real.mean() - replicated.mean() > _CLEAR_GAP * np.sqrt(real.var() + replicated.var()):
        description = "Replicating the data" if progressbar else None
        replicated = np.concatenate([replicated, *over_draws(later_rounds, _ROUNDS - 1, elements, description)])
    return float(np.mean(replicated[:, None] > real))


def _of_data(group: GroupLikelihood, points: Array) -> Array:
    """The gradient by a covariance is half the scores' scatter less its expectation; without data, the latter alone."""
    data, levels = group.data, group.moments(points)
    centred = [Moments(np.zeros_like(level.mean), level.covariance) for level in levels]
    found, blank = (
        split_moments(run_plan(moment_plan(data.blocks, statistics), moment_points(moments))[1], data.blocks)
        for statistics, moments in ((data.statistics, levels), (emptied(data.statistics), centred))
    )
    counts = [data.count] if data.rows.clusters is None else [data.count, len(data.rows.first_rows)]
    mismatches = [
        _mismatch(count, own.mean, 2 * (own.covariance - bare.covariance), -2 * bare.covariance)
        for count, own, bare in zip(counts, found, blank, strict=True)
    ]
    return np.asarray(np.sum(mismatches, axis=0))


def _enough_share(group: GroupLikelihood) -> float:
    """With 8 p² units for each pair of variables, the law is within 0.02 SD of its limit: more need not be drawn."""
    counts = [level.pair_counts for level in group.data.descriptives]
    share = max(max(8 * len(pairs) ** 2, 500) / pairs[pairs > 0].min(initial=pairs.max() + 1) for pairs in counts)
    return min(float(share), 1.0)


def _some_rows(group: GroupLikelihood, rng: np.random.Generator) -> GroupRows:
    """Enough of the units, moved so that their covariates are as central as those of the whole sample."""
    rows, share = group.data.rows, _enough_share(group)
    if share > 0.5 or rows.is_fixed.any():
        return rows
    units = len(rows.values if rows.clusters is None else rows.first_rows)
    return unit_rows(rows, np.sort(rng.choice(units, int(share * units), replace=False)))


def _of_replicates(group: GroupLikelihood, point: Array, rng: np.random.Generator) -> Array:
    rows, levels = _some_rows(group, rng), group.moments(point)
    if rows.clusters is None:
        precisions = Precisions(levels[0].covariance, Patterns(rows.observed))
        expected = [np.tensordot(np.bincount(precisions.patterns.codes), precisions.by_pattern[0], 1)]
    else:
        clusters = Clusters(levels[0], levels[1], Nesting(rows))
        kinds = np.bincount(clusters.nesting.cells.kinds)
        expected = [np.tensordot(kinds, spread[0], 1) for spread in (clusters.spread_by_kind, clusters.precision)]

    def discrepancies(count: int) -> Array:
        copies = [Moments(level.mean.repeat(count, axis=0), level.covariance) for level in levels]
        values = replicate_rows(copies, rows, rng, redraw_mean=False)
        if not group.has_means:
            values += levels[0].mean[:, None] - values.mean(axis=1, keepdims=True)
        if rows.clusters is None:
            scores: Sequence[Array] = [precisions.scores(residuals_of(values, levels[0].mean, rows.observed))]
        else:
            scores = clusters.scores(values)
        found = [_mismatch(s.shape[1], s.sum(axis=1), s.mT @ s, e[None]) for s, e in zip(scores, expected, strict=True)]
        return np.asarray(np.sum(found, axis=0))

    step = max(1, _PART_ELEMENTS // rows.values.size)
    return np.concatenate([discrepancies(min(step, left)) for left in range(_REPLICATES_IN_ROUND, 0, -step)])


def _mismatch(count: int, sums: Array, scatter: Array, expected: Array) -> Array:
    """The normal likelihood ratio for `count` scores having mean zero and the `expected` scatter."""
    size, unit = sums.shape[-1], np.sqrt(np.diagonal(expected, axis1=1, axis2=2).clip(1e-300))
    scale = unit[:, None] * unit[..., None]
    sums, scatter, expected = sums / unit, scatter / scale, expected / scale + 1e-9 * np.eye(size)
    # With fewer units than variables the scatter is singular, in the replicate just as in the data.
    about_mean = scatter - sums[..., None] * sums[..., None, :] / count + 1e-6 * expected
    trace = np.einsum("...ij,...ij", np.linalg.inv(expected), scatter)
    return np.asarray(count * (trace - np.linalg.slogdet(about_mean)[1] + np.linalg.slogdet(expected)[1] - size))

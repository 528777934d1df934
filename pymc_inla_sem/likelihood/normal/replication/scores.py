"""The sums and scatters of the scores of replicated data, from no more rows than their law needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.clusterwise import Clusters, Nesting
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood
from pymc_inla_sem.likelihood.normal.replication.replicates import replicate_rows, replicate_scatters
from pymc_inla_sem.likelihood.normal.rowwise import Patterns, Precisions, residuals_of
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.sample.group_data import GroupData, case_rows
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import RowStatistics, summed_by

_PART_ELEMENTS = 2**17


@dataclass(frozen=True, eq=False)
class ScoreMoments:
    """Of the `count` scores of one level, for each draw or replicate."""

    count: int
    sums: Array
    scatter: Array
    expected: Array


def enough_share(data: GroupData) -> float:
    """With 8 p² units for each pair of variables, the law is within 0.02 SD of its limit: more need not be drawn."""
    counts = [level.pair_counts for level in data.descriptives]
    share = max(max(8 * len(pairs) ** 2, 500) / pairs[pairs > 0].min(initial=data.count) for pairs in counts)
    return float(share) if share < 0.5 and data.rows.observed[:, data.rows.is_fixed].all() else 1.0


def _enough_rows(group: GroupLikelihood, rng: np.random.Generator) -> GroupRows:
    """Some of the units, with their covariates moved to the moments that the model takes from the whole sample."""
    whole, share = group.data.rows, enough_share(group.data)
    if share == 1:
        return whole
    units = len(whole.values if whole.clusters is None else whole.first_rows)
    rows = case_rows(whole, np.sort(rng.choice(units, int(share * units), replace=False)))
    for block, target in ((b, m) for b, m in zip(rows.blocks, group.covariates, strict=True) if b.fixed):
        root, own = np.linalg.cholesky(target.covariance[0]), rows.covariate_values(block)
        standard = np.linalg.solve(root, (own - own.mean(axis=0)).T).T
        variances, axes = np.linalg.eigh(standard.T @ standard / len(own))
        if variances[0] < 0.25:  # a rare or constant covariate
            return whole
        moved = target.mean + standard @ (axes / np.sqrt(variances)) @ axes.T @ root.T
        rows.values[:, rows.columns(block.fixed)] = moved if block.level == 1 else moved[rows.clusters]
    return rows


def _pooled(rows: GroupRows) -> tuple[GroupRows, Array, RowStatistics]:
    """Each cluster's complete rows as their mean; how many rows each row stands for; and the scatter so left out."""
    assert rows.clusters is not None
    size, count = len(rows.blocks[0].observed), len(rows.values)
    is_complete, clusters = rows.observed[:, :size].all(axis=1), len(rows.first_rows)
    keys = np.where(is_complete, rows.clusters, clusters + np.arange(count))
    _, first, codes, repeats = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    means = summed_by(codes, rows.values, len(first)) / repeats[:, None]
    inside = (rows.values - means[codes])[is_complete, :size]
    pooled = replace(rows, positions=rows.positions[first], values=means, clusters=rows.clusters[first])
    return pooled, repeats, RowStatistics(count - len(first) + 1, np.zeros(size), inside.T @ inside)


def replicated_scores(group: GroupLikelihood, point: Array, count: int, rng: np.random.Generator) -> list[ScoreMoments]:
    """At each level, for `count` replicates from one point."""
    rows, levels = _enough_rows(group, rng), group.moments(point[None])
    if rows.clusters is None:
        return [_of_rows(rows, levels[0], group.has_means, count, rng)]
    return _of_clusters(rows, levels, count, rng)


def _copies(levels: Sequence[Moments], rows: GroupRows, count: int) -> list[list[Moments]]:
    """The means repeated for `count` replicates, in parts that stay in the cache."""
    sizes = [part.stop - part.start for part in chunks(count, _PART_ELEMENTS // rows.values.size)]
    return [[Moments(level.mean.repeat(size, axis=0), level.covariance) for level in levels] for size in sizes]


def _totals(scores: Array, repeats: Array | None = None) -> tuple[Array, Array]:
    weighted = scores if repeats is None else scores * repeats[:, None]
    return np.ones(scores.shape[1]) @ weighted, weighted.mT @ scores


def _joined(count: int, totals: Sequence[tuple[Array, Array]], counts: Array, spreads: Array) -> ScoreMoments:
    sums, scatters = (np.concatenate(part) for part in zip(*totals, strict=True))
    return ScoreMoments(count, sums, scatters, np.tensordot(counts, spreads[0], 1)[None])


def _of_rows(rows: GroupRows, moments: Moments, has_means: bool, count: int, rng: np.random.Generator) -> ScoreMoments:
    precisions, totals = Precisions(moments.covariance, Patterns(rows.observed)), []
    for copies in _copies([moments], rows, count):
        values = replicate_rows(copies, rows, rng, redraw_mean=False)
        mean = moments.mean if has_means else values.mean(axis=1)
        totals.append(_totals(precisions.scores(residuals_of(values, mean, rows.observed))))
    return _joined(len(rows.values), totals, np.bincount(precisions.patterns.codes), precisions.by_pattern)


def _of_clusters(
    rows: GroupRows, levels: Sequence[Moments], count: int, rng: np.random.Generator
) -> list[ScoreMoments]:
    pooled, repeats, inside = _pooled(rows)
    clusters = Clusters(levels[0], levels[1], Nesting(pooled, repeats))
    kinds, precision, below, above = np.bincount(clusters.nesting.cells.kinds), clusters.precisions.whole, [], []
    for copies in _copies(levels, pooled, count):
        scores = clusters.scores(replicate_rows(copies, pooled, rng, False, repeats))
        sums, scatter = _totals(scores[0], repeats)
        left_out = replicate_scatters(levels[0], inside, rows.is_fixed[: len(inside.centre)], len(sums), rng)
        below.append((sums, scatter + precision @ left_out @ precision))
        above.append(_totals(scores[1]))
    return [
        _joined(len(rows.values), below, kinds, clusters.spread_by_kind),
        _joined(len(rows.first_rows), above, kinds, clusters.precision),
    ]

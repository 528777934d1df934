"""Sufficient statistics: after one pass over the rows, the likelihood never sees them again."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.rows import GroupRows


def equal_rows(table: Array) -> list[Array]:
    """The positions of the rows of a boolean or integer table, gathered by content."""
    if (table == table[:1]).all():
        return [np.arange(len(table))] if len(table) else []
    packed = np.ascontiguousarray(np.packbits(table, axis=1) if table.dtype == bool else table)
    keys = packed.view(f"V{packed.shape[1] * packed.itemsize}").ravel()
    _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])


def matrix_root(covariance: Array) -> Array:
    """R with R Rᵀ equal to each matrix or, if that is not positive semidefinite, to a near one that is."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
        scale = np.where(scale > 0, scale, 1.0)[..., None]
        values, vectors = np.linalg.eigh(covariance / scale / scale.mT)
        return np.asarray(scale * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def condensed(rows: Array) -> Array:
    """No more rows than columns plus one, with the same cross products; the last column stands for the 1s."""
    with_ones = np.column_stack([rows, np.ones(len(rows))])
    return with_ones if len(rows) <= with_ones.shape[1] else np.asarray(np.linalg.qr(with_ones, mode="r"))


@dataclass(frozen=True, eq=False)
class Holes:
    """The rows that share one pattern of holes, condensed, with zeros in the holes."""

    missing: Array
    count: int
    rows: Array


@dataclass(frozen=True, eq=False)
class RowStatistics:
    """Independent rows. `scatter` is about `centre`, the mean of each column, with zeros in the holes."""

    count: int
    centre: Array
    scatter: Array
    holes: tuple[Holes, ...] = ()

    @property
    def pair_counts(self) -> Array:
        """How often each pair of variables is observed together."""
        counts = np.full(self.scatter.shape, self.count)
        for pattern in self.holes:
            is_missing = np.zeros(len(counts), dtype=bool)
            is_missing[pattern.missing] = True
            counts -= pattern.count * (is_missing | is_missing[:, None])
        return counts


def centred(values: Array, observed: Array) -> tuple[Array, Array]:
    """The mean of each column, and the deviations from it with zeros in the holes."""
    deviations = np.where(observed, values, 0.0)
    centre = deviations.sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    return centre, np.subtract(deviations, centre, out=deviations, where=observed)


def row_statistics(values: Array) -> RowStatistics:
    observed = ~np.isnan(values)
    centre, deviations = centred(values, observed)
    holes = [
        Holes(np.flatnonzero(~observed[members[0]]), len(members), condensed(deviations[members]))
        for members in equal_rows(observed)
        if not observed[members[0]].all()
    ]
    return RowStatistics(len(values), centre, deviations.T @ deviations, tuple(holes))


@dataclass(frozen=True, eq=False)
class ClusterKind:
    """Clusters that have the same number of rows of each pattern, and the same between-only variables."""

    clusters: Array
    cells: Array  # rows of (pattern, count)
    seen: Array  # places among the level-2 variables: first the split ones, then the between-only ones
    split: Array  # places of those split ones among the level-1 variables
    extra: Array  # columns of those between-only ones in the data


@dataclass(frozen=True, eq=False)
class ClusterLayout:
    """The holes of a two-level design: level-1 patterns, with their rows, and kinds of cluster."""

    masks: Array
    members: list[Array]
    kinds: list[ClusterKind]


def cluster_layout(rows: GroupRows) -> ClusterLayout:
    assert rows.clusters is not None
    within, between = rows.blocks
    size, columns = len(within.observed), rows.columns(between.observed)
    members = equal_rows(rows.observed[:, :size])
    masks = np.array([rows.observed[positions[0], :size] for positions in members])
    counts = np.column_stack([np.bincount(rows.clusters[m], minlength=len(rows.first_rows)) for m in members])
    has_extra = rows.observed[rows.first_rows, size:]

    def kind(clusters: Array) -> ClusterKind:
        patterns = np.flatnonzero(counts[clusters[0]])
        present = np.concatenate([masks[patterns].any(axis=0), has_extra[clusters[0]]])[columns]
        split, extra = np.flatnonzero(present & (columns < size)), np.flatnonzero(present & (columns >= size))
        cells = np.column_stack([patterns, counts[clusters[0], patterns]])
        return ClusterKind(clusters, cells, np.concatenate([split, extra]), columns[split], columns[extra])

    return ClusterLayout(masks, members, [kind(c) for c in equal_rows(np.column_stack([counts, has_extra]))])


@dataclass(frozen=True, eq=False)
class ClusterStatistics:
    """Clustered rows, about `centre`. A *cell* is the rows of one pattern in one cluster."""

    layout: ClusterLayout
    centre: Array
    scatters: list[Array]  # for each pattern, about the means of its cells
    rows: list[Array]  # for each kind, condensed: the mean of each cell, and the between-only values


def cluster_statistics(rows: GroupRows) -> ClusterStatistics:
    layout, size = cluster_layout(rows), len(rows.blocks[0].observed)
    centre, deviations = centred(rows.values, rows.observed)
    scatters, means = zip(*_cell_moments(deviations[:, :size], rows, layout), strict=True)
    tops = deviations[rows.first_rows]

    def cluster_rows(kind: ClusterKind) -> Array:
        cells = [means[p][1][np.searchsorted(means[p][0], kind.clusters)] for p in kind.cells[:, 0]]
        return condensed(np.column_stack([*cells, tops[kind.clusters][:, kind.extra]]))

    return ClusterStatistics(layout, centre, list(scatters), [cluster_rows(kind) for kind in layout.kinds])


def _cell_moments(values: Array, rows: GroupRows, layout: ClusterLayout) -> Iterator[tuple[Array, tuple[Array, Array]]]:
    """For each pattern: the scatter inside its cells, and the clusters that have it with their cell means."""
    assert rows.clusters is not None
    for members in layout.members:
        clusters, codes = np.unique(rows.clusters[members], return_inverse=True)
        means = summed_by(codes, values[members], len(clusters)) / np.bincount(codes)[:, None]
        inside = values[members] - means[codes]
        yield inside.T @ inside, (clusters, means)


def as_slice(positions: Array) -> Array | slice:
    """Sorted positions as a slice if they have no gap, since indexing by that copies nothing."""
    return slice(positions[0], positions[-1] + 1) if positions[-1] - positions[0] < len(positions) else positions


def summed_by(codes: Array, values: Array, count: int) -> Array:
    """Sums of the rows of `values` (its last axis but one) that share a code below `count`."""
    order = np.argsort(codes, kind="stable")
    present, starts = np.unique(codes[order], return_index=True)
    sums = np.zeros((*values.shape[:-2], count, values.shape[-1]))
    sums[..., present, :] = np.add.reduceat(values.take(order, axis=-2), starts, axis=-2)
    return sums

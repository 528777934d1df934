"""Sufficient statistics of clustered rows. A *cell* is the rows of one pattern of holes in one cluster."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import centred, condensed, members_of, row_codes, summed_by


@dataclass(frozen=True, eq=False)
class ClusterCells:
    """Clusters are of one *kind* if they have the same number of rows of each pattern, and the same between-only
    variables. `patterns` and `counts` list the cells of each kind in turn, from its entry in `starts`."""

    masks: Array  # the level-1 patterns
    kinds: Array  # of each cluster
    starts: Array
    patterns: Array
    counts: Array
    seen: Array  # over kind and level-2 variable
    of_rows: Array  # each row's place in the list of cells

    @cached_property
    def owners(self) -> Array:
        """The kind of each cell."""
        return np.repeat(np.arange(len(self.starts)), np.diff(self.starts, append=len(self.patterns)))


def cluster_cells(rows: GroupRows, repeats: Array | None = None) -> ClusterCells:
    """With `repeats`, each row counts as that many."""
    assert rows.clusters is not None
    size = len(rows.blocks[0].observed)
    codes, first_rows = row_codes(rows.observed[:, :size])
    masks, has_extra = rows.observed[first_rows, :size], rows.observed[rows.first_rows, size:]
    keys, of_rows = np.unique(rows.clusters * len(masks) + codes, return_inverse=True)
    counts = np.bincount(of_rows, repeats).astype(int)
    owners, patterns = np.divmod(keys, len(masks))
    bounds = np.searchsorted(owners, np.arange(len(has_extra) + 1))
    contents = np.column_stack([patterns, counts, has_extra[owners]])
    numbers: dict[bytes, int] = {}
    kinds = np.array([numbers.setdefault(contents[a:b].tobytes(), len(numbers)) for a, b in pairwise(bounds.tolist())])

    examples = np.unique(kinds, return_index=True)[1]
    listed = np.isin(owners, examples)
    starts = np.searchsorted(owners[listed], examples)
    seen = np.hstack([np.logical_or.reduceat(masks[patterns[listed]], starts), has_extra[examples]])
    places = starts[kinds[rows.clusters]] + of_rows - bounds[rows.clusters]
    above = rows.columns(rows.blocks[1].observed)
    return ClusterCells(masks, kinds, starts, patterns[listed], counts[listed], seen[:, above], places)


@dataclass(frozen=True, eq=False)
class ClusterKind:
    """The clusters of one kind, as the kernel takes them."""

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


def _layout(rows: GroupRows, cells: ClusterCells) -> ClusterLayout:
    columns = rows.columns(rows.blocks[1].observed)
    is_split = columns < len(rows.blocks[0].observed)
    split_first = np.argsort(~is_split, kind="stable")
    listed = np.split(np.column_stack([cells.patterns, cells.counts]), cells.starts[1:])

    def kind(clusters: Array, own: Array, is_seen: Array) -> ClusterKind:
        seen = split_first[is_seen[split_first]]
        return ClusterKind(clusters, own, seen, columns[is_seen & is_split], columns[is_seen & ~is_split])

    kinds = list(map(kind, members_of(cells.kinds), listed, cells.seen))
    return ClusterLayout(cells.masks, members_of(cells.patterns[cells.of_rows]), kinds)


@dataclass(frozen=True, eq=False)
class ClusterStatistics:
    """Clustered rows, about `centre`."""

    layout: ClusterLayout
    centre: Array
    scatters: list[Array]  # for each pattern, about the means of its cells
    rows: list[Array]  # for each kind, condensed: the mean of each cell, and the between-only values


def cluster_statistics(rows: GroupRows) -> ClusterStatistics:
    assert rows.clusters is not None
    cells, size = cluster_cells(rows), len(rows.blocks[0].observed)
    layout, (centre, deviations) = _layout(rows, cells), centred(rows.values, rows.observed)
    # Cells in the order of kind, cluster and pattern, so that each kind's means are one stretch.
    ranks = np.argsort(np.argsort(cells.kinds, kind="stable"))
    codes = np.unique(ranks[rows.clusters] * len(cells.patterns) + cells.of_rows, return_inverse=True)[1]
    means = summed_by(codes, deviations[:, :size], int(codes.max()) + 1) / np.bincount(codes)[:, None]
    inside, tops = deviations[:, :size] - means[codes], deviations[rows.first_rows]
    ends = np.cumsum([len(kind.clusters) * len(kind.cells) for kind in layout.kinds])
    by_kind = [
        condensed(np.hstack([part.reshape(len(kind.clusters), -1), tops[kind.clusters[:, None], kind.extra]]))
        for kind, part in zip(layout.kinds, np.split(means, ends[:-1]), strict=True)
    ]
    return ClusterStatistics(layout, centre, [inside[m].T @ inside[m] for m in layout.members], by_kind)

"""The gradient and the expected information along rows that the model may lack.

The information about covariances is a weighted sum of ½ tr(Δ K Δ' K) over some *pieces* K of the precision: one for
each pattern of holes, or in clusters for each block of their precision matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.changes import Changes
from pymc_inla_sem.likelihood.normal.clusterwise import Clusters, Nesting, case_gradients
from pymc_inla_sem.likelihood.normal.group_data import NormalData
from pymc_inla_sem.likelihood.normal.rowwise import Patterns, Precisions
from pymc_inla_sem.likelihood.normal.saturated import moment_plan, moment_points, split_moments
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.sample.statistics import RowStatistics, members_of

_ELEMENTS, _MOST_CELLS = 2**21, 8
_Pieces = tuple[Array, Array, Array]  # their weights, the pieces, and their share of the information about the means


@dataclass(frozen=True, eq=False)
class NormalSensitivity:
    """`levels` holds the implied moments at one point."""

    data: NormalData
    levels: list[Moments]
    changes: Changes

    @cached_property
    def gradient(self) -> Array:
        gradient = run_plan(moment_plan(self.data.blocks, self.data.statistics), moment_points(self.levels))[1]
        levels = split_moments(gradient, self.data.blocks)
        by_covariance = scipy.linalg.block_diag(*(level.covariance[0] for level in levels))
        return self.changes.gradient(np.concatenate([level.mean[0] for level in levels]), by_covariance)

    def information(self, leading: int) -> tuple[Array, Array]:
        changes, statistics = self.changes, self.data.statistics
        first, second, step = changes.first, changes.second, max(_ELEMENTS // changes.basis.shape[1] ** 2, 1)
        crossed, own = np.zeros((len(first), leading)), np.zeros(len(first))
        of_means = np.zeros((len(changes.basis),) * 2)
        is_flat = isinstance(statistics, RowStatistics)
        for weights, pieces, share in self._row_pieces(step) if is_flat else self._cluster_pieces(step):
            turned, of_means = changes.basis.T @ pieces, of_means + share
            inner = turned @ changes.basis
            own += weights @ (inner[:, first, first] * inner[:, second, second])
            own += weights @ (inner[:, first, second] * inner[:, second, first])
            for part in chunks(leading, step):
                outer = (turned[:, first[part]].transpose(1, 2, 0) * weights) @ turned[:, second[part]].swapaxes(0, 1)
                crossed[:, part] += changes.paired(outer + outer.mT).T * changes.on_covariance[part]
        of_means = changes.effects.T @ of_means @ changes.effects
        crossed += of_means[first[:, None], first[:leading]] * np.outer(changes.on_mean, changes.on_mean[:leading])
        return crossed, own * changes.on_covariance**2 + of_means[first, first] * changes.on_mean**2

    def _row_pieces(self, step: int) -> Iterator[_Pieces]:
        statistics = self.data.statistics
        assert isinstance(statistics, RowStatistics)
        weights = np.array([statistics.weight, *(pattern.weight for pattern in statistics.holes)])
        weights[0] -= weights[1:].sum()
        masks = np.ones((len(weights), len(statistics.centre)), dtype=bool)
        for mask, pattern in zip(masks[1:], statistics.holes, strict=True):
            mask[pattern.missing] = False
        for part in chunks(len(masks), step):
            patterns = Patterns(masks[part])
            pieces = Precisions(self.levels[0].covariance, patterns).by_pattern[0, patterns.codes]
            yield weights[part], pieces, np.tensordot(weights[part], pieces, 1)

    def _cluster_pieces(self, step: int) -> Iterator[_Pieces]:
        """Each cell's rows with themselves and with level 2, and then with the other rows of their cluster."""
        nesting = Nesting(self.data.rows)
        clusters, cells = Clusters(self.levels[0], self.levels[1], nesting), nesting.cells
        (noise,), (between,), owners = clusters.noise, clusters.precision, cells.owners
        by_cell, repeats = clusters.precisions.by_pattern[0, cells.patterns], np.bincount(cells.kinds)
        sizes, totals = np.add.reduceat(cells.counts, cells.starts), by_cell * cells.counts[:, None, None]
        summed, gain = np.add.reduceat(totals, cells.starts), nesting.to_between @ noise @ between
        doubt = nesting.to_between @ (noise - noise @ between @ noise) @ nesting.to_between.T
        of_means = np.tensordot(repeats, _joined(summed - summed @ doubt @ summed, summed @ gain, between), 1)
        for part in chunks(len(owners), step):
            kinds = owners[part]
            above = between[kinds] / np.sqrt(sizes[kinds, None, None])  # it counts once, but stands with every row
            pieces = _joined(clusters.spread_by_cell[0, part], by_cell[part] @ gain[kinds], above)
            yield repeats[kinds] * cells.counts[part], pieces, of_means * (part.start == 0)

        # Pairs grow with the square of the cells, but matter little in large clusters. There one mean cell serves.
        is_few = np.bincount(owners)[owners] <= _MOST_CELLS
        starts = np.union1d(np.flatnonzero(is_few), cells.starts)
        counts, kinds = np.add.reduceat(cells.counts, starts), owners[starts]
        precisions = np.add.reduceat(totals, starts) / counts[:, None, None]
        left, right = np.array([pair for own in members_of(kinds) for pair in product(own, own)]).T
        weights = repeats[kinds[left]] * counts[left] * (counts[right] - (left == right))
        for part in chunks(len(left), step):
            pieces = precisions[left[part]] @ doubt[kinds[left[part]]] @ precisions[right[part]]
            yield weights[part], np.pad(pieces, [(0, 0), *[(0, between.shape[1])] * 2]), 0 * of_means

    def case_scores(self) -> Array:
        return case_gradients(self.levels, self.changes, self.data.rows)


def _joined(within: Array, across: Array, between: Array) -> Array:
    return np.block([[within, across], [across.mT, between]])

"""How many times its degrees of freedom the chi-square of a true model is, on average (Satorra and Bentler 1994).

Take coordinates of the saturated model in which its information is the identity. The chi-square is then the squared
length of the part of the total score that the model's directions cannot absorb, and the cases' scores estimate
its mean (Yuan and Bentler 2000).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.changes import Changes
from pymc_inla_sem.likelihood.complete import NormalMetric
from pymc_inla_sem.likelihood.normal.clusterwise import case_gradients
from pymc_inla_sem.likelihood.normal.group_data import NormalData
from pymc_inla_sem.likelihood.normal.saturated import Statistics, emptied, moment_plan, moment_points, split_moments
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.numerics.curvature import curvature, orthonormal
from pymc_inla_sem.sample.design import summed_in_clusters
from pymc_inla_sem.sample.group_data import row_chunks
from pymc_inla_sem.sample.statistics import matrix_root, summed_by

_CHUNK_ELEMENTS = 2**20


@dataclass(frozen=True, eq=False)
class SaturatedScores:
    """One group's free moments: at each level the means and then a triangle of covariances."""

    data: NormalData
    has_means: bool

    @property
    def levels(self) -> list[Moments]:
        return self.data.saturated.levels

    @cached_property
    def changes(self) -> Changes:
        """Each moves one moment. For complete rows the basis makes their information diagonal."""
        blocks, cells, start = self.data.blocks, [], 0
        for block, found in zip(blocks, self.data.descriptives, strict=True):
            outcomes = len(block.observed) - len(block.fixed)
            is_split = np.isin(block.observed, blocks[-1].observed) & (block is not blocks[-1])
            cells += [(j, j, 0.0, 1) for j in (start + np.flatnonzero(~is_split[:outcomes] & self.has_means)).tolist()]
            pairs = start + np.argwhere(np.tril(found.pair_counts)[:, :outcomes])
            cells += [(j, k, 0.5 if j == k else 1.0, 0) for j, k in pairs.tolist()]
            start += len(block.observed)
        basis = np.diag(np.concatenate([found.sd for found in self.data.descriptives]))
        if self.data.is_plain:  # upper triangular, so that no coordinate changes the covariates, which come last
            basis = np.linalg.cholesky(self.levels[0].covariance[0, ::-1, ::-1])[::-1, ::-1]
        first, second, on_covariance, on_mean = np.array(cells).T
        return Changes(basis, first.astype(int), second.astype(int), on_covariance, on_mean)

    @cached_property
    def factor(self) -> Array:
        """A Cholesky factor of the information; for complete rows it is diagonal, and only that is given."""
        if self.data.is_plain:
            return np.sqrt(self.data.weight * (self.changes.on_covariance + self.changes.on_mean))
        if self.has_means not in self.data.information_roots:
            self.data.information_roots[self.has_means] = np.linalg.cholesky(self._information())
        return self.data.information_roots[self.has_means]

    def _information(self) -> Array:
        is_mean = self.changes.on_mean > 0
        if len(self.levels) == 1:  # the observed information, which holds for values missing at random
            return self._curvature(self.data.statistics, np.ones_like(is_mean))
        # Level 2 is often at a boundary, where the observed information fails. Without data it is minus the expected.
        information = np.zeros((len(is_mean), len(is_mean)))
        information[np.ix_(is_mean, is_mean)] = self._curvature(self.data.statistics, is_mean)
        information[np.ix_(~is_mean, ~is_mean)] = -self._curvature(emptied(self.data.statistics), ~is_mean)
        return information

    def _curvature(self, statistics: Statistics, chosen: Array) -> Array:
        own, point = self.changes, moment_points(self.levels)[0]
        places = split_moments(np.arange(len(point))[None], self.data.blocks)
        means = np.concatenate([level.mean[0] for level in places])
        cells = scipy.linalg.block_diag(*(level.covariance[0] for level in places))
        slots, sd = np.where(own.on_mean, means[own.first], cells[own.first, own.second])[chosen], np.diag(own.basis)
        sizes = sd[own.first] * np.where(own.on_mean, 1.0, sd[own.second])
        plan = moment_plan(self.data.blocks, statistics, free=(slots, point))
        if (found := curvature(plan, point[slots], np.diag(sizes[chosen]))) is None:
            raise np.linalg.LinAlgError
        return found

    def directions(self, model: Changes, steps: Array) -> Array:
        """Over coordinate and step: how these steps along the model's changes move the moments."""
        blocks, own = self.data.blocks, self.changes
        means, size = model.basis[:, model.first] * model.on_mean, len(blocks[0].observed)
        if len(blocks) > 1:  # only the sum of a split variable's two means is in the data
            means[size:] += np.equal.outer(blocks[1].observed, blocks[0].observed) @ means[:size]
        basis, means = np.linalg.solve(own.basis, model.basis), np.linalg.solve(own.basis, means)
        a, b = basis[:, model.first] * model.on_covariance, basis[:, model.second]
        covariances = a[own.first] * b[own.second] + b[own.first] * a[own.second]
        moves = np.where(own.on_mean[:, None], means[own.first], covariances) @ steps.T
        return np.asarray(self.factor[:, None] * moves if self.factor.ndim == 1 else self.factor.T @ moves)

    def scores(self) -> Iterator[tuple[Array, Array]]:
        """In chunks: a number for each case, which design clusters keep across groups, and its score."""
        rows = self.data.rows
        parts = row_chunks(rows, _CHUNK_ELEMENTS // len(self.factor))
        if rows.design_clusters is None:
            for part in parts:
                numbers = part.positions if part.clusters is None else part.positions[part.first_rows]
                yield numbers, self._whitened(case_gradients(self.levels, self.changes, part))
            return
        numbers = np.unique(rows.design_clusters)
        chunks = ((np.asarray(p.design_clusters), case_gradients(self.levels, self.changes, p)) for p in parts)
        yield numbers, self._whitened(summed_in_clusters(numbers, chunks))

    def moves(self, whitened: Array) -> Moments:
        """How the estimates of one level would move with these sums of the `scores`."""
        own, size = self.changes, len(self.changes.basis)
        root = np.diag(self.factor) if self.factor.ndim == 1 else self.factor
        steps, is_mean = scipy.linalg.solve_triangular(root, whitened.T, lower=True, trans="T").T, own.on_mean > 0
        means, cells = np.zeros((len(steps), size)), np.zeros((len(steps), size, size))
        first, second = own.first[~is_mean], own.second[~is_mean]
        means[:, own.first[is_mean]] = steps[:, is_mean]
        cells[:, first, second] = cells[:, second, first] = steps[:, ~is_mean]
        return Moments(means @ own.basis.T, own.basis @ cells @ own.basis.T)

    def score_root(self) -> Array:
        """Few rows, whose cross products are those of the `scores`."""
        scatter = sum(scores.T @ scores for _, scores in self.scores())
        return matrix_root(np.asarray(scatter)).T

    def _whitened(self, gradients: Array) -> Array:
        if self.factor.ndim == 1:
            return np.asarray(gradients / self.factor)
        return np.asarray(scipy.linalg.solve_triangular(self.factor, gradients.T, lower=True).T)


def misfit_scaling(groups: Sequence[SaturatedScores], models: Sequence[tuple[Changes, Array]]) -> float:
    """For a model that can take some steps along its changes in each group. NaN if it leaves no degree of freedom."""
    absorbing = _absorbing(groups, models)
    if (df := absorbing.shape[0] - absorbing.shape[1]) < 1:
        return np.nan
    ends = np.cumsum([len(group.factor) for group in groups])[:-1]
    found = [_scatter_and_absorbed(group, own) for group, own in zip(groups, np.split(absorbing, ends), strict=True)]
    scatters, numbers, absorbed = zip(*found, strict=True)
    cases, codes = np.unique(np.concatenate(numbers), return_inverse=True)
    left = sum(scatters) - (summed_by(codes, np.vstack(absorbed), len(cases)) ** 2).sum()
    return float(left / df * len(cases) / (len(cases) - 1)) if left > 0 and len(cases) > 1 else np.nan


def complete_scaling(groups: Sequence[SaturatedScores], models: Sequence[tuple[Changes, Array]]) -> float:
    """As `misfit_scaling`, for the chi-square that complete rows would give (Zhang and Savalei 2023)."""
    absorbing, roots = _absorbing(groups, models), scipy.linalg.block_diag(*(group.score_root() for group in groups))
    left = np.split(roots - roots @ absorbing @ absorbing.T, np.cumsum([len(g.factor) for g in groups])[:-1], axis=1)
    errors = (
        NormalMetric(g.levels[0], g.data.weight).coordinates(g.moves(s)) for g, s in zip(groups, left, strict=True)
    )
    df = absorbing.shape[0] - absorbing.shape[1]
    return float(sum(np.sum(part**2) for part in errors) / df) if df else np.nan


def _absorbing(groups: Sequence[SaturatedScores], models: Sequence[tuple[Changes, Array]]) -> Array:
    return orthonormal(np.vstack([group.directions(*model) for group, model in zip(groups, models, strict=True)]))


def _scatter_and_absorbed(group: SaturatedScores, absorbing: Array) -> tuple[float, Array, Array]:
    """Of scores about their mean, which is not zero at a boundary: their sum of squares, and each case's projection."""
    found = [(n, s @ absorbing, np.einsum("ij,ij", s, s), s.sum(axis=0)) for n, s in group.scores()]
    numbers, absorbed = (np.concatenate([part[i] for part in found]) for i in (0, 1))
    total = np.sum([part[3] for part in found], axis=0)
    return sum(part[2] for part in found) - total @ total / len(numbers), numbers, absorbed - absorbed.mean(axis=0)

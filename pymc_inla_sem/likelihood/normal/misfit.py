"""How many times its degrees of freedom the chi-square of a true model is, on average (Satorra and Bentler 1994).

Take coordinates of the saturated model in which its information is the identity. The chi-square is then the squared
length of the part of the total score that the model's directions cannot absorb, and the units' scores estimate
its mean (Yuan and Bentler 2000).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.gradients import Slopes, unit_gradients
from pymc_inla_sem.likelihood.normal.group_data import NormalData
from pymc_inla_sem.likelihood.normal.saturated import Statistics, emptied, moment_plan, moment_points
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.numerics.curvature import curvature
from pymc_inla_sem.sample.group_data import row_chunks
from pymc_inla_sem.sample.statistics import summed_by

_CHUNK_ELEMENTS = 2**20


@dataclass(frozen=True, eq=False)
class SaturatedScores:
    """One group's free moments: at each level the means and then a triangle of covariances, in a `Slopes` basis."""

    data: NormalData
    has_means: bool

    @cached_property
    def levels(self) -> list[Moments]:
        found = self.data.saturated
        return [Moments(m[None], c[None]) for m, c in zip(found.means, found.covariances, strict=True)]

    @cached_property
    def slopes(self) -> list[Slopes]:
        return [self._slopes(level) for level in range(len(self.levels))]

    def _slopes(self, level: int) -> Slopes:
        """`slots` are places in a point of the symmetric `moment_plan`, counted from the start of the level."""
        blocks, found = self.data.blocks, self.data.descriptives[level]
        size, outcomes = len(found.mean), len(found.mean) - len(blocks[level].fixed)
        is_split = np.isin(blocks[level].observed, blocks[-1].observed) & (level < len(blocks) - 1)
        means = np.flatnonzero(~is_split[:outcomes] & self.has_means)
        first, second = np.nonzero(np.tril(found.pair_counts)[:, :outcomes])
        basis = np.diag(found.sd)
        if self.data.is_plain:  # upper triangular, so that no coordinate changes the covariates, which come last
            basis = np.linalg.cholesky(self.levels[0].covariance[0, ::-1, ::-1])[::-1, ::-1]
        on_covariance = np.append(0 * means, np.where(first == second, 0.5, 1.0))
        slots = np.append(means, size + first * size + second)
        return Slopes(slots, basis, np.append(means, first), np.append(means, second), on_covariance, slots < size)

    @cached_property
    def factor(self) -> Array:
        """A Cholesky factor of the information; for complete rows it is diagonal, and only that is given."""
        if self.data.is_plain:
            return np.sqrt(self.data.weight * (self.slopes[0].on_covariance + self.slopes[0].on_mean))
        if self.has_means not in self.data.information_roots:
            self.data.information_roots[self.has_means] = np.linalg.cholesky(self._information())
        return self.data.information_roots[self.has_means]

    def _information(self) -> Array:
        is_mean = np.concatenate([level.on_mean for level in self.slopes])
        if len(self.levels) == 1:  # the observed information, which holds for values missing at random
            return self._curvature(self.data.statistics, np.ones_like(is_mean))
        # Level 2 is often at a boundary, where the observed information fails. Without data it is minus the expected.
        information = np.zeros((len(is_mean), len(is_mean)))
        information[np.ix_(is_mean, is_mean)] = self._curvature(self.data.statistics, is_mean)
        information[np.ix_(~is_mean, ~is_mean)] = -self._curvature(emptied(self.data.statistics), ~is_mean)
        return information

    def _curvature(self, statistics: Statistics, chosen: Array) -> Array:
        point = moment_points(self.levels)[0]
        starts = np.cumsum([0, *(len(level.basis) * (len(level.basis) + 1) for level in self.slopes)])
        slots = np.concatenate([start + level.slots for start, level in zip(starts, self.slopes, strict=False)])
        sds = [(np.diag(level.basis), level) for level in self.slopes]
        sizes = np.concatenate([sd[level.first] * np.where(level.on_mean, 1.0, sd[level.second]) for sd, level in sds])
        plan = moment_plan(self.data.blocks, statistics, free=(slots[chosen], point))
        if (found := curvature(plan, point[slots[chosen]], np.diag(sizes[chosen]))) is None:
            raise np.linalg.LinAlgError
        return found

    def directions(self, model: Sequence[Slopes], steps: Array) -> Array:
        """Over coordinate and step: how these steps of a point move the moments."""
        blocks, parts = self.data.blocks, []
        means = [(level.basis[:, level.first] * level.on_mean) @ steps[:, level.slots].T for level in model]
        if len(blocks) > 1:  # only the sum of a split variable's two means is in the data
            means[1] += np.equal.outer(blocks[1].observed, blocks[0].observed) @ means[0]
        for own, level, mean in zip(self.slopes, model, means, strict=True):
            basis = np.linalg.solve(own.basis, level.basis)
            a, b = basis[:, level.first] * level.on_covariance, basis[:, level.second]
            part = (a[own.first] * b[own.second] + b[own.first] * a[own.second]) @ steps[:, level.slots].T
            parts.append(np.where(own.on_mean[:, None], np.linalg.solve(own.basis, mean)[own.first], part))
        moves = np.vstack(parts)
        return np.asarray(self.factor[:, None] * moves if self.factor.ndim == 1 else self.factor.T @ moves)

    def scores(self) -> Iterator[tuple[Array, Array]]:
        """In chunks: a number for each unit, which design clusters keep across groups, and its score."""
        rows = self.data.rows
        parts = row_chunks(rows, _CHUNK_ELEMENTS // len(self.factor))
        if rows.design_clusters is None:
            for part in parts:
                numbers = part.positions if part.clusters is None else part.positions[part.first_rows]
                yield numbers, self._whitened(unit_gradients(self.levels, self.slopes, part))
            return
        numbers = np.unique(rows.design_clusters)
        totals = np.zeros((len(numbers), len(self.factor)))
        for part in parts:
            present, own = np.unique(np.searchsorted(numbers, np.asarray(part.design_clusters)), return_inverse=True)
            totals[present] += summed_by(own, unit_gradients(self.levels, self.slopes, part), len(present))
        yield numbers, self._whitened(totals)

    def _whitened(self, gradients: Array) -> Array:
        if self.factor.ndim == 1:
            return np.asarray(gradients / self.factor)
        return np.asarray(scipy.linalg.solve_triangular(self.factor, gradients.T, lower=True).T)


def misfit_scaling(groups: Sequence[SaturatedScores], models: Sequence[Sequence[Slopes]], steps: Array) -> float:
    """For a model that can take `steps`. NaN if it leaves no degree of freedom."""
    directions = np.vstack([group.directions(model, steps) for group, model in zip(groups, models, strict=True)])
    directions /= np.linalg.norm(directions, axis=0).clip(1e-300)
    sizes, axes = np.linalg.eigh(directions.T @ directions)
    absorbing = directions @ (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]))
    if (df := absorbing.shape[0] - absorbing.shape[1]) < 1:
        return np.nan
    ends = np.cumsum([len(group.factor) for group in groups])[:-1]
    found = [_scatter_and_absorbed(group, own) for group, own in zip(groups, np.split(absorbing, ends), strict=True)]
    scatters, numbers, absorbed = zip(*found, strict=True)
    units, codes = np.unique(np.concatenate(numbers), return_inverse=True)
    left = sum(scatters) - (summed_by(codes, np.vstack(absorbed), len(units)) ** 2).sum()
    return float(left / df * len(units) / (len(units) - 1)) if left > 0 and len(units) > 1 else np.nan


def _scatter_and_absorbed(group: SaturatedScores, absorbing: Array) -> tuple[float, Array, Array]:
    """Of scores about their mean, which is not zero at a boundary: their sum of squares, and each unit's projection."""
    found = [(n, s @ absorbing, np.einsum("ij,ij", s, s), s.sum(axis=0)) for n, s in group.scores()]
    numbers, absorbed = (np.concatenate([part[i] for part in found]) for i in (0, 1))
    total = np.sum([part[3] for part in found], axis=0)
    return sum(part[2] for part in found) - total @ total / len(numbers), numbers, absorbed - absorbed.mean(axis=0)

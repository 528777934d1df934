"""The normal-theory likelihood of one group."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.changes import Changes
from pymc_inla_sem.likelihood.normal.clusterwise import Clusters, Nesting, case_gradients
from pymc_inla_sem.likelihood.normal.group_data import NormalData
from pymc_inla_sem.likelihood.normal.plans import cluster_section, row_section
from pymc_inla_sem.likelihood.normal.replication.ratio_law import effective_counts, replicated_ratios
from pymc_inla_sem.likelihood.normal.replication.replicates import draw_given_covariates
from pymc_inla_sem.likelihood.normal.rowwise import Patterns, log_densities
from pymc_inla_sem.likelihood.sections import LOG_2PI, Section
from pymc_inla_sem.likelihood.structure import Moments, Structure
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.sample.cluster_statistics import ClusterKind, ClusterLayout, ClusterStatistics
from pymc_inla_sem.sample.group_data import case_rows, row_chunks
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import RowStatistics, matrix_root
from pymc_inla_sem.table.rows import Block, Table, row_key

_ROWS_AT_ONCE = 4096
_CLUSTER_SIZE = 3


@dataclass(frozen=True, eq=False)
class GroupLikelihood:
    """One group's data under its blocks of the table. All densities are conditional on the fixed covariates."""

    data: NormalData
    structures: tuple[Structure, ...]
    covariates: tuple[Moments, ...]  # of the fixed ones at each level, which no parameter affects
    has_means: bool

    def moments(self, points: Array, latent: bool = False) -> list[Moments]:
        """At each level. Without a mean structure, the observed variables have their sample means."""
        levels = [structure.moments(points, latent) for structure in self.structures]
        if not self.has_means:
            levels[0].mean[:, : len(self.data.rows.variables)] = self.data.statistics.centre
        return levels

    def residual_moments(self, points: Array) -> list[tuple[Moments, Moments]]:
        """At each level: the saturated model's moments, and the implied ones."""
        levels = self.moments(points)
        if self.data.rows.clusters is not None:  # only the sum of a split variable's two means is in the data
            _move_split_means(self.data.blocks, levels)
        return list(zip(self.data.saturated.levels, levels, strict=True))

    @property
    def moment_count(self) -> int:
        """Variances, covariances of pairs seen together, and means; less those of the fixed covariates."""
        count = self.has_means * np.count_nonzero(~self.data.rows.is_fixed)
        for block, found in zip(self.data.blocks, self.data.descriptives, strict=True):
            count += np.count_nonzero(np.tril(found.pair_counts)[:, : len(block.observed) - len(block.fixed)])
        return int(count)

    @cached_property
    def ratio_counts(self) -> Array | None:
        """What sets the law of a replicate's likelihood ratio; None if that law is not known."""
        if self.data.is_plain:
            return np.full(np.count_nonzero(~self.data.rows.is_fixed), self.data.count)
        return effective_counts(self.data.rows)

    def replicated_ratios(self, draws: int, rng: np.random.Generator) -> Array:
        """From their limit in large samples, if their law is not known."""
        if self.ratio_counts is None:
            return rng.chisquare(self.moment_count, draws)
        return replicated_ratios(self.ratio_counts, int(self.data.rows.is_fixed.sum()), self.has_means, draws, rng)

    def mean_errors(self, observed: Moments, rng: np.random.Generator) -> Array:
        """Draws of means that were integrated out, less the sample means: N(0, Σ/n) given the covariates."""
        is_fixed = self.data.rows.is_fixed
        centred = Moments(np.zeros_like(observed.mean), observed.covariance / self.data.count)
        return draw_given_covariates(centred, np.zeros((1, len(is_fixed))), is_fixed, rng)[:, 0]

    def covariate_density(self, rows: GroupRows) -> Array:
        """The log density of each case's fixed covariates."""
        levels = []
        for moments, block in zip(self.covariates, rows.blocks, strict=True):
            x = rows.covariate_values(block)
            levels.append(log_densities(moments, x, Patterns(~np.isnan(x)))[0] if x.size else np.zeros(len(x)))
        return levels[0] if rows.clusters is None else np.bincount(rows.clusters, levels[0]) + levels[1]

    @cached_property
    def constant(self) -> float:
        """What lavaan's log-likelihood adds to the kernel's: the 2π terms, less the density of the covariates."""
        summary, fixed, weights = self.data.summary, self.data.rows.is_fixed, self.data.rows.weights
        if not fixed.any():
            covariates = 0.0
        elif summary is None:
            covariates = np.sum(self.covariate_density(self.data.rows) * (1.0 if weights is None else weights))
        else:
            covariance = self.covariates[0].covariance[0]
            quadratic = np.trace(np.linalg.solve(covariance, summary.scatter[fixed][:, fixed]))
            covariates = -(summary.count * (np.linalg.slogdet(covariance)[1] + fixed.sum() * LOG_2PI) + quadratic) / 2
        return float(-self.data.cell_count * LOG_2PI / 2 - covariates)

    @cached_property
    def _integration_constant(self) -> float:
        """Integrating the means out adds this, and ½ log|Σ|, from which it takes the covariates' share."""
        outcomes = np.count_nonzero(~self.data.rows.is_fixed)
        covariates = np.linalg.slogdet(self.covariates[0].covariance[0])[1]
        return float(outcomes * (LOG_2PI - np.log(self.data.count)) - covariates) / 2

    def section(self, integrate_means: bool) -> tuple[Section, float]:
        """This group's part of a plan, and of its constant."""
        statistics, integrate = self.data.statistics, integrate_means and not self.has_means
        if isinstance(statistics, ClusterStatistics):
            return cluster_section(self.structures, statistics), self.constant
        lost = integrate * statistics.mean_weight  # the means use up one row's worth of the data
        section = row_section(self.structures[0], statistics, self.has_means, statistics.weight - lost)
        return section, self.constant + (lost * self._integration_constant if lost else 0.0)

    def pointwise(self, points: Array, leave_out: bool, cases: slice) -> Array:
        """The log-likelihood of some rows or clusters.

        With the means integrated out, rows are not independent. Each then gets an equal share of the integration
        term, so that they add up; or, with `leave_out`, its exact density given the other rows.
        """
        rows = case_rows(self.data.rows, cases)
        layout = Patterns(rows.observed) if rows.clusters is None else Nesting(rows)
        covariates = self.covariate_density(rows)

        def terms(part: slice) -> Array:
            levels = self.moments(points[part])
            if isinstance(layout, Nesting):
                return np.asarray(Clusters(levels[0], levels[1], layout).log_density(rows.values) - covariates)
            density = log_densities(levels[0], rows.values, layout)
            density -= covariates
            return density if self.has_means else self._with_integration(density, levels[0], leave_out)

        elements = layout.elements_per_draw + len(covariates) + 4 * len(rows.variables) ** 2
        result = np.concatenate(over_draws(terms, len(points), elements // (4 if rows.clusters is None else 1)))
        return result if rows.weights is None else np.asarray(result * rows.weights)

    def _with_integration(self, density: Array, moments: Moments, leave_out: bool) -> Array:
        count, outcomes = self.data.count, np.count_nonzero(~self.data.rows.is_fixed)
        density += (np.linalg.slogdet(moments.covariance)[1][:, None] / 2 + self._integration_constant) / count
        if leave_out:
            density *= count / (count - 1)
            density += outcomes / 2 * (np.log((count - 1) / count) + np.log(count) / (count - 1))
        return density

    def case_gradients(self, point: Array, changes: Changes, cases: slice) -> Array:
        """Of some `pointwise` terms."""
        rows, share = case_rows(self.data.rows, cases), 1.0 if self.has_means else 1 - 1 / self.data.count
        levels = self.moments(point[None])
        return np.vstack([case_gradients(levels, changes, part, share) for part in row_chunks(rows, _ROWS_AT_ONCE)])


def group_likelihood(table: Table, data: NormalData, structures: Sequence[Structure]) -> GroupLikelihood:
    covariates = tuple(_covariate_moments(table, block, data) for block in data.blocks)
    return GroupLikelihood(data, tuple(structures), covariates, table.meanstructure)


def _covariate_moments(table: Table, block: Block, data: NormalData) -> Moments:
    def value(lhs: str, op: str, rhs: str) -> float:
        return float(table.fixed_values[table.positions[row_key(lhs, op, rhs, block.group, block.level)]])

    names = block.fixed
    sample_mean = data.statistics.centre[data.rows.columns(names)]
    mean = [value(name, "~1", "") for name in names] if table.meanstructure else sample_mean
    covariance = [value(lhs, "~~", rhs) for lhs in names for rhs in names]
    return Moments(np.array(mean)[None], np.reshape(covariance, (1, len(names), len(names))))


def _move_split_means(blocks: Sequence[Block], levels: Sequence[Moments]) -> None:
    for above, name in enumerate(blocks[1].observed):
        if name in blocks[0].observed:
            below = blocks[0].observed.index(name)
            levels[1].mean[:, above] += levels[0].mean[:, below]
            levels[0].mean[:, below] = 0.0


def perfect_fit_section(group: GroupLikelihood, point: Array) -> Section:
    """One row's or cluster's worth of data that `point` fits exactly, so that its curvature is the information."""
    within, *between = group.moments(point[None])
    if between:
        return _one_cluster(group, within, between[0])
    return row_section(
        group.structures[0], RowStatistics(1, within.mean[0], within.covariance[0]), group.has_means, 1.0
    )


def _one_cluster(group: GroupLikelihood, within: Moments, between: Moments) -> Section:
    rows, size = group.data.rows, within.mean.shape[1]
    above, total = rows.columns(rows.blocks[1].observed), len(rows.variables)
    mean, of_means = np.zeros(total), np.zeros((total, total))
    mean[:size], of_means[:size, :size] = within.mean[0], within.covariance[0] / _CLUSTER_SIZE
    mean[above] += between.mean[0]
    of_means[np.ix_(above, above)] += between.covariance[0]
    condensed = np.eye(total + 1)
    condensed[:total, :total] = matrix_root(of_means).T

    seen, cells = np.argsort(above), np.array([[0, _CLUSTER_SIZE]])
    kind = ClusterKind(np.arange(1), cells, seen, np.sort(above[above < size]), np.arange(size, total))
    layout = ClusterLayout(np.ones((1, size), dtype=bool), [np.arange(_CLUSTER_SIZE)], [kind])
    scatter = (_CLUSTER_SIZE - 1) * within.covariance[0]
    return cluster_section(group.structures, ClusterStatistics(layout, mean, [scatter], [condensed]))

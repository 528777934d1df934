"""The normal-theory likelihood of one group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.group_data import NormalData
from pymc_inla_sem.likelihood.normal.plans import LOG_2PI, Section, cluster_section, row_section
from pymc_inla_sem.likelihood.normal.replicates import draw_given_covariates
from pymc_inla_sem.likelihood.normal.rowwise import Clusters, row_scores
from pymc_inla_sem.likelihood.structure import Moments, Structure, find_structure
from pymc_inla_sem.sample.statistics import ClusterStatistics, RowStatistics
from pymc_inla_sem.table.rows import Block, Table, row_key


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
        levels, saturated = self.moments(points), self.data.saturated
        if self.data.rows.clusters is not None:  # only the sum of a split variable's two means is in the data
            _move_split_means(self.data.blocks, levels)
        found = zip(saturated.means, saturated.covariances, levels, strict=True)
        return [(Moments(mean[None], covariance[None]), implied) for mean, covariance, implied in found]

    @property
    def moment_count(self) -> int:
        """Variances, covariances of pairs seen together, and means; less those of the fixed covariates."""
        count = self.has_means * np.count_nonzero(~self.data.rows.is_fixed)
        for block, found in zip(self.data.blocks, self.data.descriptives, strict=True):
            count += np.count_nonzero(np.tril(found.pair_counts)[:, : len(block.observed) - len(block.fixed)])
        return int(count)

    def mean_errors(self, observed: Moments, rng: np.random.Generator) -> Array:
        """Draws of means that were integrated out, less the sample means: N(0, Σ/n) given the covariates."""
        is_fixed = self.data.rows.is_fixed
        centred = Moments(np.zeros_like(observed.mean), observed.covariance / self.data.count)
        return draw_given_covariates(centred, np.zeros((1, len(is_fixed))), is_fixed, rng)[:, 0]

    def _covariate_densities(self) -> list[Array]:
        """The log density of the fixed covariates: for each row, and then for each cluster."""
        values = [self.data.covariate_values(block) for block in self.data.blocks]
        return [
            row_scores(moments, x, ~np.isnan(x)).log_density[0] if x.size else np.zeros(len(x))
            for moments, x in zip(self.covariates, values, strict=True)
        ]

    @cached_property
    def constant(self) -> float:
        """What lavaan's log-likelihood adds to the kernel's: the 2π terms, less the density of the covariates."""
        summary, fixed = self.data.summary, self.data.rows.is_fixed
        if not fixed.any():
            covariates = 0.0
        elif summary is None:
            covariates = sum(level.sum() for level in self._covariate_densities())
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
        section = row_section(self.structures[0], statistics, self.has_means, statistics.count - integrate)
        return section, self.constant + (self._integration_constant if integrate else 0.0)

    def pointwise(self, points: Array, leave_out: bool) -> Array:
        """The log-likelihood of each row or cluster.

        With the means integrated out, rows are not independent. Each then gets an equal share of the integration
        term, so that they add up; or, with `leave_out`, its exact density given the other rows.
        """
        rows, statistics, levels = self.data.rows, self.data.statistics, self.moments(points)
        covariates = self._covariate_densities()
        if isinstance(statistics, ClusterStatistics):
            assert rows.clusters is not None
            joint = Clusters(levels[0], levels[1], rows, statistics.layout, rows.values).log_density()
            return np.asarray(joint - np.bincount(rows.clusters, covariates[0]) - covariates[1])
        density = row_scores(levels[0], rows.values, rows.observed).log_density - covariates[0]
        if self.has_means:
            return np.asarray(density)
        count, outcomes = self.data.count, np.count_nonzero(~rows.is_fixed)
        share = (np.linalg.slogdet(levels[0].covariance)[1][:, None] / 2 + self._integration_constant) / count
        if not leave_out:
            return np.asarray(density + share)
        return np.asarray((density + share) * count / (count - 1) + outcomes / 2 * _leave_out_constant(count))

    def section_of(self, units: Array) -> Section:
        """A section whose gradient is that of the `pointwise` terms of some rows or clusters."""
        rows = self.data.rows
        chosen = units if rows.clusters is None else units[rows.clusters]
        clusters = None if rows.clusters is None else pd.factorize(rows.clusters[chosen])[0]
        part = replace(rows, positions=rows.positions[chosen], values=rows.values[chosen], clusters=clusters)
        if self.has_means:
            return replace(self, data=NormalData(part)).section(integrate_means=False)[0]
        centre, count = self.data.statistics.centre, len(part.values)
        about_centre = RowStatistics(count, centre, (part.values - centre).T @ (part.values - centre))
        return row_section(self.structures[0], about_centre, False, count * (1 - 1 / self.data.count))


def group_likelihood(table: Table, data: NormalData) -> GroupLikelihood:
    structures = tuple(find_structure(table, block) for block in data.blocks)
    covariates = tuple(_covariate_moments(table, block, data) for block in data.blocks)
    return GroupLikelihood(data, structures, covariates, table.meanstructure)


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


def _leave_out_constant(count: int) -> float:
    return float(np.log((count - 1) / count) + np.log(count) / (count - 1))

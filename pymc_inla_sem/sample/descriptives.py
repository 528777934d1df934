"""Rough moments of the data at each level, for starting values, units and checks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import RowStatistics, row_statistics, summed_by


def exceeds(matrix: Array, least: float) -> bool:
    """Whether all eigenvalues are above `least`, found in a tenth of the time that it takes to compute them."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix - least * np.eye(len(matrix)))).all())
    except np.linalg.LinAlgError:
        return False


@dataclass(frozen=True, eq=False)
class Descriptives:
    """Pairwise moments of one block's variables; `pair_counts` says how many rows or clusters gave each."""

    mean: Array
    covariance: Array
    pair_counts: Array

    @cached_property
    def sd(self) -> Array:
        """Standard deviations; 1 for a constant, so that they can serve as units."""
        variances = np.diag(self.covariance)
        return np.sqrt(np.where(variances > 1e-24 * self.mean**2, variances, 1.0))

    def definite(self, least: float) -> Array:
        """The covariance, shrunk towards its diagonal until its correlations have no eigenvalue below `least`."""
        scale = np.outer(self.sd, self.sd)
        correlation = self.covariance / scale
        np.fill_diagonal(correlation, 1.0)
        lowest = least if exceeds(correlation, least) else np.linalg.eigvalsh(correlation)[0]
        share = (least - lowest) / (1 - lowest) if lowest < least else 0.0
        return scale * ((1 - share) * correlation + share * np.eye(len(scale)))


def describe_rows(statistics: RowStatistics) -> Descriptives:
    totals = statistics.pair_weights
    return Descriptives(statistics.centre, statistics.scatter / np.where(totals > 0, totals, 1), statistics.pair_counts)


def describe_levels(rows: GroupRows) -> tuple[Descriptives, Descriptives]:
    """Within-cluster moments, and those of the cluster means less the noise in them."""
    assert rows.clusters is not None
    size, clusters = len(rows.blocks[0].observed), len(rows.first_rows)
    above = rows.columns(rows.blocks[1].observed)
    counts = summed_by(rows.clusters, rows.observed.astype(float), clusters)
    sums = summed_by(rows.clusters, np.nan_to_num(rows.values), clusters)
    means = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)

    is_split = np.isin(np.arange(len(rows.variables)), above)
    within = describe_rows(row_statistics((rows.values - np.where(is_split, means[rows.clusters], 0))[:, :size]))
    between = describe_rows(row_statistics(means[:, above]))
    lost = np.where(is_split, (counts > 0).sum(axis=0) / np.maximum(counts.sum(axis=0), 1), 0.0)[:size]
    inflation = 1 / np.sqrt(np.maximum(1 - lost, 0.1))
    within = Descriptives(within.mean, within.covariance * np.outer(inflation, inflation), within.pair_counts)

    noise = np.concatenate([np.diag(within.covariance) * lost, np.zeros(len(rows.variables) - size)])[above]
    share = np.sqrt(np.clip(1 - noise / between.sd**2, 0.1, 1.0))
    return within, Descriptives(between.mean, between.covariance * np.outer(share, share), between.pair_counts)

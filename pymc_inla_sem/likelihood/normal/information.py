"""The likelihood of made-up data that a point fits exactly. Its curvature there is the Fisher information."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood
from pymc_inla_sem.likelihood.normal.plans import cluster_section, row_section
from pymc_inla_sem.likelihood.sections import Section
from pymc_inla_sem.sample.cluster_statistics import ClusterKind, ClusterLayout, ClusterStatistics
from pymc_inla_sem.sample.statistics import RowStatistics, matrix_root

_CLUSTER_SIZE = 3


def perfect_fit_section(group: GroupLikelihood, point: Array) -> Section:
    """One complete row's worth of data, or one cluster's."""
    return _one_row(group, point) if len(group.structures) == 1 else _one_cluster(group, point)


def _one_row(group: GroupLikelihood, point: Array) -> Section:
    (moments,) = group.moments(point[None])
    statistics = RowStatistics(1, moments.mean[0], moments.covariance[0])
    return row_section(group.structures[0], statistics, group.has_means, 1.0)


def _one_cluster(group: GroupLikelihood, point: Array) -> Section:
    within, between = group.moments(point[None])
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

"""Draws of all that is unobserved, latent variables and holes alike, from its exact conditional distribution."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.clusterwise import Clusters, Nesting
from pymc_inla_sem.likelihood.normal.rowwise import inverted
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.statistics import equal_rows, matrix_root


def regressions(joint: Moments, observed: Array, wanted: Array) -> Iterator[tuple[Array, Array, Moments]]:
    """For each pattern of holes: its rows, the slopes of `wanted` on the values, and their moments if those are 0."""
    size, prior = observed.shape[1], joint.select(wanted)
    precision, crossed = np.linalg.inv(joint.covariance[:, :size, :size]), joint.covariance[:, :size][..., wanted]
    complete = precision @ crossed
    left = prior.covariance - crossed.mT @ complete
    for positions in equal_rows(observed):
        missing, slopes, covariance = np.flatnonzero(~observed[positions[0]]), complete, left
        if len(missing):
            lost = inverted(precision[:, missing[:, None], missing])[0] @ complete[:, missing]
            slopes, covariance = complete - precision[:, missing].mT @ lost, left + complete[:, missing].mT @ lost
            slopes[:, missing] = 0.0
        yield positions, slopes, Moments(prior.mean - np.vecmat(joint.mean[:, :size], slopes), covariance)


def draw_given_rows(joint: Moments, values: Array, observed: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """The `wanted` variables for each draw and row, given the row's observed values.

    `joint` covers the observed variables and then the latent ones. `values` may differ between draws.
    """
    size, values = observed.shape[1], np.where(observed, values, 0.0)
    result = np.empty((len(joint.mean), len(observed), len(wanted)))
    result[..., wanted < size] = values[..., wanted[wanted < size]]
    for positions, slopes, rest in regressions(joint, observed, wanted):
        unknown = np.flatnonzero(~np.isin(wanted, np.flatnonzero(observed[positions[0]])))
        rest = rest.select(unknown)
        noise = rng.standard_normal((len(slopes), len(positions), len(unknown))) @ matrix_root(rest.covariance).mT
        means = rest.mean[:, None] + values[..., positions, :] @ slopes[..., unknown]
        result[:, positions[:, None], unknown] = means + noise
    return result


def clusters_under(levels: Sequence[Moments], nesting: Nesting) -> Clusters:
    """From moments that cover the latent variables too."""
    return Clusters(levels[0].select(slice(nesting.size)), levels[1].select(slice(len(nesting.columns))), nesting)


def draw_given_clusters(levels: Sequence[Moments], nesting: Nesting, rng: np.random.Generator) -> Array:
    """All level-2 variables, observed and then latent, for each draw and cluster, given the whole cluster."""
    clusters, joint, rows = clusters_under(levels, nesting), levels[1], nesting.rows
    crossed = joint.covariance[:, : len(nesting.columns)]
    result = joint.mean[:, None] + clusters.measure(rows.values).scores @ crossed
    roots = matrix_root(joint.covariance[:, None] - crossed[:, None].mT @ clusters.precision @ crossed[:, None])
    result += np.matvec(roots[:, nesting.cells.kinds], rng.standard_normal(result.shape))
    tops = np.where(nesting.is_split, np.nan, rows.values[rows.first_rows[:, None], nesting.columns])
    np.copyto(result[..., : len(nesting.columns)], tops, where=~np.isnan(tops))  # exactly, not within rounding
    return np.asarray(result)

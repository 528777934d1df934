"""Draws of all that is unobserved, latent variables and holes alike, from its exact conditional distribution."""

from collections.abc import Sequence

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.rowwise import Clusters, pattern_precisions
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import ClusterLayout, equal_rows, matrix_root


def draw_given_rows(joint: Moments, values: Array, observed: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """The `wanted` variables for each draw and row, given the row's observed values.

    `joint` covers the observed variables and then the latent ones. `values` may differ between draws.
    """
    size, members = observed.shape[1], equal_rows(observed)
    masks = observed[[positions[0] for positions in members]]
    values = np.where(observed, values, 0.0)
    result = np.empty((len(joint.mean), len(observed), len(wanted)))
    result[..., wanted < size] = values[..., wanted[wanted < size]]
    precisions = pattern_precisions(joint.covariance[:, :size, :size], masks)
    for positions, mask, (precision, _) in zip(members, masks, precisions, strict=True):
        unknown = np.flatnonzero(~np.isin(wanted, np.flatnonzero(mask)))
        prior, crossed = joint.select(wanted[unknown]), joint.covariance[:, :size][..., wanted[unknown]]
        slopes = precision @ crossed
        intercepts = prior.mean[:, None] - joint.mean[:, None, :size] @ slopes
        noise = _noise(prior.covariance - crossed.mT @ slopes, len(positions), rng)
        result[:, positions[:, None], unknown] = intercepts + values[..., positions, :] @ slopes + noise
    return result


def _noise(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    return np.asarray(rng.standard_normal((len(covariance), count, covariance.shape[-1])) @ matrix_root(covariance).mT)


def draw_given_clusters(
    levels: Sequence[Moments], rows: GroupRows, layout: ClusterLayout, rng: np.random.Generator
) -> Array:
    """All level-2 variables, observed and then latent, for each draw and cluster, given the whole cluster."""
    within, between = (moments.select(slice(len(b.observed))) for moments, b in zip(levels, rows.blocks, strict=True))
    joint = levels[1]
    result = np.empty((len(joint.mean), len(rows.first_rows), joint.mean.shape[1]))
    for found in Clusters(within, between, rows, layout, rows.values).measurements():
        kind, crossed = found.kind, joint.covariance[:, found.kind.seen]
        noise = _noise(joint.covariance - crossed.mT @ found.precision @ crossed, len(kind.clusters), rng)
        result[:, kind.clusters] = joint.mean[:, None] + found.scores @ crossed + noise
        known = rows.values[rows.first_rows[kind.clusters]][:, kind.extra]
        result[:, kind.clusters[:, None], kind.seen[len(kind.split) :]] = known  # exactly, not within rounding
    return result

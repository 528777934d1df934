"""The standardised root mean square residual of each draw, on the scale of lavaan's `srmr`."""

import numpy as np

from pymc_inla_sem.analysis.fit_indices.deviance import ENOUGH_DRAWS, with_centres
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.table.rows import Block

_NEGLIGIBLE = 1e-6  # of a variable's total variance; below it a level has no correlations to speak of
_AFFORDABLE = 500_000  # elements of covariance matrices, over all draws: a few milliseconds


def srmr_draws(likelihood: Likelihood, points: Array, thin: bool = False) -> Array:
    """Over level and draw, with the groups weighted by their rows. `thin` lets a large model use only some draws.

    A draw's residuals hold the posterior's own spread as well as misfit, which would make every model of a small
    sample look poor. So the draws are scaled to have as their mean the SRMR at the centre of the posterior.
    """
    table = likelihood.table
    elements = sum(len(block.variables) ** 2 for block in table.blocks)
    is_dear = thin and elements * len(points) > _AFFORDABLE
    centred = with_centres(thinned(points, ENOUGH_DRAWS) if is_dear else points, points)
    shares = np.array([data.count for data in likelihood.observations.groups]) / likelihood.observations.row_count

    def of_part(part: slice) -> Array:
        pairs = zip(table.blocks, likelihood.residual_moments(centred[part]), strict=True)
        roots = np.sqrt([mean_square(likelihood, block, *pair) for block, pair in pairs])
        return np.tensordot(shares, roots.reshape(table.groups, table.levels, -1), 1)

    values = np.hstack(over_draws(of_part, len(centred), elements))
    draws = values[:, :-2]
    typical = draws.mean(axis=1)
    return np.asarray(draws * (np.minimum(values[:, -2:].min(axis=1), typical) / typical.clip(1e-300))[:, None])


def correlations(covariance: Array) -> Array:
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1).clip(1e-100))
    return np.asarray(covariance / sd[..., None] / sd[..., None, :])


def mean_square(likelihood: Likelihood, block: Block, sample: Moments, implied: Moments) -> Array:
    """As lavaan has it: in sample SDs and with any means for one level, and of correlations for two."""
    variances = np.diag(sample.covariance[0])
    counted = np.tril(likelihood.observations.descriptives(block).pair_counts > 0)
    if likelihood.table.levels > 1:
        varies = variances > _NEGLIGIBLE * _total_variances(likelihood, block)
        gap = correlations(sample.covariance) - correlations(implied.covariance).clip(-1, 1)
        return _sum_of_squares(gap, counted & np.outer(varies, varies)) / counted.sum()
    units = 1 / np.where(variances > 0, variances, np.inf)
    total = _sum_of_squares(sample.covariance - implied.covariance, counted * np.outer(units, units))
    has_mean = ~np.isin(block.observed, block.ordinal) & likelihood.table.meanstructure & counted.diagonal()
    total += (sample.mean - implied.mean) ** 2 @ (has_mean * units)
    return np.asarray(total / (counted.sum() + has_mean.sum()))


def _sum_of_squares(gaps: Array, weights: Array) -> Array:
    return np.asarray(np.square(gaps, out=gaps).reshape(len(gaps), -1) @ weights.ravel().astype(float))


def _total_variances(likelihood: Likelihood, block: Block) -> Array:
    totals = dict.fromkeys(block.observed, 0.0)
    for level in likelihood.table.group_blocks(block.group):
        for name, sd in zip(level.observed, likelihood.observations.descriptives(level).sd, strict=True):
            totals[name] = totals.get(name, 0.0) + sd**2
    return np.array([totals[name] for name in block.observed])

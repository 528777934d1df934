"""The posterior predictive p-value with clusters, or with many scattered holes.

The likelihood ratio against the saturated model would need an iterative fit to every replicate, so the same
function is applied to the *scores*, whose scatter the model also predicts. For complete rows the two are identical.
Its law in replicates hardly depends on the parameters, so a few draws supply them all, and each is set against
the data's discrepancy at every draw.
"""

from collections.abc import Sequence

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood
from pymc_inla_sem.likelihood.normal.replication.scores import ScoreMoments, enough_share, replicated_scores
from pymc_inla_sem.likelihood.normal.saturated import emptied, moment_plan, moment_points, split_moments
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.runtime.progress import over_draws

_DATA_DRAWS, _ROUNDS, _REPLICATES_IN_ROUND = 250, 8, 64
_CLEAR_GAP = 6.0  # in SDs: so far beyond the replicates that more of them would change nothing


def p_value_by_scores(
    groups: Sequence[GroupLikelihood], points: Array, rng: np.random.Generator, progressbar: bool
) -> float:
    points, seed = thinned(points, _DATA_DRAWS), int(rng.integers(2**62))
    real = np.sum([_of_data(group, points) for group in groups], axis=0)
    elements = _REPLICATES_IN_ROUND * sum(int(g.data.rows.values.size * enough_share(g.data)) for g in groups)

    def one_round(number: int) -> Array:
        point, own_rng = points[number * len(points) // _ROUNDS], np.random.default_rng([seed, number])
        found = [level for group in groups for level in replicated_scores(group, point, _REPLICATES_IN_ROUND, own_rng)]
        return np.asarray(np.sum([_mismatch(level) for level in found], axis=0))

    def later_rounds(part: slice) -> Array:
        return np.concatenate([one_round(number + 1) for number in range(part.start, part.stop)])

    replicated = one_round(0)
    if not real.mean() - replicated.mean() > _CLEAR_GAP * np.sqrt(real.var() + replicated.var()):
        description = "Replicating the data" if progressbar else None
        replicated = np.concatenate([replicated, *over_draws(later_rounds, _ROUNDS - 1, elements, description)])
    return float(np.mean(replicated[:, None] > real))


def _of_data(group: GroupLikelihood, points: Array) -> Array:
    """The gradient by a covariance is half the scores' scatter less its expectation; without data, the latter alone."""
    data, levels = group.data, group.moments(points)
    centred = [Moments(np.zeros_like(level.mean), level.covariance) for level in levels]
    found, blank = (
        split_moments(run_plan(moment_plan(data.blocks, statistics), moment_points(moments))[1], data.blocks)
        for statistics, moments in ((data.statistics, levels), (emptied(data.statistics), centred))
    )
    counts = [data.count] if data.rows.clusters is None else [data.count, len(data.rows.first_rows)]
    mismatches = [
        _mismatch(ScoreMoments(count, own.mean, 2 * (own.covariance - bare.covariance), -2 * bare.covariance))
        for count, own, bare in zip(counts, found, blank, strict=True)
    ]
    return np.asarray(np.sum(mismatches, axis=0))


def _mismatch(found: ScoreMoments) -> Array:
    """The normal likelihood ratio for scores having mean zero and the expected scatter."""
    size, unit = found.sums.shape[-1], np.sqrt(np.diagonal(found.expected, axis1=1, axis2=2).clip(1e-300))
    scale = unit[:, None] * unit[..., None]
    sums, scatter, expected = found.sums / unit, found.scatter / scale, found.expected / scale + 1e-9 * np.eye(size)
    # With fewer units than variables the scatter is singular, in the replicate just as in the data.
    about_mean = scatter - sums[..., None] * sums[..., None, :] / found.count + 1e-6 * expected
    trace = np.einsum("...ij,...ij", np.linalg.inv(expected), scatter)
    return np.asarray(found.count * (trace - np.linalg.slogdet(about_mean)[1] + np.linalg.slogdet(expected)[1] - size))

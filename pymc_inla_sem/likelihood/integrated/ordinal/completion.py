"""The moments of the responses behind the categories, and the errors of their estimate.

The estimate is a quick one that exists for any table, however sparse. Replicates, which have the real covariates,
weights and missing values, give both its bias and its errors.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.complete import CompleteMoments, reweighted
from pymc_inla_sem.likelihood.integrated.ordinal.polychoric import sample_responses
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import density
from pymc_inla_sem.likelihood.integrated.ordinal.responses import FAR, Responses
from pymc_inla_sem.likelihood.normal.replication.replicates import replicate_rows
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.runtime.threads import map_in_threads
from pymc_inla_sem.sample.rows import GroupRows

_REPLICATES = 48


def complete_moments(
    implied: Callable[[Array], Responses], rows: GroupRows, point: Array, seed: int
) -> CompleteMoments:
    model = implied(point[None])

    def estimates(data: Callable[[int], GroupRows]) -> Moments:
        found = map_in_threads(lambda n: sample_responses(data(n), rough=True, imputing=False), range(_REPLICATES))
        cuts = {j: np.vstack([own.thresholds[j] for own in found]) for j in model.thresholds}
        return on_scale_of(model, Responses(Moments.stacked([own.moments for own in found]), cuts))[0]

    def replicate(number: int) -> GroupRows:
        rng = np.random.default_rng([seed, rows.blocks[0].group, number])
        return replace(rows, values=model.cut(replicate_rows([model.moments], rows, rng, False))[0])

    errors, expected = _about_mean(estimates(replicate))
    if rows.design_clusters is not None:  # replicates of independent rows would vary too little
        errors = _about_mean(estimates(lambda number: reweighted(rows, seed + number)))[0]
    residual = on_scale_of(model, sample_responses(rows, rough=True))[0] - expected
    return CompleteMoments(
        lambda points: on_scale_of(model, implied(points))[0],
        residual,
        errors,
        _scales_of_binary_items(model),
        lambda points: on_scale_of(model, implied(points))[1] * np.sqrt(len(rows.values)),
    )


def _about_mean(found: Moments) -> tuple[Moments, Moments]:
    """Their deviations, as large as that of one more estimate from the same mean would be; and that mean."""
    stretch = np.sqrt((len(found.mean) + 1) / (len(found.mean) - 1))
    mean = Moments(found.mean.mean(axis=0)[None], found.covariance.mean(axis=0)[None])
    errors = found - mean
    return Moments(stretch * errors.mean, stretch * errors.covariance), mean


def on_scale_of(model: Responses, responses: Responses) -> tuple[Moments, Array]:
    """Each ordinal response gets the mean and SD under which the model's thresholds best give its own shares.

    In the model itself those are 0 and 1. A binary item shows no SD, and keeps 1. Second comes what is left of the
    thresholds, which is their spacing, in the errors of one row.
    """
    mean, stretch, own = responses.moments.mean.copy(), np.ones_like(responses.sd), responses.standardized_thresholds()
    spacings = []
    for j, (cuts,) in model.standardized_thresholds().items():
        gaps = np.where(np.abs(own[j]) < FAR, own[j] - cuts, 0.0)  # an empty outer category has no threshold
        roots = density(cuts) / np.sqrt(scipy.special.ndtr(cuts) * scipy.special.ndtr(-cuts) + 1e-300)
        design = np.column_stack([np.ones_like(cuts), cuts])[:, : len(cuts)]
        shift, *slope = np.linalg.lstsq(design * roots[:, None], (gaps * roots).T)[0]
        spacings.append((gaps - (design @ [shift, *slope]).T) * roots)
        sd = np.exp(-slope[0]) if slope else 1.0
        mean[:, j], stretch[:, j] = -shift * sd, sd / responses.sd[:, j]
    return Moments(mean, responses.moments.covariance * stretch[:, None] * stretch[..., None]), np.hstack(spacings)


def _scales_of_binary_items(model: Responses) -> tuple[Moments, ...]:
    """A response can be stretched about its only threshold, and give the same answers."""
    covariance, found = on_scale_of(model, model)[0].covariance, []
    for j, (cuts,) in model.standardized_thresholds().items():
        if len(cuts) == 1:
            own = np.eye(covariance.shape[1])[j]
            found.append(Moments(-cuts[0] * own[None], covariance * (own + own[:, None])))
    return tuple(found)

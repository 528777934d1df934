"""What the responses imply for the items as they are scored: their covariances, and their curves."""

from itertools import combinations_with_replacement

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import density, interval, step_covariance
from pymc_inla_sem.likelihood.integrated.ordinal.responses import FAR, Responses, with_ends


def score_covariance(responses: Responses, steps: dict[int, Array], items: Array, covariance: Array) -> Array:
    """The covariances of the items' scores, if their responses share only `covariance` (Green and Yang 2009).

    A score is a sum of steps, one at each threshold; `steps` holds their heights.
    """
    cuts, sd = responses.standardized_thresholds(), responses.sd
    slopes = np.column_stack([density(cuts[j]) @ steps[j] / sd[:, j] if j in cuts else np.ones(len(sd)) for j in items])
    result = covariance * slopes[:, None] * slopes[..., None]  # exact unless both are ordinal
    for (a, j), (b, k) in combinations_with_replacement([(a, j) for a, j in enumerate(items) if j in cuts], 2):
        correlation = covariance[:, a, b] / sd[:, j] / sd[:, k]
        shared = step_covariance(cuts[j][..., None], cuts[k][:, None], correlation[:, None, None])
        result[:, a, b] = result[:, b, a] = shared @ steps[k] @ steps[j]
    return np.asarray(result)


def standardized_walls(thresholds: Array, mean: Array, sd: Array) -> Array:
    """Over draw, case and wall, for responses with these means (draw, case) and one SD in each draw."""
    return with_ends(((thresholds[:, None] - mean[..., None]) / sd.clip(1e-50)[:, None, None]).clip(-FAR, FAR))


def category_probabilities(walls: Array) -> Array:
    return interval(walls[..., :-1], walls[..., 1:])


def item_curves(responses: Responses, item: int, factor: int, grid: Array) -> tuple[Array, Array]:
    """An item's category probabilities and Fisher information at values (draw, place) of one factor.

    Whatever else affects the item is averaged over, given that factor.
    """
    mean, covariance = responses.moments.mean, responses.moments.covariance
    slope = covariance[:, item, factor] / covariance[:, factor, factor].clip(1e-100)
    left = (covariance[:, item, item] - slope * covariance[:, item, factor]).clip(1e-100)
    centre = mean[:, item, None] + slope[:, None] * (grid - mean[:, factor, None])
    walls = standardized_walls(responses.thresholds[item], centre, np.sqrt(left))
    chances = category_probabilities(walls)
    information = (np.diff(density(walls), axis=-1) ** 2 / chances.clip(1e-30)).sum(axis=-1)
    return chances, information * (slope**2 / left)[:, None]

"""What the responses imply for the items as they are scored: their covariances, and their curves."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import density, interval, step_covariance
from pymc_inla_sem.likelihood.integrated.ordinal.responses import FAR, Responses, with_ends

_SERIES_LIMIT, _LAST_POWER = 0.85, 1e-4  # the largest correlation that the series takes, and where it stops


def score_covariance(responses: Responses, steps: dict[int, Array], items: Array, covariance: Array) -> Array:
    """The covariances of the items' scores, if their responses share only `covariance` (Green and Yang 2009).

    A score is a sum of steps, one at each threshold; `steps` holds their heights.
    """
    cuts, sd = responses.standardized_thresholds(), responses.sd
    correlation = covariance / sd[:, items, None] / sd[:, None, items]
    is_ordinal, sizes = np.isin(items, list(cuts)), np.abs(correlation).max(axis=0)
    is_pair = np.outer(is_ordinal, is_ordinal)
    is_slow = is_pair & ~(sizes <= _SERIES_LIMIT)
    terms = int(np.log(_LAST_POWER) / np.log(sizes[is_pair & ~is_slow].max(initial=_LAST_POWER))) + 1
    # Mehler's formula makes the covariance a power series in the correlation. A continuous item has one term.
    weights = np.zeros((terms, *correlation.shape[:2]))
    for a, j in enumerate(items):
        if j in cuts:
            weights[:, :, a] = _hermite_weights(cuts[j], terms) @ steps[j]
        else:
            weights[0, :, a] = sd[:, j]
    result, bounded = np.zeros_like(correlation), np.where(is_slow, 0.0, correlation)
    for own in weights[::-1]:
        result += own[:, :, None] * own[:, None]
        result *= bounded
    for a, b in np.argwhere(np.triu(is_slow)):
        j, k = items[a], items[b]
        shared = step_covariance(cuts[j][..., None], cuts[k][:, None], correlation[:, a, b, None, None])
        result[:, a, b] = result[:, b, a] = shared @ steps[k] @ steps[j]
    return result


def _hermite_weights(cuts: Array, terms: int) -> Array:
    """The covariance of a step at each of `cuts` with each orthonormal Hermite polynomial, from the first on."""
    found = [np.zeros_like(cuts), density(cuts)]
    for order in range(1, terms):
        found.append((cuts * found[-1] - np.sqrt(order - 1) * found[-2]) / np.sqrt(order))
    return np.asarray(np.array(found[1:]) / np.sqrt(np.arange(1, terms + 1))[:, None, None])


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

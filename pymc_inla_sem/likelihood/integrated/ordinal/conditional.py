"""Draws of all that is unobserved: the responses behind categories, the holes and the factors."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.responses import Responses, with_ends
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.sample.statistics import equal_rows, matrix_root


def shared_directions(structure: Structure, points: Array) -> Array:
    """For each point, the ways in which several responses move together: with a factor, or by a residual covariance."""
    loadings, paths, _, _, _, theta = structure.matrices(points)
    size, total = structure.sizes[0], np.linalg.inv(np.eye(len(structure.structural)) - paths)
    first, second = structure.pairs[::2].T
    pairs = np.eye(size)[first] + np.sign(theta[:, size::2, None]) * np.eye(size)[second]
    random = [name not in structure.block.fixed for name in structure.structural]
    return np.concatenate([(loadings @ total[:, : structure.measured]).mT[:, random], pairs], axis=1)


def sampler_elements(rows: int, width: int) -> int:
    """The size of one draw's arrays, understated since each stretch of draws pays for starting the sampler."""
    return rows * width // 4 + 4 * width**2


def draw_responses(responses: Responses, directions: Array, values: Array, rng: np.random.Generator) -> Array:
    """All variables of `responses`, for each draw and row, given the codes and numbers in the rows of `values`."""
    draws, size = responses.moments.mean.shape
    noise = rng.standard_normal((draws, len(values), size)) @ matrix_root(responses.moments.covariance).mT
    return _conditioned(responses, directions, values, noise, rng)


def draw_means(responses: Responses, directions: Array, values: Array, rng: np.random.Generator) -> Array:
    """Their means, given a draw of the responses that each row observes."""
    draws, size = responses.moments.mean.shape
    return _conditioned(responses, directions, values, np.zeros((draws, len(values), size)), rng)


def _conditioned(
    responses: Responses, directions: Array, values: Array, noise: Array, rng: np.random.Generator
) -> Array:
    """The mean plus `noise` is moved, along its regression on a row's observed responses, to a draw of those."""
    joint, size = responses.moments, values.shape[1]
    order, gaps = np.concatenate(equal_rows(np.isnan(values))), noise[..., :size].copy()
    _draw_scores(responses, directions, values[order], gaps, rng)
    noise += gaps @ joint.covariance[:, :size] + joint.mean[:, None]
    return noise if (np.diff(order) > 0).all() else noise[:, np.argsort(order)]


def _draw_scores(
    responses: Responses, directions: Array, values: Array, noise: Array, rng: np.random.Generator
) -> None:
    from pymc_inla_sem.likelihood.integrated.ordinal.sampler import compiled_sampler  # Numba is slow to import

    size, thresholds = values.shape[1], responses.thresholds
    observed = responses.moments.select(slice(size))
    walls = np.full((len(noise), size, max((cuts.shape[1] for cuts in thresholds.values()), default=0) + 2), np.inf)
    for j, cuts in thresholds.items():
        walls[:, j, : cuts.shape[1] + 2] = with_ends(cuts, np.inf)
    tables = observed.mean, responses.sd[:, :size], np.linalg.inv(observed.covariance), walls, directions, values
    is_ordinal = np.isin(np.arange(size), list(thresholds))
    compiled_sampler()(rng, *(np.array(table, dtype=float, order="C") for table in tables), is_ordinal, noise)


def fill_holes(responses: Responses, directions: Array, values: Array, rng: np.random.Generator) -> Array:
    """The rows of `values` for each draw, with codes and numbers drawn for their holes."""
    filled, is_hole = np.tile(values, (len(directions), 1, 1)), np.isnan(values)
    if (holed := is_hole.any(axis=1)).any():
        drawn = responses.cut(draw_responses(responses, directions, values[holed], rng)[..., : values.shape[1]])
        filled[:, is_hole] = drawn[:, is_hole[holed]]
    return filled

"""How far the means, SDs and interval ends of one set of draws lie from those of another, and the noise in that."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from pymc_inla_sem.arrays import Array

STATISTICS = ("mean", "sd", "lower", "upper")
_TAIL, _BLOCK = 0.025, 8


@dataclass(frozen=True, eq=False)
class Estimates:
    """One row for each of `STATISTICS` and one column for each quantity, with their Monte Carlo errors."""

    values: Array
    errors: Array
    excess_kurtosis: Array


def summarize(draws: Array, effective_size: float) -> Estimates:
    """Of each row, which holds the draws of one quantity. One that is not always finite gets NaN."""
    with np.errstate(all="ignore"):
        mean = draws.mean(axis=1)
        squares = draws - mean[:, None]
        squares *= squares
        sd = np.sqrt(squares.mean(axis=1))
        kurtosis = np.nan_to_num(np.vecdot(squares, squares) / draws.shape[1] / sd**4, nan=3.0)
        reach = min(2 * np.sqrt(_TAIL * (1 - _TAIL) / effective_size), 0.02)
        outer, ends, inner = _tail_quantiles(draws, _TAIL + np.array([-reach, 0, reach]))
        end_errors = np.abs(outer - inner) / (2 * reach) * np.sqrt(_TAIL * (1 - _TAIL))
        errors = np.vstack([sd, sd * np.sqrt(np.abs(kurtosis - 1)) / 2, end_errors]) / np.sqrt(effective_size)
    return Estimates(np.where(np.isfinite(sd), np.vstack([mean, sd, ends]), np.nan), errors, kurtosis - 3)


def _tail_quantiles(draws: Array, shares: Array) -> Array:
    """Over share, side and quantity. A tail shows in the extremes of small blocks, which are far quicker to sort.

    A block must hold independent draws, so it takes neighbours: those are of different chains.
    """
    count = draws.shape[1] // _BLOCK
    members = [draws[:, first : count * _BLOCK : _BLOCK] for first in range(_BLOCK)]
    places = ((1 - (1 - shares) ** _BLOCK) * count).astype(int)
    lowest, highest = (np.sort(reduce(extreme, members)).T for extreme in (np.minimum, np.maximum))
    return np.stack([lowest[places], highest[-1 - places]], axis=1)


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Signed gaps and their standard errors, in posterior SDs, laid out like `Estimates`."""

    gaps: Array
    errors: Array

    @property
    def of_shape(self) -> "Discrepancy":
        """What is left when the means are made to agree."""
        return Discrepancy(self.gaps - self.gaps[0] * np.array([1, 0, 1, 1])[:, None], self.errors)

    def beyond_noise(self, standard_errors: float) -> Array:
        """For each quantity, the largest gap that is left after allowing so many standard errors."""
        return np.asarray(np.nan_to_num(np.abs(self.gaps) - standard_errors * self.errors).max(axis=0))


def discrepancy(estimates: Estimates, reference: Estimates) -> Discrepancy:
    mean, sd, lower, upper = reference.values
    unit = np.minimum(sd, (upper - lower) / 3)  # a ratio may have no SD to speak of
    unit = np.where(unit > 1e-9 * np.abs(mean) + 1e-300, unit, np.inf)  # nor has a constant
    return Discrepancy(
        (estimates.values - reference.values) / unit, np.hypot(estimates.errors, reference.errors) / unit
    )


def memory(states: Array, estimates: Estimates) -> Array:
    """For each quantity, how well a chain's state foretells its next, from 0 to 1: in the bulk, or in either tail.

    `states` runs over quantity, time and chain. Noise is taken off, and a constant has no memory.
    """
    (size, times, chains), (mean, _, lower, upper) = states.shape, estimates.values
    pairs, varies = (times - 1) * chains, upper - lower > 1e-9 * np.abs(mean)
    noise = max(2.0, np.sqrt(2 * np.log(size)) - 0.7)  # standard errors: the largest of many is larger by chance
    runs = states.reshape(size, -1)
    bulk = np.maximum(runs, lower[:, None])  # NaN, for a quantity that is not always finite
    np.minimum(bulk, upper[:, None], out=bulk)
    bulk -= bulk.mean(axis=1, keepdims=True)
    together, alone = (np.vecdot(other, bulk[:, chains:]) for other in (bulk[:, :-chains], bulk[:, chains:]))
    found = together / (alone + 1e-300) - noise / np.sqrt(pairs)
    for is_out in (runs <= lower[:, None], runs >= upper[:, None]):
        visits, stays = _counts(is_out[:, :-chains]), _counts(is_out[:, :-chains] & is_out[:, chains:])
        share = stays / np.maximum(visits, 1) - visits / pairs
        found = np.maximum(found, share - noise * np.sqrt(0.25 / np.maximum(visits, 1)))
    return np.where(varies, np.nan_to_num(found), 0.0)


def _counts(flags: Array) -> Array:
    """Of each row; far quicker than a sum of booleans."""
    return np.asarray(np.bitwise_count(np.packbits(flags, axis=1)).sum(axis=1))

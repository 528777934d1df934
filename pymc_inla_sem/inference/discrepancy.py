"""How far the means, SDs and interval ends of one set of draws lie from those of another, and the noise in that."""

from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array

STATISTICS = ("mean", "sd", "lower", "upper")
_TAILS = np.array([0.025, 0.975])


@dataclass(frozen=True, eq=False)
class Estimates:
    """One row for each of `STATISTICS` and one column for each quantity, with their Monte Carlo errors."""

    values: Array
    errors: Array
    excess_kurtosis: Array


def summarize(draws: Array, effective_size: float) -> Estimates:
    """Of each column. A quantity that is not finite in every draw gets NaN."""
    is_finite = np.isfinite(draws).all(axis=0)
    ordered = np.sort(np.where(is_finite, draws, 0.0).T, axis=1)
    mean = ordered.mean(axis=1)
    squares = (ordered - mean[:, None]) ** 2
    sd = np.sqrt(squares.mean(axis=1))
    reach = min(2 * np.sqrt(_TAILS[0] * _TAILS[1] / effective_size), 0.02)
    below, ends, above = (ordered[:, ((_TAILS + shift) * len(draws)).astype(int)].T for shift in (-reach, 0, reach))
    slope = (above - below) / (2 * reach)
    standard = squares / (sd[:, None] ** 2 + 1e-300)
    kurtosis = np.einsum("ij,ij->i", standard, standard) / len(draws)
    errors = np.vstack([sd, sd * np.sqrt(np.abs(kurtosis - 1)) / 2, slope * np.sqrt(_TAILS[0] * _TAILS[1])])
    values = np.where(is_finite, np.vstack([mean, sd, ends]), np.nan)
    return Estimates(values, errors / np.sqrt(effective_size), kurtosis - 3)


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

    `states` runs over time, chain and quantity. Noise is taken off, and a constant has no memory.
    """
    mean, _, lower, upper = estimates.values
    pairs, varies = (len(states) - 1) * states.shape[1], upper - lower > 1e-9 * np.abs(mean)
    bulk = np.clip(states, lower, upper)
    bulk -= bulk.mean(axis=(0, 1))
    together, alone = (np.einsum("ijk,ijk->k", other, bulk[1:]) for other in (bulk[:-1], bulk[1:]))
    found = together / (alone + 1e-300) - 2 / np.sqrt(pairs)
    for is_out in (states <= lower, states >= upper):
        visits, stays = is_out[:-1].sum(axis=(0, 1)), (is_out[:-1] & is_out[1:]).sum(axis=(0, 1))
        share = stays / np.maximum(visits, 1) - visits / pairs
        found = np.maximum(found, share - 2 * np.sqrt(0.25 / np.maximum(visits, 1)))
    return np.where(varies, np.nan_to_num(found), 0.0)

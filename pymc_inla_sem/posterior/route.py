"""Drawing on a surrogate of the posterior, and then holding the draws to the real one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Approximation, Draws, Method, Stage, approximate
from pymc_inla_sem.inference.copula import Copula
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.evidence import Evidence
from pymc_inla_sem.inference.sampling import Sampled, Treatment, sample
from pymc_inla_sem.inference.target import LogDensity

_LEAST_DRAWS, _AUDITED = 2000, 128  # a correction makes so many draws, however few are wanted
# The *gap* is the real log posterior less the surrogate's. No mean is off by more posterior SDs than the gap's SD.
_HARMLESS_GAP = 0.15
_CHEAP_FLOPS = 4e9  # a few tenths of a second, for which all draws are weighed in any case
_GOOD_SHARE, _USEFUL_SHARE = 0.5, 0.1  # of the draws that count after weighing
_WATCHED, _LOST_GAP, _LOST_SHARE = 24, 5.0, 0.2  # chains are astray if this share of so many have a gap beyond that
# So many SDs out, the real density may exceed twice the surrogate's by this share of the peak's.
_REACH, _MOST_MISSED = 4.0, 0.002
# Trajectories between two states of a chain, at most. A surrogate that saves little must give up early.
_SPACING_PER_SAVING, _SHORT_SPACING, _MOST_SPACING = 2, 24, 64
# A far tail with a few draws in a thousand can still make most of an SD. It fills only in a long run, which a tiny
# model can afford. From each kurtosis on, there is one that makes so many times the draws, and keeps each tail's share.
_LONG_RUNS = ((5.0, 1), (50.0, 3))
_LONG_SPACING, _LONG_GRADIENTS, _TINY_FLOPS = 12, 300, 2.5e4


@dataclass(frozen=True, eq=False)
class Route:
    """How a fit comes to its draws from a `problem`: directly, or by way of a `surrogate`.

    `may_be_impossible` tells whether the problem could rule out any of some points that the surrogate allows.
    """

    problem: Problem
    treatment: Treatment
    surrogate: Problem | None = None
    may_be_impossible: Callable[[Array], bool] = lambda points: False

    def approximate(self, method: Method, stage: Stage) -> Approximation:
        used = self.surrogate or self.problem
        return replace(approximate(used.density, used.laplace, method, stage, used.flops), laplace=self.problem.laplace)

    def sample(self, copula: Copula, count: int, rng: np.random.Generator, stage: Stage) -> Sampled:
        if self.surrogate:
            enough = count if self.treatment == "brief" else max(count, _LEAST_DRAWS)
            with suppress(_AstrayError):
                found = self._held(self._proposed(self.surrogate, copula, enough, rng, stage), copula, rng, stage)
                return replace(found, draws=found.draws[np.arange(count) * enough // count])
        return sample(self.problem, copula, count, self.treatment, rng, stage)

    def _proposed(
        self, surrogate: Problem, copula: Copula, count: int, rng: np.random.Generator, stage: Stage
    ) -> Sampled:
        saving = self.problem.step_flops / surrogate.step_flops
        most = int(np.clip(_SPACING_PER_SAVING * saving, _SHORT_SPACING, _MOST_SPACING))
        found = sample(surrogate, copula, count, self.treatment, rng, stage, gaps=(1, most))
        if self.treatment != "auto" or surrogate.flops > _TINY_FLOPS or found.refine_gradients > _LONG_GRADIENTS:
            return found
        for kurtosis, surplus in _LONG_RUNS:
            if _fourth_powers(found.draws.points).mean(axis=0).max() > kurtosis:
                starts, spacing = found.draws[rng.permutation(count)], (_LONG_SPACING, most)
                longer = sample(surrogate, copula, surplus * count, "auto", rng, stage, starts, spacing)
                by_reach = np.argsort(_fourth_powers(longer.draws.points).max(axis=1))
                chosen = np.sort(by_reach[rng.integers(surplus) :: surplus])
                found = _after(found, replace(longer, draws=longer.draws[chosen]))
        return found

    def _held(self, sampled: Sampled, copula: Copula, rng: np.random.Generator, stage: Stage) -> Sampled:
        """The surrogate's draws are kept, weighed, or moved on by the real density, as their gaps require."""
        draws, count, is_settled = sampled.draws, len(sampled.draws.points), not len(sampled.suspects)
        with stage("refine"):
            if is_settled and count * self.problem.flops > _CHEAP_FLOPS and not self.may_be_impossible(draws.points):
                some = draws[rng.permutation(count)[:_AUDITED]]
                if spread(gaps := self.problem.density(some.points)[0] - some.values) < _HARMLESS_GAP:
                    return _recorded(with_evidence(sampled, gaps), gaps, 1.0)
            real = Draws(draws.points, *self.problem.density(draws.points))
            gaps = real.values - draws.values
            weighed, share = resampled(real, gaps, rng) if np.isfinite(gaps).any() else (real, 0.0)
        if is_settled and share > _GOOD_SHARE:
            return _recorded(replace(with_evidence(sampled, gaps), draws=weighed), gaps, share)
        if share < _USEFUL_SHARE:
            raise _AstrayError
        starts = weighed[np.resize(rng.permutation(count), max(count, _LEAST_DRAWS))]
        return _after(sampled, sample(self.problem, copula, count, self.treatment, rng, stage, starts))


class _AstrayError(Exception):
    """The chains have gone where the surrogate is nothing like the real density."""


def usable_surrogate(problem: Problem, density: LogDensity, flops: float, scans: Array) -> Problem | None:
    """None if it cuts off a tail along any of `scans`, which are steps of one SD from the mode.

    Weights mend a surrogate that has too much mass somewhere, but they cannot see where it has none.
    """
    laplace = problem.laplace
    points = laplace.mode + _REACH * np.vstack([np.zeros_like(laplace.mode), scans, -scans])
    (values, gradients), real = density(points), problem.density(points)[0]
    with np.errstate(all="ignore"):
        if not (np.exp(real - real[0]) - 2 * np.exp(values - values[0]) < _MOST_MISSED).all():
            return None

    def watched_report(states: Array) -> Array:
        """The correction asks for this whenever it judges its chains, and last come their latest states."""
        with np.errstate(invalid="ignore"):
            gaps = problem.density(states[-_WATCHED:])[0] - density(states[-_WATCHED:])[0] - (real[0] - values[0])
        if np.mean(np.isfinite(gaps) & (np.abs(gaps) > _LOST_GAP)) > _LOST_SHARE or np.isfinite(gaps).mean() < 0.5:
            raise _AstrayError
        return problem.report(states)

    own = replace(laplace, value=float(values[0]), gradient=gradients[0])
    return replace(problem, density=density, laplace=own, report=watched_report, flops=flops)


def _fourth_powers(points: Array) -> Array:
    """Of the standardised points."""
    return np.asarray(np.square(np.square((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300))))


def _after(first: Sampled, second: Sampled) -> Sampled:
    """A correction that went on from the draws of another."""
    return replace(second, moved=first.moved, refine_gradients=first.refine_gradients + second.refine_gradients)


def _recorded(sampled: Sampled, gaps: Array, share: float) -> Sampled:
    return replace(sampled, figures={"surrogate_gap": spread(gaps[np.isfinite(gaps)]), "surrogate_share": share})


def spread(gaps: Array) -> float:
    return float(gaps.std(ddof=min(1, len(gaps) - 1))) if np.isfinite(gaps).all() else np.inf


def with_evidence(sampled: Sampled, gaps: Array, error: float = 0.0) -> Sampled:
    """The real evidence is that of the draws' own density times the mean of the exponentiated gaps."""
    weights, found = np.exp(gaps - gaps.max()), sampled.evidence
    errors = (found.standard_error, error, weights.std() / weights.mean() / np.sqrt(len(gaps)))
    log_value = found.log_value + gaps.max() + np.log(weights.mean())
    return replace(sampled, evidence=Evidence(float(log_value), float(np.linalg.norm(errors))))


def resampled(draws: Draws, gaps: Array, rng: np.random.Generator) -> tuple[Draws, float]:
    """As many draws, in order, each as often as its weight asks to within one; and the share of them that count."""
    weights = np.exp(gaps - gaps.max())
    shares, marks = np.cumsum(weights) / weights.sum(), (np.arange(len(gaps)) + rng.uniform()) / len(gaps)
    chosen = np.searchsorted(shares, marks).clip(max=len(gaps) - 1)
    return draws[chosen], float(weights.mean() ** 2 / (weights**2).mean())

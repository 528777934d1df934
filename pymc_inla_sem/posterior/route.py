"""Drawing on a surrogate of the posterior, and then holding the draws to the real one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Approximation, Draws, Method, Stage, approximate
from pymc_inla_sem.inference.copula import Copula
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.evidence import Evidence
from pymc_inla_sem.inference.sampling import Sampled, Treatment, sample
from pymc_inla_sem.inference.scans import scan_directions
from pymc_inla_sem.inference.target import LogDensity

_LEAST_DRAWS, _AUDITED = 2000, 128  # a correction makes so many draws, however few are wanted
# The gap is the real log posterior less the surrogate's. It is left alone if its SD is under the first limit, and
# its slope, for each SD of any one parameter, has a mean and a root mean square under the others.
_MOST_GAP, _MOST_MEAN_SLOPE, _MOST_SLOPE = 0.3, 0.04, 0.08
_CHEAP_FLOPS = 4e9  # a few tenths of a second, for which all draws are weighed in any case
_GOOD_SHARE, _USEFUL_SHARE = 0.5, 0.1  # of the draws that count after weighing
_HOPELESS_GAP = 2.0  # at typical points
_REACH, _MOST_MISSED = (
    4.0,
    0.003,
)  # so many SDs out, the real density may exceed the surrogate by this share of the peak
# The widest gap between the states of a chain: a surrogate that saves little must give up early if it is at fault.
_GAPS_PER_SAVING, _SHORT_GAP, _MOST_GAP_TRIED = 2, 24, 64
# A far tail with a few draws in a thousand can still make most of an SD. It fills only in a long run.
_HEAVY_KURTOSIS, _LONG_GAP, _TINY_FLOPS = 2.0, 12, 2.5e4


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
        if self.surrogate is None:
            return sample(self.problem, copula, count, self.treatment, rng, stage)
        enough = count if self.treatment == "brief" else max(count, _LEAST_DRAWS)
        found = self._held(self._proposed(self.surrogate, copula, enough, rng, stage), copula, rng, stage)
        return replace(found, draws=found.draws[np.arange(count) * enough // count])

    def _proposed(
        self, surrogate: Problem, copula: Copula, count: int, rng: np.random.Generator, stage: Stage
    ) -> Sampled:
        saving = self.problem.step_flops / surrogate.step_flops
        most = int(np.clip(_GAPS_PER_SAVING * saving, _SHORT_GAP, _MOST_GAP_TRIED))
        found = sample(surrogate, copula, count, self.treatment, rng, stage, gaps=(1, most))
        is_worth_more = surrogate.flops < _TINY_FLOPS and found.refine_gradients < 25 * _LONG_GAP
        if not (self.treatment == "auto" and is_worth_more and _kurtosis(found.draws.points) > _HEAVY_KURTOSIS):
            return found
        starts = found.draws[rng.permutation(count)]
        return _after(found, sample(surrogate, copula, count, "auto", rng, stage, starts, (_LONG_GAP, most)))

    def _held(self, sampled: Sampled, copula: Copula, rng: np.random.Generator, stage: Stage) -> Sampled:
        """The surrogate's draws are kept, weighed, or moved on by the real density, as their gaps require."""
        draws, count, is_settled = sampled.draws, len(sampled.draws.points), not len(sampled.suspects)
        with stage("refine"):
            if is_settled and count * self.problem.flops > _CHEAP_FLOPS and not self.may_be_impossible(draws.points):
                some = draws[rng.permutation(count)[:_AUDITED]]
                values, gradients = self.problem.density(some.points)
                if self._is_harmless(gaps := values - some.values, gradients - some.gradients):
                    return _recorded(with_evidence(sampled, gaps), gaps, 1.0)
            real = Draws(draws.points, *self.problem.density(draws.points))
            gaps = real.values - draws.values
            weighed, share = resampled(real, gaps, rng) if np.isfinite(gaps).any() else (real, 0.0)
        if is_settled and share > _GOOD_SHARE:
            return _recorded(replace(with_evidence(sampled, gaps), draws=weighed), gaps, share)
        if share < _USEFUL_SHARE:
            return sample(self.problem, copula, count, self.treatment, rng, stage)
        starts = weighed[np.resize(rng.permutation(count), max(count, _LEAST_DRAWS))]
        return _after(sampled, sample(self.problem, copula, count, self.treatment, rng, stage, starts))

    def _is_harmless(self, gaps: Array, gradients: Array) -> bool:
        slopes = gradients @ scan_directions(self.problem.laplace).T
        is_level = np.abs(slopes.mean(axis=0)).max() < _MOST_MEAN_SLOPE
        return bool(spread(gaps) < _MOST_GAP and is_level and (slopes**2).mean(axis=0).max() < _MOST_SLOPE**2)


def usable_surrogate(
    problem: Problem, density: LogDensity, flops: float, typical: Array, scans: Array
) -> Problem | None:
    """None if it is far off at `typical` points, or cuts off a tail along any of `scans`, which are steps of one SD.

    Weights mend a surrogate that has too much mass somewhere, but they cannot see where it has none.
    """
    laplace = problem.laplace
    points = np.vstack([laplace.mode, typical, laplace.mode + _REACH * scans, laplace.mode - _REACH * scans])
    (values, gradients), real = density(points), problem.density(points)[0]
    with np.errstate(all="ignore"):
        gaps = np.where(np.isfinite(real), np.abs(real - values), 0.0)[: 1 + len(typical)]
        missed = (np.exp(real - real[0]) - np.exp(values - values[0]))[1 + len(typical) :]
    if not (np.median(gaps) < _HOPELESS_GAP and np.isfinite(gaps).all() and (missed < _MOST_MISSED).all()):
        return None
    own = replace(laplace, value=float(values[0]), gradient=gradients[0])
    return replace(problem, density=density, laplace=own, flops=flops)


def _kurtosis(points: Array) -> float:
    """The largest excess."""
    squares = (points - points.mean(axis=0)) ** 2
    return float(((squares**2).mean(axis=0) / (squares.mean(axis=0) ** 2 + 1e-300)).max() - 3)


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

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

_LEAST_DRAWS, _AUDITED = 2000, 128  # a correction makes so many draws, however few are wanted
# The gap is the real log posterior less the surrogate's. It is left alone if its SD is under the first limit, and
# its slope, for each SD of any one parameter, has a mean and a root mean square under the others.
_MOST_GAP, _MOST_MEAN_SLOPE, _MOST_SLOPE = 0.3, 0.04, 0.08
_CHEAP_FLOPS = 4e9  # a few tenths of a second, for which all draws are weighed in any case
_GOOD_SHARE, _USEFUL_SHARE = 0.6, 0.1  # of the draws that count after weighing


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
        found = self._held(sample(self.surrogate, copula, enough, self.treatment, rng, stage), copula, rng, stage)
        return replace(found, draws=found.draws[np.arange(count) * enough // count])

    def _held(self, sampled: Sampled, copula: Copula, rng: np.random.Generator, stage: Stage) -> Sampled:
        """The surrogate's draws are kept, weighed, or moved on by the real density, as their gaps require."""
        with stage("refine"):
            draws, count = sampled.draws, len(sampled.draws.points)
            if count * self.problem.flops > _CHEAP_FLOPS and not self.may_be_impossible(draws.points):
                some = draws[rng.permutation(count)[:_AUDITED]]
                values, gradients = self.problem.density(some.points)
                if self._is_harmless(gaps := values - some.values, gradients - some.gradients):
                    return _recorded(with_evidence(sampled, gaps), gaps, 1.0)
            real = Draws(draws.points, *self.problem.density(draws.points))
            weighed, share = resampled(real, gaps := real.values - draws.values, rng)
            if share > _GOOD_SHARE and not len(sampled.suspects):
                return _recorded(replace(with_evidence(sampled, gaps), draws=weighed), gaps, share)
        starts = weighed[np.resize(rng.permutation(count), max(count, _LEAST_DRAWS))] if share > _USEFUL_SHARE else None
        moved = sample(self.problem, copula, count, self.treatment, rng, stage, starts)
        if starts is None:
            return moved
        return replace(moved, moved=sampled.moved, refine_gradients=sampled.refine_gradients + moved.refine_gradients)

    def _is_harmless(self, gaps: Array, gradients: Array) -> bool:
        slopes = gradients @ scan_directions(self.problem.laplace).T
        is_level = np.abs(slopes.mean(axis=0)).max() < _MOST_MEAN_SLOPE
        return bool(spread(gaps) < _MOST_GAP and is_level and (slopes**2).mean(axis=0).max() < _MOST_SLOPE**2)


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

"""Fitting with cheap stand-ins for likelihoods that are dear integrals, and holding the draws to the accurate ones."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.posterior import Posterior
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.evidence import Evidence
from pymc_inla_sem.inference.mode import Laplace, find_laplace
from pymc_inla_sem.inference.sampling import Sampled
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.runtime.threads import map_in_threads

_log = logging.getLogger("pymc.inla_sem")
_TYPICAL_PAIRS = 8
_STEP, _SAME_MODE = 1e-3, 0.01  # in posterior SDs
# The gap is the accurate log posterior less the stand-in's. No mean is off by more posterior SDs than the gap's SD over
# the draws, and with many parameters to share it each is off by far less.
_HARMLESS_GAP, _MOST_GAP, _GAP_PER_PARAMETER = 0.05, 0.3, 0.06
_CHEAP_FLOPS = 2e10  # about a second
_CHECKS = ((8, 0.2), (32, 0.8), (128, 1.0))  # so many draws suffice if they show under this share of the limit
_LEAST_EFFECTIVE_SHARE = 0.3
_MOST_ERROR = 0.3  # in the log-likelihood


@dataclass(frozen=True, eq=False)
class Audit:
    """The checked draws. `gap_sd` is NaN without a stand-in; `effective_share` is 1 unless they were weighed."""

    sampled: Sampled
    integration_error: float = 0.0
    gap_sd: float = np.nan
    effective_share: float = 1.0

    @property
    def figures(self) -> dict[str, Any]:
        figures = {"integration_error": self.integration_error} if self.integration_error else {}
        if not np.isnan(self.gap_sd):
            figures |= {"stand_in_gap": self.gap_sd, "stand_in_share": self.effective_share}
        return figures

    @property
    def findings(self) -> Iterator[Finding]:
        if not self.integration_error <= _MOST_ERROR:
            yield warning(
                "inaccurate_integral",
                f"The likelihood of the ordinal variables is an integral, which is only accurate to about "
                f"{self.integration_error:.1f} here. So are the evidence, DIC and LOO: do not compare models by small "
                "differences in them. The cause is many factors and residual covariances, or items that are almost "
                "copies of each other. Simplify the model, or drop or combine such items.",
            )
        if self.effective_share < _LEAST_EFFECTIVE_SHARE:
            yield warning(
                "poor_stand_in",
                "The quick form of the ordinal likelihood was far from the accurate one. The draws were weighed to "
                f"mend that, but only {self.effective_share:.0%} of them count, so the intervals cannot be trusted. "
                "The cause is lopsided items with very large loadings. Give the loadings a tighter prior, simplify "
                "the model, or run pm.sample(), which uses the accurate form throughout.",
            )


class StandIns:
    """Those of the SEMs in a model. `posterior` has them in place, and is the accurate one if there are none.

    Each of the `likelihoods` comes with the function from the model's points to its own.
    """

    def __init__(self, accurate: Posterior, likelihoods: Sequence[tuple[Likelihood, Callable[[Array], Array]]]) -> None:
        self.accurate, self._parts = accurate, []
        for likelihood, free_rows in likelihoods:
            if approximation := likelihood.approximation:
                self._parts.append((likelihood.plan, approximation, free_rows))

    @cached_property
    def posterior(self) -> Posterior:
        plans = {plan: approximation.stand_in for plan, approximation, _ in self._parts}
        return self.accurate.standing_in(plans) if plans else self.accurate

    @property
    def are_used(self) -> bool:
        return self.posterior is not self.accurate

    def fit_near(self, laplace: Laplace) -> None:
        """Make `posterior` agree with the accurate one where this approximation has its mass, whatever the seed."""
        if not self.are_used:
            return
        half = np.random.default_rng(0).standard_normal((_TYPICAL_PAIRS, len(laplace.mode))) @ laplace.root.T
        typical, plans = laplace.mode + np.stack([half, -half], axis=1).reshape(2 * len(half), -1), {}
        for plan, approximation, free_rows in self._parts:
            axes = (free_rows(laplace.mode + _STEP * laplace.root.T) - free_rows(laplace.mode[None])) / _STEP
            plans[plan] = approximation.stand_in_near(free_rows(typical), axes)
        self.posterior = self.accurate.standing_in(plans)

    def corrected(self, laplace: Laplace, names: list[str]) -> Laplace:
        """Fit the stand-ins near their own mode, and give the mode that they have then."""
        if not self.are_used:
            return laplace
        self.fit_near(laplace)
        (value,), (gradient,) = self.posterior(laplace.mode[None])
        if np.linalg.norm((gradient - laplace.gradient) @ laplace.root) < _SAME_MODE:
            return replace(laplace, value=float(value))
        moved = find_laplace(self.posterior, laplace.mode, names)
        return replace(moved, iterations=laplace.iterations + moved.iterations)

    def audit(self, sampled: Sampled, laplace: Laplace, rng: np.random.Generator) -> Audit:
        """Measure the gap at some draws, and correct the evidence for it. If it varies much, weigh all draws by it."""
        error = sum(found.error(free_rows(laplace.mode[None])[0]) for _, found, free_rows in self._parts)
        if not self.are_used:
            return Audit(sampled, error)
        draws, gaps = sampled.draws, np.zeros(0)
        order = rng.permutation(len(draws.points))
        limit = self._gap_limit(sampled)
        for count, share in _CHECKS:
            gaps = np.r_[gaps, self._gaps(draws[order[len(gaps) : count]])]
            if (spread := _spread(gaps)) < share * limit:
                return Audit(_with_evidence(sampled, gaps, error), error, spread)
        _log.info("Weighing all draws by the accurate ordinal likelihood, since its quick form is not close enough.")
        gaps = np.r_[gaps, self._gaps(draws[order[len(gaps) :]])][np.argsort(order)]
        weights = np.exp(gaps - gaps.max())
        chosen = _systematic(weights, rng)
        weighed = Draws(draws.points[chosen], (draws.values + gaps)[chosen], draws.gradients[chosen])
        share = float(weights.mean() ** 2 / (weights**2).mean())
        return Audit(replace(_with_evidence(sampled, gaps, error), draws=weighed), error, _spread(gaps), share)

    def _gap_limit(self, sampled: Sampled) -> float:
        """The SD of the gap that is left alone: less with few parameters, and less if it is cheap to remove."""
        count, size = sampled.draws.points.shape
        cost = count * sum(plan.flops for plan, _, _ in self._parts) / _CHEAP_FLOPS
        limit = min(_HARMLESS_GAP * np.sqrt(cost), _GAP_PER_PARAMETER * np.sqrt(size), _MOST_GAP)
        return float(max(limit / 2 if sampled.treatment == "thorough" else limit, _HARMLESS_GAP))

    def _gaps(self, draws: Draws) -> Array:
        """In parts that are small enough for even a few points to keep two cores busy."""
        parts = [draws.points[part] for part in chunks(len(draws.points), 4)]
        return np.concatenate([np.zeros(0), *map_in_threads(lambda part: self.accurate(part)[0], parts)]) - draws.values


def _spread(gaps: Array) -> float:
    return float(gaps.std(ddof=min(1, len(gaps) - 1))) if np.isfinite(gaps).all() else np.inf


def _with_evidence(sampled: Sampled, gaps: Array, error: float) -> Sampled:
    """The accurate evidence is the stand-in's times the mean of the exponentiated gaps."""
    weights, found = np.exp(gaps - gaps.max()), sampled.evidence
    errors = (found.standard_error, error, weights.std() / weights.mean() / np.sqrt(len(gaps)))
    log_value = found.log_value + gaps.max() + np.log(weights.mean())
    return replace(sampled, evidence=Evidence(float(log_value), float(np.linalg.norm(errors))))


def _systematic(weights: Array, rng: np.random.Generator) -> Array:
    """As many places as there are weights, in order, each as often as its weight asks to within one."""
    shares = np.cumsum(weights) / weights.sum()
    return np.searchsorted(shares, (np.arange(len(weights)) + rng.uniform()) / len(weights)).clip(max=len(weights) - 1)

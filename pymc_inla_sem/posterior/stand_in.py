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
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.mode import Laplace, find_laplace
from pymc_inla_sem.inference.sampling import Sampled, Treatment
from pymc_inla_sem.kernels.plan import WIDTH
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.posterior.route import Route, resampled, spread, usable_surrogate, with_evidence
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.runtime.threads import map_in_threads
from pymc_inla_sem.table.coordinates.admissibility import is_inadmissible

_log = logging.getLogger("pymc.inla_sem")
_TYPICAL_PAIRS = 8
_STEP, _SAME_MODE = 1e-3, 0.01  # in posterior SDs
# The gap is the accurate log posterior less the stand-in's. No mean is off by more posterior SDs than the gap's SD over
# the draws, and with many parameters to share it each is off by far less.
_HARMLESS_GAP, _MOST_GAP, _GAP_PER_PARAMETER = 0.05, 0.3, 0.06
_CHEAP_FLOPS = 2e10  # about a second
_AFFORDABLE_FLOPS = 2e8  # for each gradient
_CHECKS = ((8, 0.2), (32, 0.8), (128, 1.0))  # so many draws suffice if they show under this share of the limit
_FLAT = 0.3  # and two draws suffice if the slopes there do
_LEAST_EFFECTIVE_SHARE = 0.3
_MOST_ERROR = 0.3  # in the log-likelihood


@dataclass(frozen=True, eq=False)
class Audit:
    """The checked draws. `gap_sd` is NaN without a stand-in; `effective_share` is 1 unless they were weighed."""

    sampled: Sampled
    integration_error: float = 0.0
    gap_sd: float = np.nan
    effective_share: float = 1.0
    difficulty: str = ""

    @property
    def figures(self) -> dict[str, Any]:
        figures = {"integration_error": self.integration_error} if self.integration_error else {}
        if not np.isnan(self.gap_sd):
            figures |= {"stand_in_gap": self.gap_sd, "stand_in_share": self.effective_share}
        return self.sampled.figures | figures

    @property
    def findings(self) -> Iterator[Finding]:
        if not self.integration_error <= _MOST_ERROR:
            yield warning(
                "inaccurate_integral",
                f"The likelihood is an integral, which is only accurate to about {self.integration_error:.1f} here. So "
                f"are the evidence, DIC and LOO: do not compare models by small differences in them. {self.difficulty}",
            )
        if self.effective_share < _LEAST_EFFECTIVE_SHARE:
            yield warning(
                "poor_stand_in",
                "The likelihood is an integral, whose quick form was far from the accurate one. The draws were weighed "
                f"to mend that, but only {self.effective_share:.0%} of them count, so the intervals cannot be trusted. "
                f"{self.difficulty} Or run pm.sample(), which uses the accurate form throughout.",
            )


class StandIns:
    """Those of the SEMs in a model. `posterior` has them in place, and is the accurate one if there are none.

    Each of the `likelihoods` comes with the function from the model's points to its own.
    """

    def __init__(self, accurate: Posterior, likelihoods: Sequence[tuple[Likelihood, Callable[[Array], Array]]]) -> None:
        self.accurate, self._likelihoods, self._parts = accurate, likelihoods, []
        for likelihood, free_rows in likelihoods:
            if approximation := likelihood.approximation:
                self._parts.append((likelihood.plan, approximation, free_rows))
        self._plans = {plan: approximation.stand_in for plan, approximation, _ in self._parts}

    @cached_property
    def posterior(self) -> Posterior:
        return self.accurate.standing_in(self._plans) if self._plans else self.accurate

    @property
    def are_used(self) -> bool:
        return self.posterior is not self.accurate

    def set_aside(self) -> bool:
        """Go on with the accurate likelihoods, if they are not in use yet and a whole fit can afford them."""
        if can := self.are_used and sum(plan.flops for plan in self._plans) < _AFFORDABLE_FLOPS:
            self._plans, self.posterior = {plan: plan for plan in self._plans}, self.accurate
        return can

    def fit_near(self, laplace: Laplace) -> None:
        """Make `posterior` agree with the accurate one where this approximation has its mass, whatever the seed."""
        if not self.are_used:
            return
        for plan, approximation, free_rows in self._parts:
            self._plans[plan] = approximation.stand_in_near(free_rows(_typical(laplace)), _axes(free_rows, laplace))
        self.posterior = self.accurate.standing_in(self._plans)

    def corrected(self, laplace: Laplace, names: list[str]) -> Laplace:
        """Fit the stand-ins near their own mode, and give the mode that they have then."""
        if not self.are_used:
            return laplace
        self.fit_near(laplace)
        (value,), (gradient,) = self.posterior(laplace.mode[None])
        if np.linalg.norm((gradient - laplace.gradient) @ laplace.root) < _SAME_MODE:
            return replace(laplace, value=float(value), gradient=gradient)
        moved = find_laplace(self.posterior, laplace.mode, names)
        return replace(moved, iterations=laplace.iterations + moved.iterations)

    def route(self, problem: Problem, treatment: Treatment) -> Route:
        """The default correction takes the likelihoods' surrogates, if they have any that are close enough."""
        laplace, plans, flops, scans = problem.laplace, {}, 0.0, []
        for likelihood, free_rows in self._likelihoods if treatment in ("auto", "brief") else ():
            own, table = self._plans.get(likelihood.plan, likelihood.plan), likelihood.table
            axes = _axes(free_rows, laplace) if likelihood.items else None
            if axes is not None and (surrogate := likelihood.surrogate(own, free_rows(laplace.mode[None])[0], axes)):
                own = plans[likelihood.plan] = surrogate
                # A surrogate has the right tails for a threshold on its own.
                others = axes[:, [table.rows[row].op != "|" for row in table.free_rows]]
                scans.append((laplace.root @ (others / np.linalg.norm(others, axis=0).clip(1e-300))).T)
            flops += own.flops
        if not plans:
            return Route(problem, treatment)
        density = self.accurate.standing_in(self._plans | plans)
        quick = usable_surrogate(problem, density, flops, np.vstack(scans))
        return Route(problem, treatment, quick, self._may_be_impossible)

    def _may_be_impossible(self, points: Array) -> bool:
        """A surrogate asks less of variances and covariances than its likelihood does."""
        for likelihood, free_rows in self._likelihoods:
            table = likelihood.table
            values, is_variance = table.row_values(free_rows(points)), [row.kind == "variance" for row in table.rows]
            if is_inadmissible(table, values).any() or (values[:, is_variance] < 0).any():
                return True
        return False

    def audit(self, sampled: Sampled, laplace: Laplace, rng: np.random.Generator) -> Audit:
        """Measure the gap at some draws, and correct the evidence for it. If it varies much, weigh all draws by it."""
        error = sum(found.error(free_rows(laplace.mode[None])[0]) for _, found, free_rows in self._parts)
        difficulty = " ".join(dict.fromkeys(found.difficulty for _, found, _ in self._parts))
        return replace(self._audit(sampled, laplace, error, rng), difficulty=difficulty)

    def _audit(self, sampled: Sampled, laplace: Laplace, error: float, rng: np.random.Generator) -> Audit:
        if not self.are_used:
            return Audit(sampled, error)
        draws, limit = sampled.draws, self._gap_limit(sampled)
        order = rng.permutation(len(draws.points))
        values, gaps, slopes = self._gaps(draws.points[order[:2]])
        # Under a normal, no function's SD exceeds the root mean square of its slope, which even two draws show.
        if (bound := np.linalg.norm(slopes @ laplace.root, axis=1).max()) < _FLAT * limit and np.isfinite(gaps).all():
            return Audit(with_evidence(sampled, gaps, error), error, float(bound))
        for count, share in (*_CHECKS, (len(order), 0.0)):
            if not share:
                _log.info("Weighing all draws by the accurate likelihood, since its quick form is not close enough.")
            more_values, more_gaps, _ = self._gaps(draws.points[order[len(gaps) : count]])
            values, gaps = np.r_[values, more_values], np.r_[gaps, more_gaps]
            if spread(gaps) < share * limit:
                return Audit(with_evidence(sampled, gaps, error), error, spread(gaps))
        values, gaps = values[np.argsort(order)], gaps[np.argsort(order)]
        weighed, share = resampled(replace(draws, values=values), gaps, rng)
        return Audit(replace(with_evidence(sampled, gaps, error), draws=weighed), error, spread(gaps), share)

    def _gap_limit(self, sampled: Sampled) -> float:
        """The SD of the gap that is left alone: less with few parameters, and less if it is cheap to remove."""
        count, size = sampled.draws.points.shape
        cost = count * sum(plan.flops for plan, _, _ in self._parts) / _CHEAP_FLOPS
        limit = min(_HARMLESS_GAP * np.sqrt(cost), _GAP_PER_PARAMETER * np.sqrt(size), _MOST_GAP)
        return float(max(limit / 2 if sampled.treatment == "thorough" else limit, _HARMLESS_GAP))

    def _gaps(self, points: Array) -> tuple[Array, Array, Array]:
        """The accurate values, those less the stand-in's, and the gradients of that. Even two points take two cores."""
        parts = [points[part] for part in chunks(len(points), min(len(points) // 2, WIDTH))] or [points]
        values, gradients = map(np.concatenate, zip(*map_in_threads(self.accurate, parts), strict=True))
        own_values, own_gradients = self.posterior(points)
        return values, values - own_values, gradients - own_gradients


def _typical(laplace: Laplace) -> Array:
    """Pairs of opposite points from the approximation, which are the same for every seed."""
    half = np.random.default_rng(0).standard_normal((_TYPICAL_PAIRS, len(laplace.mode))) @ laplace.root.T
    return np.asarray(laplace.mode + np.stack([half, -half], axis=1).reshape(2 * len(half), -1))


def _axes(free_rows: Callable[[Array], Array], laplace: Laplace) -> Array:
    """Steps of one posterior SD, in a likelihood's own points."""
    return np.asarray((free_rows(laplace.mode + _STEP * laplace.root.T) - free_rows(laplace.mode[None])) / _STEP)

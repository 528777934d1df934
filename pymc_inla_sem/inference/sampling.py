"""Draws from the approximation, corrected or checked, with the evidence that goes with them."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws, Stage, draw_feasible
from pymc_inla_sem.inference.copula import Copula
from pymc_inla_sem.inference.correction.refinement import AUTO, BRIEF, CHECK, THOROUGH, poor_quantities, refine
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.discrepancy import Discrepancy
from pymc_inla_sem.inference.evidence import Evidence, bridge_evidence, importance_evidence, pareto_smoothed

# The first three correct the draws; "brief" on fewer chains, and with no bridge for the evidence. The others give the
# copula's own draws, with or without an estimate of their error.
Treatment: TypeAlias = Literal["auto", "thorough", "brief", "check", "plain"]
_EFFORTS = {"auto": AUTO, "thorough": THOROUGH, "brief": BRIEF}
_STARTS = 1000
_LEAST_DRAWS = 4000  # for importance sampling, however few draws the user wants


@dataclass(frozen=True, eq=False)
class Sampled:
    """`errors` are those of the draws; for corrected ones that is the drift that was left.

    `suspects` are the reported quantities that are off. `moved` is the copula's draws less the corrected ones.
    """

    treatment: Treatment
    draws: Draws
    evidence: Evidence
    pareto_k: float
    impossible_share: float
    suspects: Array
    errors: Discrepancy | None = None
    moved: Discrepancy | None = None
    refine_gradients: int = 0


def sample(
    problem: Problem, copula: Copula, count: int, treatment: Treatment, rng: np.random.Generator, stage: Stage
) -> Sampled:
    """The check has its own random numbers, so it changes no draw."""
    draw_rng, move_rng = rng.spawn(2)
    with stage("draws"):
        wanted = (
            min(2 * _EFFORTS[treatment].chains(count), _STARTS) if treatment in _EFFORTS else max(count, _LEAST_DRAWS)
        )
        draws, log_ratios = draw_feasible(problem.density, copula, wanted, draw_rng)
        draws = problem.oriented(draws)
        log_weights, pareto_k = pareto_smoothed(log_ratios)
        evidence, impossible = importance_evidence(log_weights), float(np.isneginf(log_ratios).mean())
        plain = Sampled(treatment, draws[:count], evidence, pareto_k, impossible, np.zeros(0, dtype=int))
    if treatment == "plain":
        return plain
    if treatment == "check":
        with stage("check"):
            errors = refine(problem, copula, draws, 1, CHECK, move_rng).moved
            return replace(plain, errors=errors, suspects=poor_quantities(errors))
    with stage("refine"):
        found = refine(problem, copula, draws, count, _EFFORTS[treatment], move_rng)
        if treatment != "brief":
            evidence = bridge_evidence(problem.density, found.draws, problem.laplace, move_rng, found.warp, found.root)
        return replace(
            plain,
            draws=_spread_over_chains(found.draws, count),
            evidence=evidence,
            suspects=found.unsettled,
            errors=found.drift,
            moved=found.moved,
            refine_gradients=found.gradients,
        )


def _spread_over_chains(draws: Draws, count: int) -> Draws:
    """Where there are more draws than were asked for, neighbours are the ones to drop."""
    return draws if len(draws.points) == count else draws[np.arange(count) * len(draws.points) // count]

"""Draws from the approximation, with the evidence and the check that go with them."""

from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws, Stage, draw_feasible
from pymc_inla_sem.inference.copula import Copula
from pymc_inla_sem.inference.discrepancy import Discrepancy
from pymc_inla_sem.inference.evidence import Evidence, bridge_evidence, importance_evidence, pareto_smoothed
from pymc_inla_sem.inference.refinement import LEAST_CHAINS, Problem, poor_quantities, probe, refine

# The evidence and the check use at least this many, however few draws the user wants.
_LEAST_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Sampled:
    """`suspects` are the reported quantities that are off or, after refinement, still drifting."""

    draws: Draws
    evidence: Evidence
    pareto_k: float
    impossible_share: float
    errors: Discrepancy | None
    suspects: Array
    refine_gradients: int


def sample(problem: Problem, copula: Copula, count: int, mode: str, rng: np.random.Generator, stage: Stage) -> Sampled:
    """`mode` is "refine", "check" or "plain". The check has its own random numbers, so it changes no draw."""
    draw_rng, move_rng = rng.spawn(2)
    with stage("draws"):
        draws, log_ratios = draw_feasible(problem.density, copula, max(count, _LEAST_DRAWS), draw_rng)
        draws = problem.oriented(draws)
        log_weights, pareto_k = pareto_smoothed(log_ratios)
        evidence, impossible = importance_evidence(log_weights), float(np.isneginf(log_ratios).mean())
    if mode == "plain":
        return Sampled(draws[:count], evidence, pareto_k, impossible, None, np.zeros(0, dtype=int), 0)
    with stage(mode):
        if mode == "check":
            errors = probe(problem, draws, move_rng)
            return Sampled(draws[:count], evidence, pareto_k, impossible, errors, poor_quantities(errors), 0)
        refined = refine(problem, draws[: max(count, LEAST_CHAINS)], move_rng)
        draws, gradients = refined.chains.draws, refined.chains.gradients
        evidence = bridge_evidence(problem.density, draws, problem.laplace, move_rng)
        return Sampled(draws[:count], evidence, pareto_k, impossible, refined.drift, refined.unsettled, gradients)

"""Draws from the approximation, corrected or checked, with the evidence that goes with them."""

from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws, Stage, draw_feasible
from pymc_inla_sem.inference.copula import Copula
from pymc_inla_sem.inference.correction.coordinates import better_coordinates
from pymc_inla_sem.inference.correction.refinement import (
    AUTO,
    BRIEF,
    CHECK,
    THOROUGH,
    Effort,
    Refinement,
    poor_quantities,
    refine,
)
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.discrepancy import Discrepancy
from pymc_inla_sem.inference.evidence import Evidence, bridge_evidence, importance_evidence, pareto_smoothed

# The first three correct the draws; "brief" on fewer chains, and with no bridge for the evidence. The others give the
# copula's own draws, with or without an estimate of their error.
Treatment: TypeAlias = Literal["auto", "thorough", "brief", "check", "plain"]
_EFFORTS = {"auto": AUTO, "thorough": THOROUGH, "brief": BRIEF}
_STARTS = 1000
_WITHOUT_FUNNEL = 0.8  # of the patience: the same tail fills sooner where no neck leads to it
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
    figures: dict[str, float] = field(default_factory=dict)  # further diagnostics


def sample(
    problem: Problem,
    copula: Copula,
    count: int,
    treatment: Treatment,
    rng: np.random.Generator,
    stage: Stage,
    starts: Draws | None = None,
    gaps: tuple[int, int] | None = None,
) -> Sampled:
    """The check has its own random numbers, so it changes no draw.

    In a correction, `starts` replace the copula's draws, and `gaps` the least and the most gap of the treatment.
    """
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
        effort = replace(_EFFORTS[treatment], least_gap=gaps[0], most_gap=gaps[1]) if gaps else _EFFORTS[treatment]
        guide = None if starts else copula
        found, bridged = _corrected(problem, guide, starts or draws, count, effort, treatment != "brief", move_rng)
        return replace(
            plain,
            draws=_spread_over_chains(found.draws, count),
            evidence=bridged or evidence,
            suspects=found.unsettled,
            errors=found.drift,
            moved=found.moved,
            refine_gradients=found.gradients,
        )


def _corrected(
    problem: Problem,
    copula: Copula | None,
    starts: Draws,
    count: int,
    effort: Effort,
    bridge: bool,
    rng: np.random.Generator,
) -> tuple[Refinement, Evidence | None]:
    """`copula` is None unless the starts are its draws."""
    evidence = None
    if better := better_coordinates(problem):
        problem, effort = better.problem, replace(effort, patience=_WITHOUT_FUNNEL * effort.patience)
        found = refine(problem, None, better.starts(starts, copula is not None), count, effort, rng)
    else:
        found = refine(problem, copula, starts, count, effort, rng)
    if bridge:
        evidence = bridge_evidence(problem.density, found.draws, problem.laplace, rng, found.warp, found.root)
    return better.restored(found, starts) if better else found, evidence


def _spread_over_chains(draws: Draws, count: int) -> Draws:
    """Where there are more draws than were asked for, neighbours are the ones to drop."""
    return draws if len(draws.points) == count else draws[np.arange(count) * len(draws.points) // count]

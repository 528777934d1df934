"""Moving draws towards the real posterior: a few of them to measure the error, or all of them to remove it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.discrepancy import Discrepancy, Estimates, discrepancy, summarize
from pymc_inla_sem.inference.hmc import Chains, advance, start_chains, whitening
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import LogDensity
from pymc_inla_sem.inference.warp import fit_warp

LEAST_CHAINS = 1000
MOST_GRADIENTS = 1280
_PROBE_CHAINS = 512
_PROBE_GRADIENTS = (8, 20, 50, 110)
# In posterior SDs, beyond noise. Sound fits are off by up to 0.5, and the probe understates errors of 1 or more.
_CLEARLY_SOUND, POOR, _CLEARLY_POOR = 0.4, 0.62, 0.9
_FORGOTTEN = 0.15
_GRADIENTS_PER_SD = 250


@dataclass(frozen=True, eq=False)
class Problem:
    """`report` gives the quantities that users read. `orient` gives the signs that fold mirror modes into one."""

    density: LogDensity
    laplace: Laplace
    report: Callable[[Array], Array]
    orient: Callable[[Array], Array] | None = None

    def oriented(self, draws: Draws) -> Draws:
        if self.orient is None:
            return draws
        signs = self.orient(draws.points)
        return Draws(draws.points * signs, draws.values, draws.gradients * signs)


def _run(problem: Problem, chains: Chains, until: int, rng: np.random.Generator) -> tuple[Chains, Estimates]:
    """Advance to `until` gradients each, and summarise states from the way there."""
    states: list[Array] = []
    first, done = chains.gradients, False
    while not done:  # the warp and the preconditioner follow the draws, but stay fixed within a round
        warp = fit_warp(chains.draws.points)
        chains = replace(chains, draws=warp.apply(chains.draws))
        root, density = whitening(chains.draws.points, problem.laplace), warp.density(problem.density)
        for _ in range(1 if chains.gradients < 20 else 3):
            if not done:
                chains = advance(density, chains, root, rng)
                done = chains.gradients >= until
                draws = problem.oriented(warp.undo(chains.draws))
                states = [*states[-3:], draws.points] if chains.gradients > (3 * first + until) / 4 else []
        chains = replace(chains, draws=draws)
    # Successive states of a chain are not independent, least of all in the tails.
    return chains, summarize(problem.report(np.vstack(states)), len(draws.points) * (1 + len(states)) / 2)


def probe(problem: Problem, draws: Draws, rng: np.random.Generator) -> Discrepancy:
    """Estimate the error of copula draws from how some of them move, for longer if the verdict is in doubt."""
    ours = summarize(problem.report(draws.points), len(draws.points))
    chains, _ = _run(problem, start_chains(draws[:_PROBE_CHAINS]), _PROBE_GRADIENTS[0], rng)
    for until in _PROBE_GRADIENTS[1:]:
        chains, truth = _run(problem, chains, until, rng)
        found = discrepancy(ours, truth)
        if found.beyond_noise(1.0).max() < _CLEARLY_SOUND or found.beyond_noise(2.0).max() > _CLEARLY_POOR:
            break
    return found


def poor_quantities(found: Discrepancy) -> Array:
    """Those that a probe finds to be off, the worst first."""
    excess = found.beyond_noise(1.5)
    return np.argsort(-excess)[: np.count_nonzero(excess > POOR)]


@dataclass(frozen=True, eq=False)
class Refinement:
    """`drift` is the change over the last three quarters of the run; `unsettled` the quantities still changing."""

    chains: Chains
    drift: Discrepancy
    unsettled: Array


def refine(problem: Problem, draws: Draws, rng: np.random.Generator) -> Refinement:
    """Double the run until the summaries have stopped drifting and the chains have forgotten where they were."""
    first = summarize(problem.report(draws.points), len(draws.points))
    chains, until, history = start_chains(draws), 10, []
    while True:
        before = chains.draws.points
        chains, estimates = _run(problem, chains, until, rng)
        history.append(estimates)
        # A long way is covered slowly, and at a pace that the noise of one comparison can hide.
        needed = _GRADIENTS_PER_SD * discrepancy(first, estimates).beyond_noise(3.0).max()
        if len(history) > 2 and until >= min(needed, MOST_GRADIENTS / 4):
            drift = discrepancy(history[-3], estimates)
            memory = _memory(problem.report(before), problem.report(chains.draws.points))
            excess = np.maximum(drift.beyond_noise(3.0) / _tolerance(until), memory / _FORGOTTEN)
            if excess.max() < 1 or until >= MOST_GRADIENTS:
                return Refinement(chains, drift, np.argsort(-excess)[: np.count_nonzero(excess >= 1)])
        until *= 2


def _tolerance(gradients: int) -> float:
    """The drift, in posterior SDs, that is not worth doubling the run for: more as doubling costs more."""
    return min(0.1 * (gradients / 40) ** 0.5, 0.3)


def _memory(before: Array, after: Array) -> Array:
    """For each quantity, beyond noise: the share of the draws in a 5% tail that were there at the last look too."""
    memory = np.zeros(before.shape[1])
    tail = len(before) // 20
    for side in (-1, 1):
        old, new = (side * v < np.partition(side * v, tail, axis=0)[tail] for v in (before, after))
        memory = np.maximum(memory, (old & new).sum(axis=0) / tail)
    return memory - 0.05 - 3.5 * np.sqrt(0.05 / tail)

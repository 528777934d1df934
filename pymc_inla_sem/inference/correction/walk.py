"""An endless run of lockstep chains that tune themselves as they go."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.copula import Copula
from pymc_inla_sem.inference.correction.geometry import SCORES, Geometry, Warp, fit_warp, straightening, whitening
from pymc_inla_sem.inference.correction.hmc import Chains, Tuning, advance
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import Change, LogDensity

# A run that goes on is on a hard posterior, whose tails need more care.
_BRISK, _CAREFUL, _BRISK_TRAJECTORIES = Tuning(1.6, retraces=False), Tuning(2.1, retraces=True), 12
# Brisk trajectories seldom leave a long tail at once. With these the first six often suffice, in place of twelve.
_LONG, _SKEWED = Tuning(1.95, retraces=False, least_leaps=3, pace=1.4), 1.5  # the ratio of a long tail to the other
_FIRST_STEP, _FIRST_REFIT = 0.8, 6


@dataclass(frozen=True, eq=False)
class Problem:
    """`report` gives the quantities that users read.

    `orient` gives the signs that fold mirror modes into one, or None if all are positive.
    """

    density: LogDensity
    laplace: Laplace
    report: Callable[[Array], Array]
    orient: Callable[[Array], Array | None] | None = None
    flops: float = 0.0  # of one gradient, if that is known
    change: Callable[[Laplace], Change | None] | None = None  # from coordinates that suit the chains better, if any
    retraces_after: int = _BRISK_TRAJECTORIES

    @property
    def step_flops(self) -> float:
        shared, *others = map(len, self.laplace.blocks)
        return self.flops + 2 * shared**2 + sum(2 * size * (size + 2 * shared) for size in others)

    def oriented_points(self, points: Array) -> Array:
        signs = None if self.orient is None else self.orient(points)
        return points if signs is None else points * signs

    def oriented(self, draws: Draws) -> Draws:
        if self.orient is None or (signs := self.orient(draws.points)) is None:
            return draws
        return Draws(draws.points * signs, draws.values, draws.gradients * signs)


@dataclass(frozen=True, eq=False)
class State:
    """Where the chains stand after a trajectory. Plain values are worked out only on demand, and are not oriented."""

    problem: Problem
    geometry: Geometry
    chains: Chains
    pace: float = 1.0

    @cached_property
    def points(self) -> Array:
        """Good enough to judge and to tune by."""
        return self.geometry.warp.rough_points(self.chains.draws.points)

    @property
    def draws(self) -> Draws:
        return self.geometry.warp.undo(self.chains.draws)


def _opening(copula: Copula) -> tuple[Warp, Tuning]:
    """The warp and the tuning to start with. A skew-normal has too short a long tail, so that is stretched."""
    quantiles = copula.table(np.tile(SCORES, (len(copula.correlation), 1)))[0]
    median = quantiles[:, [len(SCORES) // 2]]
    reaches = np.abs(quantiles - median) + 1e-300
    ratios = np.maximum(reaches / reaches[:, ::-1], 1)
    if ratios[:, [1, -2]].max() < _SKEWED:
        return straightening(quantiles), _BRISK
    return straightening(median + (quantiles - median) * np.sqrt(ratios)), _LONG


def walk(problem: Problem, copula: Copula | None, starts: Draws, rng: np.random.Generator) -> Iterator[State]:
    """The state after each trajectory. The geometry is fitted afresh at ever longer intervals.

    The `copula`, if the starts are its draws, gives their quantiles with no noise.
    """
    warp, first = (fit_warp(starts.points), _BRISK) if copula is None else _opening(copula)
    chains = Chains(warp.apply(starts), _FIRST_STEP)
    geometry = Geometry(warp, whitening(chains.draws, problem.laplace), problem.laplace.blocks)
    recent: deque[State] = deque(maxlen=4)
    refit_at = _FIRST_REFIT
    for number in count(1):
        tuning = first if number <= _FIRST_REFIT else _BRISK if number <= _BRISK_TRAJECTORIES else _CAREFUL
        tuning = tuning if number > problem.retraces_after else replace(tuning, retraces=False)
        chains = advance(problem.density, chains, geometry, tuning, rng)
        recent.append(state := State(problem, geometry, chains, tuning.pace))
        yield state
        if number == refit_at:
            refit_at = 2 * number
            warp = fit_warp(problem.oriented_points(np.vstack([earlier.points for earlier in recent])))
            chains = replace(chains, draws=warp.apply(problem.oriented(state.draws)))
            geometry = Geometry(warp, whitening(chains.draws, problem.laplace), problem.laplace.blocks)

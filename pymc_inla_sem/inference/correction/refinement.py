"""Moving the copula's draws by HMC until they have arrived at the real posterior.

The chains are fewer than the draws, and each gives a state every `gap` trajectories, after two gaps of warm-up. A
far tail is reached by long chains and not by many, so this needs fewer gradients than a chain for each draw. The
gap widens until successive states have forgotten each other and the summaries have stopped drifting.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.copula import Copula
from pymc_inla_sem.inference.correction.geometry import Warp
from pymc_inla_sem.inference.correction.walk import Problem, State, walk
from pymc_inla_sem.inference.discrepancy import Discrepancy, Estimates, discrepancy, memory, summarize

_WARM_UP, _JUDGED = 2, 4  # states of each chain
_MOST_CHAINS = 1000
_GAPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_TIMES = {gap: range(gap, (_WARM_UP + _JUDGED) * gap + 1, gap) for gap in _GAPS}
_HOPELESS = 0.2  # with this share of moves rejected, successive states are too alike to be worth judging
_DRIFT = 0.1  # in posterior SDs, beyond noise
_FAR_FROM_ARRIVED = 2.0  # a run that ends within this factor of every limit is good enough to need no warning
_POOR = 0.62  # in posterior SDs, beyond noise: the copula of a sound fit is off by up to 0.5


@dataclass(frozen=True)
class Effort:
    """How far to go. A heavy tail that has grown by one SD needs a gap of `patience`; `memory` is the most to keep.

    Once a chain has cost `most_flops`, no gap beyond 3 is tried: a hopeless run on a large model must end too.
    """

    least_gap: int
    most_gap: int
    patience: float
    memory: float
    most_flops: float
    least_chains: int = 500

    def chains(self, count: int) -> int:
        return int(np.clip(count // _JUDGED, self.least_chains, _MOST_CHAINS))

    @property
    def gaps(self) -> list[int]:
        return [gap for gap in _GAPS if self.least_gap <= gap <= self.most_gap]


CHECK = Effort(least_gap=1, most_gap=4, patience=15, memory=0.3, most_flops=5e8)
AUTO = Effort(least_gap=1, most_gap=64, patience=15, memory=0.25, most_flops=5e8)
BRIEF = replace(AUTO, least_chains=200)
THOROUGH = Effort(least_gap=8, most_gap=128, patience=30, memory=0.12, most_flops=5e9)


@dataclass(frozen=True, eq=False)
class Refinement:
    """`moved` is the copula's draws less these, and `drift` the warm-up less the rest of the run.

    `unsettled` are the reported quantities that have not arrived, the worst first. `gradients` counts for a chain.
    `root` whitens the warped draws. It is None if it was fitted to any of them.
    """

    draws: Draws
    estimates: Estimates
    moved: Discrepancy
    drift: Discrepancy
    unsettled: Array
    gradients: int
    warp: Warp
    root: Array | None


@dataclass(frozen=True, eq=False)
class _Verdict:
    """`slowness` is for each quantity how long a way its tails have come, the longer the heavier they are.

    A long way is covered slowly, and at a pace that the noise of one comparison can hide.
    """

    estimates: Estimates
    moved: Discrepancy
    drift: Discrepancy
    memory: Array
    slowness: Array

    def excess(self, gap: int, effort: Effort) -> Array:
        """Below 1 for a quantity that has arrived."""
        noise = max(3.0, np.sqrt(2 * np.log(len(self.memory))) + 0.2)  # the largest of many is larger by chance
        drift, haste = self.drift.beyond_noise(noise) / _DRIFT, self.slowness * effort.patience / gap
        return np.asarray(np.max([drift, haste, self.memory / effort.memory], axis=0))


def refine(
    problem: Problem, copula: Copula | None, starts: Draws, count: int, effort: Effort, rng: np.random.Generator
) -> Refinement:
    """At least `count` draws from the posterior, chain by chain. `starts` are the copula's, more than the chains."""
    chains = effort.chains(count)
    first = start_estimates(problem, starts)
    states = walk(problem, copula, starts[:chains], rng)
    for gap, spaced in _ever_wider(states, effort.gaps):
        acceptance = np.mean([state.chains.acceptance for state in spaced[_WARM_UP + 1 :]])
        if gap == 1 < effort.most_gap and acceptance < 1 - _HOPELESS:
            continue
        verdict = _judge(first, spaced)
        excess, spent = verdict.excess(gap, effort), spaced[-1].chains.gradients * problem.step_flops
        if excess.max() < 1 or (gap >= 3 and spent > effort.most_flops):
            break
    kept, gradients = [state.draws for state in spaced[_WARM_UP:]], spaced[-1].chains.gradients
    further = max(0, -(-count // chains) - _JUDGED)
    for state in islice(islice(states, gap - 1, None, gap), further):  # one slice would run on even for none
        kept.append(state.draws)
        gradients = state.chains.gradients
    draws, unsettled = problem.oriented(_chain_by_chain(kept)), _worst_first(excess, _FAR_FROM_ARRIVED)
    last = spaced[-1].geometry
    root = last.root if last is spaced[0].geometry else None
    return Refinement(
        draws, verdict.estimates, verdict.moved, verdict.drift, unsettled, round(gradients), last.warp, root
    )


def start_estimates(problem: Problem, starts: Draws) -> Estimates:
    return summarize(np.ascontiguousarray(problem.report(starts.points).T), len(starts.points))


def poor_quantities(errors: Discrepancy) -> Array:
    """Those for which the copula is off, the worst first."""
    return _worst_first(errors.beyond_noise(1.5), _POOR)


def _worst_first(scores: Array, limit: float) -> Array:
    return np.argsort(-scores)[: np.count_nonzero(scores > limit)]


def _ever_wider(states: Iterator[State], gaps: list[int]) -> Iterator[tuple[int, list[State]]]:
    """For each gap in turn, the states at its first multiples. Only those that are still needed are held."""
    held: dict[int, State] = {}
    for time, state in enumerate(states, start=1):
        held = {t: s for t, s in (held | {time: state}).items() if any(t in _TIMES[gap] for gap in gaps)}
        if time == _TIMES[gaps[0]][-1]:
            yield gaps[0], [held[t] for t in _TIMES[gaps[0]]]
            if not (gaps := gaps[1:]):
                return


def _judge(first: Estimates, spaced: Sequence[State]) -> _Verdict:
    reported = _reported(spaced)
    early, late = (_pooled(part) for part in (reported[:, :_WARM_UP], reported[:, _WARM_UP:]))
    moved = discrepancy(first, late)
    noise = max(2.5, np.sqrt(2 * np.log(len(reported))) - 0.5)  # the largest of many is larger by chance
    slowness = np.clip(moved.of_shape.beyond_noise(noise), 0, 1.5) ** 1.25 * np.clip(late.excess_kurtosis / 6, 0.45, 1)
    return _Verdict(
        late, moved, discrepancy(early, late), memory(reported[:, _WARM_UP:], late), slowness / spaced[-1].pace
    )


def _reported(states: Sequence[State]) -> Array:
    """Over quantity, state and chain."""
    problem = states[0].problem
    points = problem.oriented_points(np.vstack([state.points for state in states]))
    return np.ascontiguousarray(problem.report(points).T).reshape(-1, len(states), len(points) // len(states))


def _pooled(reported: Array) -> Estimates:
    """Successive states of a chain are not quite independent, least of all in the tails."""
    size, states, chains = reported.shape
    return summarize(reported.reshape(size, -1), chains * (1 + 0.6 * (states - 1)))


def _chain_by_chain(states: Sequence[Draws]) -> Draws:
    """In this order ArviZ sees what memory is left, and so gives true effective sample sizes."""
    stacks = (np.stack([getattr(s, name) for s in states], axis=1) for name in ("points", "values", "gradients"))
    return Draws(*(stack.reshape(-1, *stack.shape[2:]) for stack in stacks))

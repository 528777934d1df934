"""Hamiltonian Monte Carlo on many chains in lockstep: each leapfrog step is one batch of gradients."""

from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.correction.geometry import Geometry
from pymc_inla_sem.inference.target import LogDensity
from pymc_inla_sem.numerics.noise import normals
from pymc_inla_sem.runtime.threads import map_in_threads

_MOST_LEAPS, _ACCEPTANCE = 24, 0.8
# Shorter steps do not keep a trajectory from a wall, but a shorter path does. So where many end with no density,
# the number of leaps is held down, and none is retraced. The lengths vary widely too, since a full path from the far
# tail always swings into the wall.
_WALLED_SHARE, _WALLED_LEAPS, _WALLED_SHORTEST = 0.1, 4, 0.3
_SHORT_SHARE = 0.03  # of the chains take far shorter steps, so that none is stuck for good
_FAILURE, _FINER = 1.5, 4  # a trajectory whose energy errs by so much is retraced in so many times the steps
_FARTHEST = 20.0  # in warped coordinates, which is 1e8 SDs or more
_PART_ELEMENTS = 2**16


@dataclass(frozen=True)
class Tuning:
    """`path` is a trajectory's length, as an angle: a normal forgets its start in a quarter turn.

    `retraces` lets chains into the narrow neck of a funnel and out again, at the cost of many small batches.
    """

    path: float
    retraces: bool
    least_leaps: int = 1
    pace: float = 1.0  # at which tails fill, beside that for which the patience of a run is set


@dataclass(frozen=True, eq=False)
class Chains:
    """The warped state of all chains, about the step to use next, and the mean gradients that a chain has cost."""

    draws: Draws
    step: float
    gradients: float = 0.0
    acceptance: float = 1.0  # in the last trajectory
    is_walled: bool = False


@dataclass(frozen=True, eq=False)
class Landing:
    """The warped ends of trajectories. `gains` are the log ratios of the joint densities at the end and the start."""

    draws: Draws
    momenta: Array
    gains: Array


def advance(
    density: LogDensity, chains: Chains, geometry: Geometry, tuning: Tuning, rng: np.random.Generator
) -> Chains:
    """One Metropolis-corrected trajectory for every chain."""
    old, count = chains.draws, len(chains.draws.points)
    most = _WALLED_LEAPS if chains.is_walled else _MOST_LEAPS
    leaps = int(np.clip(np.round(tuning.path / chains.step), tuning.least_leaps, most))
    step = min(tuning.path / leaps, 1.15 * chains.step if leaps > 1 else np.inf)
    is_short, shortest = rng.uniform(size=count) < _SHORT_SHARE, _WALLED_SHORTEST if chains.is_walled else 0.85
    angles = np.where(is_short, np.exp(rng.uniform(-2.5, -0.3, count)), rng.uniform(shortest, 1.15, count)) * step
    thresholds, momenta = np.log(rng.uniform(size=count)), normals(rng, *old.points.shape)
    landing = leapfrog(density, geometry, old, momenta, angles, leaps)
    new, accepted, cost = landing.draws, thresholds < landing.gains, 1.0
    next_step = _tuned(step, leaps, accepted[~is_short].mean())
    is_walled = bool(np.isneginf(new.values).mean() > _WALLED_SHARE)
    if tuning.retraces and not chains.is_walled and len(failed := np.flatnonzero(_has_failed(landing))):
        finer = _retraced(density, geometry, old[failed], momenta[failed], angles[failed], leaps)
        accepted[failed] = thresholds[failed] < finer.gains
        _overwrite(new, failed, finer.draws)
        cost += (_FINER + 1) * len(failed) / count
    rejected = np.flatnonzero(~accepted)
    _overwrite(new, rejected, old[rejected])
    return Chains(new, next_step, chains.gradients + cost * leaps, float(accepted.mean()), is_walled)


def _tuned(step: float, leaps: int, acceptance: float) -> float:
    """Where nearly all is accepted the posterior is all but normal, and one leap will do for a whole trajectory.

    But one leap is rejected ten or twenty times as often as two, so it is tried late and given up soon.
    """
    if leaps == 1 and acceptance < _ACCEPTANCE - 0.05:
        return step / 2
    is_easy = acceptance > (0.99 if leaps == 2 else 0.94)
    return float(step * np.exp(1.5 * (acceptance - _ACCEPTANCE)) * (1.2 if is_easy else 1.0))


def _has_failed(landing: Landing) -> Array:
    return ~(np.abs(landing.gains) < _FAILURE)


def _retraced(
    density: LogDensity, geometry: Geometry, starts: Draws, momenta: Array, angles: Array, leaps: int
) -> Landing:
    """The same paths in finer steps. To keep the move reversible, the coarse way back must fail as well."""
    finer = leapfrog(density, geometry, starts, momenta, angles / _FINER, leaps * _FINER)
    back = leapfrog(density, geometry, finer.draws, -finer.momenta, angles, leaps)
    return Landing(finer.draws, finer.momenta, np.where(_has_failed(back), finer.gains, -np.inf))


def _overwrite(draws: Draws, places: Array, others: Draws) -> None:
    draws.points[places], draws.values[places], draws.gradients[places] = others.points, others.values, others.gradients


def leapfrog(
    density: LogDensity, geometry: Geometry, starts: Draws, momenta: Array, angles: Array, leaps: int
) -> Landing:
    """A drift of sin(a) between kicks of tan(a/2) turns a standard normal through the angle a without error.

    So the steps can be as long as the posterior is near to normal, however many parameters it has.
    """
    drifts, kicks = np.sin(angles[:, None]), np.tan(angles[:, None] / 2)
    rows = np.hstack([starts.points, momenta, starts.gradients, drifts, kicks])
    if (steps := getattr(density, "leapfrog_steps", None)) is not None:  # a compiled density takes them by itself
        blocks = geometry.blocks or [np.arange(len(geometry.root))]
        values, rows = steps(geometry.warp.centre, geometry.warp.width, geometry.root, blocks, rows, leaps)
    else:
        parts = _even_parts(*momenta.shape)
        values = np.concatenate(map_in_threads(lambda part: _steps(density, geometry, rows[part], leaps), parts))
    position, final, force = np.split(rows[:, :-2], 3, axis=1)
    with np.errstate(all="ignore"):
        gains = values - starts.values - (np.vecdot(final, final) - np.vecdot(momenta, momenta)) / 2
    return Landing(Draws(position, values, force), final, np.where(np.isfinite(gains), gains, -np.inf))


def _steps(density: LogDensity, geometry: Geometry, rows: Array, leaps: int) -> Array:
    """Move the rows in place, and give the warped log densities at the ends."""
    (position, momentum, last_force), drifts, kicks = np.split(rows[:, :-2], 3, axis=1), rows[:, -2:-1], rows[:, -1:]
    force, root, is_lost = last_force, geometry.root, np.zeros(len(rows), dtype=bool)
    with np.errstate(all="ignore"):
        for leap in range(leaps):
            momentum += force @ root * (2 * kicks if leap else kicks)
            position += momentum @ root.T * drifts
            # A chain that has flown off is rejected anyway, and densities are slow to judge such points.
            is_lost |= ~(np.abs(position).max(axis=1) < _FARTHEST)
            position[is_lost] = 0.0
            points, slopes, force = geometry.warp.plain(position)
            values, gradients = density(points)
            force += gradients * slopes
            is_lost |= np.isneginf(values)
        momentum += force @ root * kicks
        last_force[:] = force
        return np.where(is_lost, -np.inf, values + np.log(slopes).sum(axis=1))


def _even_parts(count: int, size: int) -> list[slice]:
    """Slices of `count` points for threads to share, each small enough to stay in the cache.

    They depend on the sizes alone, so that results do not depend on the number of cores.
    """
    parts = -(-count * size // _PART_ELEMENTS)
    step = max(64, -(-count // (parts + parts % 2 if parts > 1 else 1)))
    return [slice(first, first + step) for first in range(0, count, step)]

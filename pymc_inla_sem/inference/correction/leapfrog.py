"""Leapfrog trajectories, one for each row of a batch."""

from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.correction.warp import Warp
from pymc_inla_sem.inference.target import LogDensity, even_parts
from pymc_inla_sem.runtime.threads import map_in_threads

_FARTHEST = 20.0  # in warped coordinates, which is 1e8 SDs or more


@dataclass(frozen=True, eq=False)
class Geometry:
    """The coordinates in which the chains move: warped, and then whitened by this lower triangular root."""

    warp: Warp
    root: Array


@dataclass(frozen=True, eq=False)
class Landing:
    """The warped ends of trajectories. `gains` are the log ratios of the joint densities at the end and the start."""

    draws: Draws
    momenta: Array
    gains: Array


def leapfrog(
    density: LogDensity, geometry: Geometry, starts: Draws, momenta: Array, angles: Array, leaps: int
) -> Landing:
    """A drift of sin(a) between kicks of tan(a/2) turns a standard normal through the angle a without error.

    So the steps can be as long as the posterior is near to normal, however many parameters it has.
    """
    drifts, kicks = np.sin(angles[:, None]), np.tan(angles[:, None] / 2)
    rows = np.hstack([starts.points, momenta, starts.gradients, drifts, kicks])
    if (steps := getattr(density, "leapfrog_steps", None)) is not None:  # a compiled density takes them by itself
        values, rows = steps(geometry.warp.centre, geometry.warp.width, geometry.root, rows, leaps)
    else:
        parts = even_parts(*momenta.shape)
        values = np.concatenate(map_in_threads(lambda part: _steps(density, geometry, rows[part], leaps), parts))
    position, final, force = np.split(rows[:, :-2], 3, axis=1)
    with np.errstate(all="ignore"):
        gains = values - starts.values - (_squares(final) - _squares(momenta)) / 2
    return Landing(Draws(position, values, force), final, np.where(np.isfinite(gains), gains, -np.inf))


def _squares(rows: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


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

"""Leapfrog trajectories, one for each row of a batch."""

from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.target import LogDensity, even_parts
from pymc_inla_sem.inference.warp import Warp
from pymc_inla_sem.threads import map_in_threads


@dataclass(frozen=True, eq=False)
class Geometry:
    """The coordinates in which the chains move: warped, and then whitened by this covariance root."""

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
    ends = Draws(starts.points.copy(), np.empty(len(angles)), np.empty_like(momenta))
    final, root = momenta.copy(), geometry.root

    def move(part: slice) -> None:
        drifts, kicks = np.sin(angles[part, None]), np.tan(angles[part, None] / 2)
        position, momentum, force = ends.points[part], final[part], starts.gradients[part]
        with np.errstate(all="ignore"):
            for leap in range(leaps):
                momentum += force @ root * (2 * kicks if leap else kicks)
                position += momentum @ root.T * drifts
                points, slopes, force = geometry.warp.plain(position)
                values, gradients = density(points)
                force += gradients * slopes
            momentum += force @ root * kicks
            ends.values[part], ends.gradients[part] = values + np.log(slopes).sum(axis=1), force

    map_in_threads(move, even_parts(*momenta.shape))
    with np.errstate(all="ignore"):
        gains = ends.values - starts.values - np.einsum("ij,ij->i", final - momenta, final + momenta) / 2
    return Landing(ends, final, gains)

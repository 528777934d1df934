"""Correcting the draws in other coordinates, which the caller knows to suit the posterior better."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.correction.refinement import Refinement, start_estimates
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.discrepancy import discrepancy
from pymc_inla_sem.inference.target import Change, LogDensity

_NUDGE = 1e-5  # in posterior SDs
_NO_NECK = 48  # trajectories with no retracing, which is for necks; a run that needs more may have another


@dataclass(frozen=True, eq=False)
class Coordinates:
    """`change` leaves the mode in its place, and commutes with any mirror. `density` is that of the new points."""

    plain: Problem
    change: Change
    density: LogDensity

    def plain_points(self, points: Array) -> Array:
        return np.array(self.change(list(points.T), np)[0]).T

    @cached_property
    def _slopes(self) -> Array:
        """Of the plain point (across) in the new one (down), at the mode."""
        laplace = self.plain.laplace
        steps = _NUDGE * laplace.sd
        return np.asarray((self.plain_points(laplace.mode + np.diag(steps)) - laplace.mode) / steps[:, None])

    @cached_property
    def problem(self) -> Problem:
        plain = self.plain
        laplace = replace(plain.laplace, precision=self._slopes @ plain.laplace.precision @ self._slopes.T)

        def report(points: Array) -> Array:
            return plain.report(self.plain_points(points))

        return replace(
            plain, density=self.density, laplace=laplace, report=report, change=None, retraces_after=_NO_NECK
        )

    def starts(self, draws: Draws, are_approximate: bool) -> Draws:
        """An approximation knows only the slopes at the mode, so it suits the new coordinates as well as the old."""
        mode = self.plain.laplace.mode
        if are_approximate:
            points = mode + np.linalg.solve(self._slopes.T, (draws.points - mode).T).T
        else:
            points = np.array(self.change.inverse(list(draws.points.T))).T
        found = Draws(points, *self.density(points))
        return found[np.resize(np.flatnonzero(np.isfinite(found.values)), len(points))]

    def plain_draws(self, draws: Draws) -> Draws:
        points = self.plain_points(draws.points)
        return Draws(points, *self.plain.density(points))

    def restored(self, found: Refinement, starts: Draws) -> Refinement:
        """With its draws in the plain coordinates, and `moved` from the approximation's own draws."""
        moved = discrepancy(start_estimates(self.plain, starts), found.estimates)
        return replace(found, draws=self.plain_draws(found.draws), moved=moved)


def better_coordinates(problem: Problem) -> Coordinates | None:
    """Only a compiled density can be `changed`."""
    change = problem.change and problem.change(problem.laplace)
    density = change and hasattr(problem.density, "changed") and problem.density.changed(change)
    return Coordinates(problem, change, density) if change and density else None

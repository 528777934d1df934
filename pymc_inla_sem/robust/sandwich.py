"""Sandwich spread, H⁻¹(J + P)H⁻¹, by a linear map of the unconstrained draws (Müller 2013; Williams and Savitsky 2021).

H is the posterior's curvature at the mode, and J the scatter of the units' scores. P is all of H that is not the
SEM's likelihood: the priors, and whatever the user added to the model. The work is done in the coordinates in
which H is the identity.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import LogDensity
from pymc_inla_sem.kernels.plan import WIDTH, Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.sample.design import Design, find_design, score_scatter

_STEP = 1e-4  # in posterior SDs; differences to one side are then accurate enough, at half the cost
# With G units, J gets this many times 1/(G - 1) of the likelihood's own curvature. That widens an interval about
# as Student's t would, and keeps the spread from collapsing where few clusters make J singular.
_FEW_UNITS = 3.0
_LEAST_VARIANCE = 0.01
_STAND_IN_ERROR = 0.03  # of a typical variance
_ENOUGH_FOR_A_MEAN = 200


@dataclass(frozen=True, eq=False)
class Sandwich:
    """What one SEM's sandwich adds to the identity. `slopes` has each coordinate's effect on its free rows."""

    matrix: Array
    slopes: Array
    design: Design
    informed: Array  # for each free row, how many units say anything of it

    @cached_property
    def ratios(self) -> Array:
        """Each free row's SD with the sandwich, over that without."""
        plain, added = (self.slopes**2).sum(axis=0), (self.matrix @ self.slopes * self.slopes).sum(axis=0)
        return np.sqrt(np.maximum(1 + added / np.where(plain > 0, plain, np.inf), _LEAST_VARIANCE))


def find_sandwich(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace) -> Sandwich | None:
    """None if the mode is at the very edge of the likelihood.

    The likelihood's curvature is taken by the free rows and carried over by their slopes. The bend of a transform
    then counts as prior, as it must near a bound, where J has next to nothing to put in its place.
    """
    steps, design = _STEP * laplace.root.T, find_design(part.likelihood.observations.sample)
    points = joint.free_rows(part, laplace.mode + np.vstack([np.zeros(len(steps)), steps]))
    point, slopes = points[0], (points[1:] - points[0]) / _STEP
    if (information := _information(part.likelihood, point, slopes)) is None:
        return None
    scatter, informed = _score_scatter(part.likelihood, point)
    allowance = min(1.0, _FEW_UNITS / max(design.by_group.mean() - 1, 1))
    return Sandwich(slopes @ scatter @ slopes.T - (1 - allowance) * information, slopes, design, informed)


def _information(likelihood: Likelihood, point: Array, slopes: Array) -> Array | None:
    """A cheap stand-in serves if it bends as the likelihood does along a few random directions."""

    def bends(plan: Plan, directions: Array) -> Array:
        values, gradients = run_plan(plan, point + _STEP * np.vstack([0 * point, directions]))
        gradients[~np.isfinite(values)] = np.nan
        return np.asarray((gradients[0] - gradients[1:]) @ slopes.T / _STEP)

    plan, stand_in = likelihood.plan, likelihood.quick_plan
    if stand_in is not plan:
        probes = np.random.default_rng(0).standard_normal((WIDTH - 1, len(slopes))) @ slopes
        if np.sqrt(np.mean((bends(stand_in, probes) - bends(plan, probes)) ** 2)) < _STAND_IN_ERROR:
            plan = stand_in
    found = bends(plan, slopes)
    return (found + found.T) / 2 if np.isfinite(found).all() else None


def _score_scatter(likelihood: Likelihood, point: Array) -> tuple[Array, Array]:
    """J, and how many scores of each row are not zero. Each chunk pays k², so it has thousands of cases at least."""
    stretches = likelihood.observations.case_chunks(min(8 * len(point), 2048))
    chunks = ((cases, likelihood.case_scores(point, cases)) for cases in stretches)
    return score_scatter(likelihood.observations.sample, chunks)


def required_sandwich(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace) -> Sandwich:
    sandwich = find_sandwich(joint, part, laplace)
    if sandwich is None or not np.isfinite(sandwich.matrix).all():
        raise SemError(
            "The robust spread cannot be found, because the mode lies where a covariance matrix stops being "
            "positive definite. Simplify the model, or give its variances and covariances informative priors."
        )
    return sandwich


def spread_draws(density: LogDensity, laplace: Laplace, excess: Array, draws: Draws) -> Draws:
    """The draws with sandwich spread. They keep their centre, their skew and their bounds."""
    variances, axes = np.linalg.eigh(np.eye(len(excess)) + excess)
    stretches, directions = np.sqrt(np.maximum(variances, _LEAST_VARIANCE)) - 1, laplace.root @ axes
    centre = draws.points.mean(axis=0) if len(draws.points) >= _ENOUGH_FOR_A_MEAN else laplace.mode
    moves = (draws.points - centre) @ (laplace.precision @ (directions * stretches) @ directions.T)
    points = draws.points + moves
    values, gradients = density(points)
    for share in (0.5, 0.25, 0.1, 0.0):  # a draw that would become impossible moves less far
        if len(stuck := np.flatnonzero(np.isneginf(values))):
            points[stuck] = draws.points[stuck] + share * moves[stuck]
            values[stuck], gradients[stuck] = density(points[stuck])
    return Draws(points, values, gradients)

"""The posterior mode and the curvature there, by Newton's method.

A Hessian is one batch of gradients and a line search one batch of values, so the search needs few calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.inference.target import LogDensity, gradients_either_side

_MOST_ITERATIONS = 200
_TOLERANCE = 1e-3  # distance to the mode, in posterior SDs
_DIFFERENCE = 1e-3  # step of the finite differences, in conditional SDs
_LEAST_EIGENVALUE = 1e-9  # of the Hessian scaled to a unit diagonal; the differences cannot resolve less
_STEP_LENGTHS = np.array([4.0, 2.0, 1.0, 0.6, 0.3, 0.1, 0.03, 0.005])


@dataclass(frozen=True, eq=False)
class Laplace:
    """The normal approximation at the mode. `precision` is the negative Hessian."""

    mode: Array
    value: float
    gradient: Array
    precision: Array
    iterations: int
    converged: bool

    @cached_property
    def root(self) -> Array:
        """A triangular L with L Lᵀ equal to the covariance."""
        factor = scipy.linalg.cholesky(self.precision, lower=True)
        return np.asarray(scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T)

    @cached_property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def log_evidence(self) -> float:
        return float(self.value + len(self.mode) / 2 * np.log(2 * np.pi) + np.log(np.diag(self.root)).sum())

    def mirrored(self, signs: Array) -> "Laplace":
        """The approximation at the mirror image of this mode."""
        precision = self.precision * np.outer(signs, signs)
        return Laplace(self.mode * signs, self.value, self.gradient * signs, precision, self.iterations, self.converged)


def find_laplace(density: LogDensity, start: Array, names: Sequence[str]) -> Laplace:
    """Climb from `start`. Stops with a `SemError` that names the parameters if there is no proper mode."""
    (value,), (gradient,) = density(start[None])
    if not np.isfinite(value):
        raise SemError(
            "The log posterior or its gradient is not finite at the starting values. Pass others in initvals=, "
            "or look for the term at fault with model.debug()."
        )
    point, scale, converged = start, np.full(len(start), 0.1), False
    for iteration in range(1, _MOST_ITERATIONS + 1):  # noqa: B007 (reported below)
        precision, scale = _curvature(density, point, scale)
        if scale.min() < 1e-150:  # the neck of a funnel, narrowed to nothing
            raise _no_mode(np.abs(point - start), names)
        step, is_definite = _newton_step(precision, gradient, scale)
        is_level = gradient @ step < _TOLERANCE**2
        if converged := bool(is_level and is_definite):
            break
        if is_level:  # a saddle: leave along the direction that curves upwards
            step = scale * np.linalg.eigh(precision * np.outer(scale, scale))[1][:, 0]
        if (better := _line_search(density, point, value, step)) is None:
            converged = bool(gradient @ step < 0.05**2)  # as near as rounding allows
            break
        point, value, gradient = better
    else:
        raise _no_mode(np.abs(step) / scale, names)
    _require_definite(precision, scale, names)
    return Laplace(point, float(value), gradient, precision, iteration, converged)


def _curvature(density: LogDensity, point: Array, scale: Array) -> tuple[Array, Array]:
    """The negative Hessian, and the conditional SDs. `scale` guesses those, and is improved until it fits."""
    for _ in range(12):
        steps = np.maximum(_DIFFERENCE * scale, 1e-12 * np.abs(point))
        ahead, behind, is_inside = gradients_either_side(density, point, np.diag(steps))
        precision = (behind - ahead) / (2 * steps[:, None])
        curvature, guess = np.abs(np.diag(precision)), scale
        scale = np.where(curvature > 0, np.maximum(curvature, 1e-300) ** -0.5, guess)
        scale = np.where(is_inside, np.clip(scale, guess / 1e4, guess * 1e4), guess / 100)
        if (scale > guess / 20).all() and (scale < guess * 1e3).all():
            break
    return (precision + precision.T) / 2, scale


def _newton_step(precision: Array, gradient: Array, scale: Array) -> tuple[Array, bool]:
    """Damped as far as it takes to point uphill; and whether that needed no damping."""
    scaled, damping = precision * np.outer(scale, scale), 0.0
    while True:
        factor, failed = scipy.linalg.lapack.dpotrf(scaled + damping * np.eye(len(scale)), lower=True)
        if not failed:
            break
        damping = max(4 * damping, 1e-4)
    if damping:  # barely enough would leave a direction with next to no curvature
        factor = scipy.linalg.cholesky(scaled + 2 * damping * np.eye(len(scale)), lower=True)
    return scale * scipy.linalg.cho_solve((factor, True), scale * gradient), not damping


def _line_search(density: LogDensity, point: Array, value: float, step: Array) -> tuple[Array, float, Array] | None:
    for shrinkage in (1.0, 1e-3, 1e-6):
        candidates = point + shrinkage * _STEP_LENGTHS[:, None] * step
        values, gradients = density(candidates)
        if values[best := np.argmax(values)] > value:
            return candidates[best], values[best], gradients[best]
    return None


def _leading(weights: Array, names: Sequence[str]) -> str:
    order = np.argsort(-weights, kind="stable")
    return listing(names[i] for i in order if weights[i] >= 0.2 * weights[order[0]])


def _no_mode(movement: Array, names: Sequence[str]) -> SemError:
    return SemError(
        f"No posterior mode was found: these parameters kept moving: "
        f"{_leading(movement, names)}. The density may grow without limit as a variance or a prior's scale goes "
        "to zero. Give them tighter priors, write a hierarchical prior in non-centred form, or use pm.sample()."
    )


def _require_definite(precision: Array, scale: Array, names: Sequence[str]) -> None:
    scaled = precision * np.outer(scale, scale)
    if not scipy.linalg.lapack.dpotrf(scaled - _LEAST_EIGENVALUE * np.eye(len(scale)))[1]:
        return
    values, vectors = np.linalg.eigh(scaled)
    weights = np.linalg.norm(vectors[:, values <= max(values[0], 2 * _LEAST_EIGENVALUE)], axis=1)
    raise SemError(
        f"The Hessian at the mode is not positive definite: the posterior is flat or unbounded along "
        f"{_leading(weights, names)}. The data and priors do not identify these parameters. "
        "Fix one of them, or give them informative priors."
    )

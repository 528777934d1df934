"""The posterior mode and the curvature there, by Newton's method.

A Hessian is one batch of gradients and a line search one batch of values, so the search needs few calls. With many
parameters a Hessian costs as much as many line searches, so each serves for several steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.inference.target import LogDensity, gradients_either_side

_MOST_ITERATIONS = 200
_TOLERANCE = 1e-3  # distance to the mode, in posterior SDs
_NEAR = 0.05  # and the distance that will do where the values are too rough to confirm what the gradient says
_PARAMETERS_A_STEP, _MOST_COASTING = 8, 16  # further steps on one Hessian
_DIFFERENCE = 1e-3  # step of the finite differences, in conditional SDs
_LEAST_EIGENVALUE = 1e-9  # of the Hessian scaled to a unit diagonal; the differences cannot resolve less
_LEAST_FOR_BLOCKS, _UNLINKED = 100, 1e-9  # parameters; and the partial correlation that is only rounding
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

    @cached_property
    def blocks(self) -> list[Array]:
        """The places of some shared elements, and then of each set that is independent of the others given those.

        That is how many groups look. Where it would save little, all elements count as shared.
        """
        size, scale = len(self.mode), np.sqrt(np.diag(self.precision))
        if size < _LEAST_FOR_BLOCKS:
            return [np.arange(size)]
        linked = np.abs(self.precision) > _UNLINKED * np.outer(scale, scale)
        is_shared = (links := linked.sum(axis=1)) > 2 * np.median(links)
        count, labels = scipy.sparse.csgraph.connected_components(linked & ~is_shared & ~is_shared[:, None])
        own = [members for label in range(count) if len(members := np.flatnonzero((labels == label) & ~is_shared))]
        is_worthwhile = 2 * is_shared.sum() * size + sum(len(members) ** 2 for members in own) < size**2 / 2
        return [np.flatnonzero(is_shared), *own] if is_worthwhile else [np.arange(size)]

    @property
    def log_evidence(self) -> float:
        return float(self.value + len(self.mode) / 2 * np.log(2 * np.pi) + np.log(np.diag(self.root)).sum())

    def mirrored(self, signs: Array) -> "Laplace":
        """The approximation at the mirror image of this mode."""
        precision = self.precision * np.outer(signs, signs)
        return replace(self, mode=self.mode * signs, gradient=self.gradient * signs, precision=precision)


@dataclass(frozen=True, eq=False)
class _Place:
    point: Array
    value: float
    gradient: Array


def find_laplace(density: LogDensity, start: Array, names: Sequence[str]) -> Laplace:
    """Climb from `start`. Stops with a `SemError` that names the parameters if there is no proper mode."""
    (value,), (gradient,) = density(start[None])
    if not np.isfinite(value):
        raise SemError(
            "The log posterior or its gradient is not finite at the starting values. Pass others in initvals=, "
            "or look for the term at fault with model.debug()."
        )
    place, scale, converged = _Place(start, float(value), gradient), np.full(len(start), 0.1), False
    for iteration in range(1, _MOST_ITERATIONS + 1):  # noqa: B007 (reported below)
        precision, scale = _curvature(density, place.point, scale)
        if scale.min() < 1e-150:  # the neck of a funnel, narrowed to nothing
            raise _no_mode(np.abs(place.point - start), names)
        factor, is_definite = _damped_factor(precision * np.outer(scale, scale))
        step = scale * scipy.linalg.cho_solve((factor, True), scale * place.gradient)
        is_level = place.gradient @ step < _TOLERANCE**2
        if converged := bool(is_level and is_definite):
            break
        if is_level:  # a saddle: leave along the direction that curves upwards
            step = scale * np.linalg.eigh(precision * np.outer(scale, scale))[1][:, 0]
        better = _line_search(density, place, step)
        if better is None or (is_definite and _has_stalled(place, step, better)):
            converged = bool(place.gradient @ step < _NEAR**2)
            break
        place = better if is_level else _coast(density, place, better, factor, scale)
    else:
        raise _no_mode(np.abs(step) / scale, names)
    _require_definite(precision, scale, names)
    return Laplace(place.point, place.value, place.gradient, precision, iteration, converged)


def local_root(density: LogDensity, point: Array) -> Array:
    """Columns of about one posterior SD each, by the curvature at a point that need not be near a peak."""
    precision, scale = _curvature(density, point, np.full(len(point), 0.1))
    factor = _damped_factor(precision * np.outer(scale, scale))[0]
    return np.asarray(scale[:, None] * scipy.linalg.solve_triangular(factor, np.eye(len(point)), lower=True).T)


def _has_stalled(place: _Place, step: Array, better: _Place) -> bool:
    """Whether a short step gained less than it must on a smooth peak, which is half its product with the gradient."""
    promise = place.gradient @ step
    return bool(promise < _NEAR**2 and better.value - place.value < 0.4 * promise)


def _coast(density: LogDensity, last: _Place, place: _Place, factor: Array, scale: Array) -> _Place:
    """Climb on with the Hessian from the `last` place, which the BFGS formula corrects after each step."""
    if not (steps := min(len(scale) // _PARAMETERS_A_STEP, _MOST_COASTING)):
        return place
    # Only the lower triangle of this symmetric matrix is kept up and read, as BLAS does it.
    covariance = np.asfortranarray(scipy.linalg.lapack.dpotri(factor / scale[:, None], lower=True)[0])
    for _ in range(steps):
        move, change = place.point - last.point, last.gradient - place.gradient
        if not (curvature := move @ change) > 0:
            break
        foretold = scipy.linalg.blas.dsymv(1 / curvature, covariance, change, lower=True)
        partner = move * (1 + change @ foretold) / (2 * curvature) - foretold
        covariance = scipy.linalg.blas.dsyr2(1.0, move, partner, a=covariance, lower=True, overwrite_a=True)
        step = scipy.linalg.blas.dsymv(1.0, covariance, place.gradient, lower=True)
        if not place.gradient @ step > _TOLERANCE**2 / 4 or (better := _line_search(density, place, step)) is None:
            break
        last, place = place, better
    return place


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


def _damped_factor(precision: Array) -> tuple[Array, bool]:
    """The Cholesky factor, damped as far as it takes for a step to point uphill; and whether it needed no damping."""
    damping, identity = 0.0, np.eye(len(precision))
    while True:
        factor, failed = scipy.linalg.lapack.dpotrf(precision + damping * identity, lower=True)
        if not failed:
            break
        damping = max(4 * damping, 1e-4)
    if damping:  # barely enough would leave a direction with next to no curvature
        factor = scipy.linalg.cholesky(precision + 2 * damping * identity, lower=True)
    return factor, not damping


def _line_search(density: LogDensity, place: _Place, step: Array) -> _Place | None:
    for shrinkage in (1.0, 1e-3, 1e-6):
        candidates = place.point + shrinkage * _STEP_LENGTHS[:, None] * step
        values, gradients = density(candidates)
        if values[best := np.argmax(values)] > place.value:
            return _Place(candidates[best], float(values[best]), gradients[best])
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

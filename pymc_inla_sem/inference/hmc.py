"""Hamiltonian Monte Carlo on many chains in lockstep: each leapfrog step is one batch of gradients."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import LogDensity, even_parts
from pymc_inla_sem.threads import map_in_threads

_TARGET_ACCEPTANCE = 0.85
_SHORT_SHARE = 0.15
_MOST_LEAPS = 24
_PATH_LENGTH = 2.2  # in posterior SDs: somewhat over the quarter turn in which a normal forgets its start


def whitening(points: Array, laplace: Laplace) -> Array:
    """A root of the points' covariance, shrunk towards Laplace's as far as sampling noise explains the gap."""
    count, size = points.shape
    guess = laplace.root * (points.std(axis=0) / laplace.sd + 1e-300)[:, None]
    standard = scipy.linalg.solve_triangular(guess, (points - points.mean(axis=0)).T)
    covariance = standard @ standard.T / count
    variances = np.diag(covariance) + 1e-3
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    np.fill_diagonal(correlation, 0.0)
    kept = np.clip(1 - size * (size - 1) / count / max((correlation**2).sum(), 1e-12), 0, 0.99)
    return np.asarray(guess * np.sqrt(variances) @ np.linalg.cholesky(np.eye(size) + kept * correlation))


@dataclass(frozen=True, eq=False)
class Chains:
    """The state of all chains, the step size to use next, and the gradients that each has cost so far."""

    draws: Draws
    step: float
    gradients: int = 0
    acceptance: float = 1.0


def start_chains(draws: Draws) -> Chains:
    return Chains(draws, min(0.6, 1.2 * draws.points.shape[1] ** -0.25))


def advance(density: LogDensity, chains: Chains, root: Array, rng: np.random.Generator) -> Chains:
    """One Metropolis-corrected trajectory for every chain."""
    old, (count, size) = chains.draws, chains.draws.points.shape
    leaps = int(np.clip(np.round(_PATH_LENGTH / chains.step), 1, _MOST_LEAPS))
    # Some chains take far shorter steps, without which one in the neck of a funnel would never move.
    is_short = rng.uniform(size=count) < _SHORT_SHARE
    steps = chains.step * np.where(is_short, np.exp(rng.uniform(-2.5, -0.3, count)), rng.uniform(0.75, 1.25, count))
    noise, thresholds, covariance = rng.standard_normal((size, count)), np.log(rng.uniform(size=count)), root @ root.T
    draws = Draws(old.points.copy(order="F"), old.values.copy(), old.gradients.copy(order="F"))

    def move(part: slice) -> Array:
        with np.errstate(all="ignore"):
            new, gain = _trajectory(density, old[part], root @ noise[:, part], covariance, steps[part], leaps)
        accepted = thresholds[part] < gain
        for name in ("points", "values", "gradients"):
            np.copyto(getattr(draws, name)[part].T, getattr(new, name).T, where=accepted)
        return accepted

    acceptance = np.concatenate(map_in_threads(move, even_parts(count, size)))[~is_short].mean()
    step = min(chains.step * np.exp(1.5 * (acceptance - _TARGET_ACCEPTANCE)), 1.0)
    return Chains(draws, step, chains.gradients + leaps, float(acceptance))


def _trajectory(
    density: LogDensity, start: Draws, velocity: Array, covariance: Array, steps: Array, leaps: int
) -> tuple[Draws, Array]:
    """Leapfrog steps, with the chains along the last axis; and the log ratio of the joint densities at the ends.

    Tracking the velocity, not the momentum, takes one product with a matrix for each step instead of two. The
    kinetic energy grows by the total impulse times the mean of the first and the last velocity.
    """
    position, first, impulse = start.points.T, velocity, start.gradients.T * (steps / 2)
    velocity = first + covariance @ impulse
    for left in reversed(range(leaps)):
        position = position + steps * velocity
        values, gradients = density(position.T)
        kick = gradients.T * (steps if left else steps / 2)
        impulse += kick
        velocity += covariance @ kick
    gain = values - start.values - np.einsum("ij,ij->j", impulse, first + velocity) / 2
    return Draws(position.T, values, gradients), gain

"""Hamiltonian Monte Carlo on many chains in lockstep: each leapfrog step is one batch of gradients."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import LogDensity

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
    old, count = chains.draws, len(chains.draws.points)
    leaps = int(np.clip(np.round(_PATH_LENGTH / chains.step), 1, _MOST_LEAPS))
    # Some chains take far shorter steps, without which one in the neck of a funnel would never move.
    is_short = rng.uniform(size=count) < _SHORT_SHARE
    sizes = chains.step * np.where(is_short, np.exp(rng.uniform(-2.5, -0.3, count)), rng.uniform(0.75, 1.25, count))
    sizes = sizes[:, None]
    momenta = rng.standard_normal(old.points.shape[::-1]).T
    energy = np.einsum("ij,ij->i", momenta, momenta) / 2 - old.values

    points, gradients = (old.points, old.gradients)  # transposed products keep each parameter's draws contiguous
    with np.errstate(all="ignore"):
        for leap in range(leaps):
            momenta += (sizes if leap else sizes / 2) * (root.T @ gradients.T).T
            points = points + (root @ (sizes * momenta).T).T
            values, gradients = density(points)
        momenta += sizes / 2 * (root.T @ gradients.T).T
        gain = energy - (np.einsum("ij,ij->i", momenta, momenta) / 2 - values)
        accepted = np.log(rng.uniform(size=count)) < gain

    moved = accepted[:, None]
    draws = Draws(
        np.where(moved, points, old.points),
        np.where(accepted, values, old.values),
        np.where(moved, gradients, old.gradients),
    )
    acceptance = accepted[~is_short].mean()
    step = min(chains.step * np.exp(1.5 * (acceptance - _TARGET_ACCEPTANCE)), 1.0)
    return Chains(draws, step, chains.gradients + leaps, float(acceptance))

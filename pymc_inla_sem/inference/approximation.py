"""The stages after the mode, in order: shift, scans, marginals, copula."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.inference.copula import Copula, fit_copula
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.scans import scan, volume_tilts
from pymc_inla_sem.inference.skew_normal import SkewNormal, fit_profiles
from pymc_inla_sem.inference.target import LogDensity
from pymc_inla_sem.inference.variational import Shift, variational_shift

Stage: TypeAlias = Callable[[str], AbstractContextManager[Any]]  # told of each stage, by name, as it runs


@dataclass(frozen=True)
class Method:
    """The paper's switches."""

    vb_correction: bool = True
    volume_correction: bool = True
    grid_points: int = 21
    grid_width: float = 4.0
    marginal: str = "skew_normal"

    @property
    def grid(self) -> Array:
        return np.linspace(-self.grid_width, self.grid_width, self.grid_points)


@dataclass(frozen=True, eq=False)
class Approximation:
    """`profiles` are the raw scans; adding `tilts` times the grid corrects them for volume."""

    method: Method
    laplace: Laplace
    shift: Shift
    profiles: Array
    tilts: Array
    nmad: Array
    copula: Copula


def approximate(
    density: LogDensity, laplace: Laplace, method: Method, stage: Stage = nullcontext, flops: float = 0.0
) -> Approximation:
    """`flops` are those of one gradient, if they are known."""
    size, grid = len(laplace.mode), method.grid
    with stage("vb_shift"):
        shift = variational_shift(density, laplace) if method.vb_correction else Shift(np.zeros(size), 0.0)
    with stage("scans"):
        profiles = scan(density, laplace, grid, flops)
        tilts = volume_tilts(density, laplace) if method.volume_correction else np.zeros(size)
    with stage("marginals"):
        corrected = profiles + tilts[:, None] * grid
        if method.marginal == "skew_normal":  # no shift here: the tilt has moved it already
            standard, nmad = fit_profiles(grid, corrected)
        else:
            standard = SkewNormal(shift.delta / laplace.sd, np.ones(size), np.zeros(size))
            shapes = [np.exp(f - f.max(axis=1, keepdims=True)) for f in (corrected, standard.log_density(grid))]
            nmad = np.abs(shapes[0] - shapes[1]).max(axis=1)
    with stage("norta"):
        correlation = laplace.covariance / np.outer(laplace.sd, laplace.sd)
        copula = fit_copula(standard.rescaled(laplace.mode, laplace.sd), correlation)
    return Approximation(method, laplace, shift, profiles, tilts, nmad, copula)


@dataclass(frozen=True, eq=False)
class Draws:
    """Points with a positive posterior density, and the log density and its gradient at each."""

    points: Array
    values: Array
    gradients: Array

    def __getitem__(self, chosen: Array | slice) -> "Draws":
        return Draws(self.points[chosen], self.values[chosen], self.gradients[chosen])


def draw_feasible(density: LogDensity, copula: Copula, count: int, rng: np.random.Generator) -> tuple[Draws, Array]:
    """Draws from the copula, less any that the posterior rules out; and the log importance ratios of all tried."""
    parts, ratios, found = [], [], 0
    while found < count:
        points, proposal = copula.draw(count, rng)
        values, gradients = density(points)
        ratios.append(values - proposal)
        kept = np.isfinite(values)
        parts.append((points, values, gradients) if kept.all() else (points[kept], values[kept], gradients[kept]))
        found += int(kept.sum())
        if found < 0.02 * count * len(ratios) and count * len(ratios) >= 1000:
            raise SemError(
                "Almost all draws from the approximation are impossible under the model, so it has failed. "
                "Simplify the model, give it more informative priors, or use pm.sample()."
            )
    joined = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return Draws(*joined)[:count], np.concatenate(ratios)

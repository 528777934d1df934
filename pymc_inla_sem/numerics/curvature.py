"""The curvature of a plan, from differences of its gradient, and the directions in which there is any."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.kernels.runner import run_plan


def curvature(plan: Plan, point: Array, steps: Array, length: float = 1e-5) -> Array | None:
    """Minus the Hessian along the rows of `steps`; None if that `length` of some step leaves the density."""
    values, gradients = run_plan(plan, point + length * np.vstack([steps, -steps]))
    if not np.isfinite(values).all():
        return None
    found = (gradients[len(steps) :] - gradients[: len(steps)]) @ steps.T / (2 * length)
    return np.asarray(found + found.T) / 2


def orthonormal(directions: Array) -> Array:
    """Orthonormal columns that span the same space as these, which may be dependent and of any length."""
    directions = directions / np.linalg.norm(directions, axis=0).clip(1e-300)
    sizes, axes = np.linalg.eigh(directions.T @ directions)
    return np.asarray(directions @ (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])))

"""Leapfrog trajectories on a compiled log posterior, with no array made and no lock held between their steps."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan, integers, joined, reals
from pymc_inla_sem.kernels.runner import kernel_address, run_plan

TRAJECTORY = "pymc_inla_sem.density.kernels.trajectory"


def leapfrog_steps(
    density: Plan, centre: Array, width: Array, root: Array, rows: Array, leaps: int
) -> tuple[Array, Array]:
    """The values and the rows at the ends, as `kernels.trajectory` lays them out. `root` is lower triangular."""
    size = len(root)
    header = integers([kernel_address(density.kernel), density.buffer.ctypes.data, leaps])
    buffer = joined([header, reals(np.column_stack([centre, width]), 2), reals(root, size), reals(root.T, size)])
    flops = leaps * (density.flops + 100 * size) + (2 * leaps + 1) * size**2
    return run_plan(Plan(TRAJECTORY, buffer, density.scratch + 7 * size + 6, flops), rows)

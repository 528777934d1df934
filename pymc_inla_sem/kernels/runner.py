"""Running a plan on a batch of points, on all cores."""

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import WIDTH, Plan
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.runtime.threads import map_in_threads

# Flops in one call: enough to pay for a thread, and few enough that Ctrl-C is seen soon.
_LEAST_WORK, _MOST_WORK = 3e6, 2e9
_ALIGNMENT = 8 * WIDTH


@cache
def kernel_address(name: str) -> int:
    from pymc_inla_sem.kernels.entry import compiled_kernel  # Numba is slow to import

    return int(compiled_kernel(name).address)


@cache
def _function(name: str) -> Any:
    pointer = ctypes.c_void_p
    return ctypes.CFUNCTYPE(None, pointer, pointer, pointer, ctypes.c_int64, pointer)(kernel_address(name))


def _run(plan: Plan, points: Array, results: Array) -> None:
    workspace = np.empty(plan.workspace)
    aligned = -(-workspace.ctypes.data // _ALIGNMENT) * _ALIGNMENT
    _function(plan.kernel)(plan.buffer.ctypes.data, aligned, points.ctypes.data, len(points), results.ctypes.data)


def run_outputs(plan: Plan, count: int, points: Array) -> Array:
    """For a plan that gives `count` numbers at each point, and keeps each output in one stretch of memory."""
    results = np.empty((count, len(points)))
    _run(plan, np.ascontiguousarray(points, dtype=np.float64), results)
    return results.T


def run_plan(plan: Plan, points: Array) -> tuple[Array, Array]:
    """The log-likelihood and its gradient at each row of `points`."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    results = np.empty((len(points), points.shape[1] + 1))
    _function(plan.kernel)  # not loaded by two threads at once

    # Parts depend on the work alone, so that the results do not depend on the number of cores.
    work = len(points) * plan.flops
    parts = max(2 * min(work // (2 * _LEAST_WORK), 8), 1 + work // _MOST_WORK)
    step = WIDTH * max(1, math.ceil(len(points) / parts / WIDTH))
    map_in_threads(lambda part: _run(plan, points[part], results[part]), chunks(len(points), step))
    return results[:, -1], results[:, :-1]

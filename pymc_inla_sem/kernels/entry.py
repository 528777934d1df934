"""The kernels as C functions: compiled on first use, then loaded from Numba's cache on disk."""

import hashlib
import importlib
import logging
import math
import re
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import types

from pymc_inla_sem.kernels.compiling import cached, event
from pymc_inla_sem.kernels.lanes import kernel, spread
from pymc_inla_sem.kernels.linalg import zeros
from pymc_inla_sem.kernels.plan import WIDTH
from pymc_inla_sem.kernels.views import by_lane, empty, open_stream, read_integers, read_reals

_log = logging.getLogger("pymc.inla_sem")
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *from (pymc_inla_sem[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DOUBLES = types.CPointer(types.float64)
# plan, workspace, points, their number, and the results: for each point its gradient and then its value
SIGNATURE = types.void(_DOUBLES, _DOUBLES, _DOUBLES, types.int64, _DOUBLES)


def batch_function(group_likelihood: Any) -> Any:
    """A kernel with the arguments of `SIGNATURE`, from one that adds up a group for a tile of points."""

    def run(plan_start: Any, work_start: Any, points: Any, count: int, results: Any) -> None:
        for tile in range((count + WIDTH - 1) // WIDTH):
            plan, work = open_stream(plan_start), open_stream(work_start)
            shape, constant = read_integers(plan), read_reals(plan)[0]
            size, first = shape[0], tile * WIDTH
            point, result = empty(work, size, 1), zeros(work, size + 1, 1)
            for lane in range(WIDTH):  # spare lanes repeat the last point
                for i in range(size):
                    by_lane(point, WIDTH)[i, lane] = points[min(first + lane, count - 1) * size + i]
            total, mark = spread(constant), work[0]
            for _ in range(shape[1]):
                total += group_likelihood(plan, point, result, work)
                work[0] = mark
            result[size] = total
            _store(by_lane(result, WIDTH), results, first, min(WIDTH, count - first))

    # Numba's symbols are unique only within the process that compiled them, but cached kernels meet in another.
    run.__qualname__ += f".{group_likelihood.__module__}"
    return kernel(run)


@kernel
def _store(tile: Any, results: Any, first: int, count: int) -> None:
    """Where a covariance is not positive definite, the value is -inf and the gradient zero."""
    for lane in range(count):
        start, is_finite = (first + lane) * tile.rows, math.isfinite(tile[tile.rows - 1, lane])
        for i in range(tile.rows):
            results[start + i] = tile[i, lane] if is_finite else 0.0
        if not is_finite:
            results[start + tile.rows - 1] = -math.inf


class _Announcer(event.Listener):
    """Explains the wait, if there is one: a kernel that comes from the cache triggers no compilation."""

    announced = False  # once in a process, however many kernels it compiles

    def on_start(self, _: Any) -> None:
        if not _Announcer.announced:
            _log.info("Compiling the numerical routines. This happens once after installation, not for each model.")
        _Announcer.announced = True

    def on_end(self, _: Any) -> None:
        pass


def source_files(module: str) -> list[Path]:
    """The module's file and this one, and those of ours that they import, however indirectly."""
    found: set[Path] = set()
    waiting = [module, __name__]
    while waiting:
        path = _ROOT.joinpath(*waiting.pop().split(".")).with_suffix(".py")
        if path not in found and path.is_file():
            found.add(path)
            for origin, names in _IMPORT.findall(path.read_text("utf-8")):
                waiting += [origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names))]
    return sorted(found)


@cache
def compiled_kernel(name: str) -> Any:
    """The kernel in the module of that name, as a Numba C function.

    Numba's cache watches one source file, but also keys on closed-over values. So the module's `entry_point`
    closes over a fingerprint of every file that the kernel is made from.
    """
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in source_files(name))).hexdigest()
    function = importlib.import_module(name).entry_point(int(digest[:15], 16) + 1)
    with event.install_listener("numba:compile", _Announcer()):
        return cached(lambda cache: numba.cfunc(SIGNATURE, cache=cache, error_model="numpy")(function), function)

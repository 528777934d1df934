"""Our Ops on PyTensor's Numba backend, which nutpie and PyMC 6 use."""

import hashlib
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba import types
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit, register_funcify_and_cache_key

from pymc_inla_sem.kernels.runner import kernel_address
from pymc_inla_sem.model.ops import NumpyCall, TotalLogLikelihood
from pymc_inla_sem.version import __version__


@register_funcify_and_cache_key(TotalLogLikelihood)
def _call_kernel(op: Any, node: Any, **kwargs: Any) -> tuple[Any, str]:
    """Link to the kernel by name: no model compiles it again, and no cached model holds a stale copy of it."""
    symbol, address = "pymc_inla_sem_" + op.plan.kernel.replace(".", "_"), types.uintp
    llvmlite.binding.add_symbol(symbol, kernel_address(op.plan.kernel))
    kernel = types.ExternalFunction(symbol, types.void(address, address, address, types.int64, address))
    buffer, workspace = op.plan.buffer, op.plan.workspace

    @numba_njit
    def total(*vectors: Any) -> tuple[Any, Any]:
        point = np.concatenate(vectors)
        memory = np.empty(2 * len(point) + 1 + workspace)  # one block, which stays alive through the results
        result, copy = memory[: len(point) + 1], memory[len(point) + 1 : 2 * len(point) + 1]
        for i in range(len(point)):
            copy[i] = point[i]
        aligned = (np.int64(copy.ctypes.data) + 8 * len(point) + 63) // 64 * 64
        kernel(buffer.ctypes.data, aligned, copy.ctypes.data, 1, result.ctypes.data)
        return np.array(result[-1]), result[:-1]

    content = (__version__, total.py_func.__code__.co_code, symbol, workspace, len(node.inputs), buffer.tobytes())
    return total, hashlib.sha256(repr(content).encode()).hexdigest()


@numba_funcify.register(NumpyCall)
def _call_python(op: Any, node: Any, **kwargs: Any) -> Any:
    """Object mode, as PyTensor would choose; but meant, and so without its warning."""
    result_type = types.Array(types.float64, len(op.shape), "C")

    def run(inputs: Any) -> Any:
        return np.array(op.function(*inputs), dtype=np.float64, order="C")

    @numba_njit
    def call(*inputs: Any) -> Any:
        with numba.objmode(result=result_type):
            result = run(inputs)
        return result  # noqa: RET504 (object mode needs the assignment)

    return call

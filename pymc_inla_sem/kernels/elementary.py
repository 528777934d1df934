"""The exponential and the logarithm of lanes, over the whole range and to about the last bit.

LLVM would call the C library for one lane at a time, which would be most of a small kernel's cost.
"""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from pymc_inla_sem.kernels.lanes import LANES, VECTOR

_BITS = ir.VectorType(ir.IntType(64), VECTOR.count)
_ROUNDER = 1.5 * 2**52  # added to a number, it leaves the nearest integer in the lowest bits
_LOG_2 = round(math.log(2) * 2**32) / 2**32  # short enough that its whole multiples are exact
_LOG_2_REST = -4.2009150726810846e-11
_HALF_ROOT_BITS = 0x3FE6A09E667F3BCD  # of √½


def _real(number: float) -> Any:
    return ir.Constant(VECTOR, [number] * VECTOR.count)


def _whole(number: int) -> Any:
    return ir.Constant(_BITS, [number] * VECTOR.count)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    total = _real(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = _multiply_add(builder, total, x, _real(coefficient))
    return total


def _replaced(builder: Any, x: Any, comparison: str, limit: float, instead: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, x, _real(limit)), instead, otherwise)


def _exp(builder: Any, x: Any) -> Any:
    """2ᵏ exp(r), for r within ±log √2. The power comes in two halves, so that it overflows only with the result."""
    x = _replaced(builder, x, ">", 750, _real(750), _replaced(builder, x, "<", -750, _real(-750), x))
    shifted = _multiply_add(builder, x, _real(1 / math.log(2)), _real(_ROUNDER))
    k = builder.fsub(shifted, _real(_ROUNDER))
    rest = _multiply_add(builder, k, _real(-_LOG_2_REST), _multiply_add(builder, k, _real(-_LOG_2), x))
    result = _polynomial(builder, rest, [1 / math.factorial(n) for n in range(14)])
    power = builder.sub(builder.bitcast(shifted, _BITS), builder.bitcast(_real(_ROUNDER), _BITS))
    half = builder.ashr(power, _whole(1))
    for part in (half, builder.sub(power, half)):
        result = builder.fmul(result, builder.bitcast(builder.shl(builder.add(part, _whole(1023)), _whole(52)), VECTOR))
    return result


def _log(builder: Any, x: Any) -> Any:
    """k log 2 + log m, for m from √½ to √2; log m is twice the series of artanh((m - 1) / (m + 1))."""
    normal = _replaced(builder, x, "<", sys.float_info.min, builder.fmul(x, _real(2.0**54)), x)
    bits = builder.bitcast(normal, _BITS)
    power = builder.ashr(builder.sub(bits, _whole(_HALF_ROOT_BITS)), _whole(52))
    m = builder.bitcast(builder.sub(bits, builder.shl(power, _whole(52))), VECTOR)
    k = builder.sitofp(builder.trunc(power, ir.VectorType(ir.IntType(32), VECTOR.count)), VECTOR)
    k = _replaced(builder, x, "<", sys.float_info.min, builder.fsub(k, _real(54)), k)
    ratio = builder.fdiv(builder.fsub(m, _real(1)), builder.fadd(m, _real(1)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / (2 * n + 1) for n in range(10)])
    result = _multiply_add(builder, k, _real(math.log(2)), builder.fmul(ratio, series))
    result = _replaced(builder, x, "<", math.inf, result, x)
    return _replaced(builder, x, ">", 0, result, _replaced(builder, x, "==", 0, _real(-math.inf), _real(math.nan)))


def _of_lanes(function: Callable[[Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return function(builder, arguments[0])

    return intrinsic(lambda typing_context, value: (LANES(LANES), generate))


exp, log = _of_lanes(_exp), _of_lanes(_log)

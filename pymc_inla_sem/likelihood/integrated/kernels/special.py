"""Comparisons, a quick exp, and the probability of a normal interval on lanes, in vector instructions alone."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_inla_sem.kernels.compiling import inlined
from pymc_inla_sem.kernels.lanes import LANES, VECTOR, as_vector, cgutils, spread
from pymc_inla_sem.kernels.linalg import Lanes
from pymc_inla_sem.kernels.plan import WIDTH

_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_ROUNDER = 1.5 * 2**52 + 1023  # adding it rounds to a whole number, and leaves that, as an exponent, in the low bits
_PEAK = 1 / math.sqrt(2 * math.pi)

# Coefficients, the constant first. A Chebyshev interpolant of exp within ±log(2)/2, right to 1e-12:
_EXP = (
    *(1.0, 0.9999999999797874, 0.49999999999814065, 0.16666666891024462, 0.04166666688355794),
    *(0.008333266102190715, 0.0013888822738760763, 0.0001991586466844043, 2.4875694328827917e-05),
)
# A minimax fit of Mills's ratio (1 - Φ)/φ, with a relative error under 3e-11 from zero to infinity:
_MILLS_ABOVE = (
    *(1.2533141373155001, 1.5507618618225476, 0.9311040895800166, 0.3373135998146305, 0.07731592977814182),
    *(0.010716379946467916, 0.0007233971475517867),
)
_MILLS_BELOW = (
    *(1.0, 2.035213509781294, 1.866778975149412, 1.0069664822547955, 0.34803017744058373, 0.07803932404698062),
    *(0.010716379960658473, 0.0007233971475517867),
)

SAFE_FACTORS = 32  # so many probabilities can be multiplied before the product needs a new scale


def _on_lanes(emit: Callable[..., Any], result: Any = LANES) -> Any:
    """A function of lanes or plain numbers, from one that writes its instructions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], strict=True)
        return emit(builder, *(as_vector(context, builder, *pair) for pair in pairs))

    return intrinsic(lambda typing_context, *values: (result(types.StarArgTuple.from_types(values)), generate))


def _constant(number: float, kind: Any = VECTOR) -> Any:
    return ir.Constant(kind, [number] * WIDTH)


def _call(builder: Any, name: str, *values: Any) -> Any:
    prototype = ir.FunctionType(VECTOR, [VECTOR] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v{WIDTH}f64"), values)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    value = _constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = _call(builder, "fmuladd", value, x, _constant(coefficient))
    return value


def _if_below(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


def _exp(builder: Any, x: Any) -> Any:
    """Half the work of `elementary.exp`, for twelve digits. Zero below -700; above 700, the value there."""
    x = _if_below(builder, _constant(700.0), x, _constant(700.0), x)
    rounded = _call(builder, "fmuladd", x, _constant(1 / math.log(2)), _constant(_ROUNDER))
    rest = _call(builder, "fmuladd", builder.fsub(rounded, _constant(_ROUNDER)), _constant(-math.log(2)), x)
    power = builder.bitcast(builder.shl(builder.bitcast(rounded, _BITS), _constant(52, _BITS)), VECTOR)
    value = builder.fmul(_polynomial(builder, rest, _EXP), power)
    return _if_below(builder, x, _constant(-700.0), _constant(0.0), value)


def _mills(builder: Any, x: Any) -> Any:
    return builder.fdiv(_polynomial(builder, x, _MILLS_ABOVE), _polynomial(builder, x, _MILLS_BELOW))


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return _if_below(builder, right, left, left, right)


def _across(combine: Callable[..., Any]) -> Any:
    """One number from all lanes."""

    def emit(builder: Any, value: Any) -> Any:
        distance = WIDTH
        while distance := distance // 2:
            partners = ir.Constant(ir.VectorType(cgutils.int32_t, WIDTH), [i ^ distance for i in range(WIDTH)])
            value = combine(builder, value, builder.shuffle_vector(value, value, partners))
        return builder.extract_element(value, cgutils.int32_t(0))

    return _on_lanes(emit, types.float64)


if_below, exp, mills = _on_lanes(_if_below), _on_lanes(_exp), _on_lanes(_mills)
# Of a NaN and a number, these two give their second argument.
larger = _on_lanes(_larger)
smaller = _on_lanes(lambda builder, left, right: _if_below(builder, left, right, left, right))
absolute = _on_lanes(lambda builder, x: _call(builder, "fabs", x))
fraction = _on_lanes(lambda builder, x: builder.fsub(x, _call(builder, "floor", x)))
counting_from = _on_lanes(lambda builder, x: builder.fadd(x, ir.Constant(VECTOR, [float(i) for i in range(WIDTH)])))
sum_of_lanes, largest_lane = _across(lambda builder, left, right: builder.fadd(left, right)), _across(_larger)


@inlined
def interval(lower: Lanes, upper: Lanes, is_open: bool) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Φ(upper) - Φ(lower) as `mass` times exp(-`depth`), which holds in any tail; then φ at each end, over it.

    `is_open` says that one end is out of reach, which saves half the work.
    """
    near, far = larger(lower, 0.0 - upper), larger(upper, 0.0 - lower)  # mirrored, so that far >= |near|
    half_square = 0.5 * near * near
    depth = if_below(near, 0.0, 0.0, half_square)
    at_near, at_far = _PEAK * exp(depth - half_square), spread(0.0)
    tail = at_near * mills(absolute(near))
    mass = if_below(near, 0.0, 1.0 - tail, tail)
    if not is_open:
        at_far = _PEAK * exp(depth - 0.5 * far * far)
        mass -= at_far * mills(far)
    inverse, side = 1.0 / mass, lower + upper
    at_near, at_far = at_near * inverse, at_far * inverse
    return mass, depth, if_below(side, 0.0, at_far, at_near), if_below(side, 0.0, at_near, at_far)

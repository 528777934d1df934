"""A Numba number type that holds one value for each of `WIDTH` points, in vector registers.

Kernels written with it read like code for a single point, yet every operation is a vector instruction.
The matrices of an SEM are too small to vectorise well along their rows; across points, size is no object.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_inla_sem.kernels.compiling import cgutils as cgutils
from pymc_inla_sem.kernels.compiling import kernel as kernel
from pymc_inla_sem.kernels.plan import WIDTH

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """`value` itself, or a plain number repeated in every lane."""
    if numba_type == LANES:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(ir.Constant(VECTOR, ir.Undefined), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, WIDTH), None))


def _register_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def _result_type(context: Any) -> Any:
        return lambda left, right: LANES if LANES in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (as_vector(context, builder, *pair) for pair in zip(arguments, signature.args, strict=True))
        return getattr(builder, instruction)(left, right, flags=["contract"])

    for operands in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *operands)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _register_operator(getattr(operator, _name), _instruction)
    _register_operator(getattr(operator, f"i{_name}"), _instruction)


@intrinsic
def sqrt(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(VECTOR, [VECTOR])
        function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(function, arguments)

    return LANES(LANES), generate


@intrinsic
def spread(typing_context: Any, number: Any) -> Any:
    """A number in every lane."""
    return LANES(number), lambda context, builder, _, arguments: as_vector(context, builder, arguments[0], number)


@intrinsic
def all_below(typing_context: Any, value: Any, limit: Any) -> Any:
    """Whether every lane is below the limit; a NaN is not."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        below = builder.fcmp_ordered("<", arguments[0], as_vector(context, builder, arguments[1], limit))
        return builder.icmp_signed("==", builder.bitcast(below, ir.IntType(WIDTH)), ir.IntType(WIDTH)(-1))

    return types.boolean(LANES, limit), generate

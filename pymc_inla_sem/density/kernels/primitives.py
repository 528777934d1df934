"""What the machine needs of lanes beyond arithmetic: comparisons, and a call of another kernel."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_inla_sem.kernels.lanes import LANES, VECTOR, as_vector

_ZERO = ir.Constant(VECTOR, None)


def _comparison(operator: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.uitofp(builder.fcmp_ordered(operator, *arguments), VECTOR)

    return intrinsic(lambda typing_context, left, right: (LANES(LANES, LANES), generate))


less, at_most, equal = map(_comparison, ("<", "<=", "=="))


@intrinsic
def masked(typing_context: Any, condition: Any, value: Any) -> Any:
    """Zero in the lanes where the condition is zero, whatever the value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_zero = builder.fcmp_ordered("==", arguments[0], _ZERO)
        return builder.select(is_zero, _ZERO, as_vector(context, builder, arguments[1], value))

    return LANES(LANES, value), generate


@intrinsic
def call_kernel(typing_context: Any, address: Any, plan: Any, work: Any, points: Any, count: Any, results: Any) -> Any:
    """The C function at an address, on the plan at another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = [builder.inttoptr(arguments[1], arguments[2].type), *arguments[2:]]
        prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in given])
        builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), given)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, work, points, types.int64, results), generate

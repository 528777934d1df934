"""PyTensor's scalar operations, in the few functions of which a tape is made. Truth is 1 and falsehood 0."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add, mul, sub
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy

from pymc_inla_sem.density.tape import Cell, apply


def masked(condition: Any, value: Any) -> Any:
    """Zero where the condition fails, even if the value is NaN there."""
    return np.where(condition, value, 0.0)


def sigmoid(value: Any) -> Any:
    """Several times quicker than SciPy's."""
    return 1 / (1 + np.exp(-value))


_less, _at_most, _equal = (partial(apply, function) for function in (np.less, np.less_equal, np.equal))
_exp, _log, _log1p, _divide = (partial(apply, function) for function in (np.exp, np.log, np.log1p, np.divide))


def _masked(condition: Any, value: Any) -> Any:
    if type(condition) is not Cell:
        return value if condition else 0.0
    return 0.0 if value == 0 else apply(masked, condition, value)


def _switch(condition: Any, chosen: Any, other: Any) -> Any:
    return _masked(condition, chosen) + _masked(_equal(condition, 0.0), other)


def maximum(a: Any, b: Any) -> Any:
    """NaN if either is."""
    return _masked(1 - _less(a, b), a) + _masked(1 - _at_most(b, a), b)


def minimum(a: Any, b: Any) -> Any:
    return _masked(1 - _less(b, a), a) + _masked(1 - _at_most(a, b), b)


def _sign(x: Any) -> Any:
    return _less(0.0, x) - _less(x, 0.0)


def _softplus(x: Any) -> Any:
    positive = _masked(_less(0.0, x), x)
    return positive + _log1p(_exp(x - 2 * positive))


def log_add_exp(a: Any, b: Any) -> Any:
    largest = maximum(a, b)
    return largest + _log(_exp(a - largest) + _exp(b - largest))


def _power(base: Any, exponent: Any) -> Any:
    if exponent in (1, 2):
        return base if exponent == 1 else base * base
    return apply(np.power, base, exponent)


def _log1mexp(x: Any) -> Any:
    return _switch(_less(x, -np.log(2)), _log1p(-1 * _exp(x)), _log(-1 * apply(np.expm1, x)))


# These give a truth value, or one of their arguments, so they are right in any type.
_EXACT: dict[type, Callable[..., Any]] = {
    ps.LT: _less,
    ps.LE: _at_most,
    ps.GT: lambda a, b: _less(b, a),
    ps.GE: lambda a, b: _at_most(b, a),
    ps.EQ: _equal,
    ps.NEQ: lambda a, b: 1 - _equal(a, b),
    ps.IsNan: lambda x: 1 - _equal(x, x),
    ps.IsInf: lambda x: _equal(x, np.inf) + _equal(x, -np.inf),
    ps.Switch: _switch,
    ps.Second: lambda like, value: value,
    ps.Identity: lambda x: x,
    type(ps.maximum): maximum,
    type(ps.minimum): minimum,
}
_LOGICAL: dict[type, Callable[..., Any]] = {ps.AND: mul, ps.OR: lambda a, b: a + b - a * b, ps.Invert: lambda x: 1 - x}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ps.Add: lambda *terms: reduce(add, terms),
    ps.Mul: lambda *terms: reduce(mul, terms),
    ps.Sub: sub,
    ps.Neg: lambda x: -1 * x,
    ps.TrueDiv: _divide,
    ps.Reciprocal: lambda x: _divide(1.0, x),
    ps.Sqr: lambda x: x * x,
    ps.Pow: _power,
    ps.Sign: lambda x: _sign(x) + _masked(1 - _equal(x, x), x),
    ps.Abs: lambda x: x * _sign(x),
    ps.Sigmoid: partial(apply, sigmoid),
    ps.Softplus: _softplus,
    ps.Log1mexp: _log1mexp,
    ps.Erfcx: lambda x: _exp(x * x) * apply(scipy.special.erfc, x),
}


def formula(scalar_op: Any, input_type: str, output_type: str) -> Callable[..., Any] | None:
    """None if the operation is not proven for these types."""
    kind = type(scalar_op)
    if kind is ps.Cast:
        return _EXACT[ps.Identity] if np.can_cast(input_type, output_type) else None
    if kind in _EXACT or output_type == "bool":
        return _EXACT.get(kind) or _LOGICAL.get(kind)
    if output_type not in ("float64", "float32", "int64"):  # narrow integers wrap around
        return None
    return _ARITHMETIC.get(kind) or _named_function(scalar_op)


def _named_function(scalar_op: Any) -> Callable[..., Any] | None:
    """The function of NumPy or SciPy by which PyTensor itself defines the operation."""
    name = (getattr(scalar_op, "nfunc_spec", None) or [""])[0]
    module = scipy.special if name.startswith("scipy.special.") else np
    function = getattr(module, name.rpartition(".")[2], None)
    return (
        partial(apply, function)
        if isinstance(function, np.ufunc) and "d" * function.nin + "->d" in function.types
        else None
    )

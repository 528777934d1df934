"""Arithmetic in definitions, constraints and modifiers: parsed to a tree, and never given to `eval`."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy

from pymc_inla_sem.errors import suggestion
from pymc_inla_sem.runtime import limits
from pymc_inla_sem.syntax.tokens import Cursor, Place


@dataclass(frozen=True)
class Expression:
    """A `number`, `name` or `text` with its value, or a `call` of a function or operator on arguments.

    Sums and products hold all their terms at once, so that a long one does not make a deep tree.
    """

    kind: str
    value: Any
    place: Place
    arguments: tuple["Expression", ...] = ()

    def walk(self) -> Iterator["Expression"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    def names(self) -> list["Expression"]:
        return [node for node in self.walk() if node.kind == "name"]


def parse_expression(cursor: Cursor, depth: int = 0) -> Expression:
    """Read a sum of products."""
    return _chain(cursor, lambda: _chain(cursor, lambda: parse_factor(cursor, depth), "*", "/"), "+", "-")


def parse_quotient(cursor: Cursor) -> Expression:
    """Read as far as the next `*` or `+`, which in a formula separate modifiers and terms."""
    return _chain(cursor, lambda: parse_factor(cursor, 0), None, "/")


def _chain(cursor: Cursor, operand: Callable[[], Expression], direct: str | None, inverse: str) -> Expression:
    operands = [operand()]
    while cursor.next.kind in (direct, inverse):
        symbol, following = cursor.take(), operand()
        inverted = Expression("call", inverse, symbol.place, (following,))
        operands.append(inverted if symbol.kind == inverse else following)
    if len(operands) == 1:
        return operands[0]
    return Expression("call", direct or "*", operands[0].place, tuple(operands))


def parse_factor(cursor: Cursor, depth: int) -> Expression:
    """Read a signed power. As in R, `-a^2` is `-(a^2)`, and `^` groups to the right."""
    place = cursor.next.place
    if depth > limits.NESTING_DEPTH:
        raise place.error(f"The expression is nested more than {limits.NESTING_DEPTH} deep. Simplify it.")
    if cursor.skip("+"):
        return parse_factor(cursor, depth + 1)
    if cursor.skip("-"):
        return Expression("call", "-", place, (parse_factor(cursor, depth + 1),))
    base = _atom(cursor, depth)
    if cursor.skip("^"):
        return Expression("call", "^", place, (base, parse_factor(cursor, depth + 1)))
    return base


def _atom(cursor: Cursor, depth: int) -> Expression:
    if cursor.next.kind not in ("number", "text", "name", "("):
        raise cursor.unexpected("a name or a number")
    token = cursor.take()
    if token.kind == "(":
        inner = parse_expression(cursor, depth + 1)
        _close(cursor, token.place)
        return inner
    opening = cursor.next.place
    if token.kind == "name" and cursor.skip("("):
        arguments = [parse_expression(cursor, depth + 1)]
        while cursor.skip(","):
            arguments.append(parse_expression(cursor, depth + 1))
        _close(cursor, opening)
        return Expression("call", token.text, token.place, tuple(arguments))
    return Expression(token.kind, float(token.text) if token.kind == "number" else token.text, token.place)


def _close(cursor: Cursor, opening: Place) -> None:
    if cursor.next.kind == "end":
        raise opening.error("This parenthesis is never closed.")
    cursor.expect(")", "')'")


def function_table(basic: Any, special: Callable[[], Any]) -> dict[str, Callable[..., Any]]:
    """R's functions, by way of two modules that spell them as NumPy and `scipy.special` do.

    The second is fetched on use, since it is slow to import.
    """
    same = ("sqrt", "exp", "log", "log2", "log10", "log1p", "expm1", "abs", "sign")
    angles = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    return {
        **{name: getattr(basic, name) for name in same + angles},
        **{f"a{name}": getattr(basic, f"arc{name}") for name in (*angles, "tan2")},
        "pnorm": lambda x: special().erfc(-x / 2**0.5) / 2,
        "qnorm": lambda p: -(2**0.5) * special().erfcinv(2 * p),
        "plogis": lambda x: special().expit(x),
        "qlogis": lambda p: basic.log(p / (1 - p)),
        "min": lambda *terms: reduce(basic.minimum, terms),
        "max": lambda *terms: reduce(basic.maximum, terms),
        "sum": lambda *terms: _pairwise(operator.add, terms),
        "+": lambda *terms: _pairwise(operator.add, terms),
        "*": lambda *terms: _pairwise(operator.mul, terms),
        "-": operator.neg,
        "/": lambda x: 1 / x,
        "^": operator.pow,
    }


def _pairwise(combine: Callable[[Any, Any], Any], terms: tuple[Any, ...]) -> Any:
    half = len(terms) // 2
    return combine(_pairwise(combine, terms[:half]), _pairwise(combine, terms[half:])) if half else terms[0]


_NUMPY_FUNCTIONS = function_table(np, lambda: scipy.special)
_ARGUMENT_COUNTS = {"atan2": 2, "^": 2, "min": None, "max": None, "sum": None, "+": None, "*": None}


def check_arithmetic(expression: Expression) -> None:
    """Refuse quoted text, unknown functions and wrong numbers of arguments."""
    for node in expression.walk():
        if node.kind == "text":
            raise node.place.error("Quoted text has no value here. Write a label without quotes.")
        if node.kind != "call":
            continue
        if node.value not in _NUMPY_FUNCTIONS:
            hint = suggestion(node.value, _NUMPY_FUNCTIONS)
            raise node.place.error(f"The function {node.value!r} is not supported.{hint}")
        wanted = _ARGUMENT_COUNTS.get(node.value, 1)
        if wanted not in (None, len(node.arguments)):
            raise node.place.error(f"{node.value}() takes {wanted} argument(s), not {len(node.arguments)}.")


def evaluate(
    expression: Expression, values: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]] = _NUMPY_FUNCTIONS
) -> Any:
    """The value of an expression, for numbers, arrays or symbolic variables alike."""
    if expression.kind == "number":
        return np.float64(expression.value)
    if expression.kind == "name":
        return values.get(expression.value, np.float64(np.pi))  # the one name that need not be a label
    arguments = [evaluate(argument, values, functions) for argument in expression.arguments]
    with np.errstate(all="ignore"):
        return functions[expression.value](*arguments)


def constant_value(expression: Expression) -> float:
    """The finite number that an expression without labels stands for."""
    check_arithmetic(expression)
    for name in expression.names():
        if name.value != "pi":
            raise name.place.error(f"Expected a number, but found {name.value!r}.")
    value = float(evaluate(expression, {}))
    if not np.isfinite(value):
        raise expression.place.error("This is not a finite number.")
    return value

"""Linear functions of the parameters, in which constraints are stated and solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_inla_sem.syntax.expressions import Expression, evaluate

NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Affine:
    """`constant` plus a weighted sum of numbered unknowns."""

    weights: Mapping[int, float] = field(default_factory=dict)
    constant: float = 0.0

    def __add__(self, other: "Affine") -> "Affine":
        weights = dict(self.weights)
        for unknown, weight in other.weights.items():
            weights[unknown] = weights.get(unknown, 0.0) + weight
            if abs(weights[unknown]) <= NEGLIGIBLE * abs(weight):
                del weights[unknown]
        return Affine(weights, self.constant + other.constant)

    def __mul__(self, factor: float) -> "Affine":
        weights = {unknown: weight * factor for unknown, weight in self.weights.items() if factor}
        return Affine(weights, self.constant * factor)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other * -1.0

    def solved_for(self, unknown: int) -> "Affine":
        """The value of `unknown` at which this function is zero."""
        return self.substituted({unknown: Affine()}) * (-1 / self.weights[unknown])

    def substituted(self, solutions: Mapping[int, "Affine"]) -> "Affine":
        result = Affine({u: w for u, w in self.weights.items() if u not in solutions}, self.constant)
        for unknown in self.weights.keys() & solutions.keys():
            result += solutions[unknown] * self.weights[unknown]
        return result

    def at(self, values: Any) -> Any:
        """The value at `values[unknown]`, which may be numbers, arrays or symbolic variables."""
        return sum((weight * values[unknown] for unknown, weight in self.weights.items()), self.constant)


def linear_form(expression: Expression, known: Mapping[str, Affine | None]) -> Affine | None:
    """The expression as a linear function, or None if it is not one."""
    if expression.kind == "name" and expression.value in known:
        return known[expression.value]
    forms = [form for argument in expression.arguments if (form := linear_form(argument, known)) is not None]
    if len(forms) < len(expression.arguments):
        return None
    varying = [form for form in forms if form.weights]
    if not varying:
        constants = {name.value: np.float64(f.constant) for name in expression.names() if (f := known.get(name.value))}
        value = float(evaluate(expression, constants))
        return Affine({}, value) if np.isfinite(value) else None
    if expression.value in ("+", "sum"):
        return sum(forms, Affine())
    if expression.value == "-":
        return forms[0] * -1.0
    if expression.value == "*" and len(varying) == 1:
        return varying[0] * float(np.prod([form.constant for form in forms if not form.weights]))
    return None

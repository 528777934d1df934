"""Definitions that the usual summary misreports: those that cannot be standardised, and those without a stable mean.

A definition is standardised as in lavaan, by computing it from the standardised parameters. That suits a product of
paths, a total and a contrast. It does not suit `a - 10*c`, where 10 is in the units of a moderator. The two kinds are
told apart by the units of their terms.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from pymc_inla_sem.analysis.estimates.product_columns import main_parts, product_columns
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.syntax.expressions import Expression, evaluate
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.rows import Row, Table

_CLEAR_OF_ZERO = 4.5  # SDs: a denominator any nearer gives an extreme ratio in some of a few thousand draws
_HEAVY_TAILS = 4.0  # the SD over the interquartile range, which is 0.74 for a normal


@dataclass(frozen=True)
class _Unit:
    """The `powers` of the variables' SDs in a quantity, and how many `moderators` and `locations` it multiplies."""

    powers: Affine = Affine()  # noqa: RUF009 (immutable)
    moderators: float = 0.0
    locations: float = 0.0
    is_number: bool = False

    def __mul__(self, other: "_Unit") -> "_Unit":
        counts = self.moderators + other.moderators, self.locations + other.locations
        return _Unit(self.powers + other.powers, *counts, self.is_number and other.is_number)

    def __pow__(self, power: float) -> "_Unit":
        return _Unit(self.powers * power, self.moderators * power, self.locations * power, self.is_number)


_NUMBER = _Unit(is_number=True)


class _Units:
    """Of a table's labels and definitions. None stands for a quantity that has no standardised value."""

    def __init__(self, sem: Sem, table: Table, kind: str) -> None:
        self._table, self._kind, self._symbols = table, kind, dict[object, int]()
        labelled = {label: table.rows[position] for label, position in table.labels.items()}
        self._products = {group: product_columns(sem, group) for group in {row.group for row in labelled.values()}}
        self.known: dict[str, _Unit | None] = {label: self._of_row(row) for label, row in labelled.items()}
        self._sizes = dict.fromkeys(labelled, np.float64(1))  # to count the terms that a sum adds up
        for definition in table.definitions:
            self.known[definition.name] = self._of(definition.expression)
            self._sizes[definition.name] = evaluate(definition.expression, self._sizes)

    def _symbol(self, key: object) -> _Unit:
        return _Unit(Affine({self._symbols.setdefault(key, len(self._symbols)): 1.0}))

    def _of_row(self, row: Row) -> _Unit:
        block = self._table.block(row.group, row.level)
        kept = {"lv": block.observed, "nox": block.covariates, "all": ()}[self._kind]

        def scaled(*names: str) -> _Unit:
            return prod((self._symbol(name) for name in names if name not in kept), start=_Unit())

        if row.op == "~~":
            return scaled(row.lhs, row.rhs)
        if row.op in ("~1", "|"):
            return scaled(row.lhs) * _Unit(locations=1)
        causes = main_parts(self._products[row.group], row.cause)
        return scaled(row.effect) * scaled(*causes) ** -1 * _Unit(moderators=len(causes) - 1)

    def _of(self, node: Expression) -> _Unit | None:
        if node.kind != "call":
            return self.known.get(node.value, _NUMBER)
        units = [unit for argument in node.arguments if (unit := self._of(argument))]
        if len(units) < len(node.arguments):
            return None
        if all(unit.is_number for unit in units) or node.value in ("-", "abs"):
            return units[0]
        if node.value in ("+", "sum", "min", "max"):
            return self._of_sum(node, units)
        if node.value == "*":
            return prod(units[1:], start=units[0])
        if node.value == "^" and units[1].is_number:
            return units[0] ** float(evaluate(node.arguments[1], self._sizes))
        return units[0] ** {"/": -1, "sqrt": 0.5}[node.value] if node.value in ("/", "sqrt") else self._symbol(node)

    def _of_sum(self, node: Expression, units: list[_Unit]) -> _Unit | None:
        """Terms in different units can be added once standardised, if they are alike and no number converts them."""
        terms = [(term, unit) for term, unit in zip(node.arguments, units, strict=True) if self._factor(term)]
        varying = [(term, unit) for term, unit in terms if not unit.is_number]
        if not varying:
            return _Unit()
        first, is_shifted = varying[0][1], len(varying) < len(terms)
        is_located = any(unit.locations and unit.powers.weights for _, unit in varying)
        if all(unit.powers == first.powers for _, unit in varying):
            return None if is_shifted and is_located else min((u for _, u in varying), key=lambda u: abs(u.moderators))
        if is_located or len({unit.moderators for _, unit in varying}) > 1:
            return None
        total = sum(evaluate(term, self._sizes) for term, _ in varying)
        is_weighted = len({abs(self._factor(term)) for term, _ in varying}) > 1
        is_contrast_or_average = np.isclose(total, [0, 1]).any()
        return None if is_weighted and not is_contrast_or_average else first * self._symbol(node)

    def _factor(self, node: Expression) -> float:
        """The number that a term is multiplied by."""
        if all(self.known.get(name.value, _NUMBER) == _NUMBER for name in node.names()):
            return float(evaluate(node, self._sizes))
        return prod(map(self._factor, node.arguments)) if node.kind == "call" and node.value in ("*", "-") else 1.0


def unit_bound(sem: Sem, table: Table, kind: str, raw: Array, standardized: Array) -> list[int]:
    """The places of the definitions that have no standardised value, given some draws of the rows in both forms."""
    if not table.definitions:
        return []
    units, (before, after) = _Units(sem, table, kind).known, map(table.defined_values, (raw, standardized))
    rows = {label: {table.rows[position]} for label, position in table.labels.items()}
    found: dict[str, int] = {}
    for place, definition in enumerate(table.definitions):
        names, unit = [name.value for name in definition.expression.names()], units[definition.name]
        own = rows[definition.name] = set().union(*(rows.get(name, set()) for name in names))
        # Standardising sets a variance to 1, and so destroys a ratio of variances such as an intraclass correlation.
        is_ratio = unit and not unit.powers.weights and any(row.op == "~~" for row in own)
        is_lost = len(own) > 1 and {row.kind for row in own} == {"variance"} and np.ptp(after[:, place]) < 1e-9
        is_changed = not np.allclose(before[:, place], after[:, place], rtol=1e-6, equal_nan=True)
        if unit is None or found.keys() & names or ((is_ratio or is_lost) and is_changed):
            found[definition.name] = place
    return list(found.values())


def unstable(table: Table, draws: Array) -> list[int]:
    """The places of the definitions whose mean and SD change with the seed. `draws` has the rows and then these."""
    known = {label: draws[:, position] for label, position in table.labels.items()}
    found: dict[str, int] = {}
    for place, definition in enumerate(table.definitions):
        expression, own = definition.expression, draws[:, len(table.rows) + place]
        known[definition.name] = own
        is_inherited = any(name.value in found for name in expression.names())
        has_pole = any(_nears_zero(evaluate(node, known)) for node in _denominators(expression))
        if np.isfinite(own).any() and (is_inherited or has_pole or _has_heavy_tails(own[np.isfinite(own)])):
            found[definition.name] = place
    return list(found.values())


def _denominators(expression: Expression) -> Iterator[Expression]:
    for node in (node for node in expression.walk() if node.kind == "call"):
        if node.value == "/" or (node.value == "^" and np.all(evaluate(node.arguments[1], {}) < 0)):
            yield from _factors(node.arguments[0])


def _factors(node: Expression) -> Sequence[Expression]:
    """A product is near zero where one of its factors is. A root is near zero too seldom to upset a mean."""
    if node.kind == "call" and node.value == "*":
        return [factor for argument in node.arguments for factor in _factors(argument)]
    return [] if node.kind == "call" and node.value == "sqrt" else [node]


def _nears_zero(draws: Array) -> bool:
    """On the side that faces zero, since a variance has a long tail on the other."""
    low, centre = np.quantile(draws * np.sign(np.median(draws)), [0.025, 0.5])
    return bool(centre < _CLEAR_OF_ZERO * (centre - low) / 1.96)


def _has_heavy_tails(draws: Array) -> bool:
    first, third = np.quantile(draws, [0.25, 0.75])
    return bool(draws.std() > _HEAVY_TAILS * (third - first) > 1e-9 * abs(third))

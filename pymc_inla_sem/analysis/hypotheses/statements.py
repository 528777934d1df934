"""Statements such as `a*b > 0 & c == 0`: parsed as the model's own definitions are, and never run."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, suggestion
from pymc_inla_sem.syntax.expressions import Expression, check_arithmetic, parse_expression
from pymc_inla_sem.syntax.statements import Definition
from pymc_inla_sem.syntax.tokens import Cursor, tokenize
from pymc_inla_sem.table.coordinates.affine import Affine, linear_form
from pymc_inla_sem.table.rows import Table

_TESTS = {"<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal, "==": np.equal}
_EXAMPLE = "such as 'a*b > 0' or '`y~x` == 0'"


@dataclass(frozen=True, eq=False, kw_only=True)
class NamedTable(Table):
    """A fit's table, in which a row's own name counts as a label, and each side of a comparison is a definition."""

    names: dict[str, int]

    @property
    def labels(self) -> dict[str, int]:
        return self.names


@dataclass(frozen=True)
class Comparison:
    """Its sides are places among the definitions."""

    left: int
    op: str
    right: int

    def gap(self, defined: Array) -> Array:
        """Left minus right, given the draws of the definitions."""
        with np.errstate(invalid="ignore"):
            return np.asarray(defined[:, self.left] - defined[:, self.right])


@dataclass(frozen=True, eq=False)
class Statement:
    text: str
    comparisons: tuple[Comparison, ...]
    table: NamedTable

    @property
    def sides(self) -> set[int]:
        return {side for comparison in self.comparisons for side in (comparison.left, comparison.right)}

    @property
    def equalities(self) -> list[Comparison]:
        return [comparison for comparison in self.comparisons if comparison.op == "=="]

    @property
    def rows(self) -> set[int]:
        """Those that it speaks of, also by way of definitions."""
        names = {self.table.definitions[side].name for side in self.sides}
        for definition in reversed(self.table.definitions):
            names |= {name.value for name in definition.expression.names() if definition.name in names}
        return {self.table.names[name] for name in names & self.table.names.keys()}

    def holds(self, defined: Array) -> Array:
        """For each draw, whether all its inequalities do."""
        tests = [_TESTS[one.op](one.gap(defined), 0) for one in self.comparisons if one.op != "=="]
        return np.all([np.ones(len(defined), dtype=bool), *tests], axis=0)

    def form(self, comparison: Comparison, forms: Sequence[Affine]) -> Affine | None:
        """Left minus right as a linear function, if the rows have these forms; None if it is not one."""
        known: dict[str, Affine | None] = {name: forms[position] for name, position in self.table.names.items()}
        for definition in self.table.definitions:
            known[definition.name] = linear_form(definition.expression, known)
        left, right = (known[self.table.definitions[side].name] for side in (comparison.left, comparison.right))
        return None if left is None or right is None else left - right

    def is_product(self, side: int) -> bool:
        """Whether a side multiplies several parameters."""
        expressions = {d.name: d.expression for d in self.table.definitions if d.name not in self.table.names}
        node = self.table.definitions[side].expression
        while node.value in expressions and node.kind == "name":
            node = expressions[node.value]
        return node.value == "*" and sum(bool(argument.names()) for argument in node.arguments) > 1


def read_statements(table: Table, texts: Any) -> list[Statement]:
    """They all share one table."""
    texts = [texts] if isinstance(texts, str) or not isinstance(texts, Iterable) else list(texts)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise SemError(f"statements must be a string or a list of strings, {_EXAMPLE}.")
    parsed = {text: list(_comparisons(text)) for text in texts}
    definitions, names = {definition.name: definition for definition in table.definitions}, dict(table.labels)
    for text, found in parsed.items():
        sides = [side for left, _, right in found for side in (left, right)]
        if not (used := [name for side in sides for name in side.expression.names()]):
            raise SemError(f"The statement {text!r} names no parameter. Write one {_EXAMPLE}.")
        known = {*names, "pi", *(definition.name for definition in table.definitions)}
        names |= {name.value: _row_of(table, name) for name in used if name.value not in known}
        definitions |= {side.name: side for side in sides if side.name not in definitions}
    plain = {field.name: getattr(table, field.name) for field in fields(Table)}
    named = replace(NamedTable(**plain, names=names), definitions=tuple(definitions.values()))
    place = list(definitions).index
    return [
        Statement(text, tuple(Comparison(place(a.name), op, place(b.name)) for a, op, b in found), named)
        for text, found in parsed.items()
    ]


def _comparisons(text: str) -> Iterator[tuple[Definition, str, Definition]]:
    """`a > b > 0` is two of them."""
    if re.search("[!|]", re.sub("`[^`]*`", "", text)):
        raise SemError(
            f"The statement {text!r} has '!' or '|', but comparisons can only be joined by '&'. Test the opposite "
            "statement: its log Bayes factor has the other sign. A threshold's name goes in backticks, as in `y|t1`."
        )
    for part in re.split("&&?(?=(?:[^`]*`[^`]*`)*[^`]*$)", text):
        if len(lines := tokenize(part)) != 1:
            raise SemError(
                f"Write {text!r} as comparisons joined by '&', {_EXAMPLE}. Pass several statements as a list."
            )
        if bare := [token for token in lines[0] if "~" in token.kind]:
            raise bare[0].place.error("Put the name of a parameter in backticks, as in '`y~x` > 0', or use its label.")
        cursor = Cursor(lines[0])
        left = _side(cursor)
        while True:
            if cursor.next.kind not in _TESTS:
                raise cursor.unexpected("a comparison: <, >, <=, >= or ==")
            op, right = cursor.take().kind, _side(cursor)
            yield left, op, right
            if cursor.next.kind == "end":
                break
            left = right


def _side(cursor: Cursor) -> Definition:
    start = cursor.position
    check_arithmetic(expression := parse_expression(cursor))
    return Definition(text := cursor.text_since(start), expression, text, expression.place)


def _row_of(table: Table, name: Expression) -> int:
    rows = {row.name.replace(" ", ""): position for position, row in enumerate(table.rows)}
    turned = (replace(row, lhs=row.rhs, rhs=row.lhs) if row.op == "~~" else row for row in table.rows)
    with suppress(KeyError):
        return ({row.name.replace(" ", ""): i for i, row in enumerate(turned)} | rows)[name.value.replace(" ", "")]
    hint = suggestion(name.value, [*table.labels, *(definition.name for definition in table.definitions), *rows])
    raise name.place.error(
        f"{name.value!r} is no label, definition or parameter of the model.{hint} Name a parameter in backticks, as "
        "`y~x`, with .g2 for the second group and .l2 for the second level, as in `y~x.g2`."
    )

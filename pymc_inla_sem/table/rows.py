"""The parameter table and its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.syntax.expressions import evaluate
from pymc_inla_sem.syntax.statements import Constraint, Definition, Modifier

KINDS = ("loading", "regression", "intercept", "variance", "covariance", "threshold")
_KINDS_BY_OPERATOR = {"=~": "loading", "~": "regression", "~1": "intercept", "|": "threshold"}
RowKey: TypeAlias = tuple[str, str, str, int, int]


def row_key(lhs: str, op: str, rhs: str, group: int, level: int) -> RowKey:
    """What identifies a row. The two sides of a covariance have no order."""
    return (rhs, op, lhs, group, level) if op == "~~" and rhs < lhs else (lhs, op, rhs, group, level)


def product_parts(name: str) -> tuple[str, ...]:
    """The variables that a product such as `x:z` multiplies; nothing for any other name."""
    return tuple(name.split(":")) if ":" in name else ()


@dataclass(frozen=True)
class Row:
    """One row of lavaan's table. `value` is None unless it is fixed; tied rows share their `free` number.

    The `rhs` of a threshold is "t1", "t2" and so on, which is not a variable even if one has that name.
    """

    lhs: str
    op: str
    rhs: str
    group: int
    level: int
    value: float | None = None
    free: int = 0
    exo: bool = False
    written: bool = False
    modifier: Modifier = Modifier()  # noqa: RUF009 (immutable)

    def settled(self, value: float | None, free: int = 0) -> "Row":
        """This row with its value or its number; several times quicker than `dataclasses.replace`."""
        return Row(
            self.lhs, self.op, self.rhs, self.group, self.level, value, free, self.exo, self.written, self.modifier
        )

    @property
    def key(self) -> RowKey:
        return row_key(self.lhs, self.op, self.rhs, self.group, self.level)

    @property
    def name(self) -> str:
        group = f".g{self.group}" if self.group > 1 else ""
        level = f".l{self.level}" if self.level > 1 else ""
        return f"{self.lhs}{self.op}{self.rhs}{group}{level}"

    @property
    def label(self) -> str:
        return self.modifier.label or ""

    @property
    def kind(self) -> str:
        return _KINDS_BY_OPERATOR.get(self.op) or ("variance" if self.lhs == self.rhs else "covariance")

    @property
    def is_path(self) -> bool:
        """Whether this is an arrow from `cause` to `effect` that can differ from zero."""
        return self.op in ("=~", "~") and self.value != 0

    @property
    def is_arrow(self) -> bool:
        """Whether this is a path, or has a random slope. The row of one is fixed to 0, since it is no parameter."""
        return self.is_path or self.modifier.rv is not None

    @property
    def cause(self) -> str:
        return self.lhs if self.op == "=~" else self.rhs

    @property
    def effect(self) -> str:
        return self.rhs if self.op == "=~" else self.lhs


@dataclass(frozen=True)
class Block:
    """The variables of one group at one level. `fixed` holds the `covariates` that are conditioned on."""

    group: int
    level: int
    observed: tuple[str, ...]
    latent: tuple[str, ...]
    covariates: tuple[str, ...]
    fixed: tuple[str, ...]
    ordinal: tuple[str, ...] = ()  # in the order of `observed`, and never fixed
    exploratory: tuple[tuple[str, ...], ...] = ()  # the factors of each efa() block
    auxiliary: tuple[str, ...] = ()  # among `observed`: they inform the missing values, and are not reported
    products: tuple[str, ...] = ()  # those with a factor; they are causes, and have no other row
    slopes: tuple[str, ...] = ()  # among `latent` at level 2: the random slopes of level 1

    @property
    def variables(self) -> tuple[str, ...]:
        return self.observed + self.latent + self.products


@dataclass(frozen=True, eq=False)
class Table:
    """A model before it meets priors. Rows are referred to by position."""

    rows: tuple[Row, ...]
    blocks: tuple[Block, ...]
    meanstructure: bool
    definitions: tuple[Definition, ...]  # each after those that it uses
    constraints: tuple[Constraint, ...]
    sums: tuple[tuple[tuple[int, ...], float], ...]  # effect coding: rows, and what they add up to
    wiggles: tuple[tuple[int, int], ...]  # a row, and the row of an earlier group that it stays close to

    @property
    def groups(self) -> int:
        return self.blocks[-1].group

    @property
    def levels(self) -> int:
        return self.blocks[-1].level

    @cached_property
    def is_linear(self) -> bool:
        """Whether it has neither a product with a factor nor a random slope."""
        return not any(block.products or block.slopes for block in self.blocks)

    @cached_property
    def positions(self) -> dict[RowKey, int]:
        return {row.key: position for position, row in enumerate(self.rows)}

    @cached_property
    def labels(self) -> dict[str, int]:
        """The first row that carries each label."""
        return {row.label: position for position, row in reversed(list(enumerate(self.rows))) if row.label}

    @cached_property
    def thresholds(self) -> dict[tuple[int, str], tuple[int, ...]]:
        """For each group and ordinal variable, the rows of its thresholds, fixed or free, from the lowest up."""
        found: dict[tuple[int, str], dict[int, int]] = {}
        for position, row in enumerate(self.rows):
            if row.op == "|":
                found.setdefault((row.group, row.lhs), {})[int(row.rhs[1:])] = position
        return {key: tuple(rows[number] for number in sorted(rows)) for key, rows in found.items()}

    @cached_property
    def free_by_kind(self) -> dict[str, list[int]]:
        """The free rows behind each vector of the posterior."""
        found = {kind: [i for i, row in enumerate(self.rows) if row.free and row.kind == kind] for kind in KINDS}
        return {kind: positions for kind, positions in found.items() if positions}

    @cached_property
    def free_rows(self) -> Array:
        """The order in which a *point* lists the free rows: those vectors end to end."""
        return np.array([i for positions in self.free_by_kind.values() for i in positions], dtype=int)

    @cached_property
    def slots(self) -> dict[int, int]:
        """The place of each free row in a point."""
        return {position: slot for slot, position in enumerate(self.free_rows.tolist())}

    @cached_property
    def fixed_values(self) -> Array:
        return np.array([np.nan if row.value is None else row.value for row in self.rows])

    @cached_property
    def _fixed_rows(self) -> Array:
        return np.delete(np.arange(len(self.rows)), self.free_rows)

    def block(self, group: int, level: int) -> Block:
        return self.blocks[(group - 1) * self.levels + level - 1]

    def group_blocks(self, group: int) -> tuple[Block, ...]:
        return self.blocks[(group - 1) * self.levels : group * self.levels]

    def rows_of(self, block: Block) -> list[tuple[int, Row]]:
        return self._rows_by_block[block.group, block.level]

    @cached_property
    def _rows_by_block(self) -> dict[tuple[int, int], list[tuple[int, Row]]]:
        found: dict[tuple[int, int], list[tuple[int, Row]]] = {}
        for position, row in enumerate(self.rows):
            found.setdefault((row.group, row.level), []).append((position, row))
        return found

    def variance_of(self, name: str, within: Row | Block) -> int:
        """The row of a variable's variance, in the group and level of `within`."""
        return self.positions[name, "~~", name, within.group, within.level]

    def row_values(self, points: Array) -> Array:
        """The value of every row, fixed or free, at each point. The draws of one row are contiguous."""
        values = np.empty((*points.shape[:-1], len(self.rows)), order="F")
        values[..., self._fixed_rows] = self.fixed_values[self._fixed_rows]
        values[..., self.free_rows] = points
        return values

    def defined_values(self, values: Array) -> Array:
        """The `:=` parameters, given the value of every row along the last axis."""
        known: dict[str, Any] = {label: values[..., position] for label, position in self.labels.items()}
        defined = np.empty((*values.shape[:-1], len(self.definitions)), order="F")
        for column, definition in enumerate(self.definitions):
            defined[..., column] = known[definition.name] = evaluate(definition.expression, known)
        return defined

    def with_values(self, values: Mapping[int, float]) -> "Table":
        """The same table with other values on some fixed rows."""
        rows = [replace(row, value=float(values[i])) if i in values else row for i, row in enumerate(self.rows)]
        return replace(self, rows=tuple(rows))

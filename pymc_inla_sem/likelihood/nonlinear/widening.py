"""A linear model in which each product, or each slope times its predictor, is one more variable: an *input*.

The model is recursive, so its density is that of the widened model given the inputs, with the inputs then computed
from their members. An input is given a normal distribution only so that it fits into a covariance matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.structure import Moments, Structure, find_structure
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.nonlinear import reached, slope_rows
from pymc_inla_sem.table.rows import Block, Row, Table, product_parts


@dataclass(frozen=True)
class Input:
    """The product of some variables of level 1 and, if there is one, of a slope. Its variance is any of its size."""

    name: str
    members: tuple[str, ...]
    slope: str | None
    variance: float

    @property
    def slopes(self) -> tuple[str, ...]:
        return (self.slope,) if self.slope else ()


@dataclass(frozen=True, eq=False)
class Widened:
    """One group. `table` has the rows of the model's own, and after them fixed ones for the inputs."""

    table: Table
    own: tuple[Block, ...]
    inputs: tuple[Input, ...]

    @cached_property
    def members(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for one in self.inputs for name in one.members))

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return tuple(one.name for one in self.inputs)

    @cached_property
    def split(self) -> tuple[str, ...]:
        return tuple(name for block in self.own[1:] for name in block.observed if name in self.own[0].observed)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """Members and slopes count as observed. Level 1 ends in the members and the inputs; level 2 starts with the
        variables of both levels and the slopes."""
        lower = self.own[0]
        others = (name for name in lower.observed if name not in self.members)
        orders = [(*others, *self.members, *self.input_names)]
        orders += [tuple(dict.fromkeys((*self.split, *upper.slopes, *upper.observed))) for upper in self.own[1:]]
        return tuple(_observing(block, order) for block, order in zip(self.own, orders, strict=True))

    @cached_property
    def structures(self) -> list[Structure]:
        return [find_structure(self.table, block) for block in self.blocks]

    def moments(self, points: Array) -> list[Moments]:
        """At each level, of all variables in the order of `blocks`."""
        return [structure.moments(points, latent=True) for structure in self.structures]

    def places(self, names: Sequence[str], level: int = 1) -> Array:
        return np.array([self.blocks[level - 1].variables.index(name) for name in names], dtype=int)

    def values(self, rows: GroupRows, level: int = 1) -> Array:
        """The rows or the clusters under the observed variables of a level, with NaN for what the data lack."""
        names, own = self.blocks[level - 1].observed, self.own[level - 1].observed
        own = own if level == 1 else tuple(name for name in own if name not in self.split)
        data = rows.values if level == 1 else rows.values[rows.first_rows]
        values = np.full((len(data), len(names)), np.nan)
        values[:, self.places(own, level)] = data[:, rows.columns(own)]
        return values

    @cached_property
    def rows(self) -> list[Row]:
        """Those of level 1."""
        return [row for _, row in self.table.rows_of(self.own[0])]

    @cached_property
    def feeding(self) -> dict[str, list[int]]:
        """For each member, the inputs that lead to it."""
        after = [reached(self.rows, name) for name in self.input_names]
        return {name: [k for k, own in enumerate(after) if name in own] for name in self.members}

    def effects(self, lower: Moments) -> Array:
        """Over draw, variable of level 1 and input: the total effects."""
        return np.asarray(lower.covariance[..., self.places(self.input_names)] / [one.variance for one in self.inputs])


def _observing(block: Block, names: tuple[str, ...]) -> Block:
    return replace(block, observed=names, latent=tuple(n for n in block.latent if n not in names), products=())


def widen(table: Table, groups: tuple[GroupData, ...]) -> list[Widened]:
    rows, found = list(table.rows), []
    for group, data in enumerate(groups, start=1):
        lower = table.block(group, 1)
        terms: dict[str, tuple[tuple[str, ...], str | None]] = {n: (product_parts(n), None) for n in lower.products}
        sizes = {name: math.prod(_size(table, data, part) for part in terms[name][0]) for name in terms}
        for slope, paths in slope_rows(table, group).items():
            for path in paths:
                name = f"{slope}:{path.rhs}"
                terms[name], sizes[name] = ((path.rhs,), slope), _size(table, data, path.lhs, about_zero=False)
                rows += [Row(path.lhs, "~", name, group, 1, 1.0)]
        found.append(tuple(Input(name, *terms[name], sizes[name] ** 2) for name in terms))
        rows += [Row(one.name, "~~", one.name, group, 1, one.variance) for one in found[-1]]
    whole = replace(table, rows=tuple(rows))
    return [Widened(whole, table.group_blocks(group), inputs) for group, inputs in enumerate(found, start=1)]


def _size(table: Table, data: GroupData, name: str, about_zero: bool = True) -> float:
    """Within a few powers of ten, which keeps the rounding errors small in any units."""
    block, found, scale = data.blocks[0], data.descriptives[0], 1.0
    markers = {row.lhs: row for _, row in reversed(table.rows_of(block)) if row.op == "=~" and row.value}
    while name in markers:
        marker = markers.pop(name)
        name, scale, about_zero = marker.rhs, scale / abs(marker.value or 1.0), False
    if name not in block.observed:
        return scale
    place = block.observed.index(name)
    return scale * float(np.hypot(found.sd[place], found.mean[place] * about_zero))

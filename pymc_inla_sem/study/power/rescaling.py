"""From the population's scale to the fit's, in which a factor or an ordinal response v is c (v - m).

The fixed values of the analysis, its ties and its equalities settle each c and m. Their equations are linear in
log |c|, and then in m. Equations that the population cannot meet together settle nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.coordinates.constraints import Condition, stated_conditions
from pymc_inla_sem.table.rows import Row, Table, product_parts
from pymc_inla_sem.table.ties import repeats

Node: TypeAlias = tuple[int, int, str]  # a variable's group, level and name
_TOLERANCE = 1e-7
_LOCATIONS = ("~1", "|")


@dataclass(frozen=True, eq=False)
class Rescaled:
    """`guesses` take any scale that is not settled as it comes; `values` are NaN there. `broken` are conditions."""

    values: Array
    guesses: Array
    broken: list[str]


@dataclass(frozen=True, eq=False)
class _Equation:
    weights: Array
    target: float
    text: str
    is_negative: bool = False


class _Solution:
    """Of ranks of linear equations, where a later rank settles only what the earlier ones leave open."""

    def __init__(self, size: int, ranks: Sequence[Sequence[_Equation]]) -> None:
        self.point, self._open, self.broken = np.zeros(size), np.eye(size), list[str]()
        for rank in (rank for rank in ranks if rank):
            weights, targets = np.array([one.weights for one in rank]), np.array([one.target for one in rank])
            matrix, gaps = np.round(weights @ self._open, 10), targets - weights @ self.point
            holds = np.abs(matrix @ np.linalg.lstsq(matrix, gaps, 1e-8)[0] - gaps) < _TOLERANCE * (1 + np.abs(targets))
            self.broken += [one.text for one, is_met in zip(rank, holds, strict=True) if not is_met]
            if matrix[holds].any():
                self.point = self.point + self._open @ np.linalg.lstsq(matrix[holds], gaps[holds], 1e-8)[0]
                self._open = self._open @ scipy.linalg.null_space(matrix[holds], 1e-8)

    def settles(self, weights: Array) -> Array:
        return np.asarray((np.abs(weights @ self._open) < _TOLERANCE).all(axis=-1))


def conditions(table: Table) -> list[list[Condition]]:
    """Over the rows, by rank: fixed values and sums, ties, and the near ties of `wiggle`, which need not hold."""
    rows = table.rows

    def tie(later: int, first: int) -> Condition:
        return Condition(Affine({later: 1.0, first: -1.0}), f"{rows[first].name} == {rows[later].name}")

    fixed = [
        Condition(Affine({i: 1.0}, -row.value), f"{row.name} == {row.value:g}")
        for i, row in enumerate(rows)
        if row.value is not None and not row.exo and not row.modifier.rv
    ]
    stated = stated_conditions(table, [Affine({i: 1.0}) for i in range(len(rows))])[0]
    ties = [tie(*pair) for pair in repeats([row.free or None for row in rows])]
    for condition in stated:
        (fixed if condition.form.constant else ties).append(condition)
    return [fixed, ties, [Condition(tie(*pair).form, "") for pair in table.wiggles]]


def rescaled(table: Table, values: Array, known: set[Node]) -> Rescaled:
    """`known` are the variables that the fit sees in the population's own units."""
    nodes = [(block.group, block.level, name) for block in table.blocks for name in block.variables]
    unit = dict(zip(nodes, np.eye(len(nodes)), strict=True))
    powers = np.array([_powers(row, unit) for row in table.rows]) * [node not in known for node in nodes]
    ranks = conditions(table)
    equations = [list(_scale_equations(table, rank, values, powers)) for rank in ranks]
    # A random slope has the scale of its path, and keeps its origin.
    slopes = [(i, unit[row.group, 2, row.modifier.rv]) for i, row in enumerate(table.rows) if row.modifier.rv]
    equations.insert(0, [_Equation(own - powers[i], 0.0, "") for i, own in slopes])
    scales = _Solution(len(nodes), equations)
    is_factor = np.array([name in table.block(group, level).latent for group, level, name in nodes])
    is_turned = _turned([one for rank in equations for one in rank], is_factor)
    factors = np.exp(powers @ scales.point) * (-1.0) ** (powers @ is_turned)
    settled = np.where(scales.settles(powers), factors, np.nan)

    shifts = _shifts(table, values, unit)
    # An observed variable keeps its origin. Its parts at two levels may trade theirs.
    parts = ([(group, name) == (own[0], own[2]) for own in nodes] for group, _, name in sorted(known))
    kept = [_Equation(np.array(members, dtype=float), 0.0, "") for members in parts]
    kept += [_Equation(own, 0.0, "") for _, own in slopes]
    origins = _Solution(len(nodes), [kept, *(list(_origin_equations(rank, values, shifts, settled)) for rank in ranks)])
    moved = np.round(values + shifts @ origins.point, 12)
    found = np.where(origins.settles(shifts), np.where(moved == 0, 0.0, moved * settled), np.nan)
    found[_moved_by_products(table, unit, origins)] = np.nan
    return Rescaled(found, np.nan_to_num(moved * factors), [text for text in scales.broken + origins.broken if text])


def _powers(row: Row, unit: dict[Node, Array]) -> Array:
    """Of each variable's c, in the factor that rescales this row."""

    def of(name: str) -> Array:
        members = (unit.get((row.group, row.level, member), 0.0) for member in product_parts(name) or (name,))
        return np.asarray(sum(members, np.zeros(len(unit))))

    if row.op in _LOCATIONS:
        return of(row.lhs)
    return of(row.lhs) + of(row.rhs) if row.op == "~~" else of(row.effect) - of(row.cause)


def _scale_equations(table: Table, rank: Sequence[Condition], values: Array, powers: Array) -> Iterator[_Equation]:
    """From the conditions that set two powers of the scales against each other."""
    plain = [one for one in rank if all(table.rows[i].op not in _LOCATIONS for i in one.form.weights)]
    for condition in (*plain, *_threshold_gaps(table, rank)):
        terms = {(0.0,) * powers.shape[1]: condition.form.constant}
        for row, weight in condition.form.weights.items():
            key = tuple(powers[row].tolist())
            terms[key] = terms.get(key, 0.0) + weight * values[row]
        sides = [(np.array(key), term) for key, term in terms.items() if term != 0]
        if len(sides) == 2 and np.isfinite(ratio := -sides[1][1] / sides[0][1]):
            yield _Equation(sides[0][0] - sides[1][0], np.log(abs(ratio)), condition.text, ratio < 0)


def _threshold_gaps(table: Table, rank: Sequence[Condition]) -> Iterator[Condition]:
    """The difference of two conditions on the thresholds of the same variables is free of their origins."""
    alike: dict[tuple[tuple[int, str, float], ...], list[Condition]] = {}
    for condition in rank:
        rows = [(table.rows[position], weight) for position, weight in condition.form.weights.items()]
        if all(row.op == "|" for row, _ in rows):
            alike.setdefault(tuple((row.group, row.lhs, weight) for row, weight in rows), []).append(condition)
    return (Condition(b.form - a.form, b.text) for found in alike.values() for a, b in pairwise(found))


def _turned(equations: Sequence[_Equation], is_open: Array) -> Array:
    """Which factors change their sign, as one does behind a negative marker. The others keep the population's."""
    is_open, is_turned = is_open.copy(), np.zeros(len(is_open))
    odd = [(one.weights % 2 == 1, one.is_negative) for one in equations]
    while is_open.any():
        ready = (equation for equation in odd if (equation[0] & is_open).sum() == 1)
        members, is_negative = next(ready, (np.arange(len(is_open)) == np.argmax(is_open), False))
        is_turned[members & is_open] = (is_negative + is_turned[members].sum()) % 2
        is_open &= ~members
    return is_turned


def _shifts(table: Table, values: Array, unit: dict[Node, Array]) -> Array:
    """Over row and variable: what moving the variable's origin adds to the row."""
    shifts = np.zeros((len(table.rows), len(unit)))
    for position, row in enumerate(table.rows):
        if row.op in _LOCATIONS:
            shifts[position] -= unit[row.group, row.level, row.lhs]
        elif row.is_path and table.meanstructure and not product_parts(row.cause):
            intercept = table.positions[row.effect, "~1", "", row.group, row.level]
            shifts[intercept] += np.nan_to_num(values[position]) * unit[row.group, row.level, row.cause]
    return shifts


def _origin_equations(rank: Sequence[Condition], values: Array, shifts: Array, factors: Array) -> Iterator[_Equation]:
    for condition in rank:
        rows, weights = list(condition.form.weights), np.array(list(condition.form.weights.values()))
        if len(rows) > 1 or condition.form.constant:  # a 0 is one in any scale
            weights = weights * factors[rows]
        if shifts[rows].any() and np.isfinite(target := -condition.form.constant - weights @ values[rows]):
            yield _Equation(weights @ shifts[rows], target, condition.text)


def _moved_by_products(table: Table, unit: dict[Node, Array], origins: _Solution) -> list[int]:
    """A new origin for a member of a product changes the other slopes of its outcome, and all means that follow.

    One for the predictor of a random slope changes level 2.
    """

    def is_moved(row: Row, name: str) -> bool:
        own = unit[row.group, row.level, name]
        return not (origins.settles(own) and abs(own @ origins.point) < _TOLERANCE)

    outcomes, is_level_2 = set(), False
    for row in (row for row in table.rows if row.is_arrow):
        factors = set(product_parts(row.cause)) & set(table.block(row.group, row.level).latent)
        outcomes |= {row.effect} if any(is_moved(row, name) for name in factors) else set()
        is_level_2 |= bool(row.modifier.rv) and not product_parts(row.cause) and is_moved(row, row.cause)
    return [
        position
        for position, row in enumerate(table.rows)
        if (outcomes and (row.op in _LOCATIONS or (row.op == "~" and row.lhs in outcomes)))
        or (is_level_2 and row.level == 2)
    ]

"""Solving linear equalities, and turning inequalities into bounds, so that both hold in every draw."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.table.coordinates.affine import NEGLIGIBLE, Affine, linear_form
from pymc_inla_sem.table.rows import Table

_MOST_BOUNDS = 200


@dataclass(frozen=True)
class Condition:
    """`form == 0` or `form >= 0`, with the text that asked for it. Strictness matters only for a constant."""

    form: Affine
    text: str
    is_strict: bool = False
    is_order: bool = False  # of two thresholds


def stated_conditions(table: Table, forms: Sequence[Affine]) -> tuple[list[Condition], list[Condition]]:
    """The equalities and the inequalities of a table whose rows have these forms."""
    known: dict[str, Affine | None] = {label: forms[position] for label, position in table.labels.items()}
    for definition in table.definitions if table.constraints else ():
        known[definition.name] = linear_form(definition.expression, known)
    equalities = [
        Condition(sum((forms[i] for i in rows), Affine({}, -total)), f"effect coding of {table.rows[rows[0]].name}")
        for rows, total in table.sums
    ]
    inequalities = [*_modifier_bounds(table, forms), *_threshold_orders(table, forms)]
    for constraint in table.constraints:
        left, right = linear_form(constraint.left, known), linear_form(constraint.right, known)
        if left is None or right is None:
            raise constraint.place.error(
                f"The constraint {constraint.text} is not linear in the parameters, so it cannot be imposed. "
                "Restate it with sums and constant multiples, or use a tight prior."
            )
        form = right - left if "<" in constraint.op else left - right
        condition = Condition(form, constraint.text, is_strict="=" not in constraint.op)
        (equalities if constraint.op == "==" else inequalities).append(condition)
    return equalities, inequalities


def _modifier_bounds(table: Table, forms: Sequence[Affine]) -> Iterator[Condition]:
    for row, form in zip(table.rows, forms, strict=True):
        if (lower := row.modifier.lower) is not None:
            yield Condition(form - Affine({}, lower), f"{row.name}>{lower:g}")
        if (upper := row.modifier.upper) is not None:
            yield Condition(Affine({}, upper) - form, f"{row.name}<{upper:g}")


def _threshold_orders(table: Table, forms: Sequence[Affine]) -> Iterator[Condition]:
    for positions in table.thresholds.values():
        for low, high in pairwise(positions):
            text = f"{table.rows[low].name}<{table.rows[high].name} (thresholds must rise)"
            yield Condition(forms[high] - forms[low], text, is_strict=True, is_order=True)


def solve_equalities(equalities: Sequence[Condition], reluctance: Callable[[int], Any]) -> dict[int, Affine]:
    """Express one unknown of each equality by the others: the one with the least `reluctance`."""
    solutions: dict[int, Affine] = {}
    for equality in equalities:
        form = equality.form.substituted(solutions)
        if not form.weights:
            if abs(form.constant) > NEGLIGIBLE * (1 + abs(equality.form.constant)):
                raise contradiction([equality.text])
            continue
        unknown = min(form.weights, key=reluctance)
        solved = {unknown: form.solved_for(unknown)}
        solutions = {other: solution.substituted(solved) for other, solution in solutions.items()} | solved
    return solutions


def contradiction(texts: Sequence[str]) -> SemError:
    return SemError(
        f"The constraint {listing(dict.fromkeys(texts))} cannot hold together with the model's other "
        "constraints, fixed values and priors. Remove or change one."
    )


@dataclass(frozen=True)
class Region:
    """Unknowns that bound each other. The bounds of each are linear in those before it, and never cross."""

    members: tuple[int, ...]
    lower: tuple[tuple[Affine, ...], ...]
    upper: tuple[tuple[Affine, ...], ...]
    inequalities: tuple[Affine, ...]  # what the bounds come from: each is positive, and the ranges are among them


def nest_bounds(inequalities: Sequence[Condition], ranges: Mapping[int, tuple[float, float]]) -> Region:
    """Fourier-Motzkin elimination of linked inequalities, within the range of each unknown."""
    texts = [inequality.text for inequality in inequalities]
    forms = [inequality.form for inequality in inequalities]
    members = _outward_order(forms)
    for unknown in members:
        low, high = ranges[unknown]
        ends = [Affine({unknown: 1.0}, -low), Affine({unknown: -1.0}, high)]
        forms += [end for end in ends if abs(end.constant) < float("inf")]
    stated = tuple(forms)
    lower: list[tuple[Affine, ...]] = []
    upper: list[tuple[Affine, ...]] = []
    for unknown in reversed(members):
        for bounds, sign in ((lower, 1), (upper, -1)):
            found = [form.solved_for(unknown) for form in forms if sign * form.weights.get(unknown, 0) > 0]
            bounds.insert(0, tuple({repr(bound): bound for bound in found}.values()))
        forms = [form for form in forms if unknown not in form.weights]
        forms += [high - low for low in lower[0] for high in upper[0]]
        if len(forms) > _MOST_BOUNDS + 3 * len(texts):
            raise SemError(f"The constraints {listing(texts)} are too entangled to impose. Remove some.")
    if any(form.constant <= 0 for form in forms):
        raise contradiction(texts)
    return Region(tuple(members), tuple(lower), tuple(upper), stated)


def _outward_order(forms: Sequence[Affine]) -> list[int]:
    """From the most linked unknown outwards, so that each has few bounds: several would make a kink."""
    links = Counter(unknown for form in forms for unknown in form.weights)
    order = [max(links, key=lambda unknown: (links[unknown], -unknown))]
    for unknown in order:
        neighbours = {other for form in forms if unknown in form.weights for other in form.weights}
        order += sorted(neighbours - set(order))
    return order


@dataclass(frozen=True, eq=False)
class Cone:
    """Regions whose inequalities are independent, as those of ordered thresholds mostly are.

    They are the linear image of some free *anchors* and some positive *gaps*, so any number can be mapped from the real
    line at once. `matrix @ values + offsets` holds, at each member's place, that member as an anchor or else a gap.
    """

    members: tuple[int, ...]
    regions: tuple[Region, ...]
    matrix: Array
    offsets: Array
    is_gap: Array


def inequality_matrix(region: Region) -> Array:
    """The weights of each inequality on the members."""
    return np.array([[form.weights.get(member, 0.0) for member in region.members] for form in region.inequalities])


def is_cone(region: Region) -> bool:
    return not region.inequalities or np.linalg.matrix_rank(inequality_matrix(region)) == len(region.inequalities)


def join_cones(regions: Sequence[Region], reluctance: Array) -> Cone:
    """One cone of several. Anchors are the members with the least `reluctance`, which is given by coordinate."""
    members = sorted(member for region in regions for member in region.members)
    place = {member: position for position, member in enumerate(members)}
    matrix, offsets, is_gap = np.eye(len(members)), np.zeros(len(members)), np.zeros(len(members), dtype=bool)
    for region in (region for region in regions if region.inequalities):
        weights, places = inequality_matrix(region), np.array([place[member] for member in region.members])
        gaps = np.sort(places[_independent_columns(weights, np.argsort(-reluctance[list(region.members)]))])
        matrix[np.ix_(gaps, places)] = weights
        offsets[gaps], is_gap[gaps] = [form.constant for form in region.inequalities], True
    return Cone(tuple(members), tuple(regions), matrix, offsets, is_gap)


def _independent_columns(weights: Array, order: Array) -> list[int]:
    """The first columns in `order` that make a square matrix of full rank."""
    chosen: list[int] = []
    left = weights.copy()
    for column in order:
        row = np.argmax(np.abs(left[:, column]))
        if abs(left[row, column]) > 1e-9:
            chosen.append(column)
            left -= np.outer(left[:, column], left[row] / left[row, column])
    return chosen

"""Priors whose centre or width follows other parameters, so that no arbitrary zero or marker matters.

A parameter with such a prior is `centre + scale * z`, where z has the prior's own family and arguments.

- A threshold is measured from the implied mean of its response, in roots of the implied SD. A width in
  proportion to that SD would shrink strong items, and a fixed width would inflate them, or shrink them if narrow.
- A loading behind a marker is measured as it would be if its factor had variance 1.
- An intercept is measured at the means of the observed causes, and not at their zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.rows import Row

Node = tuple[int, int, str]  # a variable's group, level and name
LONGEST_CHAIN = 4  # of free paths that carry a mean


@dataclass(frozen=True, eq=False)
class Levers:
    """How free paths move means, with the variables in the order of `nodes`.

    `means` are those of the observed variables, and 0 for factors. Of a unit added to each variable's mean, the
    intercept `coordinates` make up for `made_up`, and the variables' means keep `kept`.
    """

    nodes: dict[Node, int]
    means: Array
    coordinates: list[int]
    made_up: Array
    kept: Array


@dataclass(frozen=True, eq=False)
class Relations:
    """By coordinate: a loading's factor with its typical SD; and a threshold's responses."""

    loadings: dict[int, tuple[Node, float]] = field(default_factory=dict)
    thresholds: dict[int, tuple[Node, ...]] = field(default_factory=dict)
    unscaled: frozenset[int] = frozenset()  # thresholds that follow the mean alone
    intercepts: frozenset[int] = frozenset()
    levers: Levers | None = None


def find_relations(
    coordinates: Coordinates, sds: dict[Node, float], levers: Levers | None, moved: list[int]
) -> Relations:
    """`moved` are the intercept coordinates that must make up for an observed cause."""
    table, items = coordinates.table, coordinates.items
    users: list[list[Row]] = [[] for _ in items]
    for position, index, _ in zip(*coordinates.cells, strict=True):
        users[index].append(table.rows[position])
    ordered = {index for region in coordinates.regions for index in region.members}
    plain = [index for index, item in enumerate(items) if _is_open(item) and index not in ordered]
    factors = dict(_marked_factors(coordinates, plain, users))
    thresholds: dict[int, tuple[Node, ...]] = {}
    unscaled: set[int] = set()
    for members in _threshold_sets(coordinates, plain, users):
        rows = [row for index in members for row in users[index]]
        first = min(row.group for row in rows)  # later groups take their origin and their scale from this one
        responses = tuple(dict.fromkeys((first, 1, row.lhs) for row in rows if row.group == first))
        thresholds |= {index: responses for index in members if items[index].kind == "threshold"}
        unscaled |= set(members) if any(items[index].kind == "difference" for index in members) else set()
    loadings = {index: (factor, sds[factor]) for index, factor in factors.items()}
    return Relations(loadings, thresholds, frozenset(unscaled), frozenset(moved) & set(plain), levers)


def _is_open(item: Coordinate) -> bool:
    return item.origin == "default" and item.upper == np.inf == -item.lower


def _marked_factors(coordinates: Coordinates, plain: list[int], users: list[list[Row]]) -> Iterator[tuple[int, Node]]:
    """For the loadings of observed variables that cause nothing, on a factor whose scale a fixed path sets.

    A factor with a mean of its own, as in a growth curve, can have clear loadings and no variance.
    """
    table = coordinates.table
    paths = [row for row in table.rows if row.is_path]
    causes = {(row.group, row.level, row.cause) for row in paths}
    marked = {(row.group, row.level, row.cause) for row in paths if not row.free}
    marked -= {(row.group, row.level, row.lhs) for row in table.rows if row.op == "~1" and row.free}
    for index in plain:
        row = table.rows[coordinates.items[index].row]
        are_leaves = all(user.op == "=~" and (user.group, user.level, user.rhs) not in causes for user in users[index])
        factor = row.group, row.level, row.lhs
        if are_leaves and factor in marked and table.rows[table.variance_of(row.lhs, row)].free:
            yield index, factor


def _threshold_sets(coordinates: Coordinates, plain: list[int], users: list[list[Row]]) -> Iterator[tuple[int, ...]]:
    """Thresholds that order or ties link, and that can all move by the same amount: none is fixed or has a prior."""
    items = coordinates.items
    sets: list[tuple[int, ...]] = [(index,) for index in plain]
    for region in coordinates.regions:
        own = [index for index in region.members if items[index].kind != "difference"]
        forms = region.inequalities
        can_move = all(not form.constant and not sum(form.weights.get(i, 0.0) for i in own) for form in forms)
        sets += [tuple(region.members)] if own and can_move and all(_is_open(items[index]) for index in own) else []
    return (members for members in sets if all(row.op == "|" for index in members for row in users[index]))

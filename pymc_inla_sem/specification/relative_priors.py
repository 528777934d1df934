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
from pymc_inla_sem.specification.units import Units
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.rows import Row
from pymc_inla_sem.table.ties import connected_sets

Node = tuple[int, int, str]  # a variable's group, level and name
LONGEST_CHAIN = 4  # of free paths that carry a mean
_NOTHING = 1e-7  # of a unit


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


@dataclass(frozen=True, eq=False)
class Locations:
    """By row: the intercepts that give the data's means if all free paths are 0, and how far paths of unit size move
    them or the thresholds. `leverage` is the part of that which observed causes make, and `reach` the rest."""

    levers: Levers | None = None
    centres: dict[int, float] = field(default_factory=dict)
    reach: dict[int, float] = field(default_factory=dict)
    leverage: dict[int, float] = field(default_factory=dict)


def find_locations(coordinates: Coordinates, moments: dict[str, tuple[float, float]], units: Units) -> Locations:
    """By least squares, from the mean and the SD of each observed variable."""
    table = coordinates.table
    nodes = [
        (group, level, name) for group, level, name in units.variables if name not in table.block(group, level).products
    ]
    place, sizes = {node: i for i, node in enumerate(nodes)}, np.array([units.variables[node] for node in nodes])
    fixed, free = _path_matrices(coordinates, units, place)
    total = np.linalg.inv(np.eye(len(place)) - fixed)
    own = [table.positions[name, "~1", "", group, level] for group, level, name in place]
    unknown = [index for index, item in enumerate(coordinates.items) if item.kind == "intercept"]
    rows = [coordinates.items[index].row for index in unknown]
    steps, given = coordinates.weights[own][:, unknown].toarray(), coordinates.offsets[own]
    is_latent = np.array([table.rows[row].lhs not in moments for row in rows], dtype=bool)

    effects, targets, shifts = _mean_equations(coordinates, moments, total, place)
    ease = units.rows[rows] * np.where(is_latent, 1e-5, 1.0)  # where either would do, a factor's intercept stays 0
    design, gaps = np.hstack([effects @ steps * ease, shifts]), targets - effects @ given
    inverse = np.linalg.pinv(design, rcond=1e-12)
    solver = ease[:, None] * inverse[: len(rows)]
    centres = _cleaned(solver @ gaps, units.rows[rows])
    made_up = _cleaned(solver @ effects, units.rows[rows, None] / sizes)
    kept = _cleaned(total - total @ steps @ made_up, sizes[:, None] / sizes)
    means = _cleaned(total @ (given + steps @ centres), sizes)
    observed = means * [name in moments for _, _, name in place]

    by_causes, by_factors = (_carried(free, kept, part) for part in (observed, means - observed))
    for position, row in ((position, row) for position, row in enumerate(table.rows) if row.modifier.rv):
        by_factors[place[row.group, 1, row.lhs]] += (units.rows[position] * means[place[row.group, 1, row.rhs]]) ** 2
    misfit = solver**2 @ (gaps - design @ (inverse @ gaps)) ** 2
    # A factor's intercept may have to make up for its causes, although only free loadings show it.
    unseen = (steps.T * np.diag(kept)) ** 2 @ (by_causes + by_factors) * is_latent
    cuts = {row: place[group, 1, name] for (group, name), found in table.thresholds.items() for row in found}
    weights = np.vstack([made_up, total[list(cuts.values())]]) ** 2
    reach = np.sqrt(weights @ by_factors + np.pad(misfit + unseen, (0, len(cuts))))
    by_row = (
        dict(zip([*rows, *cuts], v.tolist(), strict=False)) for v in (centres, reach, (weights @ by_causes) ** 0.5)
    )
    return Locations(Levers(place, observed, unknown, made_up, kept), *by_row)


def _mean_equations(
    coordinates: Coordinates, moments: dict[str, tuple[float, float]], total: Array, place: dict[Node, int]
) -> tuple[Array, Array, Array]:
    """For each observed variable of each group, in its SDs: what each intercept adds to its mean, and that mean.

    Also which sets of free thresholds act as its intercept. Tied thresholds are one set for several variables.
    """
    table = coordinates.table
    columns = list(dict.fromkeys((block.group, name) for block in table.blocks for name in block.observed))
    effects = np.array([sum(total[place[g, i, n]] for i in (1, 2) if (g, i, n) in place) for g, n in columns])
    means, sds = np.array([moments[name] for _, name in columns]).T

    cuts = [[coordinates.forms[row].weights for row in table.thresholds.get(column, ())] for column in columns]
    first: dict[int, int] = {}
    links = [(i, first.setdefault(index, i)) for i, own in enumerate(cuts) for weights in own for index in weights]
    sets = [found for found in connected_sets(len(cuts), links) if all(cuts[i] and all(cuts[i]) for i in found)]
    shifts = np.array([np.isin(range(len(cuts)), members) for members in sets]).reshape(len(sets), len(cuts))
    return effects / sds[:, None], means / sds, shifts.T


def _path_matrices(coordinates: Coordinates, units: Units, place: dict[Node, int]) -> Array:
    """Over effect and cause: the paths when all coordinates are 0, and the sizes of the free ones."""
    matrices = np.zeros((2, len(place), len(place)))
    for position, row in enumerate(coordinates.table.rows):
        if row.is_path and (row.group, row.level, row.cause) in place:
            effect, cause = (place[row.group, row.level, name] for name in (row.effect, row.cause))
            matrices[:, effect, cause] = coordinates.offsets[position], units.rows[position] * bool(row.free)
    return matrices


def _carried(free: Array, kept: Array, means: Array) -> Array:
    """The variance that its free paths add to each variable's mean, if these are the means that they start from."""
    carried = np.zeros(len(means))
    for _ in range(LONGEST_CHAIN):
        carried = free**2 @ (means**2 + kept**2 @ carried)
    return carried


def _cleaned(values: Array, units: Array) -> Array:
    return np.where(np.abs(values) < _NOTHING * units, 0.0, values)

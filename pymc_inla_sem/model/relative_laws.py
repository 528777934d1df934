"""The variables whose priors are relative to other parameters: `centre + scale * z`, with z on the real line too.

Centres and scales are functions of the variables that were made before, so the joint prior stays normalised.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.model.graph import Piece, row_vectors
from pymc_inla_sem.model.random_variables import make_variable
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.specification.relative_priors import LONGEST_CHAIN, Node
from pymc_inla_sem.table.rows import Table

_LONGEST_WALK = 12  # of paths, where a loop makes them endless


@dataclass(frozen=True, eq=False)
class RelativeLaw:
    """`base` is the law of z, but its start is the variable's own."""

    base: Any

    @property
    def start(self) -> Array:
        return np.asarray(self.base.start)

    def log_density(self, value: Any, centre: Any, scale: Any) -> Any:
        density = self.base.log_density((value - centre) / scale)
        return density - (pt.log(scale) if density.ndim == value.ndim else pt.log(scale).sum(axis=-1))

    def summed_log_density(self, value: Any, centre: Any, scale: Any, math: Any = pt) -> Any:
        return self.base.summed_log_density((value - centre) / scale, math=math) - math.log(scale).sum()

    def draw(self, rng: np.random.Generator, centre: Array, scale: Array) -> Array:
        return np.asarray(centre + scale * self.base.draw(rng))


class Relative(Transform):
    """The transform of z. It takes out of the posterior the bends that products of parameters would give it."""

    def __init__(self, base: Any) -> None:
        self.base, self.name, self.ndim_supp = base, base.name, base.ndim_supp

    def forward(self, value: Any, *inputs: Any, math: Any = pt) -> Any:
        return self.base.forward((value - inputs[-2]) / inputs[-1], math=math)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + inputs[-1] * self.base.backward(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.backward_with_jacobian(value, *inputs)[1]

    def backward_with_jacobian(self, value: Any, *inputs: Any, math: Any = pt) -> tuple[Any, Any]:
        (centre, scale), (z, slope) = inputs[-2:], self.base.backward_with_jacobian(value, math=math)
        return centre + scale * z, slope + (math.log(scale).sum(axis=-1) if self.ndim_supp else math.log(scale))


def stage(sem: Sem, members: Sequence[int]) -> int:
    """When to make the variable of these coordinates: 0 if its prior depends on no other."""
    kinds = sem.relations.loadings, sem.relations.intercepts, sem.relations.thresholds
    return max(number * any(index in kind for index in members) for number, kind in enumerate(kinds, start=1))


def made_relative(
    sem: Sem, members: Sequence[int], earlier: Sequence[Piece], variable: Any, transform: Any, start: Array
) -> tuple[Any, Any, Array]:
    """A variable with its transform and start, which are those given unless its prior follows the `earlier` ones."""
    if not stage(sem, members):
        return variable, transform, start
    frame = relative_frame(sem, members, _row_values(sem, earlier))
    parameters = [pt.specify_shape(part, (len(members),)) for part in frame]
    op = variable.owner.op
    relative = make_variable(RelativeLaw(op.law), "Relative" + op._print_name[0], op.ndim_supp, parameters)
    return relative, Relative(transform), start


def relative_frame(sem: Sem, members: Sequence[int], values: Any) -> tuple[Any, Any]:
    """The centres and the scales of some coordinates of one `stage`, given the value of every row."""
    return (_loading_frame, _intercept_frame, _threshold_frame)[stage(sem, members) - 1](sem, members, values)


def _row_values(sem: Sem, pieces: Sequence[Piece]) -> Any:
    table = sem.table
    places = len(table.free_rows) + np.arange(len(table.rows))
    places[table.free_rows] = np.arange(len(table.free_rows))
    return pt.concatenate([*row_vectors(sem.coordinates, pieces).values(), np.nan_to_num(table.fixed_values)])[places]


def _loading_frame(sem: Sem, members: Sequence[int], values: Any) -> tuple[Any, Any]:
    factors, sds = zip(*(sem.relations.loadings[index] for index in members), strict=True)
    nodes = list(dict.fromkeys(factors))
    scales = _implied(sem.table, values, nodes)[1] ** -0.5
    return pt.constant(np.zeros(len(members))), scales[np.array([nodes.index(node) for node in factors])] * np.array(
        sds
    )


def _threshold_frame(sem: Sem, members: Sequence[int], values: Any) -> tuple[Any, Any]:
    """Thresholds that several responses share follow their average."""
    responses = [sem.relations.thresholds.get(index, ()) for index in members]
    place = {node: i for i, node in enumerate(dict.fromkeys(node for nodes in responses for node in nodes))}
    shares = np.zeros((len(place), len(members)))
    for column, nodes in enumerate(responses):
        shares[[place[node] for node in nodes], column] = 1 / max(len(nodes), 1)
    is_scaled = shares.any(axis=0) & ~np.isin(members, list(sem.relations.unscaled))
    means, variances = _implied(sem.table, values, list(place))
    return pt.dot(means, shares), (pt.dot(variances, shares * is_scaled) + (1.0 - is_scaled)) ** 0.25


def _intercept_frame(sem: Sem, members: Sequence[int], values: Any) -> tuple[Any, Any]:
    levers = sem.relations.levers
    assert levers is not None
    rows, effects, causes = _paths(sem.table, levers.nodes)
    is_free = np.array([sem.table.rows[row].free > 0 for row in rows])
    rows, effects, causes = rows[is_free], effects[is_free], causes[is_free]
    direct = carried = values[rows] * levers.means[causes]  # what each path adds to the mean of its effect
    onward, latest = levers.kept[np.ix_(causes, effects)].T, levers.means[causes] != 0
    for _ in range(LONGEST_CHAIN - 1):
        if (latest := latest @ (onward != 0)).any():
            carried = direct + values[rows] * pt.dot(carried, onward)
    made_up = levers.made_up[np.ix_([levers.coordinates.index(index) for index in members], effects)].T
    is_relative = np.array([index in sem.relations.intercepts for index in members])
    return pt.dot(carried, -made_up * is_relative), pt.constant(np.ones(len(members)))


def _paths(table: Table, place: dict[Node, int]) -> Array:
    """The rows, the effects and the causes of the paths among these variables."""
    found = [
        (position, place[row.group, row.level, row.effect], place[row.group, row.level, row.cause])
        for position, row in enumerate(table.rows)
        if row.is_path and all((row.group, row.level, name) in place for name in (row.effect, row.cause))
    ]
    return np.array(found, dtype=int).reshape(-1, 3).T


def _implied(table: Table, values: Any, nodes: list[Node]) -> tuple[Any, Any]:
    """The means and the variances of some variables, from the value of every row. Only cells that count are formed."""
    place = {node: position for position, node in enumerate(nodes)}
    arrows = [((r.group, r.level, r.effect), (r.group, r.level, r.cause)) for r in table.rows if r.is_path]
    while new := [cause for effect, cause in arrows if effect in place and cause not in place]:
        place |= {node: position for position, node in enumerate(dict.fromkeys(new), start=len(place))}
    intercepts, covariances = np.full(len(place), -1), np.full((len(place), len(place)), -1)
    for position, row in enumerate(table.rows):
        left, right = (place.get((row.group, row.level, name)) for name in (row.lhs, row.rhs))
        if row.op == "~1" and row.value != 0 and left is not None:
            intercepts[left] = position
        elif row.op == "~~" and row.value != 0 and left is not None and right is not None:
            covariances[left, right] = covariances[right, left] = position

    owners, sources, totals = _total_effects(_paths(table, place), values, len(nodes))
    cells = np.flatnonzero(intercepts[sources] >= 0)
    means = _summed(totals[cells] * values[intercepts[sources[cells]]], owners[cells], len(nodes))
    one, other = np.nonzero(owners[:, None] == owners)
    is_linked = covariances[sources[one], sources[other]] >= 0
    one, other = one[is_linked], other[is_linked]
    terms = totals[one] * totals[other] * values[covariances[sources[one], sources[other]]]
    # A draw from the prior can have correlations that contradict each other, and an item can have no variance at all.
    return means, pt.abs(_summed(terms, owners[one], len(nodes))) + 1e-300


def _total_effects(paths: Array, values: Any, count: int) -> tuple[Array, Array, Any]:
    """The cells of (I - B)⁻¹ in its first `count` rows, as the sum of the powers of B: rows, columns and values."""
    rows, effects, causes = paths
    walks = [(np.column_stack([np.arange(count)] * 2), pt.constant(np.ones(count)))]
    for _ in range(_LONGEST_WALK):
        cells, totals = walks[-1]
        cell, path = np.nonzero(cells[:, [1]] == effects)
        if not len(cell):
            break
        walks.append(_merged(np.column_stack([cells[cell, 0], causes[path]]), totals[cell] * values[rows[path]]))
    cells, totals = _merged(np.vstack([cells for cells, _ in walks]), pt.concatenate([totals for _, totals in walks]))
    return cells[:, 0], cells[:, 1], totals


def _merged(cells: Array, terms: Any) -> tuple[Array, Any]:
    distinct, places = np.unique(cells, axis=0, return_inverse=True)
    return (cells, terms) if len(distinct) == len(cells) else (distinct, _summed(terms, places.ravel(), len(distinct)))


def _summed(terms: Any, places: Array, size: int) -> Any:
    zeros = pt.constant(np.zeros(size))
    return pt.inc_subtensor(zeros[places], terms) if len(places) else zeros

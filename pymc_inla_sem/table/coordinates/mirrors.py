"""Sign changes of factors that leave the posterior as it is."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.priors.strings import STRETCHED, Prior


@dataclass(frozen=True)
class Mirror:
    """Factors that can only change sign together, as the rows and the coordinates that change with them."""

    rows: Array
    coordinates: Array
    anchors: Array  # the paths among those rows that no later mirror changes: they tell the orientation


def find_mirrors(coordinates: Coordinates) -> list[Mirror]:
    """A basis of all sign symmetries, in the order in which to turn them. Sets of factors are bit masks, under XOR."""
    table = coordinates.table
    factors = [(block.group, block.level, name) for block in table.blocks for name in block.latent]
    bits = {factor: 1 << position for position, factor in enumerate(factors)}
    masks = [
        0 if r.op == "|" else bits.get((r.group, r.level, r.lhs), 0) ^ bits.get((r.group, r.level, r.rhs), 0)
        for r in table.rows
    ]

    basis = list(bits.values())
    for condition in set(_even_sets(coordinates, masks)):
        odd = [flip for flip in basis if _changes(flip, condition)]
        basis = [flip for flip in basis if flip not in odd] + [flip ^ odd[0] for flip in odd[1:]]

    free = np.array([row.free > 0 for row in table.rows])
    paths = np.array([row.is_path for row in table.rows])
    changed = [np.array([_changes(flip, mask) for mask in masks]) & free for flip in basis]
    leaders = [item.row for item in coordinates.items]
    mirrors: list[Mirror] = []
    while changed:  # factors of observed variables first; once those are turned, they anchor the factors above
        anchors = paths & (np.sum(changed, axis=0) == 1)
        if not (ready := [rows for rows in changed if (rows & anchors).any()]):
            break
        mirrors += [Mirror(*map(np.flatnonzero, (rows, rows[leaders], rows & anchors))) for rows in ready]
        changed = [rows for rows in changed if not (rows & anchors).any()]
    return mirrors


def _changes(flip: int, mask: int) -> bool:
    return (flip & mask).bit_count() % 2 == 1


def _even_sets(coordinates: Coordinates, masks: list[int]) -> Iterator[int]:
    """Sets of factors of which a symmetry must flip an even number."""
    for mask, form in zip(masks, coordinates.forms, strict=True):
        if form.constant != 0:
            yield mask
        yield from (mask ^ masks[coordinates.items[index].row] for index in form.weights)
    ordered = {index for region in coordinates.regions for index in region.members}
    for index, item in enumerate(coordinates.items):
        if index in ordered or not _is_symmetric(item):
            yield masks[item.row]


def _is_symmetric(item: Coordinate) -> bool:
    prior = item.prior
    if not isinstance(prior, Prior) or item.lower != -item.upper:
        return False
    if prior.family in ("normal", "cauchy", "student_t"):
        return bool(prior.arguments[-2] == 0)
    return prior.family == "uniform" or (prior.scale == STRETCHED and prior.arguments[0] == prior.arguments[-1])

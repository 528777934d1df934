"""Sign changes of factors that leave the posterior as it is."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.priors.strings import STRETCHED, Prior
from pymc_inla_sem.table.rows import Row, Table, product_parts


@dataclass(frozen=True)
class Mirror:
    """Factors that can only change sign together, as the rows and the coordinates that change with them."""

    rows: Array
    coordinates: Array
    anchors: Array  # the paths among those rows that no later mirror changes, loadings first: they tell the way


def find_mirrors(coordinates: Coordinates) -> list[Mirror]:
    """A basis of all sign symmetries, in the order in which to turn them."""
    table = coordinates.table
    basis, masks = _flips(coordinates)
    basis = _keeping(basis, {*_ties(coordinates, masks), *_fixed(coordinates, masks), *_signed(coordinates, masks)})
    free = np.array([row.free > 0 for row in table.rows])
    paths, leaders = np.array([row.is_path for row in table.rows]), [item.row for item in coordinates.items]
    bits = _bits(table)
    measured = [bits.get((row.group, row.level, row.lhs), 0) * (row.op == "=~") for row in table.rows]
    changed = {flip: np.array([_changes(flip, mask) for mask in masks]) & free for flip in basis}
    loadings = {flip: rows & np.array([bool(flip & bit) for bit in measured]) for flip, rows in changed.items()}
    mirrors: list[Mirror] = []
    while changed:  # a factor waits for those that indicate it: once they are turned, they anchor it
        anchors = paths & (np.sum(list(changed.values()), axis=0) == 1)
        if not (ready := [flip for flip, rows in changed.items() if (rows & anchors).any()]):
            break
        for flip in [flip for flip in ready if anchors[loadings[flip]].all()] or ready:
            rows = changed.pop(flip)
            own = np.r_[np.flatnonzero(anchors & loadings[flip]), np.flatnonzero(anchors & rows & ~loadings[flip])]
            mirrors.append(Mirror(np.flatnonzero(rows), np.flatnonzero(rows[leaders]), own))
    return mirrors


def find_turns(coordinates: Coordinates) -> list[Array]:
    """Signs for the coordinates that turn a factor, whether or not that is a symmetry.

    Those tied to it turn as well; and in a second turn, those that fixed paths join to it.
    """
    basis, masks = _flips(coordinates)
    alone = _keeping(basis, set(_ties(coordinates, masks)))
    joins = {mask for mask in _fixed(coordinates, masks) if mask.bit_count() == 2}
    flips, own = dict.fromkeys([*alone, *_keeping(alone, joins)]), [masks[item.row] for item in coordinates.items]
    turns = [np.array([-1.0 if _changes(flip, mask) else 1.0 for mask in own]) for flip in flips]
    return [signs for signs in turns if (signs < 0).any()]


def _bits(table: Table) -> dict[tuple[int, int, str], int]:
    """Sets of factors are bit masks, under XOR."""
    factors = [(block.group, block.level, name) for block in table.blocks for name in block.latent]
    return {factor: 1 << position for position, factor in enumerate(factors)}


def _flips(coordinates: Coordinates) -> tuple[list[int], list[int]]:
    """Each factor alone, and the factors at the ends of each row: those of a product, and its random slope, too."""
    table, bits = coordinates.table, _bits(coordinates.table)

    def mask(row: Row) -> int:
        found = bits.get((row.group, 2, row.modifier.rv), 0) if row.modifier.rv else 0
        for name in (row.lhs, *(product_parts(row.rhs) or [row.rhs])):
            found ^= bits.get((row.group, row.level, name), 0)
        return found

    return list(bits.values()), [0 if row.op == "|" else mask(row) for row in table.rows]


def _changes(flip: int, mask: int) -> bool:
    return (flip & mask).bit_count() % 2 == 1


def _keeping(basis: list[int], masks: set[int]) -> list[int]:
    """A basis of those flips that change none of the masks."""
    for mask in masks:
        odd = [flip for flip in basis if _changes(flip, mask)]
        basis = [flip for flip in basis if flip not in odd] + [flip ^ odd[0] for flip in odd[1:]]
    return basis


def _ties(coordinates: Coordinates, masks: list[int]) -> Iterator[int]:
    """A row must turn with the coordinates that it follows from."""
    for mask, form in zip(masks, coordinates.forms, strict=True):
        yield from (mask ^ masks[coordinates.items[index].row] for index in form.weights)


def _fixed(coordinates: Coordinates, masks: list[int]) -> Iterator[int]:
    rows = zip(masks, coordinates.forms, coordinates.table.rows, strict=True)
    return (mask for mask, form, row in rows if form.constant != 0 or row.modifier.rv)


def _signed(coordinates: Coordinates, masks: list[int]) -> Iterator[int]:
    """The masks of the coordinates whose sign matters to an inequality or a prior."""
    ordered = {index for region in coordinates.regions for index in region.members}
    for index, item in enumerate(coordinates.items):
        if index in ordered or not _is_symmetric(item):
            yield masks[item.row]


def _is_symmetric(item: Coordinate) -> bool:
    prior = item.prior
    if item.lower != -item.upper:
        return False
    if not isinstance(prior, Prior):
        return item.own_symmetric
    if prior.family in ("normal", "cauchy", "student_t"):
        return bool(prior.arguments[-2] == 0)
    return prior.family == "uniform" or (prior.scale == STRETCHED and prior.arguments[0] == prior.arguments[-1])

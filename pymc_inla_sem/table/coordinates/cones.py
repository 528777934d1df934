"""Regions whose inequalities are independent, as those of ordered thresholds mostly are.

Such a region is the linear image of some free *anchors* and some positive *gaps*, so any number of them can be
mapped from the real line at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.coordinates.constraints import Region


@dataclass(frozen=True, eq=False)
class Cone:
    """`matrix @ values + offsets` holds, at the place of each member, that member as an anchor or else a gap."""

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

"""How each ordinal item's categories and information vary along its factor."""

from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.runtime.chunks import thinned

GRID = np.linspace(-4, 4, 81)  # in SDs of the factor
_ENOUGH_DRAWS = 400


@dataclass(frozen=True, eq=False)
class ItemCurves:
    """Draws, along `GRID`, of one item's probabilities (draw, place, category) and information (draw, place)."""

    factor: str
    item: str
    group: int
    probabilities: Array
    information: Array


def ordinal_items(fitted: Fitted) -> dict[str, list[str]]:
    """For each factor that has some, the ordinal variables that it affects directly in any group."""
    found: dict[str, dict[str, None]] = {}
    for block in fitted.table.blocks:
        for _, row in fitted.table.rows_of(block):
            if row.is_path and row.cause in block.latent and row.effect in block.ordinal:
                found.setdefault(row.cause, {})[row.effect] = None
    return {factor: list(items) for factor, items in found.items()}


def item_curves(fitted: Fitted, factor: str, groups: list[int]) -> list[ItemCurves]:
    """The factor is standardised in each draw as it is in the first group that has it, so that groups share an axis."""
    items, points = fitted.sem.likelihood.items, thinned(fitted.points, _ENOUGH_DRAWS)
    blocks = [block for block in fitted.table.blocks if factor in block.latent]
    first = fitted.sem.likelihood.implied(blocks[0]).moments(points, latent=True)
    own = first.select(np.array([blocks[0].variables.index(factor)]))
    sd = np.sqrt(own.covariance[:, 0].clip(0))
    grid = own.mean + sd * GRID
    return [
        ItemCurves(factor, item, block.group, probabilities, information * sd**2)
        for block in blocks
        if items and block.group in groups
        for item, (probabilities, information) in items.item_curves(block, points, factor, grid).items()
    ]

"""The normal responses of one group, with the thresholds that cut some of them into categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.structure import Moments, Structure
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Table

FAR = 12.0  # SDs: as good as infinite, without the NaN of infinity times zero
_STEP, _ONE = 1e-5, 1 - 1e-12


@dataclass(frozen=True, eq=False)
class Responses:
    """Draws of the moments of the observed variables, and perhaps after them of the factors.

    `thresholds` holds, by the place of each ordinal variable, an array over draw and threshold.
    """

    moments: Moments
    thresholds: dict[int, Array]

    @property
    def sd(self) -> Array:
        return np.sqrt(np.diagonal(self.moments.covariance, axis1=1, axis2=2).clip(1e-100))

    def standardized_thresholds(self) -> dict[int, Array]:
        mean, sd = self.moments.mean, self.sd
        return {j: ((cuts - mean[:, j, None]) / sd[:, j, None]).clip(-FAR, FAR) for j, cuts in self.thresholds.items()}

    def cut(self, values: Array) -> Array:
        """Responses over draw, row and variable, with the ordinal ones turned into codes. Holes stay holes."""
        codes = values.copy()
        for j, cuts in self.thresholds.items():
            column = np.ascontiguousarray(values[..., j])  # which is read once for each threshold
            counts = np.add.reduce(column > cuts.T[..., None], axis=0, dtype=np.int16)
            codes[..., j] = np.where(np.isnan(column), np.nan, counts)
        return codes


def implied_responses(table: Table, structure: Structure, points: Array, latent: bool = False) -> Responses:
    block, values = structure.block, table.row_values(points)
    thresholds = {block.observed.index(name): values[:, table.thresholds[block.group, name]] for name in block.ordinal}
    return Responses(structure.moments(points, latent), thresholds)


def category_counts(rows: GroupRows) -> dict[int, int]:
    """The number of categories of each ordinal variable, by its place."""
    return {rows.variables.index(name): len(rows.categories[name]) for name in rows.blocks[0].ordinal}


def category_values(categories: Sequence[Any]) -> Array:
    """The number that stands for each category in results: the category itself, or for text its place from 0."""
    if all(isinstance(category, Real | np.bool_) for category in categories):
        return np.array(categories, dtype=float)
    return np.arange(len(categories), dtype=float)


def decoded(codes: Array, rows: GroupRows) -> Array:
    """Values with the variables of `rows` along the last axis, with each code replaced by its category's value."""
    values = codes.copy()
    for j, count in category_counts(rows).items():
        lookup = np.append(category_values(rows.categories[rows.variables[j]]), np.nan)
        values[..., j] = lookup[np.nan_to_num(codes[..., j], nan=count).astype(int)]
    return values


def with_ends(cuts: Array, end: float = FAR) -> Array:
    """The walls of all categories, from the thresholds along the last axis."""
    outer = np.full((*cuts.shape[:-1], 1), end)
    return np.concatenate([-outer, cuts, outer], axis=-1)


def visible_information(table: Table, structure: Structure, point: Array, steps: Array) -> Array | None:
    """The products of the derivatives of all that a group's data could show. None if it has no density at `point`."""
    size = len(structure.block.observed)
    try:
        centre = implied_responses(table, structure, point[None])
        np.linalg.cholesky(centre.moments.covariance)
    except np.linalg.LinAlgError:
        return None

    def slopes(part: slice) -> Array:
        ahead, behind = (implied_responses(table, structure, point + step * steps[part]) for step in (_STEP, -_STEP))
        return np.asarray((_visible(ahead, centre.sd) - _visible(behind, centre.sd)) / (2 * _STEP))

    found = np.concatenate(over_draws(slopes, len(steps), size * size + len(table.rows)))
    return np.asarray(found @ found.T)


def _visible(responses: Responses, units: Array) -> Array:
    """Standardised thresholds, correlations, and the means and SDs of continuous variables in these `units`.

    Fisher's z keeps a correlation near 1 as telling as any, as in a growth curve whose time is far from 0.
    """
    mean, sd = responses.moments.mean, responses.sd
    first, second = np.triu_indices(sd.shape[1], 1)
    continuous = [j for j in range(sd.shape[1]) if j not in responses.thresholds]
    return np.hstack(
        [
            np.arctanh(
                (responses.moments.covariance[:, first, second] / sd[:, first] / sd[:, second]).clip(-_ONE, _ONE)
            ),
            (mean / units)[:, continuous],
            (sd / units)[:, continuous],
            *((cuts - mean[:, j, None]) / sd[:, j, None] for j, cuts in responses.thresholds.items()),
        ]
    )

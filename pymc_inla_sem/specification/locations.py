"""Starts for intercepts and thresholds, in which the data's locations are linear; and the sizes of responses."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.specification.proxies import rough_solution
from pymc_inla_sem.specification.units import Units
from pymc_inla_sem.table.coordinates.coordinates import Coordinates
from pymc_inla_sem.table.rows import Block, Table
from pymc_inla_sem.table.ties import connected_sets


@dataclass(frozen=True, eq=False)
class _Equations:
    """One group's gaps between the data and the model, and how much a step in each of its unknowns closes."""

    unknown: Array
    slopes: Array
    gaps: Array


def with_locations(coordinates: Coordinates, likelihood: Likelihood, starts: Array, units: Units) -> Array:
    """The starts, with those of the intercepts and thresholds moved to where the data are."""
    table, items = coordinates.table, coordinates.items
    stated = {row.free for row in table.rows if row.modifier.start is not None}
    stated |= {row.free for row in table.rows if row.op == "~1" and row.lhs in table.block(row.group, row.level).slopes}
    is_unknown = [item.kind in ("intercept", "threshold") and table.rows[item.row].free not in stated for item in items]
    sizes = units.rows[[item.row for item in items]] * np.array(is_unknown)
    values = coordinates.row_values(starts)
    groups = [_equations(coordinates, likelihood, group, values, sizes, units) for group in range(table.groups)]

    first: dict[int, int] = {}
    links = [(number, first.setdefault(i, number)) for number, group in enumerate(groups) for i in group.unknown]
    starts = starts.copy()
    for members in connected_sets(len(groups), links):  # groups that share no unknown are solved apart
        parts = [groups[number] for number in members]
        unknown = np.unique(np.concatenate([part.unknown for part in parts]))
        gaps = np.concatenate([part.gaps for part in parts])
        slopes, row = np.zeros((len(gaps), len(unknown))), 0
        for part in parts:
            slopes[row : (row := row + len(part.gaps)), np.searchsorted(unknown, part.unknown)] = part.slopes
        starts[unknown] += sizes[unknown] * np.linalg.lstsq(slopes, gaps, rcond=1e-8)[0]
    return starts


def _equations(
    coordinates: Coordinates, likelihood: Likelihood, group: int, values: Array, sizes: Array, units: Units
) -> _Equations:
    table, data = coordinates.table, likelihood.observations.groups[group]
    positions = [position for block in data.blocks for position, _ in table.rows_of(block)]
    cells = [(row, i, weight) for row in positions for i, weight in coordinates.forms[row].weights.items() if sizes[i]]
    unknown = sorted({index for _, index, _ in cells})
    trial_of = {index: trial for trial, index in enumerate(unknown, start=1)}
    trials = np.tile(values, (len(unknown) + 1, 1))  # as it is, and then with a step in each unknown
    for row, index, weight in cells:
        trials[trial_of[index], row] += weight * sizes[index]

    points, variables = trials[:, table.free_rows], data.rows.variables
    means, scale = np.zeros((len(trials), len(variables))), np.ones(len(variables))
    for block in data.blocks:
        columns = data.rows.columns(block.observed)
        means[:, columns] += likelihood.implied(block).means(points)
        scale[columns] = [units.of(name, block) for name in block.observed]
    ordinal = data.blocks[0].ordinal
    gaps = [((data.statistics.centre - means) / scale)[:, [name not in ordinal for name in variables]]]
    spread = np.sqrt(likelihood.implied(data.blocks[0]).variances(points[:1])[0]) if ordinal else scale
    for name, column in zip(ordinal, data.rows.columns(ordinal), strict=True):
        cuts = trials[:, list(table.thresholds[group + 1, name])] - means[:, [column]]
        gaps.append(standard_thresholds(data.rows, name) - cuts / spread[column])
    gap = np.hstack(gaps)
    return _Equations(np.array(unknown, dtype=int), (gap[0] - gap[1:]).T, gap[0])


def standard_thresholds(rows: GroupRows, name: str) -> Array:
    """Those of a standard normal response. Half a row in each category keeps an empty one open."""
    codes = rows.values[:, rows.variables.index(name)]
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(rows.categories[name])) + 0.5
    return np.asarray(scipy.special.ndtri(np.cumsum(counts)[:-1] / counts.sum()))


def in_response_units(
    table: Table, block: Block, standard: Descriptives, rows: GroupRows, units: Units, hints: Array
) -> Descriptives:
    """Moments in which each response has SD 1, stretched to suit its residual variance or its fixed thresholds."""
    stretch = np.ones(len(block.observed))
    rough = rough_solution(table, block, standard, units, hints)
    for name in block.ordinal:
        place, variance = block.observed.index(name), table.variance_of(name, block)
        known = hints[list(table.thresholds[block.group, name])]
        found = standard_thresholds(rows, name)[~np.isnan(known)]
        if np.isnan(hints[variance]) and len(found) > 1:
            stretch[place] = np.ptp(known[~np.isnan(known)]) / np.ptp(found) / standard.sd[place] or 1.0
        elif hints[variance] != 0:
            stretch[place] = np.sqrt(np.nan_to_num(abs(hints[variance]), nan=1.0) / rough[variance])
    return Descriptives(standard.mean, standard.covariance * np.outer(stretch, stretch), standard.pair_counts)

"""Rough sizes of the responses that underlie ordinal variables, for starting values."""

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.specification.proxies import rough_solution
from pymc_inla_sem.specification.units import Units
from pymc_inla_sem.table.rows import Block, Table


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

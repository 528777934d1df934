"""The two models that fit is measured between: independence, and free means and covariances throughout."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from math import prod

import numpy as np

from pymc_inla_sem.analysis.fit_indices.maximum import Directions, climb
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.table.rows import Block, Row, Table


def moment_table(table: Table, saturated: bool) -> Table:
    """The saturated model of the same variables, or lavaan's baseline, in which only covariates covary."""
    rows = [row for block in table.blocks for row in _moment_rows(table, block, saturated)]
    numbers = np.cumsum([row.value is None for row in rows])
    rows = [replace(row, free=int(n)) if row.value is None else row for row, n in zip(rows, numbers, strict=True)]
    blocks = tuple(replace(block, latent=()) for block in table.blocks)
    return Table(tuple(rows), blocks, table.meanstructure, (), (), (), ())


def _moment_rows(table: Table, block: Block, saturated: bool) -> list[Row]:
    random = [name for name in block.observed if name not in block.fixed]
    covarying = block.observed if saturated else [name for name in random if name in block.covariates]
    pairs = dict.fromkeys([*((name, name) for name in random), *combinations_with_replacement(covarying, 2)])
    pairs |= {(a, b): None for a, b in combinations(block.observed, 2) if {a, b} & {*block.auxiliary}}
    rows = [Row(lhs, "~~", rhs, block.group, block.level) for lhs, rhs in pairs if not {lhs, rhs} <= {*block.fixed}]
    for name in random if table.meanstructure else ():
        is_above = block.level < table.levels and name in table.block(block.group, 2).observed
        rows.append(Row(name, "~1", "", block.group, block.level, value=0.0 if is_above else None))
    return rows + [row for _, row in table.rows_of(block) if row.exo]


def moment_values(table: Table, moments: Sequence[Moments]) -> Array:
    """The rows of a `moment_table` that has these moments in each block. Single draws are repeated."""
    values = np.empty((max(len(found.covariance) for found in moments), len(table.rows)))
    for block, found in zip(table.blocks, moments, strict=True):
        place, rows = {name: i for i, name in enumerate(block.observed)}, table.rows_of(block)
        positions, left, right = np.array([(i, place[r.lhs], place.get(r.rhs, -1)) for i, r in rows]).T
        values[:, positions] = np.where(right < 0, found.mean[:, left], found.covariance[:, left, right])
    return values


def moment_freedom(likelihood: Likelihood, values: Array, positions: Sequence[int]) -> Directions:
    """A direction over all rows for each of these means and covariances of observed variables."""
    table = likelihood.table
    freedom = Directions.along(np.zeros((len(positions), len(table.rows))))
    for index, position in enumerate(positions):
        row = table.rows[position]
        block = table.block(row.group, row.level)
        found = likelihood.observations.descriptives(block)
        size = prod(found.sd[block.observed.index(name)] for name in (row.lhs, row.rhs) if name)
        freedom.directions[index, position] = error = size / np.sqrt(found.pair_counts.max())
        if row.kind == "variance" and row.level == 2:
            freedom.room[index] = values[position] / error
    return freedom


def rough_moments(likelihood: Likelihood) -> list[Moments]:
    """For each block. On complete rows of one level they are the sample's own."""
    is_plain = all(data.is_plain for data in likelihood.observations.groups)
    described = map(likelihood.observations.descriptives, likelihood.table.blocks)
    return [Moments(d.mean[None], (d.covariance if is_plain else d.definite(0.01))[None]) for d in described]


def independence_fit(likelihood: Likelihood) -> tuple[Likelihood, Array]:
    """lavaan's baseline for these data, and its maximum."""
    baseline = likelihood.with_table(moment_table(likelihood.table, saturated=False))
    table = baseline.table
    start = moment_values(table, rough_moments(likelihood))[0, table.free_rows]
    if auxiliary := set(table.blocks[0].auxiliary):  # they covary freely, but the start must be positive definite
        rows = [table.rows[i] for i in table.free_rows]
        start[[row.kind == "covariance" and not auxiliary.isdisjoint((row.lhs, row.rhs)) for row in rows]] = 0.0
    elif all(data.is_plain for data in likelihood.observations.groups):
        return baseline, start
    freedom = moment_freedom(baseline, table.row_values(start), list(table.free_rows)).on_rows(table.free_rows)
    return baseline, climb(baseline.plan, start, freedom).point

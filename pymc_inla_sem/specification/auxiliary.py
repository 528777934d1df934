"""Auxiliary variables. Each is regressed on all the model's observed variables, and on the auxiliary ones before it.

That part is saturated and has parameters of its own. So it changes nothing in complete data, and where values are
missing it says what the auxiliary variables tell of them (Graham 2003).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.specification.units import in_units
from pymc_inla_sem.table.coordinates.coordinates import NATURAL_RANGES, Coordinate, Coordinates
from pymc_inla_sem.table.priors.strings import read_prior
from pymc_inla_sem.table.rows import Block, Row, Table

_PRIORS = {"regression": "normal(0,3)", "intercept": "normal(0,10)", "variance": "gamma(1,.5)[sd]"}  # in SDs


def with_auxiliary(table: Table, names: Sequence[str]) -> Table:
    """The new rows come after all others."""
    if not names:
        return table
    if table.levels > 1:
        raise SemError("aux= is not supported with two levels. Impute with these variables, and pool() the fits.")
    if own := [name for name in names if any(name in block.variables for block in table.blocks)]:
        raise SemError(f"aux= names {listing(own)}, which the model has already. List only other columns.")
    blocks = []
    for block in table.blocks:
        outcomes = tuple(name for name in block.observed if name not in block.covariates)
        blocks.append(replace(block, observed=(*outcomes, *names, *block.covariates), auxiliary=tuple(names)))
    added = [row for block in table.blocks for row in _rows(block, names)] if table.rows else []
    first = 1 + max((row.free for row in table.rows), default=0)
    rows = (*table.rows, *(row.settled(None, number) for number, row in enumerate(added, first)))
    return replace(table, rows=rows, blocks=tuple(blocks))


def _rows(block: Block, names: Sequence[str]) -> Iterator[Row]:
    for count, name in enumerate(names):
        yield from (Row(name, "~", cause, block.group, 1) for cause in (*block.observed, *names[:count]))
        yield from (Row(name, "~~", name, block.group, 1), Row(name, "~1", "", block.group, 1))


def without_auxiliary(table: Table) -> Table:
    blocks = tuple(
        replace(block, observed=tuple(n for n in block.observed if n not in block.auxiliary), auxiliary=())
        for block in table.blocks
    )
    return replace(table, rows=tuple(r for r in table.rows if r.lhs not in table.blocks[0].auxiliary), blocks=blocks)


def own_columns(sample: Sample, names: Sequence[str]) -> Sample:
    """Without the auxiliary variables of these names."""
    own = tuple(name for name in sample.variables if name not in names)
    return replace(sample, variables=own, values=sample.values[:, np.isin(sample.variables, own)])


def with_auxiliary_priors(coordinates: Coordinates, likelihood: Likelihood) -> Coordinates:
    """Wide ones in the data's units, whatever priors the model's own parameters have."""
    table = coordinates.table

    def own(item: Coordinate) -> Coordinate:
        row = table.rows[item.row]
        if row.lhs not in (block := table.block(row.group, row.level)).auxiliary:
            return item
        found, place = likelihood.observations.descriptives(block), block.observed.index
        unit, centre = found.sd[place(row.lhs)], 0.0
        if row.op == "~1":
            unit, centre = unit * np.hypot.reduce([1.0, *(found.mean / found.sd)]), found.mean[place(row.lhs)]
        else:
            unit = unit**2 if row.op == "~~" else unit / found.sd[place(row.rhs)]
        prior = in_units(read_prior(_PRIORS[row.kind], row.kind, row.name), row.kind, float(unit), float(centre))
        return Coordinate(item.row, row.kind, prior, "built in", *NATURAL_RANGES.get(row.kind, (-np.inf, np.inf)))

    return replace(coordinates, items=tuple(map(own, coordinates.items))) if table.blocks[0].auxiliary else coordinates

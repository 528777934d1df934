"""The natural size of each variable and parameter, and default priors that follow it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.nonlinear import slope_rows
from pymc_inla_sem.table.priors.strings import VARIANCE_SCALES, Prior, Scale
from pymc_inla_sem.table.rows import Block, Row, Table, product_parts

# The paper's priors put the SD of a residual near 2, a slope within 20 of zero and a latent mean too.
_SMALLEST_SD, _LARGEST_SD, _LARGEST_MEAN = 0.25, 5.0, 20.0


@dataclass(frozen=True, eq=False)
class Units:
    """A typical SD for each variable, by group, level and name; and the size that this gives each row."""

    variables: dict[tuple[int, int, str], float]
    rows: Array

    def of(self, name: str, within: Row | Block) -> float:
        return self.variables[within.group, within.level, name]


def find_units(likelihood: Likelihood) -> Units:
    """An observed variable's unit is its total SD. A factor's is set by whatever sets its scale."""
    table = likelihood.table
    variables: dict[tuple[int, int, str], float] = {}
    for blocks in map(table.group_blocks, range(1, table.groups + 1)):
        variances: dict[str, float] = {}
        for block in blocks:
            for name, sd in zip(block.observed, likelihood.observations.descriptives(block).sd, strict=True):
                variances[name] = variances.get(name, 0.0) + sd**2
        for block in blocks:
            units = {name: variances[name] ** 0.5 for name in block.observed}
            for name in factors_upwards(table, block):
                units[name] = factor_unit(table, block, name, units, variables)
            units |= product_units(block, units)
            variables |= {(block.group, block.level, name): unit for name, unit in units.items()}
    return with_row_sizes(table, variables)


def product_units(block: Block, units: dict[str, float]) -> dict[str, float]:
    return {name: math.prod(units[part] for part in product_parts(name)) for name in block.products}


def with_row_sizes(table: Table, variables: dict[tuple[int, int, str], float]) -> Units:
    def size(row: Row) -> float:
        left, right = (variables.get((row.group, row.level, name), 1.0) for name in (row.lhs, row.rhs))
        return {"=~": right / left, "~": left / right, "|": left}.get(row.op, left * right)

    return Units(variables, np.array([size(row) for row in table.rows]))


def factors_upwards(table: Table, block: Block) -> list[str]:
    """The factors, each after those that indicate it."""
    waiting = {name: set[str]() for name in block.latent}
    for _, row in table.rows_of(block):
        if row.op == "=~" and row.is_path and row.rhs in waiting:
            waiting[row.lhs].add(row.rhs)
    order: list[str] = []
    while waiting:
        ready = [name for name, below in waiting.items() if below.isdisjoint(waiting)] or list(waiting)
        order += ready
        waiting = {name: below for name, below in waiting.items() if name not in ready}
    return order


def factor_unit(
    table: Table, block: Block, name: str, units: dict[str, float], earlier: dict[tuple[int, int, str], float]
) -> float:
    if name in block.slopes:
        row = slope_rows(table, block.group)[name][0]
        return earlier[block.group, 1, row.lhs] / earlier[block.group, 1, row.rhs]
    paths = [row for _, row in table.rows_of(block) if row.is_path and row.cause == name and row.effect in units]
    if fixed := [units[row.effect] / abs(row.value) for row in paths if row.value]:
        return min(fixed)
    if variance := table.rows[table.variance_of(name, block)].value:
        return float(variance**0.5)
    typical = float(np.mean([units[row.effect] for row in paths])) if paths else 1.0
    return earlier.get((1, block.level, name), typical)


def with_scaled_priors(coordinates: Coordinates, likelihood: Likelihood, units: Units) -> Coordinates:
    """The default priors as they would be for standardised data, carried back to the data's own units."""
    reach = _reach(coordinates, likelihood, units)

    def scaled(item: Coordinate) -> Coordinate:
        if item.origin != "default" or not isinstance(item.prior, Prior):
            return item
        centre = item.start if item.kind == "intercept" else 0.0
        return replace(item, prior=in_units(item.prior, item.kind, reach.get(item.row, units.rows[item.row]), centre))

    return replace(coordinates, items=tuple(scaled(item) for item in coordinates.items))


def in_units(prior: Prior, kind: str, unit: float, centre: float = 0.0) -> Prior:
    """A default prior, for a parameter of this kind and size."""
    if kind == "covariance":
        return prior
    first, second = prior.arguments
    arguments, suffix = ((first, second / unit**0.5), "[sd]") if kind == "variance" else ((centre, second * unit), "")
    return replace(prior, arguments=arguments, text=f"{prior.family}({arguments[0]:.4g},{arguments[1]:.4g}){suffix}")


def wide_priors(
    items: Sequence[Coordinate], coordinates: Coordinates, likelihood: Likelihood, units: Units
) -> list[Prior]:
    """For some paths, intercepts and variances, priors so wide in the data's units that they move nothing."""
    reach = _reach(coordinates, likelihood, units)

    def wide(item: Coordinate) -> Prior:
        unit = reach.get(item.row, units.rows[item.row])
        if item.kind == "variance":
            return Prior("gamma", (1.0, 0.02 / unit**0.5), VARIANCE_SCALES["sd"], "")
        return Prior("normal", (item.start, 300 * unit), Scale(), "")

    return [wide(item) for item in items]


def _reach(coordinates: Coordinates, likelihood: Likelihood, units: Units) -> dict[int, float]:
    """How far each intercept can plausibly move: further if it has a free or random slope on a cause far from zero.

    Thresholds stand in for every intercept on the way from such a cause, however remote.
    """
    if not (table := coordinates.table).meanstructure:
        return {}
    point = coordinates.start_values[table.free_rows][None]
    reach: dict[int, float] = {}
    for block, moments in zip(table.blocks, likelihood.moments(point, latent=True), strict=True):
        levers = {name: m / units.of(name, block) for name, m in zip(block.variables, moments.mean[0], strict=True)}
        variances = dict.fromkeys(block.variables, 1.0)
        causes: dict[str, list[str]] = {name: [] for name in block.variables}
        for row in (row for _, row in table.rows_of(block) if row.is_path):
            variances[row.effect] += levers[row.cause] ** 2 * bool(row.free)
            causes[row.effect].append(row.cause)
        if block.level == 1:
            random = sum(levers[row.cause] ** 2 for _, row in table.rows_of(block) if row.modifier.rv)
        variances = {name: value + random * (name not in block.slopes) for name, value in variances.items()}
        reach |= {i: units.rows[i] * variances[r.lhs] ** 0.5 for i, r in table.rows_of(block) if r.op == "~1"}
        for name in block.ordinal:
            sources = [name]
            for source in sources:
                sources += [cause for cause in causes[source] if cause not in sources]
            lever = float(np.hypot.reduce([1.0, *(levers[source] for source in sources[1:])]))
            reach |= dict.fromkeys(table.thresholds[block.group, name], lever)
    return reach


def odd_variables(likelihood: Likelihood) -> list[str]:
    """The data's columns whose spread or centre is outside the range that the paper's priors suit.

    So that all models of the same variables get the same kind of prior, their structure plays no part.
    """
    moments = _column_moments(likelihood)
    return [
        name for name, mean, sd in moments if not (_SMALLEST_SD <= sd <= _LARGEST_SD and abs(mean) <= _LARGEST_MEAN)
    ]


def _column_moments(likelihood: Likelihood) -> list[tuple[str, float, float]]:
    sample = likelihood.observations.sample
    if not likelihood.observations.has_rows:
        described = [(block.observed, likelihood.observations.descriptives(block)) for block in likelihood.table.blocks]
        return [moments for names, found in described for moments in zip(names, found.mean, found.sd, strict=True)]
    # A product is not a column of the data, and the codes of an ordinal variable have no units.
    measured = [
        (name, column[~np.isnan(column)])
        for name, column in zip(sample.variables, sample.values.T, strict=True)
        if ":" not in name and name not in sample.categories and name not in likelihood.table.blocks[0].auxiliary
    ]
    return [(name, values.mean(), values.std()) for name, values in measured]

"""Priors that are stated for standardised values, carried to the data's units: the moderate and the ordinal ones.

They follow from the data and the table alone, and not from the starts. All groups get the same, so that a Bayes factor
for a tie does not depend on which group comes first.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.specification.relative_priors import Locations, Node, Relations, find_locations, find_relations
from pymc_inla_sem.specification.units import (
    Units,
    factor_unit,
    factors_upwards,
    in_units,
    product_units,
    with_row_sizes,
)
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.priors.assignment import RelativePrior
from pymc_inla_sem.table.priors.strings import Prior
from pymc_inla_sem.table.rows import Block, Row, Table, product_parts

_RESPONSE_SD = 2.0  # of an ordinal item with a standardised loading of 0.87, since its residual has SD 1
_WEAKEST_MARKER = 0.15  # a standardised loading
_USUAL_INFLATION = 4.0  # of a slope's variance by the other predictors
_WIDEST_RESPONSE = 2.5  # units, for a threshold that cannot follow the SD of its response
_ROOT_OF_RESPONSE = 1.5  # so that a threshold has its class's prior, standardised, if its response has SD 1.5²


def standard_units(likelihood: Likelihood, is_moderate: bool) -> Units:
    """Observed variables have their SD over all groups. Wide priors do without a close estimate for the others."""
    table, sds = likelihood.table, {name: sd for name, (_, sd) in _pooled_moments(likelihood).items()}
    variables: dict[Node, float] = {}
    for block in table.blocks:
        units = {name: sds[name] for name in block.observed}
        for name in block.ordinal:
            units[name] = _residual_sd(table, name, block) * (_RESPONSE_SD if is_moderate else 1.0)
        curves = dict(_curve_units(table, block, units))
        for name in factors_upwards(table, block):
            units[name] = curves.get(name) or factor_unit(table, block, name, units, variables)
            units[name] *= _marker_loading(likelihood, block, name, sds) if is_moderate else 1.0
        units |= product_units(block, units)
        variables |= {(block.group, block.level, name): unit for name, unit in units.items()}
    found = with_row_sizes(table, variables)
    return replace(found, rows=found.rows * _collinearity(likelihood) * _off_centre(likelihood))


def _residual_sd(table: Table, item: str, within: Row | Block) -> float:
    return float(abs(table.rows[table.variance_of(item, within)].value or 1.0) ** 0.5)


def _pooled_moments(likelihood: Likelihood) -> dict[str, tuple[float, float]]:
    """The mean and the SD of each observed variable, over all groups and levels."""
    parts: dict[str, dict[int, Array]] = {}
    for block in likelihood.table.blocks:
        found = likelihood.observations.descriptives(block)
        for name, *part in zip(
            block.observed, found.mean, np.diag(found.covariance), np.diag(found.pair_counts), strict=True
        ):
            groups = parts.setdefault(name, {})
            groups[block.group] = groups.get(block.group, 0.0) + np.nan_to_num(part)
    pooled = {}
    for name, groups in parts.items():
        means, variances, counts = np.array(list(groups.values())).T
        mean = np.average(means, weights=counts + 1e-300)
        variance = np.average(variances + (means - mean) ** 2, weights=counts + 1e-300)
        pooled[name] = float(mean), float(variance**0.5) if variance > 1e-24 * mean**2 else 1.0
    return pooled


def _curve_units(table: Table, block: Block, units: dict[str, float]) -> Iterator[tuple[str, float]]:
    """Of factors with several fixed loadings: how far each can move while the others make up for it.

    So a growth curve's slope has the same unit wherever time has its zero, and its intercept one that reaches there.
    """
    fixed = [r for _, r in table.rows_of(block) if r.op == "=~" and r.value is not None and r.rhs in units]
    factors = [name for name in block.latent if sum(bool(row.value) for row in fixed if row.lhs == name) > 1]
    loadings, counts = np.zeros((len(units), len(factors))), np.zeros(len(factors))
    for row in (row for row in fixed if row.lhs in factors):
        loadings[block.observed.index(row.rhs), factors.index(row.lhs)] = (row.value or 0.0) / units[row.rhs]
        counts[factors.index(row.lhs)] += 1
    sizes = np.linalg.norm(loadings, axis=0)
    if factors and np.linalg.matrix_rank(loadings / sizes) == len(factors):
        reach = np.linalg.norm(np.linalg.pinv(loadings / sizes), axis=1) / sizes
        yield from zip(factors, (reach * np.sqrt(counts)).tolist(), strict=True)


def _marker_loading(likelihood: Likelihood, block: Block, factor: str, sds: dict[str, float]) -> float:
    """A factor's SD over its marker's, roughly, by Spearman's triads; 1 if it has no observed marker."""
    table, total, count = likelihood.table, 0.0, 0
    for other in (other for other in table.blocks if other.level == block.level):
        rows = [r for _, r in table.rows_of(other) if r.op == "=~" and r.is_path and r.lhs == factor]
        names = [row.rhs for row in sorted(rows, key=lambda row: row.free > 0) if row.rhs in other.observed]
        markers = [row.rhs for row in rows if row.value]
        if len(names) < 2 or markers != names[:1]:
            continue
        found, places = likelihood.observations.descriptives(other), [other.observed.index(name) for name in names]
        scale = np.array([sds[name] for name in names])
        sizes = np.abs(np.nan_to_num(found.covariance[np.ix_(places, places)])) / np.outer(scale, scale)
        with_marker, among = sizes[0, 1:], sizes[1:, 1:][np.triu_indices(len(names) - 1, 1)]
        weight = int(found.pair_counts[places[0], places[0]])
        total += weight * with_marker.mean() / np.sqrt((among if len(among) else with_marker).mean() + 1e-300)
        count += weight
    return float(np.clip(total / count, _WEAKEST_MARKER, 1.0)) if count else 1.0


def _collinearity(likelihood: Likelihood) -> Array:
    """For each row, how much wider a slope must be because its predictors overlap, as x and x:z or x and x² do."""
    table, widening = likelihood.table, np.ones(len(likelihood.table.rows))

    @cache
    def inflation(block: Block, causes: tuple[str, ...]) -> Array:
        found, places = likelihood.observations.descriptives(block), [block.observed.index(name) for name in causes]
        correlation = np.nan_to_num(found.covariance / np.outer(found.sd, found.sd))[np.ix_(places, places)]
        np.fill_diagonal(correlation, 1.0)
        values, vectors = np.linalg.eigh(correlation)
        return np.asarray(vectors**2 @ np.where(values > 1e-13, 1 / np.maximum(values, 1e-13), 1.0))

    for block in table.blocks:
        slopes: dict[str, list[int]] = {}
        for position, row in table.rows_of(block):
            if row.op == "~" and row.free and row.rhs in block.observed:
                slopes.setdefault(row.lhs, []).append(position)
        for positions in (positions for positions in slopes.values() if len(positions) > 1):
            found = inflation(block, tuple(table.rows[position].rhs for position in positions))
            widening[positions] = np.sqrt(1 + np.maximum(found - _USUAL_INFLATION, 0))
    return widening


def _off_centre(likelihood: Likelihood) -> Array:
    """The same for the terms within a product with a factor, which hold where its observed members are 0."""
    table, widening = likelihood.table, np.ones(len(likelihood.table.rows))
    for block in (block for block in table.blocks if block.products):
        found, rows = likelihood.observations.descriptives(block), table.rows_of(block)
        levers = dict(zip(block.observed, found.mean / found.sd, strict=True))
        terms = [(i, row, Counter(product_parts(row.rhs) or [row.rhs])) for i, row in rows if row.op == "~"]
        for (position, row, own), (_, whole, members) in product(terms, terms):
            if whole.rhs in block.products and whole.lhs == row.lhs and own < members:
                lever = np.prod([levers.get(name, 0.0) for name in (members - own).elements()])
                widening[position] = np.hypot(widening[position], lever)
    return widening


def with_standard_priors(
    coordinates: Coordinates, likelihood: Likelihood, units: Units
) -> tuple[Coordinates, Relations]:
    """The default priors in these units; and how some of them follow other parameters."""
    table, items = coordinates.table, coordinates.items
    found = find_locations(coordinates, _pooled_moments(likelihood), units) if table.meanstructure else Locations()
    moved = [index for index, item in enumerate(items) if item.kind == "intercept" and found.leverage[item.row]]
    relations = find_relations(coordinates, units.variables, found.levers, moved)

    def carried(index: int, item: Coordinate) -> Coordinate:
        if item.origin != "default" or not isinstance(item.prior, Prior):
            return item
        unit, reach, leverage = units.rows[item.row], found.reach.get(item.row, 0.0), found.leverage.get(item.row, 0.0)
        if index in relations.thresholds and index not in relations.unscaled:
            row = table.rows[item.row]
            prior = in_units(item.prior, item.kind, _ROOT_OF_RESPONSE * _residual_sd(table, row.lhs, row) ** 0.5)
            return _relative(item, prior, "from the response's mean, per root of its SD")
        unit *= _WIDEST_RESPONSE if item.kind == "threshold" else 1.0
        if index in relations.thresholds:
            return _relative(item, in_units(item.prior, item.kind, unit), "from the response's mean")
        if index in relations.loadings:
            prior = in_units(item.prior, item.kind, unit)
            per_sd = in_units(item.prior, item.kind, unit * relations.loadings[index][1])
            return _relative(item, replace(prior, text=per_sd.text), "per SD of the factor")
        unit = np.hypot.reduce([unit, reach, 0.0 if index in relations.intercepts else leverage])
        prior = in_units(item.prior, item.kind, float(unit), found.centres.get(item.row, 0.0))
        if index in relations.intercepts:
            return _relative(item, prior, "at the causes' means")
        return replace(item, prior=prior)

    return replace(coordinates, items=tuple(carried(*pair) for pair in enumerate(items))), relations


def _relative(item: Coordinate, prior: Prior, words: str) -> Coordinate:
    return replace(item, prior=RelativePrior(prior.family, prior.arguments, prior.scale, f"{prior.text} {words}"))

"""Priors that are stated for standardised values, carried to the data's units: the moderate and the ordinal ones.

They follow from the data and the table alone, and not from the starts. All groups get the same, so that a Bayes factor
for a tie does not depend on which group comes first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.specification.relative_priors import LONGEST_CHAIN, Levers, Node, Relations, find_relations
from pymc_inla_sem.specification.units import Units, factor_unit, factors_upwards, in_units, with_row_sizes
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.priors.assignment import RelativePrior
from pymc_inla_sem.table.priors.strings import Prior
from pymc_inla_sem.table.rows import Block, Row, Table
from pymc_inla_sem.table.ties import connected_sets

_RESPONSE_SD = 2.0  # of an ordinal item with a standardised loading of 0.87, since its residual has SD 1
_WEAKEST_MARKER = 0.15  # a standardised loading
_USUAL_INFLATION = 4.0  # of a slope's variance by the other predictors
_WIDEST_RESPONSE = 2.5  # units, for a threshold that cannot follow the SD of its response
_ROOT_OF_RESPONSE = 1.5  # so that a threshold has its class's prior, standardised, if its response has SD 1.5²
_NOTHING = 1e-7  # of a unit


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
        variables |= {(block.group, block.level, name): unit for name, unit in units.items()}
    found = with_row_sizes(table, variables)
    return replace(found, rows=found.rows * _collinearity(likelihood))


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


def with_standard_priors(
    coordinates: Coordinates, likelihood: Likelihood, units: Units
) -> tuple[Coordinates, Relations]:
    """The default priors in these units; and how some of them follow other parameters."""
    table, items = coordinates.table, coordinates.items
    found = _locations(coordinates, likelihood, units) if table.meanstructure else _Locations(None, {}, {}, {})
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


@dataclass(frozen=True, eq=False)
class _Locations:
    """By row: the intercepts that give the data's means if all free paths are 0, and how far paths of unit size move
    them or the thresholds. `leverage` is the part of that which observed causes make, and `reach` the rest."""

    levers: Levers | None
    centres: dict[int, float]
    reach: dict[int, float]
    leverage: dict[int, float]


def _locations(coordinates: Coordinates, likelihood: Likelihood, units: Units) -> _Locations:
    table, pooled = coordinates.table, _pooled_moments(likelihood)
    place, sizes = {node: i for i, node in enumerate(units.variables)}, np.array(list(units.variables.values()))
    fixed, free = _path_matrices(coordinates, units, place)
    total = np.linalg.inv(np.eye(len(place)) - fixed)
    # One equation for each observed variable of each group, whose mean is the sum over the levels.
    columns = list(dict.fromkeys((block.group, name) for block in table.blocks for name in block.observed))
    effects = np.array([sum(total[place[g, i, n]] for i in (1, 2) if (g, i, n) in place) for g, n in columns])
    targets, sds = np.array([pooled[name] for _, name in columns]).T
    effects, targets = effects / sds[:, None], targets / sds

    own = [table.positions[name, "~1", "", group, level] for group, level, name in place]
    unknown = [index for index, item in enumerate(coordinates.items) if item.kind == "intercept"]
    rows = [coordinates.items[index].row for index in unknown]
    steps, given = coordinates.weights[own][:, unknown].toarray(), coordinates.offsets[own]
    # Where either would do, an observed variable's intercept takes the mean, and not a factor's.
    ease = units.rows[rows] * [1.0 if table.rows[row].lhs in pooled else 1e-5 for row in rows]
    design, gaps = (
        np.hstack([effects @ steps * ease, _threshold_shifts(coordinates, columns)]),
        targets - effects @ given,
    )
    inverse = np.linalg.pinv(design, rcond=1e-12)
    solver = ease[:, None] * inverse[: len(rows)]
    centres = _cleaned(solver @ gaps, units.rows[rows])
    made_up = _cleaned(solver @ effects, units.rows[rows, None] / sizes)
    kept = _cleaned(total - total @ steps @ made_up, sizes[:, None] / sizes)
    means = _cleaned(total @ (given + steps @ centres), sizes)
    observed = means * [name in pooled for _, _, name in place]

    by_causes, by_factors = (_carried(free, kept, part) for part in (observed, means - observed))
    misfit = solver**2 @ (gaps - design @ (inverse @ gaps)) ** 2
    # A factor's intercept may have to make up for its causes, although only free loadings show it.
    unseen = (steps.T * np.diag(kept)) ** 2 @ (by_causes + by_factors) * [table.rows[i].lhs not in pooled for i in rows]
    reach, leverage = [made_up**2 @ by_factors + misfit + unseen], [made_up**2 @ by_causes]
    for (group, name), positions in table.thresholds.items():
        rows = [*rows, *positions]
        reach.append(np.full(len(positions), total[place[group, 1, name]] ** 2 @ by_factors))
        leverage.append(np.full(len(positions), total[place[group, 1, name]] ** 2 @ by_causes))
    by_row = (
        dict(zip(rows, v.tolist(), strict=False))
        for v in (centres, *(np.sqrt(np.hstack(v)) for v in (reach, leverage)))
    )
    return _Locations(Levers(place, observed, unknown, made_up, kept), *by_row)


def _threshold_shifts(coordinates: Coordinates, columns: list[tuple[int, str]]) -> Array:
    """Free thresholds act as an intercept, and tied ones as one for several variables: over variable and such set."""
    forms = {
        i: [coordinates.forms[row] for row in coordinates.table.thresholds.get(c, ())] for i, c in enumerate(columns)
    }
    first: dict[int, int] = {}
    links = [(i, first.setdefault(index, i)) for i, own in forms.items() for form in own for index in form.weights]
    sets = [
        s for s in connected_sets(len(columns), links) if forms[s[0]] and all(f.weights for i in s for f in forms[i])
    ]
    return np.array([np.isin(range(len(columns)), members) for members in sets]).reshape(len(sets), len(columns)).T


def _path_matrices(coordinates: Coordinates, units: Units, place: dict[Node, int]) -> Array:
    """Over effect and cause: the paths when all coordinates are 0, and the sizes of the free ones."""
    matrices = np.zeros((2, len(place), len(place)))
    for position, row in enumerate(coordinates.table.rows):
        if row.is_path:
            effect, cause = (place[row.group, row.level, name] for name in (row.effect, row.cause))
            matrices[:, effect, cause] = coordinates.offsets[position], units.rows[position] * bool(row.free)
    return matrices


def _carried(free: Array, kept: Array, means: Array) -> Array:
    """The variance that its free paths add to each variable's mean, if these are the means that they start from."""
    carried = np.zeros(len(means))
    for _ in range(LONGEST_CHAIN):
        carried = free**2 @ (means**2 + kept**2 @ carried)
    return carried


def _cleaned(values: Array, units: Array) -> Array:
    return np.where(np.abs(values) < _NOTHING * units, 0.0, values)

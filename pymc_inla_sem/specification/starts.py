"""The first start of the search, from the data; and what makes any start feasible.

Scaled priors are centred on the first start, and saved fits are rebuilt through this code. So it must stay as it is:
a better start belongs in `posterior.guesses`.
"""

from dataclasses import replace

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.sample.descriptives import exceeds
from pymc_inla_sem.specification.locations import in_response_units, with_locations
from pymc_inla_sem.specification.proxies import rough_solution
from pymc_inla_sem.specification.units import Units
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.priors.strings import Prior


def with_starts(coordinates: Coordinates, likelihood: Likelihood, units: Units) -> Coordinates:
    """The same coordinates, each with its start."""
    table, hints = coordinates.table, _hints(coordinates, units)
    values = np.zeros(len(table.rows))
    for block in table.blocks:
        found = likelihood.observations.descriptives(block)
        if block.ordinal:
            rows = likelihood.observations.groups[block.group - 1].rows
            found = in_response_units(table, block, found, rows, units, hints)
        rough = rough_solution(table, block, found, units, hints)
        values[list(rough)] = list(rough.values())
    starts = settled(coordinates, likelihood, _with_stated_starts(coordinates, values), units)
    items = (replace(item, start=float(start)) for item, start in zip(coordinates.items, starts, strict=True))
    return replace(coordinates, items=tuple(items))


def settled(coordinates: Coordinates, likelihood: Likelihood, values: Array, units: Units) -> Array:
    """Feasible coordinates at the data's means, near these values of the rows, whose covariances are correlations."""
    starts = _inside_bounds(coordinates, _nearest(coordinates, values, units), units)
    starts = _feasible(coordinates, likelihood, starts, units)
    if coordinates.table.meanstructure:
        starts = _inside_bounds(coordinates, with_locations(coordinates, likelihood, starts, units), units)
    return starts


def prior_spread(item: Coordinate) -> tuple[float, float]:
    """The middle of a prior, and a width like an SD."""
    if not isinstance(item.prior, Prior):
        return item.own_spread or (0.0, np.inf)
    if item.prior.family == "normal" and item.upper == np.inf == -item.lower:
        return item.prior.arguments
    low, middle, high = item.prior.quantile(np.array([0.16, 0.5, 0.84]), item.lower, item.upper)
    return middle, abs(high - low) / 2 if np.isfinite([low, high]).all() else np.inf


def _hints(coordinates: Coordinates, units: Units) -> Array:
    """The values that are expected, or stated by `start()`."""
    hints = expected_values(coordinates, units)
    for position, row in enumerate(coordinates.table.rows):
        if row.free and row.modifier.start is not None and coordinates.forms[position].weights:
            hints[position] = row.modifier.start
    return hints


def expected_values(coordinates: Coordinates, units: Units) -> Array:
    """Of the rows that are fixed, and of paths whose prior is tight or has a clear sign. The others are NaN."""
    table = coordinates.table
    hints = np.array([form.constant if not form.weights else np.nan for form in coordinates.forms])
    expected = {}
    for item in coordinates.items:
        if item.origin in ("class", "single") and item.kind in ("loading", "regression"):
            middle, width = prior_spread(item)
            if width < 0.3 * units.rows[item.row] or (width < abs(middle) < 2 * units.rows[item.row]):
                expected[table.rows[item.row].free] = middle
    for position, row in enumerate(table.rows):
        if row.free and np.isnan(hints[position]):
            hints[position] = expected.get(row.free, np.nan)
    return hints


def _with_stated_starts(coordinates: Coordinates, values: Array) -> Array:
    table, values = coordinates.table, values.copy()
    stated = {row.free: row.modifier.start for row in table.rows if row.free and row.modifier.start is not None}
    for kind in ("loading", "regression", "intercept", "variance", "covariance", "threshold"):
        for position in table.free_by_kind.get(kind, []) if stated else ():
            row = table.rows[position]
            if row.free in stated:
                values[position] = stated[row.free]
            if row.free in stated and kind == "covariance":
                ends = [table.variance_of(name, row) for name in (row.lhs, row.rhs)]
                variances = [table.rows[end].value or max(values[end], 1e-12) for end in ends]
                values[position] /= np.sqrt(np.prod(variances))
    return values


def _nearest(coordinates: Coordinates, values: Array, units: Units) -> Array:
    """The coordinates whose rows come nearest to `values`, which averages over ties and respects equalities."""
    is_fitted = np.array([row.free > 0 and row.kind != "covariance" for row in coordinates.table.rows])
    rows, columns, weights = (part[is_fitted[coordinates.cells[0]]] for part in coordinates.cells)
    weights, size = weights / units.rows[rows], len(coordinates.items)
    target = np.bincount(columns, weights * ((values - coordinates.offsets) / units.rows)[rows], size)
    diagonal = np.bincount(columns, weights**2, size)
    ridge = np.where(diagonal > 0, 1e-12 * diagonal, 1.0)
    starts = target / (diagonal + ridge)
    if np.bincount(rows).max(initial=0) > 1:  # some row follows from several coordinates
        design = scipy.sparse.csr_array((weights, (rows, columns)), shape=(len(is_fitted), size))
        starts = scipy.sparse.linalg.spsolve((design.T @ design + scipy.sparse.diags_array(ridge)).tocsc(), target)
    for index, item in enumerate(coordinates.items):
        if item.kind in ("covariance", "difference"):
            starts[index] = values[item.row] if item.kind == "covariance" else 0.0
    return starts


def _inside_bounds(coordinates: Coordinates, starts: Array, units: Units) -> Array:
    starts = starts.copy()

    def place(index: int, lower: float, upper: float) -> None:
        item = coordinates.items[index]
        size = 1.0 if item.kind == "covariance" else units.rows[item.row]
        margin = min(0.05 * size, 0.1 * (upper - lower))
        if not lower + margin / 100 < starts[index] < upper - margin / 100:
            starts[index] = np.clip(starts[index], lower + margin, upper - margin)

    for index, item in enumerate(coordinates.items):
        if item.lower > -np.inf or item.upper < np.inf:
            place(index, item.lower, item.upper)
    for region in coordinates.regions:
        for index, lower, upper in zip(region.members, region.lower, region.upper, strict=True):
            ends = [bound.at(starts) for bound in lower], [bound.at(starts) for bound in upper]
            place(index, max(ends[0], default=-np.inf), min(ends[1], default=np.inf))
    return starts


def _feasible(coordinates: Coordinates, likelihood: Likelihood, starts: Array, units: Units) -> Array:
    """Raise the variances and weaken the correlations, until fixed covariances fit between them."""
    factors = np.array([{"variance": 1.5, "covariance": 0.5}.get(item.kind, 1.0) for item in coordinates.items])
    for attempt in range(60):
        candidate = _inside_bounds(coordinates, starts * factors**attempt, units) if attempt else starts
        faulty = _indefinite_variables(likelihood, coordinates.row_values(candidate))
        if not faulty:
            return candidate
    raise SemError(
        f"The model's covariance matrix is not positive definite for {listing(faulty)}, whatever the starting "
        "values. Look for variances fixed to 0 (lavaan() adds none by itself: write 'x ~~ x' or pass "
        "auto_var=True), and for fixed covariances or loops that are too strong."
    )


def _indefinite_variables(likelihood: Likelihood, values: Array) -> list[str]:
    """The variables along which some implied covariance is, or nearly is, singular."""
    point = values[likelihood.table.free_rows][None]
    table = likelihood.table
    for block in table.blocks:
        try:
            covariance = likelihood.implied(block).moments(point).covariance[0]
        except np.linalg.LinAlgError:
            return list(dict.fromkeys(row.cause for _, row in table.rows_of(block) if row.is_path))
        sd = np.sqrt(np.maximum(np.diag(covariance), likelihood.observations.descriptives(block).sd ** 2))
        scaled = covariance / np.outer(sd, sd)
        if block.level == 2:  # a random effect may be exactly zero
            scaled += 1e-6 * np.diag(np.isin(block.observed, table.block(block.group, 1).observed))
        if exceeds(scaled, 1e-12):
            continue
        eigenvalues, vectors = np.linalg.eigh(scaled)
        if eigenvalues[0] < 1e-13:
            shares = (vectors[:, eigenvalues < 1e-13] ** 2).sum(axis=1)
            return [name for name, share in zip(block.observed, shares, strict=True) if share > 1e-3]
    return []

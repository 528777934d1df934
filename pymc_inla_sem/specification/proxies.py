"""A quick, non-iterative solution for one block, in which a weighted sum of its indicators stands for each factor."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.specification.units import Units, factors_upwards
from pymc_inla_sem.table.rows import Block, Row, Table

_RELIABILITY = 0.75  # assumed of every proxy: it keeps the start inside the parameter space


def rough_solution(table: Table, block: Block, data: Descriptives, units: Units, hints: Array) -> dict[int, float]:
    """A value for every row but the intercepts. `hints` holds values that are known or expected, else NaN."""
    rows, place = table.rows_of(block), {name: i for i, name in enumerate(block.variables)}
    covariance = _joint_covariance(table, block, data.definite(0.02), units, hints)
    paths = np.zeros_like(covariance)
    values: dict[int, float] = {}
    incoming: dict[str, list[tuple[int, Row]]] = {}
    for position, row in rows:
        if row.is_path and row.cause not in block.products:  # a product starts with no effect
            incoming.setdefault(row.effect, []).append((position, row))
    for effect, arrows in incoming.items():
        positions, causes = [i for i, _ in arrows], np.array([place[row.cause] for _, row in arrows])
        slopes = _regress(covariance, place[effect], causes, hints[positions])
        paths[place[effect], causes] = slopes
        values |= dict(zip(positions, slopes, strict=True))

    keep = np.eye(len(paths)) - paths
    residual = keep @ covariance @ keep.T
    variances = np.clip(np.diag(residual), 0.1 * np.diag(covariance), np.diag(covariance))
    for position, row in rows:
        left, right = place[row.lhs], place.get(row.rhs)
        if row.kind == "variance":
            values[position] = variances[left]
        elif row.kind == "covariance":  # as a correlation, and a cautious one
            correlation = residual[left, right] / np.sqrt(variances[left] * variances[right])
            values[position] = 0.5 * min(max(correlation, -1), 1)
    return values


def _regress(covariance: Array, effect: int, causes: Array, known: Array) -> Array:
    """Slightly ridged least squares, around the slopes that are known."""
    if len(causes) == 1:  # as for most indicators
        slope = covariance[causes, effect] / (1.05 * covariance[causes, causes])
        return slope if np.isnan(known[0]) else known
    slopes, free = np.nan_to_num(known), np.isnan(known)
    target = covariance[causes[free], effect] - covariance[np.ix_(causes[free], causes)] @ slopes
    gram = covariance[np.ix_(causes[free], causes[free])]
    slopes[free] = np.linalg.solve(gram + 0.05 * np.diag(np.diag(gram)), target)
    return slopes


def _joint_covariance(table: Table, block: Block, observed: Array, units: Units, hints: Array) -> Array:
    """The covariance of the observed variables and the proxies, each scaled as its factor is."""
    place, size = {name: i for i, name in enumerate(block.variables)}, len(observed)
    covariance = np.zeros((len(place), len(place)))
    covariance[:size, :size] = observed
    explained = np.zeros_like(covariance)
    for name in factors_upwards(table, block):
        arrows = [(i, row) for i, row in table.rows_of(block) if row.is_path and row.cause == name]
        arrows = [(i, row) for i, row in arrows if row.op == "=~"] or arrows
        arrows = [(i, row) for i, row in arrows if covariance[place[row.effect], place[row.effect]] > 0]
        own, variance = place[name], hints[table.variance_of(name, block)]
        if not arrows or name in block.slopes:
            covariance[own, own] = variance if variance > 0 else 0.5 * units.of(name, block) ** 2
            continue
        members = np.array([place[row.effect] for _, row in arrows])
        block_of = np.ix_(members, members)
        # A later factor over the same indicators must not repeat an earlier one.
        shared = np.count_nonzero(np.diag(explained)[members]) > len(members) / 2
        left = covariance[block_of] - explained[block_of] * shared
        sd, loadings = np.sqrt(np.diag(covariance)[members]), hints[[i for i, _ in arrows]]
        weights, variance = _proxy(left, sd, loadings, variance, units.of(name, block))
        with_others = (covariance[members] - explained[members] * shared).T @ weights
        with_others[own] = variance
        covariance[own], covariance[:, own] = with_others, with_others
        explained[block_of] += np.outer(with_others[members], with_others[members]) / variance
    return covariance


def _proxy(covariance: Array, sd: Array, hints: Array, variance: float, unit: float) -> tuple[Array, float]:
    """Weights whose covariances with the data are those of the factor; and the factor's variance.

    The direction is that of the loadings if all are known, and else the first principal axis.
    """
    correlation = covariance / np.outer(sd, sd)
    known = np.nan_to_num(hints) / sd
    axis = known if known.any() and not np.isnan(hints).any() else np.linalg.eigh(correlation)[1][:, -1]
    axis = axis * np.sqrt(_RELIABILITY / max(axis @ correlation @ axis, 1e-3 * axis @ axis))
    loadings = correlation @ axis
    agreement = loadings @ known if known.any() else loadings[np.argmax(np.abs(loadings) >= np.abs(loadings).max() / 2)]
    if known.any():  # a weak marker must not shrink the factor to nothing
        factor_sd = max(abs(agreement) / (known @ known), 0.2 / np.abs(known).max())
    else:
        factor_sd = np.sqrt(variance) if variance > 0 else 0.7 * unit
    return axis / sd * factor_sd * (-1 if agreement < 0 else 1), float(factor_sd**2)

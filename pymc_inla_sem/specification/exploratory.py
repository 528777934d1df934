"""The anchors, starts and priors of exploratory factors, none of which depends on the order or units of the items."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.exploratory import FactorSet, check_invariance, echelon_table, factor_sets
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.priors.assignment import OwnPrior
from pymc_inla_sem.table.priors.strings import Prior, Scale
from pymc_inla_sem.table.rows import Table

_ROUNDS, _LEAST_UNIQUENESS = 12, 0.1
_RESPONSE_SD = 2.0  # of an ordinal item with a standardised loading of 0.87, since its residual has SD 1
# The root mean square of the length of an item's standardised loadings under the prior, however many there are. A
# longer one makes the evidence miss weak factors, and a shorter one makes it add some to a few items.
_LENGTH = 1.5


class ImpliedPrior(OwnPrior):
    """Of a rotated parameter. It follows from those of the unrotated ones, and has no name."""

    @property
    def text(self) -> str:
        return "by rotation"


def in_echelon_form(likelihood: Likelihood, options: Options, priors: Mapping[str, Any]) -> tuple[Likelihood, Options]:
    """The likelihood to fit, with starts for its loadings; and the options with their anchors."""
    table, rotations = likelihood.table, factor_sets(likelihood.table)
    check_invariance(table, rotations, {str(key).replace(" ", "") for key in priors} - {""})
    stored, anchors = iter(options.anchors), []
    starts: dict[int, float] = {}
    for sets in rotations:
        first, count = sets[0], len(sets[0].factors)
        _check_target(first, options.wanted_rotation.target)
        described = _item_moments(likelihood, sets)
        loadings = _rough_loadings(described.definite(0.02) / np.outer(described.sd, described.sd), count)
        pivots = scipy.linalg.qr(loadings.T, mode="r", pivoting=True)[1]
        anchors.append([next(stored, None) or first.items[pivot] for pivot in pivots[:count]])
        axes, triangle = np.linalg.qr(loadings[[first.items.index(item) for item in anchors[-1]]].T)
        starts |= _starts(table, sets, loadings @ axes * np.where(np.diag(triangle) < 0, -1, 1), described.sd)
    echelon = echelon_table(table, rotations, anchors)
    rows = [
        replace(row, modifier=replace(row.modifier, start=starts[i]))
        if i in starts and row.free and row.modifier.start is None
        else row
        for i, row in enumerate(echelon.rows)
    ]
    chosen = tuple(item for own in anchors for item in own)
    return likelihood.with_table(replace(echelon, rows=tuple(rows))), replace(options, anchors=chosen)


def _check_target(one: FactorSet, target: Sequence[Sequence[Any]]) -> None:
    if target and len(one.factors) > 1 and np.shape(target) != one.loadings.shape:
        raise SemError(
            f"The target has {len(target)} rows and {len(target[0])} columns, but the exploratory block has "
            f"{len(one.items)} items and {len(one.factors)} factors. Give it a row for each item, in the written order."
        )


def _item_moments(likelihood: Likelihood, sets: Sequence[FactorSet]) -> Descriptives:
    """Pooled within the groups."""
    covariances, counts = [], []
    for one in sets:
        found = likelihood.observations.descriptives(one.block)
        places = [one.block.observed.index(item) for item in sets[0].items]
        covariances.append(found.covariance[np.ix_(places, places)])
        counts.append(found.pair_counts[np.ix_(places, places)])
    total = np.sum(counts, axis=0)
    return Descriptives(np.zeros(len(total)), np.sum(np.multiply(covariances, counts), axis=0) / total.clip(1), total)


def _rough_loadings(correlation: Array, count: int) -> Array:
    """Some rounds of Lawley's iteration for maximum likelihood, from the squared multiple correlations."""
    uniqueness = 1 / np.diag(np.linalg.inv(correlation))
    for _ in range(_ROUNDS):
        roots = np.sqrt(uniqueness.clip(_LEAST_UNIQUENESS))
        sizes, axes = np.linalg.eigh(correlation / np.outer(roots, roots))
        loadings = roots[:, None] * axes[:, : -count - 1 : -1] * np.sqrt((sizes[: -count - 1 : -1] - 1).clip(0.05))
        uniqueness = 1 - np.vecdot(loadings, loadings)
    return np.asarray(loadings)


def _starts(table: Table, sets: Sequence[FactorSet], loadings: Array, sds: Array) -> dict[int, float]:
    starts: dict[int, float] = {}
    for one in sets:
        for item, line, sd in zip(sets[0].items, loadings, sds, strict=True):
            uniqueness = max(1 - line @ line, _LEAST_UNIQUENESS)
            sd = 1 / np.sqrt(uniqueness) if item in one.block.ordinal else sd
            starts |= dict(zip(one.loadings[one.items.index(item)].tolist(), (line * sd).tolist(), strict=True))
            starts[table.variance_of(item, one.block)] = float(uniqueness * sd**2)
    return starts


def with_exploratory_priors(coordinates: Coordinates, rotated: Likelihood, anchors: Sequence[str]) -> Coordinates:
    """Those of a full matrix of independent normals, carried to the echelon form (Leung and Drton 2016).

    The k-th anchor's last loading is then the length of the m - k + 1 that it stands for. The last of all may be
    negative, since its factor's mirror image is folded as any other is.
    """
    items, left = list(coordinates.items), iter(anchors)
    places = {coordinates.table.rows[item.row].free: index for index, item in enumerate(items)}
    for sets in factor_sets(rotated.table):
        first, count = sets[0], len(sets[0].factors)
        own = {next(left): k for k in range(count)}
        for item, line, sd in zip(first.items, first.loadings, _item_moments(rotated, sets).sd, strict=True):
            unit = _RESPONSE_SD if item in first.block.ordinal else sd
            for k, index in enumerate(places[coordinates.table.rows[i].free] for i in line[: own.get(item, count) + 1]):
                width = _stated_width(items[index]) or float(unit * _LENGTH / np.sqrt(count))
                items[index] = _loading(items[index].row, width, count - k if own.get(item) == k else 1)
    return replace(coordinates, items=tuple(items))


def _stated_width(item: Coordinate) -> float:
    """0 unless `priors=` covers the loadings."""
    if item.origin == "default":
        return 0.0
    if not (isinstance(item.prior, Prior) and item.prior.family == "normal" and item.prior.arguments[0] == 0):
        raise SemError(
            f"Exploratory loadings need a normal prior about 0, which no rotation changes, and not {item.prior.text}. "
            "Pass priors={'loading': 'normal(0, 0.5)'}, and give confirmatory loadings theirs with prior()."
        )
    return float(item.prior.arguments[1])


def _loading(row: int, width: float, terms: int) -> Coordinate:
    if terms == 1:
        prior = Prior("normal", (0.0, width), Scale(), f"normal(0,{width:.4g})")
    else:
        prior = Prior("gamma", (terms / 2, 0.5 / width**2), Scale(2.0), f"chi({terms},{width:.4g})")
    return Coordinate(row, "loading", prior, "built in", -np.inf if terms == 1 else 0.0, np.inf)


def rotated_coordinates(table: Table, own: Coordinates, fitted: Coordinates) -> Coordinates:
    """`own` are those of the rotated table. What no rotation changes keeps its fitted prior and start."""
    turning = {int(i) for sets in factor_sets(table) for one in sets for i in one.rows.flat}
    known, implied = {item.row: item for item in fitted.items}, ImpliedPrior("", None, None)
    items = [
        replace(item, prior=implied, origin="built in") if item.row in turning else known.get(item.row, item)
        for item in own.items
    ]
    return replace(own, items=tuple(items))

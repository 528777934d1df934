"""The share of the prior in which separate priors on correlations make valid covariance matrices.

Plain simulation would keep one draw in 45 for five factors, and one in 10²² for twelve. So each matrix is built cell by
cell along its Cholesky factor. A correlation is drawn from the part of its prior that keeps the matrix valid, and is
weighted by the mass of that part. The particles are resampled after each cell (sequential Monte Carlo).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.evidence import Evidence
from pymc_inla_sem.model.own_priors import is_distribution
from pymc_inla_sem.table.coordinates.admissibility import covarying_sets
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.coordinates.coordinates import Coordinate, Coordinates
from pymc_inla_sem.table.coordinates.outlines import scale_of
from pymc_inla_sem.table.priors.assignment import OwnPrior
from pymc_inla_sem.table.priors.strings import Prior
from pymc_inla_sem.table.rows import Block, Row

_PARTICLES, _LINKED_PARTICLES, _OWN_DRAWS = 4096, 8192, 50_000
_SHARES = 1 / (1 + np.exp(np.linspace(12, -12, 193)))
_Law = tuple[Prior | OwnPrior, float, float]  # a prior with its bounds


class UnknownShareError(Exception):
    """A prior cannot be drawn from alone, or fixed values leave no valid matrix."""


@dataclass(frozen=True)
class _Cell:
    """A covariance below the diagonal. It has a `law` if its correlation is itself a coordinate.

    Cells of one place and law are equal, so that matrices of one pattern are simulated once.
    """

    place: tuple[int, int]
    law: _Law | None
    position: int = field(compare=False)  # of its row in the table
    index: int = field(compare=False)  # of its coordinate


def admissible_share(coordinates: Coordinates, model: Any = None) -> Evidence:
    """The log of that share, with its simulation error. Priors from PyMC need the `model`."""
    in_regions = {index for region in coordinates.regions for index in region.members}
    found, linked = [], []
    for cells in (cells for block in coordinates.table.blocks for cells in _matrices(coordinates, block)):
        priors = [cell.law and cell.law[0] for cell in cells]
        if all(isinstance(p, Prior) and p.family == "lkj" for p in priors) or (len(cells) == 1 and priors[0]):
            continue  # always valid
        if all(isinstance(p, Prior) for p in priors) and all(
            coordinates.uses[cell.index] == 1 and cell.index not in in_regions for cell in cells
        ):
            found.append(_separate_share(cells))
        else:
            linked.append(cells)
    found += [_Particles(_LINKED_PARTICLES, coordinates, model).share(linked)] if linked else []
    return Evidence(sum(part.log_value for part in found), float(np.linalg.norm([p.standard_error for p in found])))


def added_cut_off(coordinates: Coordinates, row: Row, prior: Prior | OwnPrior) -> float:
    """How much the correction of the evidence grows if this fixed or absent row is freed under that prior."""
    table = coordinates.table
    if row.free or row.kind != "covariance" or not isinstance(prior, Prior):
        return 0.0
    others = [r for _, r in table.rows_of(table.block(row.group, row.level)) if r.kind == "covariance" and r.value != 0]
    if all({row.lhs, row.rhs}.isdisjoint((other.lhs, other.rhs)) for other in others):
        return 0.0
    rows, forms, place = list(table.rows), list(coordinates.forms), table.positions.get(row.key, len(table.rows))
    rows[place : place + 1], forms[place : place + 1] = [row.settled(None)], [Affine({len(coordinates.items): 1.0})]
    items = (*coordinates.items, Coordinate(place, "covariance", prior, "default", -1.0, 1.0))
    larger = Coordinates(replace(table, rows=tuple(rows)), items, tuple(forms), coordinates.regions)
    try:
        return admissible_share(coordinates).log_value - admissible_share(larger).log_value
    except UnknownShareError:
        return 0.0


@lru_cache(maxsize=256)
def _separate_share(cells: tuple[_Cell, ...]) -> Evidence:
    return _Particles(_PARTICLES).share([cells])


def _matrices(coordinates: Coordinates, block: Block) -> Iterator[tuple[_Cell, ...]]:
    """The cells of each set of variables that covary."""
    table, forms = coordinates.table, coordinates.forms
    names = [n for n in block.variables if n not in block.fixed + block.products]
    names = [n for n in names if forms[table.variance_of(n, block)] != Affine()]
    rows = {(r.lhs, r.rhs): i for i, r in table.rows_of(block) if r.kind == "covariance" and forms[i] != Affine()}
    for members in covarying_sets(table, block, names) if rows else ():
        within = {names[member] for member in members}
        if pairs := [pair for pair in rows if within.issuperset(pair)]:
            rank = {name: place for place, name in enumerate(_elimination_order(pairs))}
            yield tuple(_cell(coordinates, rows[pair], *sorted(map(rank.__getitem__, pair))) for pair in pairs)


def _elimination_order(pairs: Sequence[tuple[str, str]]) -> list[str]:
    """An order in which few zeros of the matrix become nonzero in its factor. Those can only be checked, not drawn."""
    linked: dict[str, set[str]] = {}
    for first, second in pairs:
        linked.setdefault(first, set()).add(second)
        linked.setdefault(second, set()).add(first)
    order = []
    while linked:
        name = min(linked, key=lambda n: sum(len(linked[n] - linked[other]) - 1 for other in linked[n]))
        order.append(name)
        for other in (neighbours := linked.pop(name)):
            linked[other] = (linked[other] | neighbours) - {name, other}
    return order


def _cell(coordinates: Coordinates, position: int, column: int, row: int) -> _Cell:
    forms, index = coordinates.forms, min(coordinates.forms[position].weights, default=-1)
    if forms[position] == Affine({index: 1.0}) and (item := coordinates.items[index]).kind == "covariance":
        own, leading = _variance_forms(coordinates, position), _variance_forms(coordinates, item.row)
        if own in (leading, leading[::-1]):
            return _Cell((row, column), _law(item), position, index)
    return _Cell((row, column), None, position, index)


def _variance_forms(coordinates: Coordinates, position: int) -> list[Affine]:
    row = coordinates.table.rows[position]
    return [coordinates.forms[coordinates.table.variance_of(name, row)] for name in (row.lhs, row.rhs)]


def _law(item: Coordinate) -> _Law:
    return item.prior, item.lower, item.upper


@lru_cache(maxsize=256)
def _quantiles(prior: Prior, lower: float, upper: float) -> Array:
    return np.asarray(prior.quantile(_SHARES, lower, upper, rising=True))


def _own_quantiles(prior: OwnPrior, lower: float, upper: float, model: Any) -> Array:
    source = prior.source
    if model is None or not is_distribution(source) or source.ndim:
        raise UnknownShareError
    if not set(model.root.basic_RVs).isdisjoint(ancestors([source])):
        raise UnknownShareError
    try:
        draws = pm.draw(change_dist_size(source, (_OWN_DRAWS,)), random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        raise UnknownShareError from None
    with np.errstate(all="ignore"):
        values = scale_of(prior).to_parameter(draws)
    if not len(values := values[(values > lower) & (values < upper)]):
        raise UnknownShareError
    return np.quantile(values, _SHARES)


class _Particles:
    """Draws of the prior, given that the cells so far are valid. A coordinate is drawn when it is first needed."""

    def __init__(self, count: int, coordinates: Any = None, model: Any = None) -> None:
        self._count, self._coordinates, self._model = count, coordinates, model
        self._rng, self._log_share, self._variance = np.random.default_rng(0), 0.0, 0.0
        self._tables: dict[_Law, Array] = {}
        self._drawn: dict[int, Array] = {}
        self._factor: dict[tuple[int, int], Array] = {}  # on its diagonal, the variance that is not yet explained

    def share(self, matrices: Sequence[Sequence[_Cell]]) -> Evidence:
        used = {cell.index for cells in matrices for cell in cells}
        for region in self._coordinates.regions if self._coordinates else ():
            if not used.isdisjoint(region.members):  # the prior is normalised over the region, so this costs no mass
                self._resample(np.all([form.at(self) > 0 for form in region.inequalities], axis=0) * 1.0)
        for cells in matrices:
            self._fill({cell.place: cell for cell in cells})
        return Evidence(self._log_share, self._variance**0.5)

    def _fill(self, cells: dict[tuple[int, int], _Cell]) -> None:
        size = max(cells)[0] + 1
        factor = self._factor = {(i, i): np.ones(self._count) for i in range(size)}
        # The mass that a wide prior keeps follows the width of its interval. Weighing by that in advance evens out
        # the weights, and cancels when the cell is drawn.
        powers = {place: self._flatness(c.law) for place, c in cells.items() if c.law and c.index not in self._drawn}
        for column, row in combinations(range(size), 2):
            shared = [k for k in range(column) if (row, k) in factor and (column, k) in factor]
            if (cell := cells.get((row, column))) is None and not shared:
                continue
            centre = sum(factor[row, k] * factor[column, k] for k in shared)
            width = np.sqrt(factor[row, row] * factor[column, column])
            value, mass = self._correlation(cell, centre - width, centre + width)
            partial = np.nan_to_num((value - centre) / width, nan=1.0).clip(-1, 1)
            factor[row, column] = partial * np.sqrt(factor[row, row])
            factor[row, row] = factor[row, row] * (1 - partial**2)
            weights = mass * (np.abs(partial) < 1) / width ** powers.pop((row, column), 0.0)
            weights *= (1 - partial**2) ** (sum(power for place, power in powers.items() if row in place) / 2)
            for place in [place for place in factor if place[0] < column]:
                del factor[place]
            self._resample(weights)
            self._log_share += float(np.log(weights.mean()))
            self._variance += float(weights.var() / weights.mean() ** 2 / self._count)

    def _correlation(self, cell: _Cell | None, lower: Array, upper: Array) -> tuple[Any, Any]:
        """Its value, and the mass between the bounds if it was drawn from there."""
        if cell is None:
            return 0.0, 1.0
        if cell.law is None:
            form = self._coordinates.forms[cell.position]
            covariance = form.at({index: self._row_value(index) for index in form.weights})
            return covariance / self._sds(cell.position), 1.0
        if cell.index in self._drawn:
            return self._drawn[cell.index], 1.0
        below, above = (np.interp(end, self._table(cell.law), _SHARES) for end in (lower, upper))
        value = np.interp(below + (above - below) * self._uniforms(), _SHARES, self._table(cell.law))
        if self._coordinates and self._coordinates.uses[cell.index] > 1:
            self._drawn[cell.index] = value
        return value, above - below

    def __getitem__(self, index: int) -> Array:
        if index not in self._drawn:
            item = self._coordinates.items[index]
            if isinstance(item.prior, Prior) and item.prior.family == "lkj":  # it is not a law of this one alone
                raise UnknownShareError
            self._drawn[index] = np.interp(self._uniforms(), _SHARES, self._table(_law(item)))
        return self._drawn[index]

    def _row_value(self, index: int) -> Array:
        item = self._coordinates.items[index]
        return self[index] * self._sds(item.row) if item.kind == "covariance" else self[index]

    def _sds(self, position: int) -> Any:
        """The product of the SDs that a covariance joins."""
        first, second = (np.maximum(form.at(self), 1e-100) for form in _variance_forms(self._coordinates, position))
        return np.sqrt(first * second)

    def _table(self, law: _Law) -> Array:
        if law not in self._tables:
            prior, lower, upper = law
            own = _own_quantiles(prior, lower, upper, self._model) if isinstance(prior, OwnPrior) else None
            self._tables[law] = _quantiles(*law) if own is None else own
        return self._tables[law]

    def _flatness(self, law: _Law) -> float:
        """From the interquartile range: 1 for a uniform prior, and near 0 for a tight one."""
        lower, upper = np.interp([0.25, 0.75], _SHARES, self._table(law))
        return float(min(upper - lower, 1.0) ** 0.5)

    def _uniforms(self) -> Array:
        return (self._rng.permutation(self._count) + 0.5) / self._count

    def _resample(self, weights: Array) -> None:
        totals = np.cumsum(weights)
        if not totals[-1] > 0:
            raise UnknownShareError
        kept = np.searchsorted(totals, (np.arange(self._count) + 0.5) * totals[-1] / self._count)
        for arrays in (self._drawn, self._factor):
            arrays.update({key: values[kept] for key, values in arrays.items()})  # type: ignore[misc]

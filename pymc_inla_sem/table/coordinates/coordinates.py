"""The quantities that carry the priors, and how every row of the table follows from them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.coordinates.constraints import (
    Condition,
    Region,
    contradiction,
    nest_bounds,
    solve_equalities,
    stated_conditions,
)
from pymc_inla_sem.table.coordinates.outlines import outlines, scale_of
from pymc_inla_sem.table.priors.assignment import OwnPrior, Parameter, assign_priors, same_prior
from pymc_inla_sem.table.priors.strings import Prior, read_prior
from pymc_inla_sem.table.rows import Row, Table
from pymc_inla_sem.table.ties import connected_sets

NATURAL_RANGES = {"variance": (0.0, np.inf), "covariance": (-1.0, 1.0)}


@dataclass(frozen=True)
class Coordinate:
    """A free parameter that no equality determines, or under `wiggle` its difference from the first group.

    A covariance is held as its correlation: the prior, the bounds and the start describe that.

    `own` is a prior from PyMC; if a string could state it, `prior` is that string's. `own_symmetric` says that
    the distribution is the same under a change of sign, and `own_spread` is its median with a width like an SD.
    """

    row: int
    kind: str  # that of its row, or "difference"
    prior: Prior | OwnPrior
    origin: str
    lower: float
    upper: float
    start: float = 0.0
    own: OwnPrior | None = None
    own_symmetric: bool = False
    own_spread: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The coordinates of a table. `forms` gives each row in terms of them, with covariances as covariances."""

    table: Table
    items: tuple[Coordinate, ...]
    forms: tuple[Affine, ...]
    regions: tuple[Region, ...]

    @cached_property
    def cells(self) -> tuple[Array, Array, Array]:
        """The row, the coordinate and the weight of each term of `forms`."""
        cells = [(row, index, w) for row, form in enumerate(self.forms) for index, w in form.weights.items()]
        rows, columns, values = np.array(cells, dtype=float).reshape(-1, 3).T
        return rows.astype(int), columns.astype(int), values

    @cached_property
    def weights(self) -> Any:
        """`forms` as a sparse matrix of rows by coordinates, to which `offsets` is added."""
        rows, columns, values = self.cells
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(len(self.forms), len(self.items)))

    @cached_property
    def offsets(self) -> Array:
        return np.array([form.constant for form in self.forms])

    @cached_property
    def uses(self) -> Array:
        """How many rows depend on each coordinate."""
        return np.bincount(self.cells[1], minlength=len(self.items))

    def name(self, index: int) -> str:
        return self.table.rows[self.items[index].row].name

    def variance_rows(self, index: int) -> tuple[int, int]:
        """The two variances that turn a correlation into its covariance."""
        row = self.table.rows[self.items[index].row]
        return self.table.variance_of(row.lhs, row), self.table.variance_of(row.rhs, row)

    def row_values(self, values: Array) -> Array:
        """The value of every row, for coordinates along the last axis."""
        correlations = [index for index, item in enumerate(self.items) if item.kind == "covariance"]
        variances = np.array([self.variance_rows(index) for index in correlations], dtype=int).reshape(-1, 2)
        values = values.copy()
        values[..., correlations] *= np.sqrt(self._linear(values)[..., variances].prod(axis=-1))
        return self._linear(values)

    def _linear(self, values: Array) -> Array:
        if values.ndim > 1:
            return np.asarray(values @ self.weights.T + self.offsets)
        rows, columns, weights = self.cells  # for one point, making the sparse matrix would take far longer
        return np.bincount(rows, weights * values[columns], len(self.forms)) + self.offsets

    @cached_property
    def start_values(self) -> Array:
        return self.row_values(np.array([item.start for item in self.items]))

    @cached_property
    def prior_texts(self) -> list[str]:
        """The prior of each row; nothing for one that is fixed, or that follows from others."""
        texts = {}
        for item in self.items:
            note = " on the difference" if item.kind == "difference" else ""
            texts[self.table.rows[item.row].free] = item.prior.text + note
        return [texts.get(row.free, "") for row in self.table.rows]


def find_coordinates(table: Table, priors: Mapping[str, Any], wiggle_sd: float) -> Coordinates:
    """Assign the priors, and impose the ties, equalities and inequalities."""
    parameters = assign_priors(table, priors)
    items = [_coordinate(table, parameter) for parameter in parameters]
    forms = [Affine({row.free - 1: 1.0}) if row.free else Affine({}, row.value or 0.0) for row in table.rows]
    forms = _with_differences(table, items, forms, wiggle_sd)
    equalities, inequalities = stated_conditions(table, forms)
    solutions = _solve(table, items, equalities, inequalities)

    kept = [index for index in range(len(items)) if index not in solutions]
    renumbering = {index: Affine({new: 1.0}) for new, index in enumerate(kept)}

    def reduced(form: Affine) -> Affine:
        return form.substituted(solutions).substituted(renumbering) if solutions else form

    items = _with_own_priors(table, [items[index] for index in kept])
    free = Coordinates(table, tuple(items), tuple(reduced(form) for form in forms), ())
    conditions = [replace(inequality, form=reduced(inequality.form)) for inequality in inequalities]
    _warn_of_idle_correlations(free)
    return bounded(free, conditions + _positive_variances(free))


def _coordinate(table: Table, parameter: Parameter) -> Coordinate:
    row, prior = table.rows[parameter.row], parameter.prior
    if isinstance(prior, OwnPrior):
        return Coordinate(parameter.row, row.kind, prior, parameter.origin, *_range(row, prior), own=prior)
    ends = _range(row, prior, *prior.support(positive=row.kind == "variance"))
    return Coordinate(parameter.row, row.kind, prior, parameter.origin, *ends)


def _range(row: Row, prior: Prior | OwnPrior, low: float = -np.inf, high: float = np.inf) -> tuple[float, float]:
    """That of the row's kind, within the ends of its prior."""
    lower, upper = NATURAL_RANGES.get(row.kind, (-np.inf, np.inf))
    if not max(lower, low) < min(upper, high):
        raise SemError(f"The prior {prior.text} allows no value that {row.name} can take. Widen it.")
    return max(lower, low), min(upper, high)


def by_own_prior(items: Sequence[Coordinate]) -> dict[OwnPrior, list[int]]:
    """The coordinates that each prior from PyMC covers, in the order of its elements."""
    members: dict[OwnPrior, list[int]] = {}
    for index, item in enumerate(items):
        if item.own is not None:
            members.setdefault(item.own, []).append(index)
    return members


def _with_own_priors(table: Table, items: list[Coordinate]) -> list[Coordinate]:
    """Each with what is known of its element of a prior from PyMC."""
    for prior, members in by_own_prior(items).items():
        if len(found := outlines(prior.source)) not in (1, len(members)):
            continue  # the builder refuses it
        for index, outline in zip(members, cycle(found)):
            row, scale = table.rows[items[index].row], scale_of(prior)
            lower, upper = _range(row, prior, *outline.support(scale, row.kind == "variance"))
            items[index] = replace(
                items[index],
                prior=Prior(outline.family, tuple(outline.arguments), scale, prior.text) if outline.family else prior,
                lower=lower,
                upper=upper,
                own_symmetric=outline.is_symmetric,
                own_spread=outline.spread(scale),
            )
    return items


def _with_differences(table: Table, items: list[Coordinate], forms: list[Affine], sd: float) -> list[Affine]:
    """Turn each wiggling parameter in `items` into a difference, and return the forms that follow."""
    shifted = {}
    for later, first in table.wiggles:
        row, index = table.rows[later], table.rows[later].free - 1
        if index in shifted:
            continue
        if row.op == "~~":
            raise SemError(
                f"wiggle cannot apply to {row.name}: a normal difference could make a variance negative or a "
                "correlation exceed 1. Use it for loadings, intercepts, thresholds, means and regressions."
            )
        twin = table.rows[first].free
        if items[index].origin == "single" and not (twin and same_prior(items[index].prior, items[twin - 1].prior)):
            raise SemError(f"{row.name} has a prior of its own and one from wiggle. Keep one.")
        prior = read_prior(f"normal(0,{sd!r})", row.kind, row.name)
        items[index] = Coordinate(later, "difference", prior, "class", -np.inf, np.inf)
        shifted[index] = forms[first] + Affine({index: 1.0})
    return [form.substituted(shifted) for form in forms] if shifted else forms


def _solve(
    table: Table, items: list[Coordinate], equalities: Sequence[Condition], inequalities: Sequence[Condition]
) -> dict[int, Affine]:
    """A parameter that an equality determines has no prior, so choose one that was given none."""
    bounded = {index for inequality in inequalities for index in inequality.form.weights}

    def reluctance(index: int) -> tuple[bool, int, bool, int]:
        item = items[index]
        rank = {"covariance": 0, "difference": 0, "variance": 2}.get(item.kind, 1)
        return item.origin == "single", rank, index in bounded, -index

    solutions = solve_equalities(equalities, reluctance)
    for index, solution in solutions.items():
        twins = [items[other] for other in solution.weights if solution == Affine({other: 1.0})]
        if items[index].origin == "single" and not any(same_prior(items[index].prior, t.prior) for t in twins):
            raise SemError(
                f"An equality makes {table.rows[items[index].row].name} follow from other parameters, so its "
                "own prior cannot be applied. Leave one parameter of the equality without a prior."
            )
    return solutions


def _positive_variances(free: Coordinates) -> list[Condition]:
    """What it takes for variances that follow from other parameters to stay positive."""
    conditions = []
    for position in free.table.free_by_kind.get("variance", []):
        form, name = free.forms[position], free.table.rows[position].name
        if any(free.items[index].kind == "covariance" for index in form.weights):
            raise SemError(f"An equality that makes the variance {name} follow from a covariance cannot be imposed.")
        if form.constant < 0 or any(w < 0 or free.items[i].lower < 0 for i, w in form.weights.items()):
            conditions.append(Condition(form, f"{name}>0"))
    return conditions


def _warn_of_idle_correlations(free: Coordinates) -> None:
    idle = [
        free.name(index)
        for index, item in enumerate(free.items)
        if item.kind == "covariance" and Affine() in [free.forms[row] for row in free.variance_rows(index)]
    ]
    if idle:
        warn(
            "idle_covariance",
            f"The covariance {listing(idle)} is 0 in every draw, because one of its variances is fixed to 0. "
            "Fix it to 0 as well, or free that variance.",
        )


def bounded(free: Coordinates, conditions: Sequence[Condition]) -> Coordinates:
    """Narrow the range of single coordinates, and gather those that bound each other into regions."""
    items = list(free.items)
    linked: dict[Hashable, Condition] = {}
    for condition in conditions:
        form = _on_correlations(free, condition)
        if len(form.weights) > 1:
            # Tied thresholds state one order many times.
            key = (frozenset(form.weights.items()), form.constant) if condition.is_order else len(linked)
            linked.setdefault(key, Condition(form, condition.text))
        elif form.weights:
            ((index, weight),) = form.weights.items()
            item, bound = items[index], -form.constant / weight + 0.0
            ends = (max(item.lower, bound), item.upper) if weight > 0 else (item.lower, min(item.upper, bound))
            items[index] = replace(item, lower=ends[0], upper=ends[1])
            if not ends[0] < ends[1]:
                raise contradiction([condition.text])
        elif form.constant < 0 or (form.constant == 0 and condition.is_strict):
            raise contradiction([condition.text])

    return replace(free, items=tuple(items), regions=_regions(items, list(linked.values())))


def _regions(items: Sequence[Coordinate], linked: Sequence[Condition]) -> tuple[Region, ...]:
    links = [(min(condition.form.weights), index) for condition in linked for index in condition.form.weights]
    sets = connected_sets(len(items), links) if links else []
    first = {member: members[0] for members in sets for member in members}
    gathered: dict[int, list[Condition]] = {}
    for condition in linked:
        gathered.setdefault(first[min(condition.form.weights)], []).append(condition)
    ranges = {index: (item.lower, item.upper) for index, item in enumerate(items)}
    return tuple(nest_bounds(gathered[member], ranges) for member in sorted(gathered))


def _on_correlations(free: Coordinates, condition: Condition) -> Affine:
    """Restate an inequality for correlations, which is exact for a sign, or if the variances are fixed."""
    form = condition.form
    if len(form.weights) == 1 and form.constant == 0:
        return form
    for index in [index for index in form.weights if free.items[index].kind == "covariance"]:
        first, second = (free.forms[row] for row in free.variance_rows(index))
        if first.weights or second.weights:
            raise SemError(
                f"The constraint {condition.text} cannot be imposed: the covariance {free.name(index)} can be "
                "bounded only by 0 while its variances are free. Fix them (std_lv=True does so for factors), "
                "or bound its correlation with a prior such as 'uniform(0.2,1)'."
            )
        form = form.substituted({index: Affine({index: float(np.sqrt(first.constant * second.constant))})})
    return form

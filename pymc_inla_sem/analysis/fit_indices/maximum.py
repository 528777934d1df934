"""The maximum of a log-likelihood, for the figures that are defined at one.

Vague priors count as flat, which makes it lavaan's estimate. Tight priors and bounds are part of the model, and stay.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.inference.mode import find_laplace
from pymc_inla_sem.inference.target import LogDensity
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.specification.starts import prior_spread
from pymc_inla_sem.table.coordinates.coordinates import NATURAL_RANGES, Coordinate
from pymc_inla_sem.table.priors.strings import Prior

_LEVEL_ENOUGH, _SLACK = 1e-3, 0.01
_TIGHT = 0.35  # of the natural size of a parameter
# A faint pull towards the start gives a flat direction a maximum too. The second is for a ridge that is only nearly
# flat, as between an intercept and the slope on a calendar year.
_TETHERS = (1e-5, 1e-12)


@dataclass(frozen=True, eq=False)
class Directions:
    """How a start may move: by a number of *steps* along each of the `directions`, a standard error or so long.

    A bound lies `room` steps back, or ahead if that is negative. A normal prior of precision `pull` draws the
    steps towards `target`.
    """

    directions: Array
    room: Array
    pull: Array
    target: Array

    @classmethod
    def along(cls, directions: Array) -> Self:
        count = len(directions)
        return cls(directions, np.full(count, np.inf), np.zeros(count), np.zeros(count))

    def __add__(self, other: "Directions") -> "Directions":
        return Directions(*(np.concatenate([mine, vars(other)[name]]) for name, mine in vars(self).items()))

    def bent(self, free: Array) -> tuple[Array, Array]:
        """The steps for unbounded numbers, and their derivatives: a parabola that turns round at the bound."""
        return free + free**2 / (4 * self.room), 1 + free / (2 * self.room)

    def on_rows(self, rows: Array) -> "Directions":
        """With the directions cut down to these rows, and without those that then move nothing."""
        cut = replace(self, directions=self.directions[:, rows])
        return Directions(*(values[cut.directions.any(axis=1)] for values in vars(cut).values()))


@dataclass(frozen=True, eq=False)
class Peak:
    """`parameters` counts the directions that the data determine, and in part those that a prior holds."""

    point: Array
    steps: Array
    parameters: float
    is_found: bool


def climb(plan: Plan, start: Array, freedom: Directions, counting: bool = False) -> Peak:
    """The best point within reach of `start`; or `start` itself, if there is none.

    Where `start` is level already, the `parameters` are taken on trust, unless `counting` is asked for.
    """
    origin = np.zeros(len(freedom.directions))
    (value,), (gradient,) = _along(plan, start, freedom, 0.0)(origin[None])
    is_level = bool(gradient @ gradient < _LEVEL_ENOUGH**2 and np.isfinite(value))
    best = Peak(start, origin, float(np.count_nonzero(freedom.pull == 0)), is_level)
    for tether in _TETHERS if np.isfinite(value) and (counting or not is_level) else ():
        try:
            found = find_laplace(_along(plan, start, freedom, tether), origin, [""] * len(origin))
        except SemError:
            break
        if tether < _TETHERS[0] and found.value < value + _LEVEL_ENOUGH:
            break  # what the first tether held is really flat
        (steps, slopes), value, variances = freedom.bent(found.mode), found.value, found.sd**2
        held = variances @ (freedom.pull * slopes**2 + tether)
        best = Peak(start + steps @ freedom.directions, steps, len(origin) - float(held), found.converged)
        if tether * variances.sum() < _SLACK:
            break
    return best


def _along(plan: Plan, start: Array, freedom: Directions, tether: float) -> LogDensity:
    def value_and_gradient(free: Array) -> tuple[Array, Array]:
        steps, slopes = freedom.bent(free)
        values, gradients = run_plan(plan, start + steps @ freedom.directions)
        gaps = steps - freedom.target
        values = values - (gaps**2 @ freedom.pull + tether * (free**2).sum(axis=1)) / 2
        return values, (gradients @ freedom.directions.T - freedom.pull * gaps) * slopes - tether * free

    return value_and_gradient


def central_values(sem: Sem, points: Array) -> Array:
    """Every row's value at the posterior mean; or at a good draw, if the mean lies off a curved ridge."""
    offered = np.vstack([points.mean(axis=0), thinned(points, 8)])
    values = run_plan(sem.likelihood.quick_plan, offered)[0]
    return np.asarray(sem.table.row_values(offered[np.argmax(values)]))


def rough_errors(sem: Sem) -> Array:
    """The order of magnitude of each row's standard error."""
    table = sem.table
    counts = {(b.group, b.level): sem.observations.descriptives(b).pair_counts.max() for b in table.blocks}
    return np.asarray(sem.units.rows / np.sqrt([counts[row.group, row.level] for row in table.rows]))


def model_freedom(sem: Sem, values: Array, keep_positive: bool = True) -> Directions:
    """A direction over all rows of the table for each of the model's coordinates, starting from `values`."""
    coordinates, firsts = sem.coordinates, dict(sem.table.wiggles)
    errors = rough_errors(sem)[[item.row for item in coordinates.items]]
    freedom, tight = Directions.along(coordinates.weights.toarray().T * errors[:, None]), tight_priors(sem)
    for index, item in enumerate(coordinates.items):
        value = values[item.row] - (values[firsts[item.row]] if item.kind == "difference" else 0.0)
        size = np.sqrt(values[list(coordinates.variance_rows(index))].prod()) if item.kind == "covariance" else 1.0
        gaps = [value - bound * size for bound in _bounds(sem, item, keep_positive)]
        freedom.room[index] = min(gaps, key=abs, default=np.inf) / errors[index] or 1e-6
        if index in tight and size > 0:
            middle, width = tight[index]
            freedom.pull[index] = (errors[index] / (width * size)) ** 2
            freedom.target[index] = (middle * size - value) / errors[index]
    return freedom


def _bounds(sem: Sem, item: Coordinate, keep_positive: bool) -> list[float]:
    """Those that the user set. A variance may turn negative, as in lavaan, but at level 2 that can have no maximum."""
    natural = NATURAL_RANGES.get(item.kind, (-np.inf, np.inf))
    if keep_positive and item.kind == "variance" and sem.table.rows[item.row].level == 2:
        natural = (-np.inf, np.inf)
    return [bound for bound in (item.lower, item.upper) if bound not in natural]


def tight_priors(sem: Sem) -> dict[int, tuple[float, float]]:
    """The middle and width of each stated prior that restricts the model, as one near zero on a cross-loading does."""
    found = {}
    for index, item in enumerate(sem.coordinates.items):
        if item.origin in ("class", "single") and isinstance(item.prior, Prior):
            middle, width = prior_spread(item)
            if width < _TIGHT * (1.0 if item.kind == "covariance" else sem.units.rows[item.row]):
                found[index] = middle, width
    return found

"""The marginal prior density of a reported parameter, for drawing beside its posterior."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.analysis.estimates.standardization import standardize
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.analysis.hypotheses.prior_draws import prior_draws
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.model.relative_laws import stage
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.coordinates.coordinates import Coordinate
from pymc_inla_sem.table.priors.strings import Prior

_POINTS, _ENDS = 256, np.array([0.005, 0.995])
_REACH = 2.0  # widths of the posterior: a prior that ends further off than this is drawn only near the posterior
_NEIGHBOURS = 400  # draws of the prior to either side of a point, from which its density is measured


@dataclass(frozen=True, eq=False)
class PriorDensities:
    """Of the solution `kind`. A prior that is not stated for the parameter itself is measured from draws."""

    fitted: Fitted
    kind: str | None

    def curve(self, name: str, low: float, high: float) -> tuple[Array, Array] | None:
        """A grid that covers the posterior's range, and the density on it. None if the prior is not known."""
        table = self.fitted.table
        names = [*(row.name for row in table.rows), *(definition.name for definition in table.definitions)]
        if name not in names or not self.fitted.embedded.can_mirror:
            return None
        if (item := self._coordinate(place := names.index(name))) and isinstance(prior := item.prior, Prior):
            grid = _grid(low, high, np.sort(prior.quantile(_ENDS, item.lower, item.upper)), item.lower, item.upper)
            return grid, np.exp(prior.log_density(grid)) / prior.mass(item.lower, item.upper)
        draws = self._draws[np.isfinite(self._draws[:, place]), place]
        if not len(draws) or not np.ptp(draws):
            return None
        grid = _grid(low, high, np.quantile(draws, _ENDS), draws.min(), draws.max())
        return grid, _density(np.sort(draws), grid)

    def _coordinate(self, place: int) -> Coordinate | None:
        """The one that is this very row, with a prior of its own alone."""
        sem = self.fitted.sem
        linked = {index for region in sem.coordinates.regions for index in region.members}
        if self.kind or place >= len(sem.table.rows) or len((form := sem.coordinates.forms[place]).weights) != 1:
            return None
        (index,) = form.weights
        item, is_alone = sem.coordinates.items[index], index not in linked and not stage(sem, [index])
        return item if is_alone and form == Affine({index: 1.0}) and item.kind != "covariance" else None

    @cached_property
    def _draws(self) -> Array:
        """Of the rows and the definitions. There are none of a rotated solution, whose priors are those of another."""
        sem, table = self.fitted.embedded.sem, self.fitted.table
        if not sem.unanchored:
            with suppress(SemError), np.errstate(all="ignore"):
                values = prior_draws(sem, range(len(table.rows)), bool(self.kind), np.random.default_rng(0))
                values = values[:, : len(table.rows)]
                values = standardize(self.fitted.sem.likelihood, values, self.kind) if self.kind else values
                return np.hstack([values, table.defined_values(values)])
        return np.zeros((0, len(table.rows) + len(table.definitions)))


def _grid(low: float, high: float, ends: Array, lower: float, upper: float) -> Array:
    width = high - low
    first = ends[0] if ends[0] > low - _REACH * width else low - width / 4
    last = ends[1] if ends[1] < high + _REACH * width else high + width / 4
    first, last = max(min(first, low), min(lower, high)), min(max(last, high), max(upper, low))
    return np.linspace(first, last, _POINTS + 2)[1:-1]


def _density(ordered: Array, grid: Array) -> Array:
    """The slope of the distribution function, over a window that widens where the draws are sparse."""
    middle = np.searchsorted(ordered, grid)
    first, last = ((middle + side * _NEIGHBOURS).clip(0, len(ordered) - 1) for side in (-1, 1))
    heights = (last - first) / len(ordered) / np.maximum(ordered[last] - ordered[first], 1e-300)
    return np.asarray(scipy.ndimage.gaussian_filter1d(heights, _POINTS / 50, mode="nearest"))

"""Where the search of a model with SEMs starts, and which of the peaks that it finds is the main one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.posterior import Posterior
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.search import NEARLY, find_peaks
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.model.own_priors import scale_of
from pymc_inla_sem.posterior.guesses import guesses, looped, turned
from pymc_inla_sem.table.priors.assignment import OwnPrior
from pymc_inla_sem.table.rows import Table

_MOST_PARTIAL = 48  # starts in a round that change one block only
# A turned factor starts up to four times as far below as the peak that it leads to.
_FAR_BELOW = 40.0
_SAME = 1e-6  # the difference in height between mirror images
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Search:
    """`evaluate` gives the values of variables at some points, and `orient` turns points the way of a peak."""

    density: Posterior
    sems: Sequence[EmbeddedSem]
    names: Sequence[str]
    evaluate: Callable[[Sequence[Any], Array], list[Array]]
    orient: Callable[[Laplace, Array], Array]

    def peaks(self, initial: Array, is_stated: bool) -> list[Laplace]:
        """The main peak, and then the others. The one from a stated start is kept if it is nearly as good."""
        firsts = np.vstack([initial, *(self._points(part, guesses(part.sem), initial) for part in self.sems)])
        if self.sems and not is_stated:
            firsts = firsts[np.argsort(-self.density(firsts)[0], kind="stable")]

        def propose(peak: Laplace, number: int) -> Array:
            starts = [firsts[1:]] if number == 0 else [*self._later(peak, number)]
            return self.orient(peak, np.vstack([*starts, *(self._turned(part, peak) for part in self.sems)]))

        found = find_peaks(self.density, firsts, propose, self.names)
        main, first = self._main(found), found[0]
        if is_stated and max(main.value - first.value, main.log_evidence - first.log_evidence) < NEARLY:
            main = first
        return [main, *(peak for peak in found if peak is not main)]

    def _main(self, peaks: Sequence[Laplace]) -> Laplace:
        """The one with the most mass, unless the highest fits the data better: that mass then comes from the room that
        wide priors give to a vanishing factor. A loop that would explode counts only if it fits clearly better."""
        if len(peaks) == 1:
            return peaks[0]
        rows = {part: self._free_rows(part, np.array([peak.mode for peak in peaks])) for part in self.sems}
        fits = np.sum([run_plan(part.likelihood.quick_plan, points)[0] for part, points in rows.items()], axis=0)
        is_stable = np.all([_is_stable(part.sem.table, points) for part, points in rows.items()], axis=0)
        chosen = np.flatnonzero(is_stable | (fits > fits[is_stable].max(initial=-np.inf) + NEARLY)).tolist()
        highest, heaviest = max(chosen, key=lambda i: peaks[i].value), max(chosen, key=lambda i: peaks[i].log_evidence)
        return peaks[heaviest if fits[heaviest] > fits[highest] else highest]

    def _later(self, peak: Laplace, number: int) -> Iterator[Array]:
        """New guesses; and the peak with one group or level guessed anew, since few guesses suit them all at once."""
        for part in self.sems:
            yield (points := self._points(part, guesses(part.sem, number), peak.mode))
            if len(blocks := self._block_elements(part)) > 1 and len(points):
                count = min(len(points), max(1, _MOST_PARTIAL // len(blocks)))
                chosen = np.random.default_rng(number).permutation(points)[:count]
                yield from (np.where(is_inside, chosen, peak.mode) for is_inside in blocks)

    def _block_elements(self, part: EmbeddedSem) -> list[Array]:
        """For each block, whether each element of a point belongs to it."""
        table, blocks = part.sem.table, np.full(self.density.size, -1)
        rows = [table.rows[item.row] for item in part.sem.coordinates.items]
        numbers = np.array([(row.group - 1) * table.levels + row.level for row in rows])
        for name in part.layout.keys() & self.density.places.keys():
            place = self.density.places[name]  # a simplex has fewer elements than members
            blocks[place] = numbers[part.layout[name][0]][: place.stop - place.start]
        return [blocks == number for number in np.unique(numbers)]

    def _turned(self, part: EmbeddedSem, peak: Laplace) -> Array:
        """The peak with one factor turned, where that is not hopeless; and with all turned that gain by it."""
        values = part.sem.table.row_values(self._free_rows(part, peak.mode[None]))[0]
        if not len(points := self._points(part, turned(part.sem, values), peak.mode)):
            return points
        gains = self.density(points)[0] - peak.value
        starts = points[(gains > -_FAR_BELOW) & (np.abs(gains) > _SAME)]
        if len(better := points[gains > _SAME]) < 2:
            return starts
        return np.vstack([starts, peak.mode * np.where(better * peak.mode < 0, -1, 1).prod(axis=0)])

    def _free_rows(self, part: EmbeddedSem, points: Array) -> Array:
        return np.hstack([points[:, :0], *self.evaluate(part.vectors, points)])

    def _points(self, part: EmbeddedSem, coordinates: Array, base: Array) -> Array:
        """Copies of `base` in which an SEM has each row of `coordinates`, as far as its priors allow those."""
        if not (len(coordinates) and part.vectors):
            return np.zeros((0, len(base)))
        free, bases = self.density.model.free_RVs, np.tile(base, (len(coordinates), 1))
        values = dict(_variables(part, coordinates))
        if rest := [rv for rv in free if rv.name not in values]:
            values |= zip((rv.name for rv in rest), self.evaluate(rest, bases), strict=True)
        with np.errstate(all="ignore"):
            points = self.density.unconstrain(values)
        points = np.where(np.isfinite(points), points, bases)
        return self._through_variables(part, coordinates, points, base, rest) if rest else points

    def _through_variables(
        self, part: EmbeddedSem, coordinates: Array, points: Array, base: Array, variables: Sequence[Any]
    ) -> Array:
        """Paths that follow from the user's own variables are reached by moving those, in one least-squares step."""
        items, slots = part.sem.coordinates.items, part.sem.table.slots
        ours = {index for members, _ in part.layout.values() for index in members}
        paths = [i for i, item in enumerate(items) if i not in ours and item.kind in ("loading", "regression")]
        if not paths:
            return points
        axes = np.vstack([np.eye(len(base))[self.density.places[rv.name]] for rv in variables])
        nudged = self._free_rows(part, np.vstack([base, base + _NUDGE * axes]))[:, [slots[items[i].row] for i in paths]]
        slopes, gaps = np.nan_to_num(nudged[1:] - nudged[0]) / _NUDGE, coordinates[:, paths] - nudged[0]
        return np.asarray(points + np.linalg.lstsq(slopes.T, np.nan_to_num(gaps).T, rcond=1e-6)[0].T @ axes)


def _is_stable(table: Table, points: Array) -> Array:
    """Whether the effects around all loops die away, at each point of the likelihood."""
    values, is_stable = table.row_values(points), np.ones(len(points), dtype=bool)
    for block in table.blocks:
        place, paths = block.variables.index, np.zeros((len(points), len(block.variables), len(block.variables)))
        for i, row in looped(table, block):
            paths[:, place(row.effect), place(row.cause)] = values[:, i]
        is_stable &= np.abs(np.linalg.eigvals(paths)).max(axis=1) < 1
    return is_stable


def _variables(part: EmbeddedSem, coordinates: Array) -> Iterator[tuple[str, Array]]:
    """The values of the free variables that an SEM added to the model."""
    values = coordinates.copy()
    for vine in part.sem.vines:
        values[:, vine.members] = [vine.partials(row) for row in values[:, vine.members]]
    for name, (members, _) in part.layout.items():
        prior, chosen = part.sem.coordinates.items[members[0]].prior, values[:, members]
        yield name, scale_of(prior).from_parameter(chosen) if isinstance(prior, OwnPrior) else chosen

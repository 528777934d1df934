"""What the stages need to know of a model beyond its density: names, starts, reported quantities, mirrors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.posterior import Posterior
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import Change
from pymc_inla_sem.model.embedded import EmbeddedSem, embedded_sems
from pymc_inla_sem.model.transforms import Bounded
from pymc_inla_sem.posterior.alignment import Alignment
from pymc_inla_sem.posterior.funnels import Element, Steps, funnel_steps
from pymc_inla_sem.posterior.peaks import Search
from pymc_inla_sem.posterior.stand_in import StandIns


class JointPosterior:
    """Of all the free variables of a PyMC model.

    `parts` are its SEMs, `sems` those of them that observe the data they were built on, and `single` the only such.
    """

    def __init__(self, model: Any, compile_kwargs: Mapping[str, Any] | None = None) -> None:
        self.model, self.accurate = model, Posterior(model, compile_kwargs)
        self.parts = embedded_sems(model)
        self.sems = [part for part in self.parts if part.has_own_data]
        self.single = self.sems[0] if len(self.sems) == 1 else None
        likelihoods = [(part.likelihood, partial(self.free_rows, part)) for part in self.parts if part.vectors]
        self.stand_ins = StandIns(self.accurate, likelihoods)
        self.peaks: list[Laplace] = []  # all that the search found, the main one first
        self._evaluators: dict[tuple[Any, ...], Callable[[Array], dict[str, Array]]] = {}

    @property
    def density(self) -> Posterior:
        """With stand-ins for any dear likelihoods. They are biased until `find_laplace` has corrected them."""
        return self.stand_ins.posterior

    @cached_property
    def variables(self) -> list[Any]:
        """Those of the posterior group: what lavaan reports first, then the rest."""
        vectors = self.single.vectors if self.single else []
        return list(dict.fromkeys([*vectors, *self.model.free_RVs, *self.model.deterministics]))

    @cached_property
    def _others(self) -> list[Any]:
        return [rv for rv in self.model.free_RVs if not (self.single and rv.name in self.single.layout)]

    def _evaluate(self, variables: Sequence[Any], points: Array) -> list[Array]:
        if (key := tuple(variables)) not in self._evaluators:
            self._evaluators[key] = self.accurate.evaluator(variables)
        return list(self._evaluators[key](points).values())

    def free_rows(self, part: EmbeddedSem, points: Array) -> Array:
        """The points of an SEM's likelihood, from those of the model."""
        return _side_by_side([points[:, :0], *self._evaluate(part.vectors, points)])

    def row_values(self, part: EmbeddedSem, points: Array) -> Array:
        """The value of every row of an SEM's table."""
        return part.sem.table.row_values(self.free_rows(part, points))

    def row_sds(self, part: EmbeddedSem, laplace: Laplace) -> tuple[Array, Array]:
        """Every row of the table at the mode, and its SD by the Laplace approximation."""
        values = self.row_values(part, laplace.mode + np.vstack([np.zeros(len(laplace.mode)), 1e-3 * laplace.root.T]))
        return values[0], np.linalg.norm(values[1:] - values[0], axis=0) / 1e-3

    def report(self, points: Array) -> Array:
        """The quantities whose accuracy matters: an SEM's aligned free and defined rows, and all other variables."""
        columns = [values.reshape(len(points), -1) for values in self._evaluate(self._others, points)]
        if self.single:
            columns.insert(0, Alignment(self.single).judged(self.row_values(self.single, points))[0])
        return _side_by_side(columns)

    def report_names(self, point: Array) -> list[str]:
        others = zip(self._others, self._evaluate(self._others, point[None]), strict=True)
        names = [label for rv, values in others for label in self.accurate.labels(rv.name, values.shape[1:])]
        if not self.single:
            return names
        return [*Alignment(self.single).judged(self.row_values(self.single, point[None]))[1], *names]

    @cached_property
    def names(self) -> list[str]:
        """Of the elements of a point."""
        names, single = [], self.single
        for rv, shape in zip(self.model.free_RVs, self.accurate.shapes, strict=True):
            members = single.layout[rv.name][0] if single and rv.name in single.layout else ()
            if single and shape == (len(members),) and len(members):
                names += [single.sem.coordinates.name(index) for index in members]
            else:
                names += self.accurate.labels(rv.name, shape)
        return names

    def elements(self, part: EmbeddedSem, coordinates: Array) -> Array:
        """Where some of an SEM's coordinates stand in a point, in no particular order."""
        places = self.accurate.places
        found = [
            places[name].start + np.flatnonzero(np.isin(members, coordinates))
            for name, (members, _) in part.layout.items()
            if name in places
        ]
        return np.concatenate([np.zeros(0, dtype=int), *found])

    def separate_elements(self, part: EmbeddedSem) -> dict[int, int]:
        """For an SEM's coordinates that each follow from one element of a point, where that stands."""
        return {index: element.place for index, element in self._bounded_elements(part)}

    def _bounded_elements(self, part: EmbeddedSem) -> Iterator[tuple[int, Element]]:
        for rv in self.model.free_RVs:
            if rv.name in part.layout and isinstance(transform := self.model.rvs_to_transforms[rv], Bounded):
                pairs = zip(part.layout[rv.name][0].tolist(), transform.step.tolist(), strict=True)
                for place, (index, step) in enumerate(pairs, start=self.accurate.places[rv.name].start):
                    yield index, Element(place, step)

    def find_laplace(self, initvals: Mapping[str, Any], seed: int = 0) -> Laplace:
        """The Laplace approximation at the main peak, in the conventional orientation. It sets `peaks`."""
        own = {rv.name for rv in self.model.free_RVs if not hasattr(rv.owner.op, "law")}
        starts = {name: start for part in self.sems for name, (_, start) in part.layout.items() if name in own}
        is_stated = any(row.free and row.modifier.start is not None for s in self.sems for row in s.sem.table.rows)
        is_stated |= bool(initvals) or any(value is not None for value in self.model.rvs_to_initial_values.values())
        self.peaks = self._search(self.density.start({**starts, **initvals}, seed), is_stated)
        laplace = self.peaks[0]
        for part in self._mirror_elements:
            values, sds = self.row_sds(part, laplace)
            if (signs := self._signs(Alignment(part), values[None], sds)) is not None:
                laplace = laplace.mirrored(signs[0])
        self.peaks[0] = laplace
        return self.stand_ins.corrected(laplace, self.names)

    def _search(self, start: Array, is_stated: bool) -> list[Laplace]:
        try:
            return Search(self.density, self.sems, self.names, self._evaluate, self._oriented_like).peaks(
                start, is_stated
            )
        except SemError:  # far from the peak a stand-in can be too rough to climb
            if not self.stand_ins.set_aside():
                raise
        return self._search(start, is_stated)

    def _oriented_like(self, laplace: Laplace, points: Array) -> Array:
        return self.problem(laplace).oriented_points(points) if len(points) else points

    def turned_like(self, laplace: Laplace, other: Laplace) -> Laplace:
        """The mirror image of another peak that points the same way."""
        return other.mirrored(np.where(self._oriented_like(laplace, other.mode[None])[0] == other.mode, 1.0, -1.0))

    @cached_property
    def _mirror_elements(self) -> dict[EmbeddedSem, list[Array]]:
        found = {part: [self.elements(part, m.coordinates) for m in Alignment(part).mirrors] for part in self.sems}
        return {part: elements for part, elements in found.items() if elements}

    def _signs(self, alignment: Alignment, values: Array, sds: Array | None = None) -> Array | None:
        """What turns each point the conventional way, given the `values` of its rows; None if all point that way."""
        flips = zip(self._mirror_elements[alignment.embedded], alignment.flips(values, sds), strict=True)
        if not (turning := [(elements, flip) for elements, flip in flips if (flip < 0).any()]):
            return None
        signs = np.ones((len(values), len(self.names)))
        for elements, flip in turning:
            signs[:, elements] *= flip
        return signs

    def _without_funnels(self, laplace: Laplace) -> Change | None:
        steps = [step for part in self.sems for step in funnel_steps(part.sem, self._plain_elements(part), laplace)]
        return Steps(steps) if steps else None

    def _plain_elements(self, part: EmbeddedSem) -> dict[int, Element]:
        """The coordinates that are a multiple of one element, or variances whose log is; and that no mirror turns."""
        mirrored = {index for mirror in Alignment(part).mirrors for index in mirror.coordinates.tolist()}
        items, found = part.sem.coordinates.items, {}
        for index, element in self._bounded_elements(part):
            bounds = (0.0 if items[index].kind == "variance" else -np.inf, np.inf)
            if (items[index].lower, items[index].upper) == bounds and index not in mirrored:
                found[index] = element
        return found

    def problem(self, laplace: Laplace) -> Problem:
        flops = self.single.sem.likelihood.quick_plan.flops if self.single else 0.0
        problem = Problem(self.density, laplace, self.report, flops=flops, change=self._without_funnels)
        ways = [Alignment(part, self.row_values(part, laplace.mode[None])[0]) for part in self._mirror_elements]

        def orient(points: Array) -> Array | None:
            found = [self._signs(way, self.row_values(way.embedded, points)) for way in ways]
            return np.prod(signs, axis=0) if (signs := [each for each in found if each is not None]) else None

        return replace(problem, orient=orient) if ways else problem

    def points_of(self, draws: Mapping[str, Any]) -> Array:
        """From another sampler's draws of the free variables, each over `chain` and `draw`."""
        names = [rv.name for rv in self.model.free_RVs]
        if absent := [name for name in names if name not in draws]:
            raise SemError(f"That needs draws of {listing(absent)}. Keep all variables when sampling.")
        return self.accurate.unconstrain({name: flat_draws(draws[name]) for name in names})

    def adopted(self, draws: Mapping[str, Any]) -> tuple[Laplace, Draws]:
        """The mode, and another sampler's draws in its orientation."""
        points, laplace = self.points_of(draws), self.find_laplace({})
        return laplace, self.problem(laplace).oriented(Draws(points, *self.density(points)))


def flat_draws(variable: Any) -> Array:
    """The values of a labelled array, with the draws of all chains along the first axis."""
    values = variable.transpose("chain", "draw", ...).values
    return np.asarray(values.reshape(len(values) * values.shape[1], *values.shape[2:]))


def _side_by_side(columns: Sequence[Array]) -> Array:
    """With each column in one stretch of memory, as those who read it want."""
    if len(columns) == 1 and columns[0].flags.f_contiguous:
        return columns[0]
    return np.vstack([part.T for part in columns]).T

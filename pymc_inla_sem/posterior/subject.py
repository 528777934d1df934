"""What the stages need to know of a model beyond its density: names, starts, reported quantities, mirrors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.posterior import Posterior
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.mode import Laplace, find_laplace
from pymc_inla_sem.model.observed import Binding, can_mirror, find_binding, sem_variables
from pymc_inla_sem.model.transforms import Bounded
from pymc_inla_sem.posterior.stand_in import StandIns
from pymc_inla_sem.table.coordinates.mirrors import Mirror, orientation_signs


class Subject:
    """A PyMC model that is being fitted. `binding` is its SEM, if it has exactly one."""

    def __init__(self, model: Any, compile_kwargs: Mapping[str, Any] | None = None) -> None:
        self.model = model
        self.stand_ins = StandIns(Posterior(model, compile_kwargs))
        self.binding: Binding | None = find_binding(model)

    @property
    def _layout(self) -> dict[str, tuple[Array, Array]]:
        return self.binding.layout if self.binding else {}

    @property
    def by_sem(self) -> list["Subject"]:
        """The same model, as each of its SEMs sees it."""
        return [self] if self.binding else self._views

    @cached_property
    def _views(self) -> list["Subject"]:
        return [_View(self, rv.owner.op.law) for rv in sem_variables(self.model)]

    @property
    def posterior(self) -> Posterior:
        """With stand-ins for any dear likelihoods. They are biased until `find_laplace` has corrected them."""
        return self.stand_ins.posterior

    @cached_property
    def sem_vectors(self) -> list[Any]:
        """The vectors of free rows, in the order of a point of the likelihood."""
        if self.binding is None:
            return []
        return [self.model.root.named_vars[self.binding.prefix + kind] for kind in self.binding.sem.table.free_by_kind]

    @cached_property
    def variables(self) -> list[Any]:
        """Those of the posterior group: what lavaan reports first, then the rest."""
        return list(dict.fromkeys([*self.sem_vectors, *self.model.free_RVs, *self.model.deterministics]))

    @cached_property
    def _others(self) -> list[Any]:
        return [rv for rv in self.model.free_RVs if rv.name not in self._layout]

    @cached_property
    def _evaluate(self) -> Callable[[Array], dict[str, Array]]:
        return self.posterior.evaluator(self.sem_vectors + self._others)

    def row_values(self, points: Array) -> Array:
        """The value of every row of the SEM's table."""
        assert self.binding is not None
        return self._row_values(self._evaluate(points), len(points))

    def _row_values(self, values: dict[str, Array], count: int) -> Array:
        assert self.binding is not None
        vectors = [values[vector.name] for vector in self.sem_vectors]
        return self.binding.sem.table.row_values(np.vstack([np.empty((0, count)), *(v.T for v in vectors)]).T)

    def report(self, points: Array) -> Array:
        """The quantities whose accuracy matters: an SEM's free and defined rows, and all other free variables."""
        values = self._evaluate(points)
        parts = [values[vector.name] for vector in self.sem_vectors]
        if self.binding is not None and (table := self.binding.sem.table).definitions:
            parts.append(table.defined_values(self._row_values(values, len(points))))
        parts += [values[rv.name].reshape(len(points), -1) for rv in self._others]
        return np.vstack([part.T for part in parts]).T

    def report_names(self, point: Array) -> list[str]:
        values = self._evaluate(point[None])
        names = [label for rv in self._others for label in self.posterior.labels(rv.name, values[rv.name].shape[1:])]
        if self.binding is None:
            return names
        table = self.binding.sem.table
        return [*(table.rows[i].name for i in table.free_rows), *(d.name for d in table.definitions), *names]

    @cached_property
    def names(self) -> list[str]:
        """Of the elements of a point."""
        names = []
        for rv, shape in zip(self.model.free_RVs, self.posterior.shapes, strict=True):
            members = self._layout[rv.name][0] if rv.name in self._layout else ()
            if self.binding is not None and shape == (len(members),) and len(members):
                names += [self.binding.sem.coordinates.name(index) for index in members]
            else:
                names += self.posterior.labels(rv.name, shape)
        return names

    def elements(self, coordinates: Array) -> Array:
        """Where some of the SEM's coordinates stand in a point, in no particular order."""
        places = self.posterior.places
        found = [
            places[name].start + np.flatnonzero(np.isin(members, coordinates))
            for name, (members, _) in self._layout.items()
            if name in places
        ]
        return np.concatenate([np.zeros(0, dtype=int), *found])

    @cached_property
    def separate_elements(self) -> dict[int, int]:
        """For the SEM's coordinates that each follow from one element of a point, where that stands."""
        places, transforms = self.posterior.places, self.model.rvs_to_transforms
        return {
            int(index): places[rv.name].start + position
            for rv in self.model.free_RVs
            if rv.name in self._layout and isinstance(transforms[rv], Bounded)
            for position, index in enumerate(self._layout[rv.name][0])
        }

    def row_sds(self, laplace: Laplace) -> tuple[Array, Array]:
        """Every row of the table at the mode, and its SD by the Laplace approximation."""
        values = self.row_values(laplace.mode + np.vstack([np.zeros(len(laplace.mode)), 1e-3 * laplace.root.T]))
        return values[0], np.linalg.norm(values[1:] - values[0], axis=0) / 1e-3

    def find_laplace(self, initvals: Mapping[str, Any], seed: int = 0) -> Laplace:
        """The Laplace approximation at the mode, in the conventional orientation."""
        own = {rv.name for rv in self.model.free_RVs if not hasattr(rv.owner.op, "law")}
        layouts = [rv.owner.op.law.layout for rv in sem_variables(self.model)]
        starts = {name: start for layout in layouts for name, (_, start) in layout.items() if name in own}
        start = self.posterior.start({**starts, **initvals}, seed)
        laplace = find_laplace(self.posterior, start, self.names)
        for part in (part for part in self.by_sem if part.mirrors):
            values, sds = part.row_sds(laplace)
            if (signs := part._signs(values[None], None, sds)) is not None:
                laplace = laplace.mirrored(signs[0])
        return self.stand_ins.corrected(laplace, self.names)

    @cached_property
    def mirrors(self) -> list[Mirror]:
        return self.binding.sem.mirrors if self.binding and can_mirror(self.model, self.binding) else []

    @cached_property
    def _mirror_elements(self) -> list[Array]:
        return [self.elements(mirror.coordinates) for mirror in self.mirrors]

    def _signs(self, values: Array, direction: Array | None, sds: Array | None = None) -> Array | None:
        """What turns each point the conventional way, if any needs it. The `values` of its rows are turned too."""
        assert self.binding is not None
        signs = None
        for mirror, elements in zip(self.mirrors, self._mirror_elements, strict=True):
            flips = orientation_signs(mirror, values, self.binding.sem.units.rows, direction, sds)[:, None]
            if (flips < 0).any():
                signs = np.ones((len(values), len(self.names))) if signs is None else signs
                values[:, mirror.rows] *= flips
                signs[:, elements] *= flips
        return signs

    def problem(self, laplace: Laplace) -> Problem:
        likelihood = self.binding.sem.likelihood if self.binding else None
        plan = (likelihood.stand_in or likelihood.plan) if likelihood else None
        problem = Problem(self.posterior, laplace, self.report, flops=plan.flops if plan else 0.0)
        directions = [(part, part.row_values(laplace.mode[None])[0]) for part in self.by_sem if part.mirrors]

        def orient(points: Array) -> Array | None:
            signs = [part._signs(part.row_values(points), way) for part, way in directions]
            return reduce(np.multiply, turned) if (turned := [s for s in signs if s is not None]) else None

        return replace(problem, orient=orient) if directions else problem


class _View(Subject):
    """One of several SEMs, in the posterior of the whole model."""

    def __init__(self, whole: Subject, binding: Binding) -> None:
        self.model, self.stand_ins, self.binding = whole.model, whole.stand_ins, binding

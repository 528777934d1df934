"""The likelihood of some groups' cases by the kernels, under a rule of nodes that is as coarse as it can be."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import WIDTH, Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.nonlinear.plans import Outputs, dimensions, product_section, slope_section
from pymc_inla_sem.likelihood.nonlinear.rules import ACCURATE, FINE_GAUSS_HERMITE, FINEST, QUICK_GRID
from pymc_inla_sem.likelihood.nonlinear.widening import Widened
from pymc_inla_sem.likelihood.sections import Section, make_plan
from pymc_inla_sem.runtime.chunks import chunks, thinned
from pymc_inla_sem.sample.rows import GroupRows

_RESULTS_AT_ONCE = 2**21
_TYPICAL_POINTS = 16
_STEADY_GAP = 0.02  # the SD of a rule's error over a posterior: no mean is then off by more of its own SDs


def _plan(wide: Widened, size: int, sections: Sequence[Section], constant: float) -> Plan:
    return make_plan(f"nonlinear.kernels.{'slopes' if wide.own[1:] else 'products'}", size, sections, constant)


def _section(wide: Widened, rows: GroupRows, fineness: int, outputs: Outputs | None = None) -> Section:
    return (slope_section if wide.own[1:] else product_section)(wide, rows, fineness, outputs)


def input_constant(wide: Widened) -> float:
    """What each row gets back for the normal density that the kernels take the inputs to have."""
    return float(np.log([one.variance for one in wide.inputs]).sum() / 2)


def by_case(wide: Widened, rows: GroupRows, points: Array, fineness: int = ACCURATE, moments: int = 0) -> Array:
    """Over point and case: the kernel's value, and then that many of its moments. A value that fails is -inf."""
    count, size = len(rows.values if rows.clusters is None else rows.first_rows), points.shape[1]
    length = size + count * (1 + moments)  # the kernel returns as many numbers as a point has
    plan = _plan(wide, length, [_section(wide, rows, fineness, Outputs(size, moments))], 0.0)
    results = np.empty((len(points), count, 1 + moments))
    for part in chunks(len(points), WIDTH * max(2, _RESULTS_AT_ONCE // length // WIDTH)):
        totals, found = run_plan(plan, np.pad(points[part], ((0, 0), (0, length - size))))
        results[part] = found[:, size:].reshape(results[part].shape)
        results[part][~np.isfinite(totals), :, 0] = -np.inf
    return results


@dataclass(frozen=True, eq=False)
class Integral:
    """The sum over all groups. It is the `Approximation` of a likelihood that needs nodes."""

    groups: Sequence[tuple[Widened, GroupRows]]
    constant: float
    difficulty: ClassVar[str] = (
        "The cause is a strong product or random slope of a factor that its items measure poorly. Add indicators, or "
        "drop a square or a product."
    )

    @cached_property
    def _sections(self) -> dict[int, list[Section]]:
        return {}

    def _sum(self, fineness: int, correction: float = 0.0) -> Plan:
        if fineness not in self._sections:
            self._sections[fineness] = [_section(wide, rows, fineness) for wide, rows in self.groups]
        wide = self.groups[0][0]
        return _plan(wide, len(wide.table.free_rows), self._sections[fineness], self.constant + correction)

    @cached_property
    def plan(self) -> Plan:
        return self._sum(ACCURATE)

    @cached_property
    def stand_in(self) -> Plan:
        """For the search. A grid is safe wherever that goes, but is cheap only in one dimension."""
        return self._sum(QUICK_GRID if all(dimensions(*group) < 2 for group in self.groups) else FINE_GAUSS_HERMITE)

    def coarsest(self, points: Array, most_error: float = np.inf) -> tuple[int, float]:
        """The coarsest rule whose error is all but constant among these points, and what corrects it."""
        values, gradients = run_plan(self.plan, points)
        points, values, gradients = (part[np.isfinite(values)] for part in (points, values, gradients))
        for fineness in range(ACCURATE) if len(points) > 3 else ():
            found = run_plan(self._sum(fineness), points)
            gaps, drifts = values - found[0], np.vecdot(gradients - found[1], points - points.mean(axis=0))
            if np.abs(gaps).max() < most_error and max(gaps.std(), drifts.std()) < _STEADY_GAP:
                return fineness, float(gaps.mean())
        return ACCURATE, 0.0

    def stand_in_near(self, points: Array, axes: Array) -> Plan:
        return self._sum(*self.coarsest(points))

    def plan_for(self, draws: Array) -> Plan:
        return self._sum(*self.coarsest(thinned(draws, _TYPICAL_POINTS))) if len(draws) > 64 else self.plan

    def error(self, point: Array) -> float:
        found = [[by_case(*group, point[None], rule)[0, :, 0] for group in self.groups] for rule in (ACCURATE, FINEST)]
        gaps = np.concatenate(found[0]) - np.concatenate(found[1])
        return float(max(np.linalg.norm(gaps), abs(gaps.sum())))

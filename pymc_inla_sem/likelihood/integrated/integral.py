"""The likelihood of rows with ordinal variables, given their fixed covariates: an integral for each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import WIDTH, Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.integrated.bias_weights import TYPICAL_POINTS, find_gaps, fit_tilts, principal_axes
from pymc_inla_sem.likelihood.integrated.plans import KERNEL, Pattern, Rule, find_patterns
from pymc_inla_sem.likelihood.sections import Section, make_plan
from pymc_inla_sem.runtime.chunks import chunks, thinned
from pymc_inla_sem.runtime.threads import map_in_threads
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Table

_RESULTS_AT_ONCE = 2**21
_SCORES_AT_ONCE = 2**15
_MOST_FLOPS = 5e10  # some seconds
_STEADY_GAP = 0.01


@dataclass(frozen=True, eq=False)
class Integral:
    """Rows are counted group after group. Sums over them take their sampling weights; values for single rows do not."""

    table: Table
    groups: Sequence[GroupRows]
    difficulty: ClassVar[str] = (
        "The cause is many factors and residual covariances, lopsided items with very large loadings, or items that "
        "are almost copies of each other. Simplify the model, give the loadings a tighter prior, or combine such items."
    )

    @cached_property
    def plan(self) -> Plan:
        """Accurate, smooth, and the same on every run."""
        return self._sum(Rule(), self._weights)

    @property
    def is_exact(self) -> bool:
        return all(pattern.layout.is_exact for pattern in self._patterns)

    @cached_property
    def stand_in(self) -> Plan:
        """Expectation propagation alone, which is far cheaper but biased, unless the integral `is_exact`."""
        return self._sum(Rule(0.0), self._weights)

    def stand_in_near(self, points: Array, axes: Array) -> Plan:
        """The stand-in, with its rows weighted and a constant added so that it agrees with `plan` among `points`.

        Those are a few typical ones of a posterior, in which each of `axes` is a step of one SD.
        """
        gaps = find_gaps(self.plan, self.stand_in, points, axes)
        weights = self._weights
        if gaps.need_tilting:
            changes = fit_tilts(gaps, partial(self._distinct_values, Rule(0.0)), np.bincount(self._copies, weights))
            weights = weights * (1 + changes[self._copies])
        values = run_plan(self._sum(Rule(0.0), weights), gaps.points)[0]
        return self._sum(Rule(0.0), weights, float(np.mean(gaps.accurate - values)) if len(values) else 0.0)

    def plan_for(self, draws: Array) -> Plan:
        """`plan` for a few draws from one posterior; for many, the stand-in near them."""
        if len(draws) <= 4 * TYPICAL_POINTS:
            return self.plan
        return self.stand_in_near(thinned(draws, TYPICAL_POINTS)[:TYPICAL_POINTS], principal_axes(draws))

    def weighted(self, points: Array, weights: Array) -> Array:
        """The gradient of the sum of `pointwise` times `weights`."""
        return run_plan(self._sum(Rule(), np.asarray(weights, dtype=float)), points)[1]

    def pointwise(self, points: Array, rows: slice = slice(None)) -> Array:
        """The log-likelihood of some rows, along the second axis, at each point.

        Where that would take long, it is the stand-in's plus the row's mean gap at a few of the points; but not for
        a row whose gap varies among those.
        """
        wanted, places = np.unique(self._copies[rows], return_inverse=True)
        if self.is_exact or len(points) <= 4 * TYPICAL_POINTS or len(points) * self.plan.flops < _MOST_FLOPS:
            return self._distinct_values(Rule(), points, wanted)[:, places]
        values, some = (
            self._distinct_values(Rule(0.0), points, wanted),
            thinned(np.arange(len(points)), TYPICAL_POINTS)[:TYPICAL_POINTS],
        )
        with np.errstate(invalid="ignore"):
            gaps = self._distinct_values(Rule(), points[some], wanted) - values[some]
            values += gaps.mean(axis=0)
            unsteady = ~(gaps.std(axis=0) < _STEADY_GAP)
        values[:, unsteady] = self._distinct_values(Rule(), points, wanted[unsteady])
        return values[:, places]

    def scores(self, point: Array) -> Array:
        """Each row's gradient at one point."""
        size = len(point)
        rows = [(pattern, row) for pattern in self._patterns for row in range(len(pattern.values))]

        def some_scores(part: list[tuple[Pattern, int]]) -> Array:
            sections = [p.section(Rule(), np.ones(1), np.array([row]), i * size) for i, (p, row) in enumerate(part)]
            return self._results(sections, point[None], size * len(part))[1].reshape(len(part), size)

        step = max(1, min(_SCORES_AT_ONCE // size, 256))
        parts = [rows[part] for part in chunks(len(rows), step)]
        return np.vstack(map_in_threads(some_scores, parts))[self._copies]

    def error(self, point: Array) -> float:
        """An estimate of the error in the value of `plan`, from a rule with other nodes."""
        everything = np.arange(self._firsts[-1])
        rules = [Rule(), Rule(variant=1)]
        ours, other = map_in_threads(lambda rule: self._distinct_values(rule, point[None], everything)[0], rules)
        gaps = np.bincount(self._copies, self._weights) * (ours - other)
        return float(max(np.linalg.norm(gaps), abs(gaps.sum())) / np.sqrt(2))

    @cached_property
    def _patterns(self) -> list[Pattern]:
        firsts = np.cumsum([0, *(len(rows.values) for rows in self.groups)])
        return [
            p for rows, first in zip(self.groups, firsts, strict=False) for p in find_patterns(self.table, rows, first)
        ]

    @cached_property
    def _weights(self) -> Array:
        return np.concatenate([np.ones(len(r.values)) if r.weights is None else r.weights for r in self.groups])

    @cached_property
    def _firsts(self) -> Array:
        """Where each pattern's distinct rows start among all, and last their number."""
        return np.cumsum([0, *(len(pattern.values) for pattern in self._patterns)])

    @cached_property
    def _copies(self) -> Array:
        """Which of all distinct rows each row is."""
        copies = np.empty(len(self._weights), dtype=int)
        for pattern, first in zip(self._patterns, self._firsts, strict=False):
            copies[pattern.members] = first + pattern.copies
        return copies

    def _sum(self, rule: Rule, weights: Array, constant: float = 0.0) -> Plan:
        sections = [p.section(rule, p.weights(weights), np.arange(len(p.values))) for p in self._patterns]
        return make_plan(KERNEL, len(self.table.free_rows), sections, constant)

    def _results(self, sections: list[Section], points: Array, count: int) -> tuple[Array, Array]:
        """The kernel returns as many numbers as a point has, so longer points make room for `count` results."""
        padded = np.zeros((len(points), count))
        padded[:, : points.shape[1]] = points
        return run_plan(make_plan(KERNEL, count, sections, 0.0), padded)

    def _distinct_values(self, rule: Rule, points: Array, wanted: Array) -> Array:
        size, sections, bounds = points.shape[1], [], np.searchsorted(wanted, self._firsts)
        for pattern, first, low, high in zip(self._patterns, self._firsts, bounds, bounds[1:], strict=False):
            if high > low:
                sections.append(pattern.section(rule, np.ones(high - low), wanted[low:high] - first, 0, size + low))
        values, count = np.empty((len(points), len(wanted))), size + len(wanted)
        step = WIDTH * max(2, _RESULTS_AT_ONCE // count // WIDTH)
        for first in range(0, len(points) if sections else 0, step):
            totals, results = self._results(sections, points[first : first + step], count)
            values[first : first + step] = np.where(np.isfinite(totals)[:, None], results[:, size:], -np.inf)
        return values

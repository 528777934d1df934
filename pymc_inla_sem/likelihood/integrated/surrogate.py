"""A surrogate of the ordinal likelihood near a peak, whose cost does not grow with the rows.

It has three parts. Each variable has its exact likelihood alone. Each answer is *scored* by the mean of its response,
and the scores are joined by a normal copula, for which the two-way tables suffice. A quadratic then makes the value,
gradient and Hessian at the peak those of the real likelihood. It is one in the standardised thresholds and Fisher's z
of the correlations, so it has the model's symmetries and follows its funnels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan, integers, reals
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.integrated.bias_weights import principal_axes
from pymc_inla_sem.likelihood.integrated.ordinal.polychoric import row_weights
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import density, interval
from pymc_inla_sem.likelihood.integrated.ordinal.responses import category_counts, with_ends
from pymc_inla_sem.likelihood.sections import Section, level_section, make_plan
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.runtime.overheads import paused_collection
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Table

KERNEL = "integrated.kernels.surrogate"
_NUDGE, _STEP = 1e-5, 0.02  # in posterior SDs: for the slopes of the features, and for the Hessian
_LEAST_MOVE = 0.03  # in standard errors for each posterior SD: the data say next to nothing about a lesser direction
_LEAST_SAVING = 3.0
_CHEAP_FLOPS = 1e9  # some hundredths of a second
_PILOT, _MEAN_ERROR = 48, 0.04  # draws that show the spread of the gap; and the standard error wanted of its mean


@dataclass(frozen=True, eq=False)
class _Group:
    """`axes` are steps of one posterior SD from `point`. The *features* are what the quadratic takes."""

    table: Table
    structure: Structure
    rows: GroupRows
    point: Array
    axes: Array

    @cached_property
    def _values(self) -> Array:
        return self.rows.values[:, self.rows.columns(self.structure.block.observed)]

    @cached_property
    def _variables(self) -> list[tuple[Array, Array, Array]]:
        """For each: its fixed cuts, the elements of a point that fill the others or -1, and each row's weights on its
        lines. A continuous value is a weighted mean of two cuts, an SD either side of the sample mean."""
        block, table, counts, found = self.structure.block, self.table, category_counts(self.rows), []
        for name, column in zip(block.observed, self._values.T, strict=True):
            if name in block.ordinal:
                places = list(table.thresholds[block.group, name])
                slots = [table.slots[place] if table.rows[place].free else -1 for place in places]
                marks = column[:, None] == np.arange(counts[self.rows.variables.index(name)])
                found.append((np.nan_to_num(table.fixed_values[places]), np.array(slots, dtype=int), marks))
            else:
                seen = column[~np.isnan(column)]
                mean, sd = (seen.mean(), seen.std() or 1.0) if len(seen) else (0.0, 1.0)
                shares = (1 + (column[:, None] - mean) / sd * [-1, 1]) / 2
                found.append((np.array([mean - sd, mean + sd]), np.full(2, -1), np.nan_to_num(shares)))
        return found

    @cached_property
    def _cuts(self) -> tuple[Array, Array, Array]:
        """The fixed values, the `entries` as in a structure, and the variable of each."""
        fixed, slots, _ = zip(*self._variables, strict=True)
        owners, slot = np.repeat(np.arange(len(slots)), [*map(len, slots)]), np.concatenate(slots)
        return np.concatenate(fixed), np.column_stack([np.flatnonzero(slot >= 0), slot[slot >= 0]]), owners

    def _standardized(self, points: Array) -> tuple[Array, Array]:
        """The cuts and the correlations."""
        (fixed, entries, owners), moments = self._cuts, self.structure.moments(points)
        cuts, sd = np.tile(fixed, (len(points), 1)), np.sqrt(np.diagonal(moments.covariance, axis1=1, axis2=2))
        cuts[:, entries[:, 0]] = points[:, entries[:, 1]]
        return (cuts - moments.mean[:, owners]) / sd[:, owners], moments.covariance / sd[:, None] / sd[..., None]

    def _raw_features(self, points: Array) -> Array:
        (cuts, correlation), pairs = self._standardized(points), np.tril_indices(len(self._variables), -1)
        return np.hstack([cuts, np.arctanh(correlation[:, *pairs])])

    @cached_property
    def elements(self) -> Array:
        """Those of a point that are this group's."""
        return np.union1d(self.structure.entries[:, 1], self._cuts[1][:, 1])

    @cached_property
    def steps(self) -> Array:
        """As few as span what `axes` do in this group, with the same covariance."""
        own, steps = self.axes[:, self.elements], np.zeros((min(len(self.axes), len(self.elements)), len(self.point)))
        steps[:, self.elements] = np.linalg.qr(own, mode="r") if len(own) > len(steps) else own
        return steps

    @cached_property
    def _chart(self) -> tuple[Array, Array, Array]:
        """Orthonormal rows for the ways in which the model can move Fisher's z; the features, and their slopes."""
        centre, count = self._raw_features(self.point[None])[0], len(self._cuts[0])
        parts = over_draws(
            lambda part: self._raw_features(self.point + _NUDGE * self.steps[part]), len(self.steps), 4 * len(centre)
        )
        slopes = (np.vstack([np.zeros((0, len(centre))), *parts]) - centre) / _NUDGE
        sizes, ways = np.linalg.eigh(slopes[:, count:] @ slopes[:, count:].T)
        is_seen = sizes * self._row_count > _LEAST_MOVE**2
        rows = (ways[:, is_seen] / np.sqrt(sizes[is_seen])).T @ slopes[:, count:]
        features = np.hstack([(both := np.vstack([centre, slopes]))[:, :count], both[:, count:] @ rows.T])
        return rows, features[0], features[1:]

    @cached_property
    def _inverse(self) -> Array:
        """Takes slopes along the steps to slopes by the features, but for directions that hardly move those."""
        slopes = self._chart[2]
        return np.linalg.solve(slopes @ slopes.T + _LEAST_MOVE**2 / self._row_count * np.eye(len(slopes)), slopes).T

    @cached_property
    def _row_count(self) -> float:
        return float(row_weights(self.rows).sum())

    @cached_property
    def _seen(self) -> Array:
        """The share of the rows that have each pair of variables."""
        seen = ~np.isnan(self._values)
        return np.asarray((seen.T * row_weights(self.rows)) @ seen / self._row_count).clip(1e-9, 1)

    @cached_property
    def _noise_correlation(self) -> Array:
        """Of what the scores hold beyond their response. Lopsided ones follow its square, and so each other."""
        ((cuts,), (correlation,)), shares = self._standardized(self.point[None]), np.zeros(len(self._variables))
        for name in self.structure.block.ordinal:
            walls = with_ends(cuts[self._cuts[2] == (j := self.structure.block.observed.index(name))])
            chances = interval(walls[:-1], walls[1:]).clip(1e-300)
            scores = -np.diff(density(walls)) / chances
            kept, seen = chances @ scores**2, self._seen[j, j]
            shares[j] = -np.diff(walls * density(walls)) @ scores / np.sqrt(2 * kept * (1 / seen - kept) + 1e-300)
        return np.where(np.eye(len(shares)), 1.0, np.outer(shares, shares) * correlation**2)

    @cached_property
    def base(self) -> Section:
        """All but the quadratic. Each table is scaled as if its two variables were missing independently."""
        (fixed, entries, owners), size = self._cuts, len(self._variables)
        marks = np.hstack([lines for _, _, lines in self._variables], dtype=float)
        ends = np.cumsum([(0, 0), *((len(cuts), lines.shape[1]) for cuts, _, lines in self._variables)], axis=0)
        weighted, widths = marks.T * row_weights(self.rows), np.diff(ends[:, 1])
        seen, block = np.diag(self._seen), self.structure.block
        units = np.where(np.isin(block.observed, block.ordinal), 1.0, seen)
        scales = np.where(np.eye(size), 1.0, np.outer(seen, seen) / self._seen) / np.outer(units, units)
        scales = scales.repeat(widths, axis=0).repeat(widths, axis=1)
        tables = [integers(entries, 2), reals(fixed), integers(np.stack([ends[:-1], ends[1:]], axis=2), 4)]
        tables += [reals(weighted.sum(axis=1)), reals(weighted @ marks * scales, len(scales))]
        tables += [reals(self._noise_correlation, size), reals(seen), reals([self._row_count])]
        scratch = 8 * size * (size + 2) + 5 * len(scales) + 4 * len(owners) + 2 * size * self.structure.measured
        flops = 5 * size**3 + 100 * size**2 + len(scales) * (2 * len(scales) + 300)
        return level_section(self.structure, None) + Section(tables, scratch, flops)

    def section(self, slopes: Array, bends: Array) -> Section:
        """With the quadratic that has these first and second derivatives along the steps."""
        (rows, centre, _), inverse = self._chart, self._inverse
        bend = inverse @ (bends + bends.T) @ inverse.T / 2
        tables = [reals(rows, rows.shape[1]), reals(inverse @ slopes - bend @ centre), reals(bend, len(bend))]
        return self.base + Section(tables, 3 * len(rows), 4 * rows.size + 2 * bend.size)


def fit_surrogate(
    table: Table, groups: Sequence[tuple[Structure, GroupRows]], plan: Plan, point: Array, axes: Array
) -> Plan | None:
    """Of `plan` around `point`, where each of `axes` is a step of one posterior SD. None if it would save little."""
    parts = [_Group(table, structure, rows, point, axes) for structure, rows in groups]
    if not _LEAST_SAVING * sum(part.base.flops for part in parts) < plan.flops:
        return None
    # No two groups share an element, so they all take their steps at once.
    points = np.tile(point, (1 + max(len(part.steps) for part in parts), 1))
    for part in parts:
        points[1 : 1 + len(part.steps)] += _STEP * part.steps
    values, gradients = run_plan(plan, points)
    if not np.isfinite(values).all():
        return None
    terms = [(np.zeros(len(part.steps)), np.zeros((len(part.steps),) * 2)) for part in parts]

    def assembled(constant: float = 0.0) -> Plan:
        sections = [part.section(*own) for part, own in zip(parts, terms, strict=True)]
        return make_plan(KERNEL, len(point), sections, constant)

    # The features curve, so their slopes have a part in the Hessian, and must be known first.
    with paused_collection():  # which would slow a first compilation
        left = gradients[0] - run_plan(assembled(), points[:1])[1][0]
    terms = [(part.steps @ left, bends) for part, (_, bends) in zip(parts, terms, strict=True)]
    left = gradients - run_plan(assembled(), points)[1]
    changes = (left[1:] - left[0]) / _STEP
    terms = [(own, changes[: len(own)] @ part.steps.T) for part, (own, _) in zip(parts, terms, strict=True)]
    constant = values[0] - run_plan(assembled(), points[:1])[0][0]
    return assembled(constant) if np.isfinite(constant) else None


def values_by_surrogate(fit: Callable[[Plan, Array, Array], Plan | None], plan: Plan, draws: Array) -> Array:
    """Those of `plan` at a random sample of the draws, and at the others the surrogate's plus the sample's mean gap."""
    if len(draws) * plan.flops < _CHEAP_FLOPS or len(draws) < 2 * (_PILOT + draws.shape[1]):
        return run_plan(plan, draws)[0]
    surrogate = fit(plan, np.median(draws, axis=0), principal_axes(draws))
    if surrogate is None or not np.isfinite(values := run_plan(surrogate, draws)[0]).all():
        return run_plan(plan, draws)[0]
    order, gaps, wanted = np.random.default_rng(0).permutation(len(draws)), np.zeros(0), _PILOT
    while len(more := order[len(gaps) : wanted]):
        gaps = np.r_[gaps, run_plan(plan, draws[more])[0] - values[more]]
        wanted = int(min(gaps.var() / _MEAN_ERROR**2, len(draws))) if np.isfinite(gaps).all() else len(draws)
    values[order] += np.r_[gaps, np.full(len(draws) - len(gaps), gaps.mean())]
    return values

"""The likelihood of continuous variables in a model with products of factors, or with random slopes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.likelihood.interface import ALL, Likelihood
from pymc_inla_sem.likelihood.nonlinear.integral import Integral, by_case, input_constant
from pymc_inla_sem.likelihood.nonlinear.moments import RealMoments, as_in_the_data
from pymc_inla_sem.likelihood.nonlinear.plans import dimensions, node_slopes
from pymc_inla_sem.likelihood.nonlinear.prediction import NonlinearPredictor
from pymc_inla_sem.likelihood.nonlinear.replicates import Discrepancies, p_value, replicate
from pymc_inla_sem.likelihood.nonlinear.rules import ACCURATE
from pymc_inla_sem.likelihood.nonlinear.widening import Widened, widen
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood, group_likelihood
from pymc_inla_sem.likelihood.normal.likelihood import RowLikelihood, normal_likelihood
from pymc_inla_sem.likelihood.parts import Approximation, Implied, Lacking
from pymc_inla_sem.likelihood.sections import LOG_2PI
from pymc_inla_sem.likelihood.structure import Moments, find_structure
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.sample.group_data import GroupData, case_rows
from pymc_inla_sem.sample.rows import GroupRows, Sample
from pymc_inla_sem.table.rows import Block, Table

_STEP = 1e-5  # of central differences, in each parameter's own size
_REPLICATES = 500
_MANY_POINTS = 64
_MOST_ERROR = 0.002  # in the sum of the terms, under a coarser rule


@dataclass(frozen=True, eq=False)
class NonlinearLikelihood(Likelihood):
    """Its data are those of the normal likelihood, which also knows the density of the covariates."""

    ppp_name = "Moments and products"
    has_quick_scores = True

    @cached_property
    def _groups(self) -> list[tuple[Widened, GroupRows]]:
        groups = self.observations.groups
        return [(wide, data.rows) for wide, data in zip(widen(self.table, groups), groups, strict=True)]

    @cached_property
    def _normal(self) -> list[GroupLikelihood]:
        return [group_likelihood(self.table, data, ()) for data in self.observations.groups]

    @cached_property
    def _integral(self) -> Integral:
        pairs = zip(self._normal, self._groups, strict=True)
        return Integral(self._groups, sum(g.constant + g.data.weight * input_constant(wide) for g, (wide, _) in pairs))

    @property
    def plan(self) -> Plan:
        return self._integral.plan

    @cached_property
    def approximation(self) -> Approximation | Lacking:
        return self._integral if max(dimensions(*group) for group in self._groups) else super().approximation

    @property
    def saturated(self) -> Lacking:
        terms = "random slopes" if self.table.levels > 1 else "products of factors"
        return Lacking(f"a model with {terms} has no saturated model to compare with")

    @property
    def sensitivities(self) -> Lacking:
        return Lacking("the score test needs a model without products of factors and without random slopes")

    def pointwise(self, points: Array, leave_out: bool = False, cases: slice = ALL) -> Array:
        fineness = ACCURATE
        if self.approximation and len(points) > _MANY_POINTS:
            fineness = self._integral.coarsest(thinned(points, _MANY_POINTS // 4), _MOST_ERROR)[0]
        result = np.empty((len(points), len(range(len(self.observations.cases[1]))[cases])))
        for position, own, places in self.observations.cases_by_group(cases):
            wide, rows = self._groups[position][0], case_rows(self._groups[position][1], own)
            terms = by_case(wide, rows, points, fineness)[..., 0] - self._normal[position].covariate_density(rows)
            result[:, places] = (terms + _constants(wide, rows)) * (1.0 if rows.weights is None else rows.weights)
        return result

    def case_scores(self, point: Array, cases: slice = ALL) -> Array:
        steps = _STEP * self._sizes(point)
        ahead, behind = np.split(self.pointwise(point + np.vstack([np.diag(steps), -np.diag(steps)]), cases=cases), 2)
        return np.asarray((ahead - behind).T / (2 * steps))

    def _sizes(self, point: Array) -> Array:
        """Of each free row. Those of variances and covariances are small enough to leave a matrix definite."""
        table, values = self.table, self.table.row_values(point)
        sizes = np.ones(len(values))
        for block in table.blocks:
            sd = dict(zip(block.variables, np.sqrt(self.implied(block).variances(point[None])[0]) + 1e-50, strict=True))
            for i, row in ((i, row) for i, row in table.rows_of(block) if row.free):
                if row.op == "~~":
                    sizes[i] = np.sqrt(abs(np.prod([values[table.variance_of(n, row)] for n in (row.lhs, row.rhs)])))
                else:
                    sizes[i] = sd[row.lhs] + abs(values[i]) if row.op == "~1" else sd[row.effect] / sd[row.cause]
        return np.where((sizes > 1e-40) & (sizes < 1e40), sizes, 1.0)[table.free_rows]

    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        found = (
            np.where(rows.observed, replicate(wide, rows, point[None], rng)[0], np.nan) for wide, rows in self._groups
        )
        return self.observations.assembled(list(found))

    def implied(self, block: Block) -> Implied:
        return RealMoments(*self._groups[block.group - 1]) if block.level == 1 else find_structure(self.table, block)

    def residual_moments(self, points: Array) -> list[tuple[Moments, Moments]]:
        sample = (level for data in self.observations.groups for level in data.saturated.levels)
        return list(zip(sample, (level for g in self._groups for level in as_in_the_data(*g, points)), strict=True))

    @property
    def moment_count(self) -> int:
        return sum(group.moment_count for group in self._normal)

    def information(self, point: Array, steps: Array) -> Array | None:
        """The mean square of the scores of cases that are drawn from the model, covariates and all."""
        total, rng = np.zeros((len(steps), len(steps))), np.random.default_rng(0)
        groups = np.array([self.table.rows[i].group for i in self.table.free_rows])
        for group, (wide, rows) in enumerate(self._groups, start=1):
            own = np.flatnonzero(steps[:, groups == group].any(axis=1))
            cases = _drawn_cases(wide, rows, point, 3 * len(own) + 20, rng)
            values = by_case(wide, cases, point + 10 * _STEP * np.vstack([steps[own], -steps[own]]))[..., 0]
            if not np.isfinite(values).all():
                return None
            scores = (values[: len(own)] - values[len(own) :]) / (20 * _STEP)
            total[np.ix_(own, own)] += scores @ scores.T / scores.shape[1]
        return total

    def predictive_p_value(self, points: Array, deviances: Array, rng: np.random.Generator, progressbar: bool) -> float:
        if self.observations.sample.weights is not None:
            return np.nan
        pairs, best = zip(self._groups, self.observations.groups, strict=True), points[np.argmin(deviances)]
        return p_value(
            [Discrepancies(wide, data, best) for (wide, _), data in pairs], thinned(points, _REPLICATES), rng
        )

    def predictor(self, rows: GroupRows, kind: str, level: int) -> NonlinearPredictor:
        return NonlinearPredictor(self._groups[rows.blocks[0].group - 1][0], rows, kind, level)

    def scorer(self, rows: GroupRows, level: int) -> NonlinearPredictor:
        return self.predictor(rows, "lv", level)

    def with_table(self, table: Table) -> Any:
        other = super().with_table(table)
        return RowLikelihood(table, other.observations) if table.is_linear else other


def _constants(wide: Widened, rows: GroupRows) -> Array:
    """What the kernels leave out of each case."""
    size = len(rows.blocks[0].observed)
    own = input_constant(wide) - rows.observed[:, :size].sum(axis=1) * LOG_2PI / 2
    if rows.clusters is None:
        return np.asarray(own)
    return np.asarray(np.bincount(rows.clusters, own) - rows.observed[rows.first_rows, size:].sum(axis=1) * LOG_2PI / 2)


def _drawn_cases(wide: Widened, like: GroupRows, point: Array, count: int, rng: np.random.Generator) -> GroupRows:
    size = 1 if like.clusters is None else 3 + len(wide.inputs)
    positions, blank = np.arange(count * size), np.full((count * size, len(like.variables)), np.nan)
    clusters = None if like.clusters is None else positions // size
    values = replicate(wide, GroupRows(like.blocks, positions, blank, clusters), point[None], rng)[0]
    return GroupRows(like.blocks, positions, values, clusters)


def nonlinear_likelihood(table: Table, sample: Sample, groups: Sequence[GroupData]) -> NonlinearLikelihood:
    """Check the data and the integral, and fill in the `exo` rows."""
    if groups[0].summary is not None:
        raise SemError("A product with a factor needs the rows of the data: sample_cov= cannot show it. Pass the data.")
    linear = normal_likelihood(table, sample, groups)
    for wide, data in zip(widen(linear.table, linear.observations.groups), groups, strict=True):
        dimensions(wide, data.rows)
        _require_spread(wide, node_slopes(wide, data.rows) if wide.own[1:] else ())
    return NonlinearLikelihood(linear.table, linear.observations)


def _require_spread(wide: Widened, slopes: Sequence[str]) -> None:
    """What is integrated over must have a density."""
    table, block, paths = wide.table, wide.own[0], [row for row in wide.rows if row.is_path]
    for name in (name for name in slopes if table.rows[table.variance_of(name, wide.own[1])].value == 0):
        raise SemError(
            f"The random slope {name!r} has its variance fixed to 0, which needs a predictor that is complete and of "
            "level 1 alone. Free that variance; or, for a slope that does not vary, leave out rv()."
        )
    exact = {row.lhs for row in wide.rows if row.kind == "variance" and row.value == 0}
    for name in (name for name in wide.members if name in block.latent):
        items = [r.effect for r in paths if r.cause == name and r.effect in exact and r.effect in block.observed]
        if items := [item for item in items if sum(row.effect == item for row in paths) == 1]:
            raise SemError(
                f"The factor {name!r} is {items[0]!r} with no error, so it cannot be a member of a product or have a "
                f"random slope. Use {items[0]!r} in its place, or fix its error, as in '{items[0]} ~~ 0.2*{items[0]}'."
            )
        if name in exact and not any(row.effect == name for row in paths):
            raise SemError(
                f"The factor {name!r} has no variance, so it cannot moderate or have a random slope. Free it."
            )

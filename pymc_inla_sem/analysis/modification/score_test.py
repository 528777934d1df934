"""Rao's score test of each candidate, with the parameters of the model projected out (Neyman's C(α) form)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.analysis.fit_indices.maximum import Directions, central_values, climb, model_freedom, rough_errors
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.parts import Lacking, Sensitivity
from pymc_inla_sem.sample.design import score_scatter
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.rows import Row
from pymc_inla_sem.table.ties import Links

_FLAT, _ROUNDING = 1e-12, 1e-11
_HELD = 0.03  # of the variance that the data alone would leave
_RUNAWAY = 30.0  # SDs: a maximum so far from the posterior is an improper solution


@dataclass(frozen=True, eq=False)
class Anchor:
    """Where the tests are made: every row's value, the directions of the parameters, and their tight priors."""

    values: Array
    directions: Array
    prior_gradient: Array
    prior_precision: Array


def find_anchor(sem: Sem, points: Array, shared: Links) -> Anchor:
    """At the maximum of the likelihood, as lavaan's tests are; at the posterior's centre if that is dear or absent."""
    table, values = sem.table, central_values(sem, points)
    freedom = _merged(model_freedom(sem, values), shared)
    freedom = replace(freedom, directions=freedom.directions[:, table.free_rows])
    steps = np.zeros(len(freedom.directions))
    if not sem.likelihood.approximation:
        peak = climb(sem.likelihood.lavaan_plan, values[table.free_rows], freedom)
        reach = _RUNAWAY * np.maximum(points.std(axis=0), rough_errors(sem)[table.free_rows])
        if (np.abs(peak.point - values[table.free_rows]) < reach).all():
            values, steps = table.row_values(peak.point), peak.steps
    is_inside = np.abs(steps + freedom.room) > 1e-3  # a parameter at its bound is as good as fixed
    parts = freedom.directions, freedom.pull * (freedom.target - steps), freedom.pull
    return Anchor(values, *(part[is_inside] for part in parts))


def _merged(freedom: Directions, shared: Links) -> Directions:
    """With one direction for all the coordinates that are one variable."""
    directions, sizes = freedom.directions.copy(), np.abs(freedom.directions)
    for later, first in shared:
        directions[first] += directions[later] * sizes[first].max() / sizes[later].max()
    parts = directions, freedom.room, freedom.pull, freedom.target
    return Directions(*(np.delete(part, [later for later, _ in shared], axis=0) for part in parts))


@dataclass(frozen=True, eq=False)
class _Group:
    """One group's share. Its rows are first its free ones, which the parameters move by `weights`, then `places`."""

    sensitivity: Sensitivity
    weights: Array
    places: Array

    @cached_property
    def information(self) -> tuple[Array, Array]:
        return self.sensitivity.information(len(self.weights))

    def explained(self, root: Array) -> Array:
        """Each candidate's information with the parameters, as a quadratic form in `root` times its transpose."""
        # The triangle of a QR has the same cross products, without a column for every parameter of every group.
        triangle = np.linalg.qr((self.weights @ root).T, mode="r")
        return np.asarray(np.square(self.information[0][len(self.weights) :] @ np.transpose(triangle)).sum(axis=1))


def _inverse_root(information: Array) -> tuple[Array, Array]:
    """A root of the generalised inverse, since a model may leave directions to its priors; and the eigenvalues."""
    scale = np.sqrt(np.diag(information).clip(1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    kept = values > _FLAT
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None], values[kept]


class ScoreTests:
    """For each candidate, the `slope` and `curvature` of the profile log-likelihood.

    They are NaN if the data cannot tell the candidate from the model's parameters, whatever the priors say of those.
    """

    def __init__(self, sem: Sem, anchor: Anchor, candidates: Sequence[Row]) -> None:
        self._sem, self.anchor, self._candidates = sem, anchor, candidates
        self._parts = self._groups(candidates)
        information, gradient = np.zeros((len(anchor.directions),) * 2), anchor.prior_gradient.copy()
        for group in self._parts:
            count, used = len(group.weights), np.flatnonzero(group.weights.any(axis=0))
            weights = group.weights[:, used]
            information[used[:, None], used] += weights.T @ group.information[0][:count] @ weights
            gradient += group.sensitivity.gradient[:count] @ group.weights
        bare, sizes = _inverse_root(information)
        has_priors = anchor.prior_precision.any()
        self._root = _inverse_root(information + np.diag(anchor.prior_precision))[0] if has_priors else bare

        self.slope, self.curvature = np.full((2, len(candidates)), np.nan)
        step = self._root @ (gradient @ self._root)
        for group in self._parts:
            count = len(group.weights)
            crossed, own = (part[count:] for part in group.information)
            left, leverage = own - group.explained(bare), group.explained(bare / np.sqrt(sizes))
            known = np.where(left > _ROUNDING * (own + leverage), 1.0, np.nan)
            self.slope[group.places] = known * (group.sensitivity.gradient[count:] - crossed @ (group.weights @ step))
            self.curvature[group.places] = known * (own - group.explained(self._root) if has_priors else left)

    def _groups(self, candidates: Sequence[Row]) -> list[_Group]:
        if isinstance(sensitivities := self._sem.likelihood.sensitivities, Lacking):
            raise SemError(f"There are no modification indices, because {sensitivities.reason}. See residuals().")
        table, groups = self._sem.table, []
        free, point = [table.rows[i] for i in table.free_rows], self.anchor.values[table.free_rows]
        free_groups, candidate_groups = (np.array([row.group for row in rows]) for rows in (free, candidates))
        for group in range(1, table.groups + 1):
            own, places = np.flatnonzero(free_groups == group), np.flatnonzero(candidate_groups == group)
            rows = [*(free[i] for i in own.tolist()), *(candidates[i] for i in places.tolist())]
            sensitivity = sensitivities(group, point, rows)
            groups.append(_Group(sensitivity, self.anchor.directions[:, own].T, places))
        return groups

    def held_rows(self, points: Array) -> list[Row]:
        """Rows of which some combination varies far less in the draws than the tests take the model to allow."""
        count, size, table = len(points), self._root.shape[1], self._sem.table
        if not 0 < 2 * size <= count:
            return []
        whitening = np.linalg.pinv(self._root) @ np.linalg.pinv(self.anchor.directions.T)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(whitening @ points.T)))
        by_chance = (1 - np.sqrt(size / count)) ** 2  # the least eigenvalue in so many draws of unit variance
        errors = np.linalg.norm(self.anchor.directions.T @ self._root, axis=1)
        shares = np.linalg.norm(axes[:, variances < _HELD * by_chance].T @ whitening * errors, axis=0)
        return [table.rows[i] for i in table.free_rows[shares > 0.3 * shares.max()]]

    def slope_variances(self, chosen: Array) -> Array:
        """The sandwich variance of some candidates' slopes, from the scores of the rows or clusters."""
        likelihood, shifts = self._sem.likelihood, np.zeros((len(chosen), len(self._root)))
        for group in self._parts:
            is_own = np.isin(chosen, group.places)
            crossed = group.information[0][len(group.weights) + np.searchsorted(group.places, chosen[is_own])]
            shifts[is_own] = crossed @ group.weights @ self._root @ self._root.T
        scores = np.empty((len(likelihood.observations.cases[1]), len(chosen)))
        groups = self._groups([self._candidates[i] for i in chosen.tolist()])
        for group, cases in zip(groups, likelihood.observations.case_places, strict=True):
            free, own = np.split(group.sensitivity.case_scores(), [len(group.weights)], axis=1)
            projected = -free @ (group.weights @ shifts.T)
            projected[:, group.places] += own
            scores[cases] = projected
        return score_scatter(likelihood.observations.sample, [(slice(None), scores)], diagonal=True)[0]


class PooledTests:
    """The tests of one data set, or those of several imputations with their slopes pooled by Rubin's rules."""

    def __init__(self, parts: Sequence[ScoreTests]) -> None:
        slopes, count = np.array([part.slope for part in parts]), len(parts)
        self.parts, self.values = parts, np.mean([part.anchor.values for part in parts], axis=0)
        self.slope, self.curvature = slopes.mean(axis=0), np.mean([part.curvature for part in parts], axis=0)
        self.imputation_variance = (1 + 1 / count) * slopes.var(axis=0, ddof=int(count > 1))

    def slope_variances(self, chosen: Array) -> Array:
        within = np.mean([part.slope_variances(chosen) for part in self.parts], axis=0)
        return np.asarray(within + self.imputation_variance[chosen])

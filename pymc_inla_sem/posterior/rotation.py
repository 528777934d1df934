"""Rotating the draws of exploratory factors, all into one optimum of the criterion.

The draws are turned towards their own mean, and that is rotated from many starts. Each draw then goes on from the
best of them to its own optimum nearby. So no factor changes its place or its sign between draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.numerics import rotation as criteria
from pymc_inla_sem.numerics.rotation import Criterion, Rotated, procrustes, promax, rotate
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.exploratory import FactorSet, factor_sets
from pymc_inla_sem.table.rotations import Rotation

_MAIN = 0.8  # of a factor's largest loading: as in lavaan, the items above this set its place in the order
_DIFFERENT = 0.2  # in a standardised loading: two solutions that differ by less tell the same story
_PRECISION = 0.015
_MOST_RIVALS, _RIVAL_DRAWS, _PILOT_DRAWS = 4, 50, 24


@dataclass(frozen=True, eq=False)
class Search:
    """The rotation of one exploratory block. `unrotated` has draws of its loadings, in the criterion's units."""

    unrotated: Array
    rotation: Rotation

    @cached_property
    def _towards_mean(self) -> Array:
        some = thinned(self.unrotated, 250)
        mean = (some @ procrustes(some, some[np.argmax(np.linalg.svd(some[:9])[1][:, -1])])).mean(axis=0)
        return procrustes(self.unrotated, (some @ procrustes(some, mean)).mean(axis=0))

    @cached_property
    def _loadings(self) -> Array:
        return np.asarray(self.unrotated @ self._towards_mean)

    @cached_property
    def _tolerance(self) -> float:
        """A small share of the draws' own spread."""
        spread = np.sqrt(thinned(self._loadings, 100).var(axis=0).mean() / np.mean(self._loadings[0] ** 2))
        return float(np.clip(_PRECISION * spread, 1e-5, 2e-3))

    def _weighted(self, loadings: Array) -> Array:
        if self.rotation.row_weights != "kaiser":
            return loadings
        return np.asarray(loadings / np.linalg.norm(loadings, axis=-1, keepdims=True).clip(1e-100))

    def _rotate(self, loadings: Array, start: Rotated | None = None) -> Rotated:
        orthogonal = self.rotation.orthogonal or self.rotation.method == "promax"
        criterion, tolerance = _criterion(self.rotation, *loadings.shape[1:]), self._tolerance / (1 if start else 10)
        return rotate(self._weighted(loadings), criterion, orthogonal, tolerance, start)

    @cached_property
    def _optima(self) -> list[tuple[Array, Rotated]]:
        """Those of the mean, the best first: an orthogonal start, and where the search went from it."""
        mean, rng = self._loadings.mean(axis=0), np.random.default_rng(0)
        random = np.linalg.qr(rng.standard_normal((int(self.rotation.rstarts), *[mean.shape[1]] * 2)))[0]
        axes = np.linalg.svd(mean, full_matrices=False)[2].T  # which no order of the items changes
        axes = axes * np.where(((mean @ axes) ** 3).sum(axis=0) < 0, -1, 1)
        starts = axes @ np.concatenate(
            [np.eye(len(axes))[None], random * rng.choice([-1, 1], (len(random), 1, len(axes)))]
        )
        found = self._rotate(mean @ starts)
        return [(starts[i], Rotated(*(part[i] for part in vars(found).values()))) for i in np.argsort(found.values)]

    def _follow(self, optimum: tuple[Array, Rotated], loadings: Array) -> tuple[Array, Array]:
        """The transforms of these draws from one optimum of the mean, and the criterion's values."""
        found = self._rotate(loadings @ optimum[0], optimum[1])
        transforms = optimum[0] @ found.transforms
        if self.rotation.method == "promax":
            transforms = transforms @ promax(loadings @ transforms, self.rotation.promax_kappa)
        return transforms, found.values

    def transforms(self, like: Array | None) -> Array:
        """For each draw. The factors have the order and signs of the loadings `like`, or else lavaan's."""
        (start, best), size = self._optima[0], self.unrotated[0].size + self.unrotated.shape[2] ** 4
        pilot = self._rotate(thinned(self._loadings, _PILOT_DRAWS) @ start, best)  # draws bend less than their mean
        warm = start, replace(best, inverses=np.linalg.inv(np.linalg.inv(pilot.inverses).mean(axis=0)))
        parts = over_draws(lambda part: self._follow(warm, self._loadings[part])[0], len(self._loadings), 4 * size)
        found = np.concatenate(parts)
        mean = (self._loadings @ found).mean(axis=0)
        arrangement = _conventional(mean, self.rotation) if like is None else _matched(mean, like)
        return np.asarray(self._towards_mean @ found @ arrangement)

    def rival_share(self) -> tuple[float, Array]:
        """In what share of the draws another optimum is better, and how far that would move each item's loadings."""
        some, mean = thinned(self._loadings, _RIVAL_DRAWS), self._loadings.mean(axis=0)
        rivals: list[tuple[Array, Rotated]] = []
        solutions: list[Array] = []
        for start, found in self._optima:
            solution = mean @ start @ found.transforms
            if all(_gaps(solution, other).max() > _DIFFERENT for other in solutions) and len(rivals) <= _MOST_RIVALS:
                rivals.append((start, found))
                solutions.append(solution)
        (own, least), *others = (self._follow(optimum, some) for optimum in rivals)
        gaps = np.zeros(some.shape[:2])
        for transforms, values in others:
            for draw in np.flatnonzero(values < least):
                gaps[draw] = np.maximum(gaps[draw], _gaps(some[draw] @ transforms[draw], some[draw] @ own[draw]))
        return float(np.mean(gaps.max(axis=1) > _DIFFERENT)), gaps.mean(axis=0)


def _criterion(rotation: Rotation, items: int, factors: int) -> Criterion:
    method = rotation.method if factors > 1 else "none"
    if method in ("bigeomin", "biquartimin"):
        inner = Rotation(method.removeprefix("bi"), geomin_epsilon=rotation.geomin_epsilon)
        return partial(criteria.bifactor, criterion=_criterion(inner, items, factors - 1))
    if method == "geomin":
        return partial(criteria.geomin, epsilon=rotation.geomin_epsilon)
    if method == "target":
        return partial(criteria.distance, target=np.array(rotation.target, dtype=float))
    kappas = {
        **dict.fromkeys(("varimax", "promax", "cf-varimax"), 1 / items),
        "orthomax": rotation.orthomax_gamma / items,
        "cf": rotation.cf_gamma,
        "cf-equamax": factors / (2 * items),
        "cf-parsimax": (factors - 1) / (items + factors - 2),
        "cf-facparsim": 1.0,
    }
    found = partial(criteria.crawford_ferguson, kappa=kappas.get(method, 0.0), gamma=rotation.oblimin_gamma)
    return criteria.principal_axes if method == "none" else found


def _conventional(loadings: Array, rotation: Rotation) -> Array:
    """A signed permutation. Each factor's loadings sum to a positive number, unless a target says otherwise."""
    signs, sizes = np.where(loadings.sum(axis=0) < 0, -1.0, 1.0), np.abs(loadings)
    if rotation.method == "target" and len(signs) > 1:
        return np.diag(np.where(np.nan_to_num(np.array(rotation.target, dtype=float)).any(axis=0), 1.0, signs))
    is_main = sizes >= _MAIN * sizes.max(axis=0)
    places = np.arange(len(sizes)) @ is_main / is_main.sum(axis=0)
    if rotation.method == "none" or rotation.order_lv_by == "sumofsquares":
        places = -(sizes**2).sum(axis=0)
    places[0] = -np.inf if rotation.method.startswith("bi") else places[0]
    return np.diag(signs)[:, np.argsort(places, kind="stable")]


def _matched(loadings: Array, like: Array) -> Array:
    """The signed permutation that makes the factors resemble those of `like`. The closest pairs are matched first."""
    congruence = loadings.T @ like / np.outer(*(np.linalg.norm(x, axis=0).clip(1e-100) for x in (loadings, like)))
    arrangement, left = np.zeros_like(congruence), np.abs(congruence)
    for _ in range(len(left)):
        own, other = np.unravel_index(np.argmax(left), left.shape)
        arrangement[own, other] = -1.0 if congruence[own, other] < 0 else 1.0
        left[own], left[:, other] = -1.0, -1.0
    return arrangement


def _gaps(loadings: Array, others: Array) -> Array:
    """For each item, the largest difference between two solutions."""
    return np.asarray(np.abs(loadings @ _matched(loadings, others) - others).max(axis=1))


def searches(sem: Sem, values: Array) -> list[tuple[list[FactorSet], Search]]:
    """For draws of the rows of the fitted table. As in lavaan, the loadings are first put in the items' SDs."""
    rotation, found = sem.call.options.wanted_rotation, []
    for sets in factor_sets(sem.rotated.table):
        loadings = np.ascontiguousarray(values[:, sets[0].loadings])
        if rotation.std_ov:
            variances = [_item_variances(sem, one, sets[0].items, values) for one in sets]
            counts = [sem.observations.groups[one.block.group - 1].count for one in sets]
            loadings /= np.sqrt(np.average(variances, axis=0, weights=counts).clip(1e-100))[..., None]
        found.append((sets, Search(loadings, rotation)))
    return found


def _item_variances(sem: Sem, one: FactorSet, items: Sequence[str], values: Array) -> Array:
    block = sem.table.block(one.block.group, one.block.level)
    variances = sem.likelihood.implied(block).variances(values[:, sem.table.free_rows])
    return np.asarray(variances[:, [block.observed.index(item) for item in items]])


def rotated(sem: Sem, values: Array, direction: Array | None) -> Array:
    """Draws of the rows of `sem.rotated`. Groups that are rotated apart get the first one's order and signs."""
    values = np.array(values, order="F")
    firsts: dict[tuple[Any, ...], Array] = {}
    for sets, search in searches(sem, values):
        one = sets[0]
        like = firsts.get((one.factors, one.items)) if direction is None else direction[one.loadings]
        turn(values, sets, search.transforms(like))
        firsts.setdefault((one.factors, one.items), values[:, one.loadings].mean(axis=0))
    table = sem.rotated.table
    return table.row_values(values[:, table.free_rows])


def steadied(sem: Sem, values: Array) -> Array:
    """As `rotated`, but far quicker: only turned towards the starts. That frees the draws of the anchors' noise."""
    values, starts = np.array(values, order="F"), sem.coordinates.start_values
    for sets in factor_sets(sem.rotated.table):
        rows = sets[0].loadings
        turn(values, sets, procrustes(values[:, rows] / sem.units.rows[rows], starts[rows] / sem.units.rows[rows]))
    return values


def turn(values: Array, sets: Sequence[FactorSet], transforms: Array) -> None:
    mixes = np.linalg.inv(transforms)
    for one in sets:
        arrows = np.vstack([one.loadings, one.outgoing])
        values[:, arrows] = values[:, arrows] @ transforms
        values[:, one.incoming] = values[:, one.incoming] @ mixes.mT
        values[:, one.within] = mixes @ values[:, one.within] @ mixes.mT

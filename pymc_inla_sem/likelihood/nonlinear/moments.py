"""The real means and covariances of a model whose variables are polynomials in its residuals and covariates.

Each variable is its linear part plus the total effects of the inputs. A linear part is a mean, a normal *atom*, and
slopes on the atoms of the fixed covariates. The moments of normal atoms follow from Isserlis's theorem, and those of
covariates from the data, so that a dummy variable or a skewed moderator has its own.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.nonlinear.widening import Widened
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.rows import GroupRows

Atom: TypeAlias = tuple[int, bool, int]  # its level from 0, whether it is a covariate, and its place
Polynomial: TypeAlias = dict[tuple[Atom, ...], Any]  # for each sorted monomial, its coefficient in each draw


def _times(left: Polynomial, right: Polynomial) -> Polynomial:
    result: Polynomial = defaultdict(float)
    for first, a in left.items():
        for second, b in right.items():
            key = tuple(sorted(first + second))
            result[key] = result[key] + a * b
    return result


class _Level:
    """The linear parts of one level's variables, given that the inputs are 0."""

    def __init__(self, number: int, moments: Moments, fixed: Array, values: Array) -> None:
        self.number, self.moments = number, moments
        self.values = values - np.nanmean(values, axis=0) if values.size else values
        self.slopes = np.linalg.solve(moments.select(fixed).covariance, moments.covariance[:, fixed])
        self.normal = moments.covariance - moments.covariance[..., fixed] @ self.slopes
        self.slopes[..., fixed], self.fixed = np.eye(len(fixed)), set(fixed.tolist())

    def polynomial(self, place: int) -> Polynomial:
        found: Polynomial = {(): self.moments.mean[:, place]}
        found |= {((self.number, True, j),): slope for j, slope in enumerate(self.slopes[..., place].T) if slope.any()}
        return found if place in self.fixed else found | {((self.number, False, place),): 1.0}

    def moment(self, are_covariates: bool, places: list[int]) -> Any:
        if are_covariates:
            return np.nanmean(self.values[:, places].prod(axis=1))
        if len(places) % 2 or not places:
            return float(not places)
        first, *rest = places
        return sum(self.normal[:, first, p] * self.moment(False, rest[:i] + rest[i + 1 :]) for i, p in enumerate(rest))


class Polynomials:
    """The moments of one group at some points, over the variables of its widened blocks."""

    def __init__(self, wide: Widened, rows: GroupRows, points: Array) -> None:
        self._wide, self._known, moments = wide, dict[tuple[Atom, ...], Any](), wide.moments(points)
        self._effects, self._count = wide.effects(moments[0]), len(points)
        moments[0].covariance[:] -= self._effects * [one.variance for one in wide.inputs] @ self._effects.mT
        self._levels = [
            _Level(number, own, wide.places(block.fixed, block.level), rows.covariate_values(block))
            for number, (block, own) in enumerate(zip(wide.own, moments, strict=True))
        ]

    @cached_property
    def _inputs(self) -> list[Polynomial]:
        wide, found = self._wide, dict[int, Polynomial]()

        def member(name: str) -> Polynomial:
            (place,) = wide.places((name,)).tolist()
            total = defaultdict[tuple[Atom, ...], Any](float, self._levels[0].polynomial(place))
            for k in wide.feeding[name]:
                for key, value in made(k).items():
                    total[key] = total[key] + self._effects[:, place, k] * value
            return total

        def made(k: int) -> Polynomial:
            if k not in found:
                slope = wide.inputs[k].slope
                found[k] = self._levels[1].polynomial(wide.places((slope,), 2)[0]) if slope else {(): 1.0}
                for name in wide.inputs[k].members:
                    found[k] = _times(found[k], member(name))
            return found[k]

        return [made(k) for k in range(len(wide.inputs))]

    def _moment(self, atoms: tuple[Atom, ...]) -> Any:
        """The levels are independent, and so are the covariates and the normal atoms."""
        if atoms not in self._known:
            sources = groupby(atoms, lambda atom: atom[:2])
            found = (self._levels[level].moment(kind, [atom[2] for atom in own]) for (level, kind), own in sources)
            self._known[atoms] = math.prod(found)
        return self._known[atoms]

    def _mean(self, polynomial: Polynomial) -> Array:
        return np.asarray(sum((value * self._moment(key) for key, value in polynomial.items()), np.zeros(self._count)))

    def _table(self, left: list[Polynomial], right: list[Polynomial]) -> Array:
        """Over draw and the two lists: the mean of each product."""
        means = [self._mean(_times(first, second)) for first in left for second in right]
        return np.reshape(means, (len(left), len(right), self._count)).transpose(2, 0, 1)

    def _with_linear_parts(self, polynomials: list[Polynomial], number: int) -> Array:
        """Over draw, polynomial and variable of a level: their covariances."""
        level = self._levels[number]
        normal, covariates = (
            self._table(polynomials, [{((number, kind, place),): 1.0} for place in range(size)])
            for kind, size in ((False, level.slopes.shape[2]), (True, level.slopes.shape[1]))
        )
        return np.asarray(normal + covariates @ level.slopes)

    @cached_property
    def _cluster_means(self) -> list[Polynomial]:
        """Each input's mean given level 2."""
        found: list[Polynomial] = [defaultdict(float) for _ in self._inputs]
        for mean, polynomial in zip(found, self._inputs, strict=True):
            for key, value in polynomial.items():
                lower, upper = (tuple(atom for atom in key if atom[0] == level) for level in (0, 1))
                mean[upper] = mean[upper] + value * self._moment(lower)
        return found

    def within(self) -> Moments:
        """Of level 1: the means, and the covariances within a cluster, averaged over the clusters."""
        linear, effects, inputs, means = self._levels[0].moments, self._effects, self._inputs, self._cluster_means
        crossed = effects @ self._with_linear_parts(inputs, 0)
        own = effects @ (self._table(inputs, inputs) - self._table(means, means)) @ effects.mT
        mean = linear.mean + (effects @ self._table(inputs, [{(): 1.0}]))[..., 0]
        return Moments(mean, linear.covariance + crossed + crossed.mT + own)

    def between(self) -> tuple[Array, Array]:
        """The covariances of the cluster means of level 1: with each other, and with the variables of level 2."""
        effects, means = self._effects, self._cluster_means
        mean = self._table(means, [{(): 1.0}])
        own = effects @ (self._table(means, means) - mean * mean.mT) @ effects.mT
        return own, effects @ self._with_linear_parts(means, 1)


@dataclass(frozen=True, eq=False)
class RealMoments:
    """The `Implied` moments of a block of level 1. After the factors come the products."""

    wide: Widened
    rows: GroupRows

    def moments(self, points: Array, latent: bool = False) -> Moments:
        block = self.wide.own[0]
        places = self.wide.places(block.variables if latent else block.observed)
        return Polynomials(self.wide, self.rows, points).within().select(places)

    def means(self, points: Array) -> Array:
        return self.moments(points).mean

    def variances(self, points: Array) -> Array:
        return np.diagonal(self.moments(points, latent=True).covariance, axis1=1, axis2=2)


def as_in_the_data(wide: Widened, rows: GroupRows, points: Array) -> list[Moments]:
    """At each level, the moments that answer to the sample's.

    Where a predictor's mean is not 0, its random slope makes clusters differ in their means as well.
    """
    polynomials, below = Polynomials(wide, rows, points), wide.places(wide.own[0].observed)
    lower = polynomials.within()
    if not wide.own[1:]:
        return [lower.select(below)]
    upper, (own, crossed), split = wide.moments(points)[1], polynomials.between(), wide.places(wide.split)
    count = len(split)
    upper.mean[:, :count] += lower.mean[:, split]
    upper.covariance[:, :count] += crossed[:, split]
    upper.covariance[..., :count] += crossed[:, split].mT
    upper.covariance[:, :count, :count] += own[:, split][..., split]
    lower.mean[:, split], own[:, split[:, None], split] = 0.0, 0.0
    return [
        Moments(lower.mean, lower.covariance + own).select(below),
        upper.select(wide.places(wide.own[1].observed, 2)),
    ]

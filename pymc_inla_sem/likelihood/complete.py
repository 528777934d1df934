"""The moments of the complete, continuous responses, where the data show them through categories or missing values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.rows import GroupRows


@dataclass(frozen=True, eq=False)
class NormalMetric:
    """Coordinates for small changes of the moments `centre`, in which `count` complete normal rows have unit errors.

    The squared length of a change is then about its chi-square.
    """

    centre: Moments
    count: float

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.centre.covariance[0])

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        first, second = np.triu_indices(len(self._root))
        return first, second, np.where(first == second, np.sqrt(0.5), 1.0)

    def coordinates(self, changes: Moments) -> Array:
        inverse, (first, second, weights) = np.linalg.inv(self._root), self._cells
        covariances = (inverse @ changes.covariance @ inverse.T)[:, first, second] * weights
        return np.asarray(np.sqrt(self.count) * np.hstack([changes.mean @ inverse.T, covariances]))

    def changes(self, coordinates: Array) -> Moments:
        (first, second, weights), size = self._cells, len(self._root)
        scaled, covariances = coordinates / np.sqrt(self.count), np.zeros((len(coordinates), size, size))
        covariances[:, first, second] = covariances[:, second, first] = scaled[:, size:] / weights
        return Moments(scaled[:, :size] @ self._root.T, self._root @ covariances @ self._root.T)

    def chi_square(self, change: Moments) -> float:
        """Exactly: the likelihood ratio of `centre`, if the rows' own moments differ from it by one `change`."""
        inverse = np.linalg.inv(self._root)
        ratios = (1 + np.linalg.eigvalsh(inverse @ change.covariance[0] @ inverse.T)).clip(0.02)
        return float(self.count * (np.sum(ratios - 1 - np.log(ratios)) + np.sum((inverse @ change.mean[0]) ** 2)))


@dataclass(frozen=True, eq=False)
class CompleteMoments:
    """Of one group, near a point. `implied` gives the model's for any points, on the scale of the others.

    `residual` is the data's estimate less the model's at that point, and `errors` are draws of what it would be if
    the model were true. `hidden` are changes that the data cannot show, apart from those of pairs never seen together.
    `held` gives, for any points and in standard errors, what the data show but the responses' moments do not.
    """

    implied: Callable[[Array], Moments]
    residual: Moments
    errors: Moments
    hidden: tuple[Moments, ...] = ()
    held: Callable[[Array], Array] = lambda points: points[:, :0]


def reweighted(rows: GroupRows, seed: int) -> GroupRows:
    """One replicate of the Bayesian bootstrap. A design cluster gets the same weight in every group."""
    cases = rows.positions if rows.design_clusters is None else rows.design_clusters
    weights = np.random.default_rng(seed).exponential(size=cases.max() + 1)[cases]
    return replace(rows, weights=weights if rows.weights is None else weights * rows.weights)

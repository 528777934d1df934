"""Joint draws: a Gaussian copula over the fitted marginals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.quantiles import QuantileTable, quantile_table
from pymc_inla_sem.inference.skew_normal import SkewNormal
from pymc_inla_sem.runtime.threads import map_in_threads

_HERMITE_TERMS = 8
_BLOCK_ELEMENTS = 2**15


@dataclass(frozen=True, eq=False)
class Copula:
    marginals: SkewNormal
    correlation: Array
    table: QuantileTable

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.correlation)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Independent draws, and the copula's log density at each."""
        size = len(self.correlation)
        noise = rng.standard_normal((size, count))
        log_density = -(np.einsum("ij,ij->j", noise, noise) + size * np.log(2 * np.pi)) / 2
        log_density -= np.log(np.diag(self._root)).sum()
        points, step = self._root @ noise, max(1, _BLOCK_ELEMENTS // count)

        def bend(first: int) -> Array:
            part = slice(first, first + step)
            points[part], slopes = self.table[part](points[part])
            return np.asarray(np.log(slopes).sum(axis=0))

        return points.T, log_density - sum(map_in_threads(bend, range(0, size, step)))


def restore_copula(marginals: SkewNormal, correlation: Array) -> Copula:
    return Copula(marginals, correlation, quantile_table(marginals))


def fit_copula(marginals: SkewNormal, target: Array) -> Copula:
    """The copula whose draws have the Pearson correlations `target` (NORTA)."""
    table = quantile_table(marginals)
    adjusted = _normal_correlation(_hermite_coefficients(table), target)
    # Pair by pair, the result need not be positive definite; then give up as little of the change as it takes.
    for share in (1.0, 0.9, 0.75, 0.5, 0.25):
        blend = target + share * (adjusted - target)
        if not scipy.linalg.lapack.dpotrf(blend - 0.25 * target)[1]:
            return Copula(marginals, blend, table)
    return Copula(marginals, target, table)


def _hermite_coefficients(table: QuantileTable) -> Array:
    """Each standardised quantile function in orthonormal Hermite polynomials of degree 1 and up."""
    degrees, scores = np.arange(1, _HERMITE_TERMS + 1), table.scores
    basis = np.polynomial.hermite_e.hermevander(scores, _HERMITE_TERMS)[:, 1:] / scipy.special.factorial(degrees) ** 0.5
    centred = table.values - table.values[:, len(scores) // 2, None]
    coefficients = centred @ (basis * np.exp(-(scores[:, None] ** 2) / 2))
    return np.asarray(coefficients / np.linalg.norm(coefficients, axis=1, keepdims=True))


def _normal_correlation(coefficients: Array, target: Array) -> Array:
    """Normal correlation r gives the pair (i, j) the correlation Σₖ aᵢₖ aⱼₖ rᵏ: solve that by Newton's method."""
    rows, columns = np.nonzero(np.tril(target, -1))  # most pairs of many groups have none
    wanted, products = target[rows, columns], [column[rows] * column[columns] for column in coefficients.T[::-1]]
    found, result = wanted, np.eye(len(target))
    for _ in range(4):
        value, slope = np.zeros_like(wanted), np.zeros_like(wanted)
        for product in products:  # Horner's rule
            value += product
            slope = slope * found + value
            value *= found
        found = (found - (value - wanted) / slope).clip(-1, 1)
    result[rows, columns] = result[columns, rows] = found
    return result

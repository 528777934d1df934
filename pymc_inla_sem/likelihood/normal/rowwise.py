"""The normal density of rows with holes, for many draws at once.

A *score* is the inverse covariance times the residual, with zeros in the holes. Densities, conditional means,
gradients and the discrepancy of the posterior predictive check are all made from scores. The covariance is
inverted once; a pattern of holes then costs only an inverse the size of its missing part.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.sections import LOG_2PI
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.sample.statistics import row_codes

_TINY_MATRIX, _LONG_STACK, _ROWS_AT_ONCE = 8, 200, 2048


def inverted(matrices: Array) -> tuple[Array, Array]:
    """The inverse and the log determinant of each positive definite matrix in a stack."""
    size = matrices.shape[-1]
    if size > _TINY_MATRIX or matrices.size < _LONG_STACK * size**2:
        return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]
    # LAPACK's overhead for each matrix would be most of the cost, so eliminate in the whole stack at once.
    work, log_determinant = np.moveaxis(matrices, (-2, -1), (0, 1)).copy(), np.zeros(matrices.shape[:-2])
    for k in range(size):
        column = work[:, k].copy()
        log_determinant += np.log(np.abs(column[k]))
        work[:, k], work[k, k] = 0.0, 1.0
        row = work[k] / column[k]
        work -= column[:, None] * row
        work[k] = row
    return np.ascontiguousarray(np.moveaxis(work, (0, 1), (-2, -1))), log_determinant


@dataclass(frozen=True, eq=False)
class Gaps:
    """The patterns that have one number of holes, and their rows."""

    patterns: Array
    missing: Array  # over pattern and hole
    rows: Array
    own: Array  # each row's place among `patterns`


class Patterns:
    """Which cells of some rows are observed: `masks` has each pattern once, and `codes` each row's pattern."""

    def __init__(self, observed: Array) -> None:
        self.observed = observed
        self.codes, first_rows = row_codes(observed)
        self.masks = observed[first_rows]
        sizes = np.count_nonzero(~self.masks, axis=1)
        self.gaps = [self._gaps(sizes == size, size) for size in np.unique(sizes[sizes > 0])]
        self.elements_per_draw = sum(len(gaps.rows) * gaps.missing.shape[1] ** 2 for gaps in self.gaps)

    def _gaps(self, chosen: Array, size: int) -> Gaps:
        patterns, rows = np.flatnonzero(chosen), np.flatnonzero(chosen[self.codes])
        missing = np.nonzero(~self.masks[patterns])[1].reshape(-1, size)
        return Gaps(patterns, missing, rows, np.searchsorted(patterns, self.codes[rows]))


class Precisions:
    """For each draw of a covariance, its inverse on the observed cells of each pattern."""

    def __init__(self, covariance: Array, patterns: Patterns) -> None:
        self.patterns, self.corners = patterns, []
        self.whole, log_determinant = inverted(covariance)
        self._constants = log_determinant[:, None] + LOG_2PI * patterns.masks.sum(axis=1)
        for gaps in patterns.gaps:
            corner, log_determinant = inverted(self.whole[:, gaps.missing[:, :, None], gaps.missing[:, None]])
            self.corners.append(corner)
            self._constants[:, gaps.patterns] += log_determinant

    @property
    def constants(self) -> Array:
        """Over draw and row: minus twice the log density at the mean."""
        return self._constants[:, self.patterns.codes]

    @cached_property
    def by_pattern(self) -> Array:
        """Over draw and pattern, padded with zeros."""
        masks = self.patterns.masks
        result = np.repeat(self.whole[:, None], len(masks), axis=1)
        for gaps, corner in zip(self.patterns.gaps, self.corners, strict=True):
            crossed = self.whole[:, gaps.missing]
            result[:, gaps.patterns] -= crossed.mT @ (corner @ crossed)
        result *= masks[:, :, None] & masks[:, None]
        return result

    def scores(self, residuals: Array) -> Array:
        """Over any leading axes, then draw, row and variable. The holes of `residuals` may hold any finite number."""
        scores = residuals @ self.whole
        if not self.corners:
            return np.asarray(scores)
        completed = residuals.copy()
        for gaps, corner in zip(self.patterns.gaps, self.corners, strict=True):
            holes = (..., gaps.rows[:, None], gaps.missing[gaps.own])
            completed[holes] -= np.matvec(corner[:, gaps.own], scores[holes])
        np.matmul(completed, self.whole, out=scores)
        scores *= self.patterns.observed
        return np.asarray(scores)


def residuals_of(values: Array, mean: Array, observed: Array) -> Array:
    """Over draw, row and variable, with zeros in the holes."""
    residuals = values - mean[:, None]
    return np.asarray(residuals if observed.all() else np.where(observed, residuals, 0.0))


def log_densities(moments: Moments, values: Array, patterns: Patterns) -> Array:
    """Over draw and row. Nothing is held for each draw, row and variable, which would be most of the time."""
    precisions, origin = Precisions(moments.covariance, patterns), moments.mean[0]
    rows = np.column_stack([np.where(patterns.observed, values - origin, 0.0), np.ones(len(values))])
    shifts = (origin - moments.mean)[..., None]
    to_scores = np.concatenate([precisions.whole, precisions.whole @ shifts], axis=2)
    deviances = _quadratic_forms(np.concatenate([to_scores, shifts.mT @ to_scores], axis=1), rows)
    for gaps, corner in zip(patterns.gaps, precisions.corners, strict=True):
        missing = gaps.missing[gaps.own]
        pulls = np.empty((len(shifts), *missing.shape))
        for variable in np.unique(gaps.missing):
            chosen, hole = np.nonzero(missing == variable)
            pulls[:, chosen, hole] = to_scores[:, variable] @ rows[gaps.rows[chosen]].T
        deviances[:, gaps.rows] -= np.einsum("dri,drij,drj->dr", pulls, corner[:, gaps.own], pulls)
    deviances += precisions.constants
    return np.multiply(deviances, -0.5, out=deviances)


def _quadratic_forms(matrices: Array, rows: Array) -> Array:
    """Over matrix and row. For many matrices that is one large product, with each row's own cross products."""
    result, (first, second) = np.empty((len(matrices), len(rows))), np.triu_indices(rows.shape[1])
    triangles = matrices[:, first, second] * np.where(first == second, 1.0, 2.0)
    for some in chunks(len(rows), _ROWS_AT_ONCE):
        part = np.ascontiguousarray(rows[some].T)
        if len(matrices) < len(part) / 2:
            result[:, some] = np.einsum("dir,ir->dr", matrices @ part, part)
        else:
            result[:, some] = triangles @ (part[first] * part[second])
    return result

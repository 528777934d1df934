"""Sufficient statistics: after one pass over the rows, the likelihood never sees them again."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array


def row_codes(table: Array) -> tuple[Array, Array]:
    """A number for each row of a table without NaN, the same for equal rows; and the first row with each."""
    if (table == table[:1]).all():
        return np.zeros(len(table), dtype=int), np.arange(min(len(table), 1))
    packed = np.packbits(table, axis=1) if table.dtype == bool else table
    width = packed.shape[1] * packed.itemsize
    if table.dtype == bool and width <= 8:  # numbers sort far faster than bytes
        keys = np.ascontiguousarray(np.pad(packed, ((0, 0), (0, 8 - width)))).view(">u8").astype(np.uint64)
    else:
        keys = np.ascontiguousarray(packed).view(f"V{width}")
    _, first_rows, codes = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return codes, first_rows


def members_of(codes: Array) -> list[Array]:
    """The positions of each of the numbers 0, 1, and so on."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]) if len(codes) else []


def equal_rows(table: Array) -> list[Array]:
    """The positions of the rows of a boolean or integer table, gathered by content."""
    return members_of(row_codes(table)[0])


def matrix_root(covariance: Array) -> Array:
    """R with R Rᵀ equal to each matrix or, if that is not positive semidefinite, to a near one that is."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
        scale = np.where(scale > 0, scale, 1.0)[..., None]
        values, vectors = np.linalg.eigh(covariance / scale / scale.mT)
        return np.asarray(scale * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def condensed(rows: Array, ones: Array | None = None) -> Array:
    """No more rows than columns plus one, with the same cross products; the last column stands for the 1s."""
    with_ones = np.column_stack([rows, np.ones(len(rows)) if ones is None else ones])
    return with_ones if len(rows) <= with_ones.shape[1] else np.asarray(np.linalg.qr(with_ones, mode="r"))


@dataclass(frozen=True, eq=False)
class Holes:
    """The rows that share one pattern of holes, condensed, with zeros in the holes. `weight` is their total."""

    missing: Array
    count: int
    weight: float
    rows: Array


@dataclass(frozen=True, eq=False)
class RowStatistics:
    """Independent rows. `scatter` is about `centre`, the mean of each column, with zeros in the holes.

    Both are weighted, if the rows are.
    """

    count: int
    centre: Array
    scatter: Array
    holes: tuple[Holes, ...] = ()
    mean_weight: float = 1.0

    @property
    def weight(self) -> float:
        """Of all the rows; without sampling weights, their number."""
        return self.count * self.mean_weight

    @cached_property
    def pair_counts(self) -> Array:
        """How often each pair of variables is observed together."""
        return np.rint(self._pair_totals(self.count, [pattern.count for pattern in self.holes])).astype(int)

    @cached_property
    def pair_weights(self) -> Array:
        """The weight of the rows in which each pair of variables is observed together."""
        totals = self._pair_totals(self.weight, [pattern.weight for pattern in self.holes])
        return np.asarray(totals * (self.pair_counts > 0))

    def _pair_totals(self, total: float, by_pattern: list[float]) -> Array:
        observed = np.ones((len(self.holes), len(self.centre)))
        for mask, pattern in zip(observed, self.holes, strict=True):
            mask[pattern.missing] = 0.0
        return np.asarray(total - sum(by_pattern) + (observed.T * np.array(by_pattern)) @ observed)


def centred(values: Array, observed: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """The mean of each column, and the deviations from it with zeros in the holes."""
    deviations = np.where(observed, values, 0.0)
    sums, totals = (part.sum(axis=0) if weights is None else weights @ part for part in (deviations, observed))
    centre = sums / np.where(totals > 0, totals, 1)
    return centre, np.subtract(deviations, centre, out=deviations, where=observed)


def row_statistics(values: Array, weights: Array | None = None) -> RowStatistics:
    observed = ~np.isnan(values)
    centre, deviations = centred(values, observed, weights)
    roots = np.ones(len(values)) if weights is None else np.sqrt(weights)
    if weights is not None:
        deviations *= roots[:, None]

    def holes(members: Array) -> Holes:
        own, missing = roots[members], np.flatnonzero(~observed[members[0]])
        return Holes(missing, len(members), float(own @ own), condensed(deviations[members], own))

    patterns = [] if observed.all() else [members for members in equal_rows(observed) if not observed[members[0]].all()]
    mean_weight = 1.0 if weights is None else float(weights.mean())
    return RowStatistics(len(values), centre, deviations.T @ deviations, tuple(map(holes, patterns)), mean_weight)


def summed_by(codes: Array, values: Array, count: int, weights: Array | None = None) -> Array:
    """Sums of the rows of `values` (its last axis but one) that share a code below `count`."""
    # A sparse product is several times quicker than `np.add.reduceat`.
    weights = np.ones(len(codes)) if weights is None else weights
    adder = scipy.sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes)))
    by_row = np.moveaxis(values, -2, 0)
    sums = adder @ by_row.reshape(len(codes), math.prod(by_row.shape[1:]))
    return np.moveaxis(sums.reshape(count, *by_row.shape[1:]), 0, -2)

"""The gradient of each row's or cluster's log-likelihood.

A free cell changes Σ by c (a bᵀ + b aᵀ) and μ by m a, for two columns a and b of one small basis. With the score
s and its covariance K, the gradient is then c (sᵀa sᵀb - aᵀK b) + m sᵀa: a few operations for each parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.clusterwise import Clusters, Nesting
from pymc_inla_sem.likelihood.normal.rowwise import Patterns, Precisions, residuals_of
from pymc_inla_sem.likelihood.structure import Moments, Structure
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import summed_by


@dataclass(frozen=True, eq=False)
class Slopes:
    """How the elements `slots` of a point change the moments of one block."""

    slots: Array
    basis: Array
    first: Array
    second: Array
    on_covariance: Array
    on_mean: Array

    def of_scores(self, scores: Array) -> Array:
        along = self.basis.T @ scores.T
        slopes = along[self.second] * self.on_covariance[:, None]
        slopes += self.on_mean[:, None]
        slopes *= along[self.first]
        return np.asarray(slopes.T)

    def of_spreads(self, spreads: Array) -> Array:
        return np.asarray((self.basis.T @ spreads @ self.basis)[:, self.first, self.second] * self.on_covariance)


def find_slopes(structure: Structure, point: Array, has_means: bool) -> Slopes:
    (p, q, r), pairs = structure.sizes, structure.pairs
    loadings, paths, psi, alpha, _, _ = (matrix[0] for matrix in structure.matrices(point[None]))
    total = np.linalg.inv(np.eye(q) - paths)
    effects, means = loadings @ total[:r], total @ alpha
    own, effect, covariance = np.arange(p), p + np.arange(q), p + q + np.arange(q)
    parts: list[tuple[Any, ...]] = [
        (own[:, None], covariance[:r], 1.0, means[:r]),  # Λ
        (effect[:, None], covariance, 1.0, means),  # B
        (effect[:, None], effect, 0.5, 0.0),  # Ψ
        (effect, 0, 0.0, 1.0),  # α
        (own, 0, 0.0, 1.0),  # ν
        (own, own, 0.5, 0.0),  # Θ
        (pairs[:, 0], pairs[:, 1], 0.5, 0.0),
    ]
    cells = np.hstack([np.reshape(np.broadcast_arrays(*part), (4, -1)) for part in parts])
    slots, chosen, copies = np.unique(structure.entries[:, 1], return_index=True, return_counts=True)
    first, second, on_covariance, on_mean = cells[:, structure.entries[chosen, 0]]
    basis = np.hstack([np.eye(p), effects, effects @ psi @ total.T])
    return Slopes(slots, basis, first.astype(int), second.astype(int), copies * on_covariance, has_means * on_mean)


def unit_gradients(levels: Sequence[Moments], slopes: Sequence[Slopes], rows: GroupRows, share: float = 1.0) -> Array:
    """Over unit and the slots of each level in turn, at one draw. log|Σ| counts `share` times in each row."""
    if rows.clusters is None:
        precisions = Precisions(levels[0].covariance, Patterns(rows.observed))
        gradients = slopes[0].of_scores(precisions.scores(residuals_of(rows.values, levels[0].mean, rows.observed))[0])
        expected = share * slopes[0].of_spreads(precisions.by_pattern[0])
        gradients -= expected if len(expected) == 1 else expected[precisions.patterns.codes]
        return gradients if rows.weights is None else np.asarray(gradients * rows.weights[:, None])
    clusters = Clusters(levels[0], levels[1], Nesting(rows))
    (below,), (above,) = clusters.scores(rows.values)
    found = [summed_by(rows.clusters, slopes[0].of_scores(below), len(above)), slopes[1].of_scores(above)]
    by_kind = [slopes[0].of_spreads(clusters.spread_by_kind[0]), slopes[1].of_spreads(clusters.precision[0])]
    return np.asarray(np.hstack(found) - np.hstack(by_kind)[clusters.nesting.cells.kinds])

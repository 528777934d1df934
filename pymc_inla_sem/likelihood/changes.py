"""How the implied moments would change with any row that a model could have, whether or not it has it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.rows import Block, Row, Table


@dataclass(frozen=True, eq=False)
class Changes:
    """Each row changes Σ by c (a bᵀ + b aᵀ) and μ by m a, with the variables of both levels end to end.

    `first` picks a among the `effects` of each variable's residual. `second` picks b from the `basis`, which holds
    those effects and then each variable's covariances with the observed ones. A threshold changes neither.

    With a normal score s of covariance K, the gradient is c (sᵀa sᵀb - aᵀK b) + m sᵀa: a few operations for each row.
    """

    basis: Array
    first: Array
    second: Array
    on_covariance: Array
    on_mean: Array

    @property
    def effects(self) -> Array:
        return self.basis[:, : self.first.max(initial=0) + 1]

    def by_level(self, blocks: Sequence[Block]) -> list["Changes"]:
        ends = np.cumsum([len(block.observed) for block in blocks])
        return [replace(self, basis=basis) for basis in np.split(self.basis, ends[:-1])]

    def of_scores(self, scores: Array) -> Array:
        """c sᵀa sᵀb + m sᵀa for each score and row."""
        along = self.basis.T @ scores.T
        terms = along[self.second] * self.on_covariance[:, None]
        terms += self.on_mean[:, None]
        terms *= along[self.first]
        return np.asarray(terms.T)

    def paired(self, matrices: Array) -> Array:
        """c aᵀ M b for each row, along the last axis."""
        return np.asarray((self.effects.T @ matrices @ self.basis)[..., self.first, self.second] * self.on_covariance)

    def gradient(self, by_mean: Array, by_covariance: Array) -> Array:
        """The chain rule, from the derivatives by μ and by each cell of Σ."""
        of_means = (by_mean @ self.effects)[..., self.first] * self.on_mean
        return np.asarray(self.paired(by_covariance + by_covariance.mT) + of_means)


def find_changes(table: Table, group: int, point: Array, rows: Sequence[Row]) -> Changes:
    blocks, values = table.group_blocks(group), table.row_values(point)
    effects, covariances, means = zip(*(_reticular(table, block, values) for block in blocks), strict=True)
    place = {key: i for i, key in enumerate((block.level, name) for block in blocks for name in block.variables)}
    mean = np.concatenate(means) * table.meanstructure

    def describe(row: Row) -> tuple[int, int, float, float]:
        own = place[row.level, row.effect]
        if row.op in ("|", "~1"):
            return own, own, 0.0, float(row.op == "~1")
        other = place[row.level, row.cause]
        if row.op == "~~":
            return own, other, 0.5 if own == other else 1.0, 0.0
        return own, len(place) + other, 1.0, mean[other]

    first, second, on_covariance, on_mean = np.reshape([describe(row) for row in rows], (-1, 4)).T
    basis = np.hstack([scipy.linalg.block_diag(*effects), scipy.linalg.block_diag(*covariances)])
    return Changes(basis, first.astype(int), second.astype(int), on_covariance, on_mean)


def _reticular(table: Table, block: Block, values: Array) -> tuple[Array, Array, Array]:
    """Of every variable: its residual's total effects on the observed ones, its covariances with them, its mean."""
    place, size = {name: i for i, name in enumerate(block.variables)}, len(block.variables)
    paths, spread, intercepts = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    for position, row in table.rows_of(block):
        if row.op == "~1":
            intercepts[place[row.lhs]] = values[position]
        elif row.op == "~~":
            spread[place[row.lhs], place[row.rhs]] = spread[place[row.rhs], place[row.lhs]] = values[position]
        elif row.is_path:
            paths[place[row.effect], place[row.cause]] = values[position]
    total = np.linalg.inv(np.eye(size) - paths)
    effects = total[: len(block.observed)]
    return effects, effects @ spread @ total.T, total @ intercepts

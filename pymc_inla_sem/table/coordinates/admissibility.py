"""Residual covariance matrices from the values of the rows, and whether they are real covariance matrices."""

from collections.abc import Sequence

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.rows import Block, Table
from pymc_inla_sem.table.ties import connected_sets


def residual_covariance(table: Table, block: Block, values: Array, names: Sequence[str]) -> Array:
    """The part of Ψ and Θ that belongs to these variables, for each draw of all rows."""
    place = {name: i for i, name in enumerate(names)}
    matrix = np.zeros((len(values), len(names), len(names)))
    for position, row in table.rows_of(block):
        if row.op == "~~" and row.lhs in place and row.rhs in place:
            matrix[:, place[row.lhs], place[row.rhs]] = matrix[:, place[row.rhs], place[row.lhs]] = values[:, position]
    return matrix


def covarying_sets(table: Table, block: Block, names: Sequence[str]) -> list[list[int]]:
    """Places in `names`, gathered into the diagonal blocks of their residual covariance."""
    place = {name: i for i, name in enumerate(names)}
    rows = [row for _, row in table.rows_of(block) if row.kind == "covariance" and row.value != 0]
    return connected_sets(len(names), [(place[r.lhs], place[r.rhs]) for r in rows if r.lhs in place and r.rhs in place])


def is_inadmissible(table: Table, values: Array) -> Array:
    """For each draw, whether Ψ or Θ has a negative eigenvalue, which separate priors on correlations allow."""
    found = np.zeros(len(values), dtype=bool)
    for block in table.blocks:
        names = [name for name in block.variables if name not in block.fixed]
        for members in (members for members in covarying_sets(table, block, names) if len(members) > 1):
            matrix = residual_covariance(table, block, values, [names[i] for i in members])
            found |= _has_negative_pivot(matrix.T.copy())
    return found


def _has_negative_pivot(matrices: Array) -> Array:
    """Gaussian elimination, in place, with the draws along the last axis: far quicker than their eigenvalues."""
    diagonal = np.diag_indices(len(matrices))
    matrices[diagonal] = matrices[diagonal] * (1 + 1e-10) + 1e-100  # singular is still admissible
    with np.errstate(all="ignore"):
        for k in range(len(matrices) - 1):
            matrices[k + 1 :, k + 1 :] -= matrices[k + 1 :, k, None] * (matrices[k, k + 1 :] / matrices[k, k])
    return np.asarray((matrices[diagonal] < 0).any(axis=0))

"""The standardised solution of each draw, by lavaan's formulas."""

from math import prod

import numpy as np

from pymc_inla_sem.analysis.product_terms import parts_of
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.progress import over_draws


def total_variances(likelihood: Likelihood, values: Array) -> list[Array]:
    """For each block, the implied variance of each of its variables in each draw of all rows."""
    table, points = likelihood.table, values[:, likelihood.table.free_rows]

    def of_block(structure: Structure) -> Array:
        total = np.concatenate(
            over_draws(lambda part: structure.variances(points[part]), len(points), len(structure.fixed))
        )
        own = values[:, [table.variance_of(name, structure.block) for name in structure.block.variables]]
        return np.where(total > 0, total, own)  # an inadmissible draw can imply a negative variance

    return [of_block(structure) for structure in likelihood.structures]


def standardize(likelihood: Likelihood, values: Array, kind: str) -> Array:
    """`kind` is "lv" (factors only), "all", or "nox" (all but the covariates)."""
    table, result = likelihood.table, np.empty_like(values)
    for block, variances in zip(table.blocks, total_variances(likelihood, values), strict=True):
        kept = {"lv": block.observed, "nox": block.covariates, "all": ()}[kind]
        sd = {n: 1.0 if n in kept else np.sqrt(v) for n, v in zip(block.variables, variances.T, strict=True)}
        for position, row in table.rows_of(block):
            above, below = values[:, position], sd[row.effect]
            if row.op in ("=~", "~"):
                # The SD of a product depends on the origin of its parts; the product of their SDs does not.
                above = above * prod(sd[part] for part in parts_of(row.cause, block) or [row.cause])
            elif row.kind == "variance":
                below = below**2
            elif row.kind == "covariance":  # a correlation between residuals
                ends = [values[:, table.variance_of(n, row)] for n in (row.lhs, row.rhs) if n not in kept]
                below = np.sqrt(np.prod(ends, axis=0))
            result[:, position] = np.divide(above, below, out=np.zeros(len(values)), where=np.asarray(below) > 0)
    return result

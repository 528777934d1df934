"""The standardised solution of each draw, by lavaan's formulas."""

from collections.abc import Sequence
from math import prod

import numpy as np

from pymc_inla_sem.analysis.estimates.product_terms import parts_of
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.table.rows import Block, Row


def total_variances(likelihood: Likelihood, values: Array) -> list[Array]:
    """For each block, the implied variance of each of its variables in each draw of all rows."""
    table, points = likelihood.table, values[:, likelihood.table.free_rows]

    def of_block(block: Block) -> Array:
        implied, size = likelihood.implied(block), len(block.variables) * (len(block.latent) + 4)
        total = np.concatenate(over_draws(lambda part: implied.variances(points[part]), len(points), size))
        own = values[:, [table.variance_of(name, block) for name in block.observed + block.latent]]
        own = np.pad(own, ((0, 0), (0, len(block.products))))
        return np.where(total > 0, total, own)  # an inadmissible draw can imply a negative variance

    return [of_block(block) for block in table.blocks]


def standardize(likelihood: Likelihood, values: Array, kind: str) -> Array:
    """`kind` is "lv" (factors only), "all", or "nox" (all but the covariates)."""
    above, below = _ratios(likelihood, values, kind, likelihood.table.rows)
    return np.asarray(np.divide(values * above, below, out=np.zeros_like(values), where=below > 0))


def row_scales(likelihood: Likelihood, values: Array, kind: str, rows: Sequence[Row]) -> Array:
    """Over draw and row: what standardises each of these rows, which the table need not have; 0 if nothing can."""
    above, below = _ratios(likelihood, values, kind, rows)
    return np.asarray(np.divide(above, below, out=np.zeros_like(above), where=below > 0))


def unscaled(block: Block, kind: str) -> tuple[str, ...]:
    return {"lv": block.observed, "nox": block.covariates, "all": ()}[kind]


def _ratios(likelihood: Likelihood, values: Array, kind: str, rows: Sequence[Row]) -> tuple[Array, Array]:
    table, (above, below) = likelihood.table, np.ones((2, len(rows), len(values)))
    sds = {}
    for block, variances in zip(table.blocks, total_variances(likelihood, values), strict=True):
        kept = unscaled(block, kind)
        roots = zip(block.variables, np.sqrt(variances.T.clip(0)), strict=True)
        sds[block.group, block.level] = {name: sd for name, sd in roots if name not in kept}
    for position, row in enumerate(rows):
        sd = sds[row.group, row.level]
        if row.kind == "covariance":  # a correlation between residuals
            ends = [values[:, table.variance_of(name, row)].clip(0) for name in (row.lhs, row.rhs) if name in sd]
            below[position] = np.sqrt(prod(ends))
        else:
            below[position] = sd.get(row.effect, 1.0) ** (2 if row.kind == "variance" else 1)
        if row.op in ("=~", "~"):
            # The SD of a product depends on the origin of its parts; the product of their SDs does not.
            causes = parts_of(row.cause, table.block(row.group, row.level)) or [row.cause]
            above[position] = prod(sd.get(name, 1.0) for name in causes)
            if len(causes) > 1 and not sd.keys().isdisjoint(causes):
                above[position] *= _product_unit(likelihood, row)
    return above.T, below.T


def _product_unit(likelihood: Likelihood, row: Row) -> float:
    """What the product of the parts counts for in the column of `row.cause`: 1, unless `std_ov` rescaled them."""
    variables = likelihood.observations.groups[row.group - 1].rows.variables
    products = likelihood.observations.products[row.group - 1]
    return next((found.terms[found.parts] for found in products if variables[found.column] == row.cause), 1.0)

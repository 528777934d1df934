"""Predictions of each observed variable's response from its direct causes."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.statistics import matrix_root
from pymc_inla_sem.table.coordinates.admissibility import residual_covariance
from pymc_inla_sem.table.rows import Block, Table


def given_causes(table: Table, block: Block, values: Array, mean: Array, drawn: Array) -> Array:
    """The responses without their own residuals, over draw, unit and variable. Covariates keep their values.

    `values` are draws of the table's rows; `mean` and `drawn` cover all the block's variables.
    """
    size, place = len(block.observed), {name: i for i, name in enumerate(block.variables)}
    paths = np.zeros((len(values), len(place), size))
    for position, row in table.rows_of(block):
        if row.is_path and row.effect in block.observed:
            paths[:, place[row.cause], place[row.effect]] = values[:, position]
    result = mean[:, None, :size] + (drawn - mean[:, None]) @ paths
    outcomes = size - len(block.covariates)
    result[..., outcomes:] = drawn[..., outcomes:size]
    return np.asarray(result)


def add_residuals(table: Table, block: Block, values: Array, expected: Array, rng: np.random.Generator) -> Array:
    """Add new residuals, in place, to what `given_causes` gave."""
    outcomes = len(block.observed) - len(block.covariates)
    root = matrix_root(residual_covariance(table, block, values, block.observed[:outcomes]))
    expected[..., :outcomes] += rng.standard_normal((*expected.shape[:2], outcomes)) @ root.mT
    return expected

"""What normal theory adds to a group's data: the saturated fit, and the moments of the fixed covariates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.normal.saturated import Saturated, fit_saturated
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.table.rows import Block, Table

_LEAST_EIGENVALUE = 1e-6


class NormalData(GroupData):
    @cached_property
    def saturated(self) -> Saturated:
        return fit_saturated(self.blocks, self.statistics, self.descriptives)

    @cached_property
    def information_roots(self) -> dict[bool, Array]:
        """Those of the saturated model, with and without means, kept for all the models of these data."""
        return {}

    def covariate_moments(self, block: Block) -> Descriptives:
        """The values of the `exo` rows: sample moments, or with holes those of the saturated model."""
        level, chosen = block.level - 1, slice(len(block.observed) - len(block.fixed), None)
        found = self.descriptives[level]
        mean, covariance, counts = found.mean, found.covariance, found.pair_counts
        if np.isnan(self.rows.covariate_values(block)).any():
            if np.isnan(self.saturated.value):
                raise SemError(
                    "missing='ml.x' needs the covariates' moments, but the data do not determine them. "
                    "Pass fixed_x=False, or look for collinear columns and columns with very few values."
                )
            (mean,), (covariance,) = self.saturated.levels[level].mean, self.saturated.levels[level].covariance
        return Descriptives(mean[chosen], covariance[chosen, chosen], counts[chosen, chosen])


def with_covariate_moments(table: Table, groups: Sequence[NormalData]) -> Table:
    """Fill in the `exo` rows.

    The likelihood conditions on the covariates, so it is the same for any positive definite covariance of them.
    Constant and collinear covariates can therefore be given one that is, by a negligible change.
    """
    values = {}
    for block in (block for block in table.blocks if block.fixed):
        moments = groups[block.group - 1].covariate_moments(block)
        covariance = moments.definite(_LEAST_EIGENVALUE)
        is_constant = np.diag(moments.covariance) < _LEAST_EIGENVALUE * np.diag(covariance)
        covariance[is_constant, is_constant] = _LEAST_EIGENVALUE
        place = {name: i for i, name in enumerate(block.fixed)}
        for position, row in table.rows_of(block):
            if row.exo:
                i = place[row.lhs]
                values[position] = moments.mean[i] if row.op == "~1" else covariance[i, place[row.rhs]]
    return table.with_values(values) if values else table

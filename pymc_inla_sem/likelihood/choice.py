"""The one place that knows which likelihood serves which kind of variable."""

from collections.abc import Sequence

from pymc_inla_sem.likelihood.integrated.ordinal.likelihood import ordinal_likelihood
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.likelihood.nonlinear.likelihood import nonlinear_likelihood
from pymc_inla_sem.likelihood.normal.likelihood import normal_likelihood
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.table.rows import Table


def make_likelihood(table: Table, sample: Sample, groups: Sequence[GroupData]) -> Likelihood:
    """The likelihood of these data, whose table has its `exo` rows filled in. Refuses data that have no posterior."""
    if not table.is_linear:
        return nonlinear_likelihood(table, sample, groups)
    return (ordinal_likelihood if table.thresholds else normal_likelihood)(table, sample, groups)

"""Rows that a model was not built on, read as its own were."""

from typing import Any

import numpy as np

from pymc_inla_sem.data.frames import as_frame
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.sample.rows import Sample, read_rows, standardized
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.rows import product_parts


def read_new_rows(sem: Sem, newdata: Any) -> Sample:
    """`newdata` in the model's groups, categories and units. It needs no weights and no design clusters."""
    options, labels, variables = sem.call.options, sem.sample.group_labels, sem.sample.variables
    columns = (*variables, *(part for name in variables for part in product_parts(name)))
    frame = as_frame(newdata, columns, labels=(options.group, options.cluster))
    if labels and options.group is None:
        raise SemError("To place new rows in groups, build the model with group='column name' beside sample_cov=.")
    sample = read_rows(frame, sem.table, options, labels, sem.sample.categories)
    if labels and len(strangers := frame[options.group][sample.groups < 0].dropna()):
        raise SemError(f"newdata has the group {listing(strangers.unique())}, but the model has {listing(labels)}.")
    if not sample.used.all():
        warn(
            "new_rows_unplaced",
            f"{np.count_nonzero(~sample.used)} rows of newdata have no group or cluster, and are NaN. Give them one.",
        )
    return standardized(sample, sem.table, like=sem.raw) if options.std_ov else sample

"""What the report says of choices that follow from the data."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.specification.units import odd_variables

_FEW_CATEGORIES = 4


def scaling_note(likelihood: Likelihood) -> str:
    """For a model whose priors were scaled without being asked."""
    return (
        f"The default priors follow the units of the data, because the spread or the mean of "
        f"{listing(dict.fromkeys(odd_variables(likelihood)))} is outside the range that the usual ones suit. "
        "Pass scale_priors=False for those."
    )


def few_categories_note(likelihood: Likelihood) -> str:
    """On outcomes that look ordinal but are fitted as continuous; or nothing."""
    sample, blocks = likelihood.sample, likelihood.table.blocks
    outcomes = {name for block in blocks for name in block.observed if name not in block.covariates + block.ordinal}
    few = [
        name
        for name, values in zip(sample.variables, sample.values.T, strict=True)
        if name in outcomes and ":" not in name and _has_few_values(values, sample.used)
    ]
    if not few:
        return ""
    verb, them = ("has", "it") if len(few) == 1 else ("have", "them")
    remedy = "ordered= needs a model with one level" if blocks[-1].level > 1 else f"Name {them} in ordered= to avoid it"
    return (
        f"{listing(few)} {verb} at most {_FEW_CATEGORIES} different values, and the model treats {them} as "
        f"continuous. That can understate loadings and correlations. {remedy}."
    )


def _has_few_values(values: Array, used: Array) -> bool:
    def count(cells: Array) -> int:
        return len(np.unique(cells[~np.isnan(cells)]))

    # The first rows settle most columns. A handful of rows has few values whatever its scale.
    few = count(values[:50][used[:50]]) <= _FEW_CATEGORIES and count(values[used]) <= _FEW_CATEGORIES
    return few and np.count_nonzero(~np.isnan(values[used])) > 2 * _FEW_CATEGORIES

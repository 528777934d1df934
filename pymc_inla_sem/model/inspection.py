"""Looking at a model before any fit: its parameter table, and its likelihood at given values."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.rows import Table, row_key

KEY_COLUMNS = ["lhs", "op", "rhs", "group", "level"]


def table_frame(sem: Sem) -> pd.DataFrame:
    table = sem.table
    rows = [
        (row.lhs, row.op, row.rhs, row.group, row.level, row.free, row.label)
        + ((np.nan, f"mean of {row.modifier.rv}") if row.modifier.rv else (value, prior))
        for row, value, prior in zip(table.rows, table.fixed_values, sem.coordinates.prior_texts, strict=True)
    ]
    rows += [(d.name, ":=", d.text, 0, 0, 0, d.name, np.nan, "") for d in table.definitions]
    return pd.DataFrame(rows, columns=[*KEY_COLUMNS, "free", "label", "value", "prior"])


def parameter_table(model: Any) -> pd.DataFrame:
    """List the parameters of a model as lavaan does.

    Parameters
    ----------
    model : pymc.Model
        A model from `sem`, `cfa`, `growth` or `lavaan`.

    Returns
    -------
    pandas.DataFrame
        Columns `lhs op rhs group level free label value prior`. `free` is 0 on fixed rows, which have a `value`;
        tied rows share their number. `:=` rows have group and level 0. A parameter that an equality determines
        has no prior. The row of a random slope has no value, and `prior` names its variable of level 2.
    """
    return table_frame(require_embedded(model).sem.reported)


def loglik(model: Any, values: pd.DataFrame) -> float:
    """Evaluate lavaan's log-likelihood.

    Parameters
    ----------
    model : pymc.Model
        A model from `sem`, `cfa`, `growth` or `lavaan`.
    values : pandas.DataFrame
        Columns `lhs op rhs value`, and `group` and `level` if there are several. Every free row needs a value.
        Fixed rows may be left out; a value given for one is used.

    Returns
    -------
    float
        The log density of the data, given any fixed covariates; for ordinal variables, the full likelihood. Without
        a mean structure the means are the sample means.
        It is `-inf` where an implied covariance is not positive definite.
    """
    likelihood = require_embedded(model).sem.reported.likelihood
    table = likelihood.table
    given = _values_by_row(table, values)
    if absent := [table.rows[i].name for i in table.free_rows if i not in given]:
        raise SemError(f"values has no number for {listing(absent)}. Give one for every free row.")
    changed = {i: v for i, v in given.items() if table.rows[i].value not in (None, v) and not table.rows[i].modifier.rv}
    likelihood = replace(likelihood, table=table.with_values(changed)) if changed else likelihood
    return float(likelihood.lavaan_value(np.array([[given[i] for i in table.free_rows]]))[0])


def _values_by_row(table: Table, values: pd.DataFrame) -> dict[int, float]:
    if not isinstance(values, pd.DataFrame) or not {"lhs", "op", "rhs", "value"} <= set(values.columns):
        raise SemError("values must be a DataFrame with the columns lhs, op, rhs, group, level and value.")
    frame = values.assign(**{name: 1 for name in ("group", "level") if name not in values.columns})
    frame = frame[~frame.op.isin([":=", "==", "<", ">", "~*~"])].fillna({"rhs": ""}).dropna(subset="value")
    given: dict[int, float] = {}
    for *key, value in frame[[*KEY_COLUMNS, "value"]].itertuples(index=False):
        position = table.positions.get(row_key(*key))
        if position is None:
            raise SemError(f"values names {' '.join(key[:3])} (group {key[3]}, level {key[4]}), which the model lacks.")
        if given.setdefault(position, value) != value:
            raise SemError(f"values has two different numbers for {table.rows[position].name}. Keep one.")
    return given

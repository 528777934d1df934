"""Taking columns from whatever the user passed as data, without ever changing it."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.files import read_data
from pymc_inla_sem.errors import SemError, suggestion, warn

_MISSING_CODES = np.array([sign * float(digit * n) for digit in "987" for n in range(2, 8) for sign in (1, -1)] + [-9])


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas or Polars frame, a dict of arrays or a path, as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_data(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        data = {column.name: column.to_numpy() for column in data.lazy().collect()}  # needs no PyArrow
    if not isinstance(data, Mapping):
        raise SemError(
            f"The data must be a pandas or Polars frame, a dict of arrays or a path, not {type(data).__name__}."
        )
    try:
        return pd.DataFrame(dict(data))
    except (ValueError, TypeError) as error:
        raise SemError(f"The data must hold one-dimensional columns of equal length ({error}).") from None


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise SemError(f"The data have no column {name!r}.{suggestion(name, frame.columns)}")
    found = frame[name]
    if found.ndim > 1:
        raise SemError(f"The data have more than one column named {name!r}. Rename or drop all but one.")
    return found


def numeric_column(frame: pd.DataFrame, name: str) -> Array:
    """A column as floats, with NaN in the holes."""
    series = column(frame, name)
    if isinstance(series.dtype, pd.CategoricalDtype) or series.dtype.kind in "mMc":
        kind = "ordinal" if getattr(series.dtype, "ordered", False) else f"of type {series.dtype.name}"
        raise SemError(
            f"The column {name!r} is {kind}, but only continuous variables are supported. "
            "Convert it to numbers, or to dummy columns if it is a predictor."
        )
    if series.dtype.kind not in "biuf":
        series = _parsed(series, name)
    values: Array = series.to_numpy(dtype=np.float64, na_value=np.nan)
    if (huge := np.abs(values) > 1e30).any():
        row = np.argmax(huge)
        raise SemError(
            f"The column {name!r} holds {values[row]:g} in row {frame.index[row]}. "
            "Correct it, or make it missing (NaN)."
        )
    return values


def _parsed(series: pd.Series, name: str) -> pd.Series:
    """A column of objects or text, if all of it is numbers."""
    cells = series.astype(object).map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell)
    numbers = pd.to_numeric(cells, errors="coerce")
    if (failed := (numbers.isna() & cells.notna()).to_numpy()).any():
        row = np.argmax(failed)
        raise SemError(
            f"The column {name!r} must be numeric, but holds {series.iloc[row]!r} in row {series.index[row]}. "
            "Recode it as numbers, with NaN for missing values; for groups, pass it as group=."
        )
    return numbers


def warn_of_missing_codes(names: tuple[str, ...], values: Array) -> None:
    """Warn of values such as -999 or 99 that lie far from all the others in their column."""
    found = []
    for name, cells in zip(names, values.T, strict=True):
        ends = {np.fmin.reduce(cells, initial=np.inf), np.fmax.reduce(cells, initial=-np.inf)}
        for code in sorted(ends.intersection(_MISSING_CODES)):
            # Files often use neighbouring codes as well, such as 97 and 98.
            is_code = (np.abs(cells - code) <= 2) | (np.isin(cells, _MISSING_CODES) & (np.abs(cells) >= 999))
            rest = cells[~is_code & ~np.isnan(cells)]
            if len(rest) > 1 and np.abs(rest - code).min() > max(np.ptp(rest), 3 * rest.std()) > 0:
                found.append(f"{name!r} ({code:g}, {np.count_nonzero(cells == code)} times)")
    if found:
        warn(
            f"Some values look like codes for missing data, but are used as numbers: {', '.join(found)}. "
            "If they are codes, replace them with NaN."
        )

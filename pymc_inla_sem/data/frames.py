"""Taking columns from whatever the user passed as data, without ever changing it."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.files import read_data
from pymc_inla_sem.errors import SemError, suggestion, warn

_MISSING_CODES = np.array([sign * float(digit * n) for digit in "987" for n in range(2, 8) for sign in (1, -1)] + [-9])


def as_frame(data: Any, columns: Iterable[str] | None = None, labels: Iterable[str | None] = ()) -> pd.DataFrame:
    """A pandas or Polars frame, a dict of arrays or a path, as a pandas frame.

    Only `columns` and `labels` are checked, and the others may be left out; a name that the data lack is no error
    here. `labels` identify groups or clusters, so a file's spelling of them is kept.
    """
    identifiers = frozenset(filter(None, labels))
    wanted = None if columns is None else identifiers.union(columns)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_data(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        names = data.lazy().collect_schema().names()
        chosen = data.lazy().select(name for name in names if wanted is None or name in wanted).collect()
        cells = {column.name: _from_polars(column) for column in chosen}
    elif isinstance(data, Mapping):
        names, cells = list(data), {name: data[name] for name in data if wanted is None or name in wanted}
    else:
        raise SemError(
            f"The data must be a pandas or Polars frame, a dict of arrays or a path, not {type(data).__name__}."
        )
    try:
        frame = pd.DataFrame(cells)
    except (ValueError, TypeError) as error:
        raise SemError(f"The data must hold one-dimensional columns of equal length ({error}).") from None
    frame.attrs["all_names"] = tuple(names)
    return frame


def _from_polars(column: Any) -> Any:
    """By way of NumPy, which needs no PyArrow. An Enum is Polars' ordered category."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_numpy(), column.dtype.categories.to_list(), ordered=True)
    return column.to_numpy()


def known_names(frame: pd.DataFrame) -> tuple[Any, ...]:
    """The names of all the data's columns, those that `as_frame` left out too."""
    return tuple(frame.attrs.get("all_names", frame.columns))


def value_labels(frame: pd.DataFrame, name: str) -> dict[Any, str]:
    """The words for a column's values, as far as they are known."""
    return dict(frame.attrs.get("value_labels", {}).get(name, {}))


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise SemError(f"The data have no column {name!r}.{suggestion(name, known_names(frame))}")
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


def warn_of_missing_codes(names: tuple[str, ...], values: Array, frame: pd.DataFrame | None = None) -> None:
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

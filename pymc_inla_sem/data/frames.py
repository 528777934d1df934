"""Taking columns from whatever the user passed as data, without ever changing it."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.answers import keyed_by_value, numbered
from pymc_inla_sem.data.cells import exact_integers, is_number
from pymc_inla_sem.data.codes import fractional_rows, missing_codes, shared_ranges
from pymc_inla_sem.data.files import read_file
from pymc_inla_sem.data.request import Request
from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.findings import warn

# What mice, Stata, SPSS, SAS and people call the number of an imputation.
IMPUTATION_COLUMNS = (
    *(".imp", "X.imp", "_mi_m", "_mj", "Imputation_", "_Imputation_", "_IMPUTATION_"),
    *("imp", "Imp", "IMP", "imputation", "Imputation", "impnum", "imp_num", "imp_id", "imputation_number"),
)


def as_frame(data: Any, columns: Iterable[str] | None = None, labels: Iterable[str | None] = ()) -> pd.DataFrame:
    """A pandas, Polars or Arrow table, a dict of arrays or a path, as a pandas frame.

    Only `columns` and `labels` are checked, and the others may be left out; a name that the data lack is no error
    here. `labels` identify groups or clusters, so a file's spelling of them is kept.
    """
    identifiers = frozenset(filter(None, labels))
    wanted = None if columns is None else identifiers.union(columns, IMPUTATION_COLUMNS)
    if isinstance(data, pd.DataFrame):
        return _with_ordered_dictionaries(data)
    if isinstance(data, str | os.PathLike):
        try:
            return read_file(data, Request(columns=None if wanted is None else tuple(wanted), labels=identifiers))
        except SemError as error:
            advice = " Such keywords go to read_data(path, ...), whose result you pass as the data."
            raise SemError(f"{error}{advice if re.search(r'[a-z]=', str(error)) else ''}") from error.__cause__
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        names = data.lazy().collect_schema().names()
        chosen = data.lazy().select(name for name in names if wanted is None or name in wanted).collect()
        cells = {column.name: _from_polars(column) for column in chosen}
    elif type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        names = data.column_names
        chosen = data.select([place for place, name in enumerate(names) if wanted is None or name in wanted])
        cells = chosen.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    elif isinstance(data, Mapping):
        names, cells = list(data), {name: data[name] for name in data if wanted is None or name in wanted}
        cells |= {name: exact_integers(cells[name]) for name in identifiers if name in cells}
    else:
        raise SemError(
            f"The data must be a pandas, Polars or Arrow table, a dict of arrays or a path, not {type(data).__name__}."
        )
    try:
        frame = pd.DataFrame(cells)
    except (ValueError, TypeError) as error:
        raise SemError(f"The data must hold one-dimensional columns of equal length ({error}).") from None
    frame.attrs["all_names"] = tuple(names)
    return _with_ordered_dictionaries(frame)


def _with_ordered_dictionaries(frame: pd.DataFrame) -> pd.DataFrame:
    """With Arrow's ordered categories as those of pandas."""
    for place, dtype in enumerate(frame.dtypes):
        if getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False):
            cells = frame.iloc[:, place].array.__arrow_array__()
            categories = pd.Index([value for chunk in cells.chunks for value in chunk.dictionary.to_pylist()])
            frame = frame.copy(deep=False)
            frame.isetitem(place, pd.Categorical(cells.to_pylist(), categories.dropna().unique(), ordered=True))
    return frame


def _from_polars(column: Any) -> Any:
    """By way of NumPy, which needs no PyArrow. An Enum is Polars' ordered category."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_numpy(), column.dtype.categories.to_list(), ordered=True)
    if column.dtype.is_integer():
        is_long = (np.abs(column.cast(float).to_numpy()) >= 2**53).any()
        return exact_integers(column.to_list()) if is_long else column.cast(int).to_numpy()
    return column.to_numpy()


def known_names(frame: pd.DataFrame) -> tuple[Any, ...]:
    """The names of all the data's columns, those that `as_frame` left out too."""
    return tuple(frame.attrs.get("all_names", frame.columns))


def value_labels(frame: pd.DataFrame, name: str) -> dict[Any, str]:
    """The words for a column's values, as far as they are known."""
    series = column(frame, name)
    if series.dtype.kind == "O" and (found := numbered(series)):
        return found[1]
    labels = keyed_by_value(frame.attrs.get("value_labels", {}).get(name, {}), series)
    # Labels outlive a recoding in pandas. If 1 and 2 became 0 and 1, they would name the wrong people.
    present = set(series.dropna().unique()) if labels else set()
    is_shifted = len(present) == len(labels) and present != set(labels)
    return {} if is_shifted and present & set(labels) else labels


def plain_labels(index: pd.Index) -> Array:
    """As PyMC, xarray and netCDF all accept them: numbers and naive dates as they are, and anything else as text."""
    if isinstance(index, pd.MultiIndex):
        return np.array([", ".join(map(str, label)) for label in index], dtype=object)
    if not (isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM"):
        index = pd.Index(list(index), tupleize_cols=False)  # nullable and categorical types
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM":
        return np.asarray(index)
    return np.array([str(label) for label in index], dtype=object)


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise SemError(f"The data have no column {name!r}.{suggestion(name, known_names(frame))}")
    found = frame[name]
    if found.ndim > 1:
        raise SemError(f"The data have more than one column named {name!r}. Rename or drop all but one.")
    return found


def numeric_column(frame: pd.DataFrame, name: str, ordered: bool = False) -> Array:
    """A column as floats, with NaN in the holes. Categories count as their numbers only in an `ordered` column."""
    series = column(frame, name)
    if getattr(series.dtype, "ordered", False) and not ordered:
        raise SemError(
            f"The column {name!r} is ordinal, but the model takes it as a covariate. Give it as numbers "
            "(.cat.codes), or as dummy columns."
        )
    if (isinstance(series.dtype, pd.CategoricalDtype) and not ordered) or series.dtype.kind in "mMc":
        raise SemError(
            f"The column {name!r} is of type {series.dtype.name}, but must be numeric. "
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
    failed = (numbers.isna() & cells.notna()).to_numpy()
    if not failed.any():
        return numbers
    if found := numbered(cells):
        return found[0]
    row, words = np.argmax(failed), cells[failed].astype(str).unique()
    if all(map(is_number, words)):
        advice = "If these are numbers, read the file with read_data(path, decimal=','), or with decimal='.'."
    elif not failed[2:].any() and failed[0] and numbers.count() > 2:
        advice = "If the first rows are more headers, as Qualtrics writes them, pass the file's path as the data."
    else:
        advice = (
            f"Give each of {listing(map(repr, words))} its number, or None if it means missing, as in "
            f"read_data(path, recode={{{words[0]!r}: ...}}) or with the frame's replace(). The order of words is never "
            "guessed, but an ordered pandas Categorical states it. For groups, pass the column as group=."
        )
    raise SemError(
        f"The column {name!r} must be numeric, but holds {series.iloc[row]!r} in row {series.index[row]}. {advice}"
    )


def _with_words(frame: pd.DataFrame, name: str, cells: Array) -> tuple[Array, dict[Any, str]]:
    """A column's numbers and their labels. Ordered categories in words are numbered by their place."""
    series = frame[name]
    if getattr(series.dtype, "ordered", False) and series.cat.categories.dtype.kind == "O":
        return series.cat.codes.where(series.notna()).to_numpy(float), dict(enumerate(map(str, series.cat.categories)))
    return cells, value_labels(frame, name)


def warn_of_missing_codes(names: tuple[str, ...], values: Array, frame: pd.DataFrame | None = None) -> None:
    """Warn of values that seem to be no answers, such as 9 among 1 to 5. `frame` has their labels, if any."""
    found, shared = [], shared_ranges(values)
    example: dict[str, Any] = {}
    frame = pd.DataFrame(index=range(len(values))) if frame is None else frame
    labelled = frame.attrs.get("value_labels", {})
    worded = {name for name, dtype in frame.dtypes.items() if dtype.kind == "O" or name in labelled}
    for name, cells in zip(names, values.T, strict=True):
        cells, labels = _with_words(frame, name, cells) if name in worded else (cells, {})
        for code, count in missing_codes(cells, labels, shared).items():
            words = f" = {labels[code]!r}" if code in labels else ""
            found.append(f"{name!r} ({code:.10g}{words}, {count} times)")
            is_word = name in worded and frame[name].dtype == "category" and code in labels
            example = example or {name: labels[code] if is_word else int(code) if code.is_integer() else code}
    if found:
        warn(
            "missing_codes",
            f"Some values look like codes for missing data, but are used as numbers: {listing(found, 30)}. If they "
            f"are codes, replace them with NaN, or read the file with read_data(path, missing_values={example}).",
        )
    if len(rows := fractional_rows(values)):
        warn(
            "rows_like_statistics",
            f"Row {listing(frame.index[rows])} holds fractions where the others hold whole "
            "numbers. If these are means or other statistics, and not observations, delete them.",
        )

"""The categories of ordinal variables, and their columns as places among those."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.frames import column, numeric_column
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.runtime import limits


def ordered_columns(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Those of `names` that are ordered Categoricals."""
    ordered = {name for name, dtype in frame.dtypes.items() if getattr(dtype, "ordered", False)}
    return [name for name in names if name in ordered]


def find_categories(frame: pd.DataFrame, name: str) -> tuple[Any, ...]:
    """Those of an ordered Categorical, or else the column's numbers from the lowest up."""
    if ordered_columns(frame, [name]):
        return tuple(map(_plain, column(frame, name).cat.categories))
    values = numeric_column(frame, name, ordered=True)
    return tuple(map(_plain, np.unique(values[~np.isnan(values)])))


def category_codes(frame: pd.DataFrame, name: str, categories: Sequence[Any]) -> Array:
    """The place of each cell among `categories`, with NaN in the holes."""
    cells = column(frame, name)
    as_written = getattr(cells.dtype, "ordered", False) or any(isinstance(value, str) for value in categories)
    codes, found = pd.factorize(cells if as_written else numeric_column(frame, name, ordered=True))
    places = {"": np.nan} | {str(value): float(place) for place, value in enumerate(categories)}
    texts = [str(_plain(value)) for value in found]
    if unseen := [text for text in texts if text not in places]:
        raise SemError(
            f"The column {name!r} holds {listing(unseen)}, but the model was built with the categories "
            f"{listing(categories, limits.CATEGORIES)}. Recode it as one of those, or make it missing."
        )
    return np.array([*(places[text] for text in texts), np.nan])[codes]


def _plain(value: Any) -> Any:
    """A number or a text, which is what a saved fit can hold."""
    if isinstance(value, Real | np.bool_):
        return int(float(value)) if float(value).is_integer() else float(value)
    return str(value)


def occurring(name: str, codes: Array, categories: Sequence[Any]) -> tuple[Any, ...]:
    """The categories that these codes have, checked."""
    kept = tuple(categories[place] for place in np.unique(codes[~np.isnan(codes)]).astype(int))
    _check_categories(name, kept)
    return kept


def _check_categories(name: str, categories: Sequence[Any]) -> None:
    if len(categories) < 2:
        fault = f"has only the category {categories[0]!r}" if categories else "has no values"
        raise SemError(f"The ordinal variable {name!r} {fault} in the rows used, so it tells nothing. Drop it.")
    if len(categories) > limits.CATEGORIES:
        raise SemError(
            f"{name!r} has {len(categories):,} different values, but an ordinal variable can have at most "
            f"{limits.CATEGORIES} categories. To treat it as continuous, give it as numbers and list only the "
            "other variables in ordered=."
        )
    fractions = [value for value in categories if isinstance(value, float)]
    wholes = [value for value in categories if isinstance(value, int)]
    if fractions and len(wholes) > 1 and np.ptp(np.diff(categories)) > 0.02:
        warn(
            "fractional_categories",
            f"The ordinal variable {name!r} holds {listing(f'{value:.4g}' for value in fractions)} among whole "
            "numbers, and each counts as a category. If they were filled in for missing answers, make them "
            "missing again and pass missing='ml'.",
        )

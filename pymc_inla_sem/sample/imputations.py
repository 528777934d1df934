"""Recognising imputed data sets that were stacked into one, and so pass for several times as many people."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.frames import IMPUTATION_COLUMNS, known_names
from pymc_inla_sem.findings import warn
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.table.options import Options

_OCCASION = re.compile(
    r"wave|welle|time|occasion|visit|session|trial|period|year|month|week|day|date|^[tw]$", re.IGNORECASE
)
_FEWEST_PEOPLE, _PEOPLE_TO_CHECK, _MOST_COPIES = 10, 100, 200


def warn_of_stacked_imputations(sample: Sample, frame: pd.DataFrame, options: Options) -> None:
    """By the column that numbers them, or else by the rows or the values that each imputation repeats."""
    remedy = (
        "Stacked imputations are fitted as so many more people, which makes every interval far too narrow. Fit each "
        "imputation by itself and pass the list of fits to pool(); or fit the original rows with missing='ml'."
    )
    columns = frame.columns.tolist()
    for name in (name for name in columns if str(name) in IMPUTATION_COLUMNS and columns.count(name) == 1):
        if name == options.group:
            return
        if name not in sample.variables and _numbers_imputations(name, pd.factorize(frame[name])[0], sample):
            warn("stacked_imputations", f"The column {name!r} shows that the data hold several imputations. {remedy}")
            return
    # In long format too a person's rows can agree, if the model's variables seldom change.
    occasions = [name for name in known_names(frame) if _is_occasion(name, frame)]
    if not occasions and options.cluster is None and (copies := _copies(sample.values[sample.used])):
        sign = f"Many rows occur exactly {copies} times"
    elif (places := _aligned_copies(sample.values)) is not None and not _are_waves(places, occasions, frame, options):
        sign = f"Most values stand {len(places)} times in a regular order"
    else:
        return
    warn(
        "stacked_imputations",
        f"{sign}, as in stacked imputations. {remedy} If they are repeated measures, pass the column that identifies "
        "the person as cluster=.",
    )


def _numbers_imputations(name: str, codes: Array, sample: Sample) -> bool:
    if len(np.unique(codes[sample.used & (codes >= 0)])) < 2:
        return False
    if not name[0].isalpha() or name in ("X.imp", "Imputation_"):  # only programs write such names
        return True
    first, second = sample.values[codes == 0], sample.values[codes == 1]
    if not len(first) == len(second) >= _FEWEST_PEOPLE:
        return False
    by_chance = np.mean(first == np.roll(second, len(second) // 2, axis=0))
    return bool(np.mean(first == second) > (1 + by_chance) / 2)


def _is_occasion(name: object, frame: pd.DataFrame) -> bool:
    """Whether a column may number the waves: by its name and, if it was read, by having few values."""
    return bool(_OCCASION.search(str(name))) and (
        name not in frame or len(frame[[name]].astype(str).drop_duplicates()) * _FEWEST_PEOPLE <= len(frame)
    )


def _copies(values: Array) -> int:
    """A number of times that far more rows occur than chance would have it, while others differ; or 0.

    Rows that agree by chance, or in a bootstrap sample, occur ever more seldom twice, three times and so on.
    """
    keys = np.zeros(len(values))
    for place, cells in enumerate(values.T):
        keys += np.nan_to_num(cells, nan=np.e) * np.sin(place + 1)
    times = np.unique(keys, return_counts=True)[1]
    rows = np.bincount(times, minlength=times.max() + 3)  # how many distinct rows occur so many times
    copies = 2 + int(np.argmax((rows * np.arange(len(rows)))[2:]))
    if copies == 2:
        stands_out = rows[2] >= max(6 * _FEWEST_PEOPLE, len(values) / 6, 20 * rows[3])
    else:
        stands_out = rows[copies] >= max(_FEWEST_PEOPLE, 3 * (rows[copies - 1] + rows[copies + 1]))
    return copies if stands_out and (times % copies).any() else 0


def _aligned_copies(values: Array) -> Array | None:
    """Over copy and some people: their rows, if three or more copies stand set by set or person by person.

    This needs no complete row. Most values of each column must be in all the copies, and some must differ.
    """
    if values.shape[1] < 3:  # sorted groups of one size could then pass for copies
        return None
    for count in range(min(len(values) // (3 * _FEWEST_PEOPLE), _MOST_COPIES), 2, -1):
        people, left = divmod(len(values), count)
        for copy_step, person_step in () if left else ((people, 1), (1, count)):
            firsts = slice(0, min(people, _PEOPLE_TO_CHECK) * person_step, person_step)
            if np.count_nonzero((own := values[firsts]) == values[copy_step:][firsts]) < own.size / 2:
                continue
            places = np.arange(count)[:, None] * copy_step + np.arange(len(own)) * person_step
            is_kept = (values[places] == own).all(axis=0)
            # In sorted or lopsided data, the next person has the same values too.
            both = is_kept[1:] & is_kept[:-1]
            by_chance = np.sum(both & (own[1:] == own[:-1])) / max(both.sum(), 1)
            shares = is_kept.mean(axis=0)
            if shares.min() >= 0.5 and by_chance < 0.65 and 0.6 + by_chance / 2 < shares.mean() < 1:
                return places
    return None


def _are_waves(places: Array, occasions: list[Any], frame: pd.DataFrame, options: Options) -> bool:
    """Whether the copies may be repeated measures: an occasion tells them apart, or each person is a cluster."""

    def codes(name: Any) -> Array:
        return np.asarray(pd.factorize(frame[[name]].iloc[:, 0])[0])

    if options.cluster is not None and codes(options.cluster).max() > len(frame) / len(places) / 2:
        return True
    return any(name not in frame or np.ptp(codes(name)[places], axis=0).astype(bool).mean() > 0.5 for name in occasions)

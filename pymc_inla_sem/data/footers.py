"""Rows of statistics and notes under a table, which are not observations."""

import re
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.cells import cell_text, clean, is_float, is_number, missing_texts
from pymc_inla_sem.data.request import Request
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import warn

_MOST_ROWS = 20
_FEWEST_OBSERVATIONS = 5
_SUMMARY = re.compile(
    r"(grand |column )?(totals?|sum|means?|average)|median|minimum|maximum|variance|count|gesamt|summe|mittelwert"
    r"|(st|std|standard)\W*(dev|deviation|error)",
    re.IGNORECASE,
)
# These are also people, sexes and states, so they count only together with other evidence.
_SHORT_SUMMARY = re.compile(r"m|sd|std|se|n|min|max|avg|var|mdn", re.IGNORECASE)


def rows_above_footer(table: pd.DataFrame, request: Request) -> int:
    """How many rows of a table of text or numbers are observations. The others are reported."""
    missing, start = missing_texts(request).union(*request.recodes.values()), max(len(table) - _MOST_ROWS, 2)
    tail = {
        row: {place: text for place, cell in enumerate(cells) if (text := clean(cell_text(cell))) not in missing}
        for row, cells in enumerate(table.iloc[start:].to_numpy(object), start)
    }

    @cache
    def numbers(place: int) -> Array:
        column = table.iloc[:, place]
        if column.dtype.kind not in "iuf":
            column = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
        return column.to_numpy(float)

    count = next((row for row, cells in tail.items() if _summarises(row, cells, table, numbers)), len(table))
    words = set()
    for row in reversed(range(start, count)):
        place, label = next(iter(tail[row].items()), (0, ""))
        word = label.rstrip(":. ")
        is_note = len(tail[row]) == 1 < table.shape[1] and place == 0 and " " in label and not is_number(label)
        if not (is_note or _SUMMARY.fullmatch(word) or _SHORT_SUMMARY.fullmatch(word)) or _recurs(table, row, place):
            break
        words.add(word.lower())
        if _SUMMARY.fullmatch(word) or words >= {"m", "sd"} or (np.isfinite(numbers(place)[:row]).mean() > 0.8):
            count = row
    if count < len(table):
        labels = listing(repr(next(iter(tail[row].values()), "")[:30]) for row in range(count, len(table)))
        warn(
            "rows_left_out",
            f"Left out as statistics or notes under the data: the last {len(table) - count} of {len(table)} rows, "
            f"which start with {labels}. If they are observations, move them up in the file.",
        )
    _warn_of_subtotals(table.iloc[:count, 0])
    return count


def _warn_of_subtotals(ids: pd.Series) -> None:
    """Rows of statistics between the observations cannot be checked against the rows above, so they stay."""
    if ids.dtype.kind == "O" and ids.nunique() > len(ids) / 2:
        found = [text for text in ids.tolist() if isinstance(text, str) and _SUMMARY.fullmatch(text.strip(":. "))]
        if found:
            warn(
                "rows_like_statistics",
                f"Some rows start with {listing(map(repr, dict.fromkeys(found)))}, but are read as observations. "
                "If they are statistics of the other rows, delete them.",
            )


def _recurs(table: pd.DataFrame, row: int, place: int) -> bool:
    return bool((table.iloc[:, place] == table.iloc[row, place]).sum() > 1)


def _summarises(row: int, cells: dict[int, str], table: pd.DataFrame, numbers: Callable[[int], Array]) -> bool:
    """Whether all of a row's numbers are one statistic of the rows above, whatever its label and language."""
    texts = {place: text for place, cell in cells.items() if is_float(text := cell.replace(",", "."))}
    if row < _FEWEST_OBSERVATIONS or len(texts) < 2:
        return False
    first = min(cells)
    is_named = bool(_SHORT_SUMMARY.fullmatch(cells[first])) and not _recurs(table, row, first)
    possible, unseen = np.array(True), 0
    for place, text in texts.items():
        above, value = numbers(place)[:row], float(text)
        above = above[np.isfinite(above)]
        if len(above) < 2:
            continue
        decimals = len(text.partition(".")[2].rstrip("0"))
        # Sheets round what they show. A whole number that is close to the mean is just an answer.
        slack = 0.51 * 10.0**-decimals if decimals else 0
        possible = possible & np.isclose(_statistics(above, is_named), value, rtol=1e-9, atol=slack)
        is_odd = value not in above and (decimals > 1 or (decimals == 1 and not (above % 1).any()))
        unseen += is_named or is_odd or not above.min() <= value <= above.max()
        if not possible.any():
            return False
    # A subtotal, whose label comes again, has observations below it.
    is_subtotal = first not in texts and _recurs(table, row, first)
    return unseen >= 2 and not is_subtotal


def _statistics(values: Array, with_extremes: bool) -> list[float]:
    with np.errstate(all="ignore"):
        sd, count = values.std(ddof=1), len(values)
        usual = [values.mean(), sd, values.std(), sd**2, sd / count**0.5, values.sum(), count]
    return [*usual, values.min(), values.max(), np.median(values)] if with_extremes else usual

"""Where the names and the data are in the rows of a text file or sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_inla_sem.data.answers import split_answer
from pymc_inla_sem.data.cells import is_number, missing_texts
from pymc_inla_sem.data.request import Request
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn

# The layout is judged from this many rows at the top.
SAMPLE_ROWS = 200
_QUALTRICS_NAMES = {"StartDate", "RecordedDate", "ResponseId"}
_QUALTRICS_QUESTIONS = {"Start Date", "Recorded Date", "Response ID", "ResponseID"}


class Row(NamedTuple):
    """The trimmed cells of a row that is not empty, and its number as an editor shows it."""

    number: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells up to the last filled one."""
        return max((position + 1 for position, cell in enumerate(self.cells) if cell), default=0)

    def __str__(self) -> str:
        return f"{self.number} ({listing((repr(cell[:30]) for cell in self.cells if cell), 4)})"


def split_header(rows: list[Row], request: Request) -> tuple[Row, list[Row]]:
    """The row of names and the rows of data beneath it."""
    if not rows:
        raise SemError("It is empty. Export the data again.")
    if request.header_row is not None:
        header = _numbered(rows, request.header_row)
    else:
        header = Row(0, list(request.names)) if request.names else _likely_header(rows, request)
    data = [row for row in rows if row.number > header.number]
    numeric = _numeric_positions(data, request)
    notes = list(takewhile(lambda row: _is_words(row, numeric, data, request), data[:-1]))
    skipped = _qualtrics_rows(header, data, notes)
    if not data[skipped:]:
        raise SemError(f"There are no data below the names in row {header}. Check the file and header_row=.")
    if request.names:
        header = _renamed(header, data, notes, list(request.names))
    elif not skipped and request.header_row is None and not request.matches(header.cells):
        _require_certain(header, notes, numeric, is_first=header is rows[0])
    if notes and not skipped:
        warn("rows_left_out", f"Skipped as words between the names and the numbers: row {listing(notes)}.")
    return header, data[skipped or len(notes) :]


def _qualtrics_rows(header: Row, data: list[Row], notes: list[Row]) -> int:
    """Under the names Qualtrics puts the questions and, in text files, a row of import ids."""
    for count, row in enumerate(data[:2], start=1):
        if any(re.match(r"""\{["']ImportId""", cell) for cell in row.cells):
            return count
    is_english = data and _QUALTRICS_QUESTIONS.intersection(data[0].cells)
    if _QUALTRICS_NAMES.intersection(header.cells) or header.cells[:2] == ["V1", "V2"]:
        return int(bool(is_english or (notes and "ResponseId" in header.cells)))
    return 0


def _renamed(header: Row, data: list[Row], notes: list[Row], names: list[str]) -> Row:
    if not header.number and (notes or data[0].cells == names):
        raise SemError(f"Row {data[0]} looks like column names. Leave out names=, or add header_row= to replace them.")
    if not max(row.extent for row in data) <= len(names) <= len(data[0].cells):
        widest = max(data, key=lambda row: row.extent) if len(names) <= len(data[0].cells) else data[0]
        raise SemError(
            f"names= has {len(names)} names, but row {widest} has {len(widest.cells)} cells. Name every column, "
            "and choose among them with columns=."
        )
    return Row(header.number, names + [""] * (len(data[0].cells) - len(names)))


def _numbered(rows: list[Row], number: int) -> Row:
    for row in rows:
        if row.number == number:
            return row
    raise SemError(f"header_row={number} is an empty row or past the end. Rows count from 1, empty ones too.")


def _likely_header(rows: list[Row], request: Request) -> Row:
    """The row with the names asked for, or the first to fill over half the table's width, which a title does not."""
    named = max(rows, key=lambda row: request.matches(row.cells))
    if request.matches(named.cells) > 1 and not any(map(is_number, named.cells)):
        return named
    margin = min(next(position for position, cell in enumerate(row.cells) if cell) for row in rows)
    width = sorted(row.extent for row in rows)[len(rows) * 3 // 4]
    used = {position for row in rows for position, cell in enumerate(row.cells[:width]) if cell}
    for row in rows:
        # The cell above row names is empty.
        filled = sum(map(bool, row.cells)) + (row.extent > margin and not row.cells[margin])
        if filled > len(used) / 2:
            return row
    return rows[0]


def _numeric_positions(data: list[Row], request: Request) -> set[int]:
    balance: Counter[int] = Counter()
    missing = missing_texts(request)
    for row in data[-30:]:
        for position, cell in enumerate(row.cells):
            if cell not in missing:
                balance[position] += 1 if is_number(cell) else -1
    return {position for position, surplus in balance.items() if surplus >= 0}


def _is_words(row: Row, numeric: set[int], data: list[Row], request: Request) -> bool:
    """Whether a row has words where the rows of data have numbers, and is not made of answers that others give."""
    missing = missing_texts(request).union(*request.codes.values(), *request.recodes.values())
    filled = {position: cell for position, cell in enumerate(row.cells) if cell not in missing}
    cells = [cell for position, cell in filled.items() if position in numeric]
    if len(cells) <= len(numeric) / 2 or any(map(is_number, cells)) or all(map(split_answer, cells)):
        return False
    later = {pair for other in data[3:] if other.number > row.number for pair in enumerate(other.cells)}
    return len(later.intersection(filled.items())) <= len(filled) / 2


def _require_certain(header: Row, notes: list[Row], numeric: set[int], is_first: bool) -> None:
    above_numbers = [cell for position, cell in enumerate(header.cells) if position in numeric and cell.strip("*.")]
    numbers = sum(map(is_number, above_numbers))
    if (numbers and numbers >= len(above_numbers) / 2) or not (numeric or is_first):
        raise SemError(
            f"Row {header} looks like data, not column names. Give the names with names=, or say which row "
            "holds them with header_row=."
        )
    if notes:
        raise SemError(
            f"Both row {header} and row {notes[0]} could be the column names. Choose with header_row=; "
            "rows of words between the names and the numbers are then skipped."
        )


def column_labels(names: Sequence[str], request: Request) -> list[str]:
    """A distinct label for each column, which for one without a name of its own is its position."""
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if wanted := [repr(name) for name in repeated if request.wants(name)]:
        raise SemError(
            f"More than one column is named {listing(wanted)}. Rename them, leave them out with columns=, or pass "
            "header_row= if the names are in another row."
        )
    return [name if name and name not in repeated else f"(column {place})" for place, name in enumerate(names, 1)]


def labels_to_read(table: pd.DataFrame, names: Sequence[str], request: Request) -> list[str]:
    """The columns asked for, and unnamed ones ahead of all others, which may hold row names."""
    margin = len(list(takewhile(lambda name: not name, names)))
    return [label for place, label in enumerate(table.columns) if place < margin or request.wants(label)]


def finish_table(table: pd.DataFrame, names: Sequence[str], request: Request) -> pd.DataFrame:
    """The table without its unnamed columns, and with row names other than a count as its index."""
    unnamed = [label for label in table.columns if label not in names]
    first = next((label for label in table if label not in unnamed or table[label].notna().any()), None)
    for label in unnamed:
        values = table.pop(label)
        if label == first and not counts_rows(values):
            table.index = pd.Index(values).rename(None)
        elif label != first and values.notna().any() and request.columns is None:
            raise SemError(
                f"There are values such as {str(values.dropna().iloc[0])!r} under no name {label}. Name the "
                "column, leave it out with columns=, or pass header_row= if the names are in another row."
            )
    table.attrs["all_names"] = tuple(filter(None, names))
    return table


def counts_rows(values: pd.Series) -> bool:
    """Whether the values number the rows, from 1 as R does or from 0 as pandas does."""
    return any(np.array_equal(values, np.arange(len(values)) + start) for start in (0, 1))

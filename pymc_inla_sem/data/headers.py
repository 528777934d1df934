"""Where the names and the data are in the rows of a text file or sheet."""

from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_inla_sem.data.cells import Missing, is_number
from pymc_inla_sem.errors import SemError, listing, warn

# The layout is judged from this many rows at the top.
SAMPLE_ROWS = 200
_SUMMARY_LABELS = {"total", "totals", "grand total", "sum", "mean", "average", "gesamt", "summe"}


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


def split_header(rows: list[Row], header_row: int | None, missing: Missing) -> tuple[Row, list[Row]]:
    """The row of names and the rows of data beneath it."""
    if not rows:
        raise SemError("It is empty. Export the data again.")
    header = _likely_header(rows) if header_row is None else _numbered(rows, header_row)
    data = [row for row in rows if row.number > header.number]
    if not data:
        raise SemError(f"There are no data below the names in row {header}. Check the file and header_row=.")
    numeric = _numeric_positions(data, missing)
    notes = list(takewhile(lambda row: _is_words(row, numeric, missing), data[:-1]))
    if header_row is None:
        _require_certain(header, notes, numeric, is_first=header is rows[0])
    elif notes:
        warn(f"Skipped as words between the names and the numbers: row {listing(notes)}.")
    return header, data[len(notes) :]


def _numbered(rows: list[Row], number: int) -> Row:
    for row in rows:
        if row.number == number:
            return row
    raise SemError(f"header_row={number} is an empty row or past the end. Rows count from 1, empty ones too.")


def _likely_header(rows: list[Row]) -> Row:
    """The first row that fills more than half the table's width, which a title does not."""
    margin = min(next(position for position, cell in enumerate(row.cells) if cell) for row in rows)
    width = sorted(row.extent for row in rows)[len(rows) * 3 // 4]
    used = {position for row in rows for position, cell in enumerate(row.cells[:width]) if cell}
    for row in rows:
        # The cell above row names is empty.
        filled = sum(map(bool, row.cells)) + (row.extent > margin and not row.cells[margin])
        if filled > len(used) / 2:
            return row
    return rows[0]


def _numeric_positions(data: list[Row], missing: Missing) -> set[int]:
    balance: Counter[int] = Counter()
    for row in data[-30:]:
        for position, cell in enumerate(row.cells):
            if cell not in missing.texts:
                balance[position] += 1 if is_number(cell) else -1
    return {position for position, surplus in balance.items() if surplus >= 0}


def _is_words(row: Row, numeric: set[int], missing: Missing) -> bool:
    """Whether a row has words where the rows of data have numbers."""
    cells = [cell for position, cell in enumerate(row.cells) if position in numeric]
    cells = [cell for cell in cells if cell not in missing.texts]
    return len(cells) > len(numeric) / 2 and not any(map(is_number, cells))


def _require_certain(header: Row, notes: list[Row], numeric: set[int], is_first: bool) -> None:
    above_numbers = [cell for position, cell in enumerate(header.cells) if position in numeric and cell]
    numbers = sum(map(is_number, above_numbers))
    if (numbers and numbers >= len(above_numbers) / 2) or not (numeric or is_first):
        raise SemError(
            f"Row {header} looks like data, not column names. Add a row of names, or say which row "
            "holds them with header_row=."
        )
    if notes:
        raise SemError(
            f"Both row {header} and row {notes[0]} could be the column names. Choose with header_row=; "
            "rows of words between the names and the numbers are then skipped."
        )


def column_labels(names: Sequence[str]) -> list[str]:
    """A distinct label for each column, which for one without a name is its position."""
    repeated = [repr(name) for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise SemError(
            f"More than one column is named {listing(repeated)}. Rename them, or pass header_row= if the "
            "names are in another row."
        )
    return [name or f"(column {position + 1})" for position, name in enumerate(names)]


def finish_table(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The table without its unnamed columns, and with row names other than a count as its index."""
    unnamed = [label for label, name in zip(table.columns, names, strict=True) if not name]
    first = next((label for label in table if label not in unnamed or table[label].notna().any()), None)
    _refuse_summary_row(table)
    for label in unnamed:
        values = table.pop(label)
        if label == first and not counts_rows(values):
            table.index = pd.Index(values).rename(None)
        elif label != first and values.notna().any():
            raise SemError(
                f"There are values such as {str(values.dropna().iloc[0])!r} under no name {label}. Name the "
                "column, or pass header_row= if the names are in another row."
            )
    return table


def counts_rows(values: pd.Series) -> bool:
    """Whether the values number the rows, from 1 as R does or from 0 as pandas does."""
    return any(np.array_equal(values, np.arange(len(values)) + start) for start in (0, 1))


def _refuse_summary_row(table: pd.DataFrame) -> None:
    filled = table.iloc[-1].dropna()
    if len(table) < 3 or filled.empty:
        return
    name, label = filled.index[0], filled.iloc[0]
    if str(label).lower().rstrip(": ") in _SUMMARY_LABELS and (table[name] == label).sum() == 1:
        raise SemError(
            f"The last row starts with {label!r}, so it looks like a summary of the others. Delete it, or "
            "change that label if it is an observation."
        )

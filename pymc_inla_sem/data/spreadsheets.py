"""One sheet of an Excel workbook to a frame."""

import io
from datetime import datetime
from itertools import islice

import pandas as pd

from pymc_inla_sem.data.cells import Missing, cell_text, clean, typed_columns
from pymc_inla_sem.data.headers import SAMPLE_ROWS, Row, column_labels, finish_table, split_header
from pymc_inla_sem.data.readers import reading_with
from pymc_inla_sem.errors import SemError, listing, suggestion


def read_workbook(
    content: bytes,
    missing: Missing,
    sheet: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """The table in the bytes of an .xlsx or .xls file."""
    grid = _read_grid(content, sheet)
    texts = grid.map(lambda value: clean(cell_text(value)))
    texts = texts[(texts != "").any(axis=1)]
    rows = (Row(index + 1, cells) for index, *cells in texts.itertuples(name=None))
    header, sample = split_header(list(islice(rows, SAMPLE_ROWS + (header_row or 0))), header_row, missing)
    texts = texts.loc[sample[0].number - 1 :]
    labels = column_labels(header.cells)
    grid, texts = (frame.loc[texts.index].set_axis(labels, axis=1).reset_index(drop=True) for frame in (grid, texts))
    return finish_table(_typed(grid, texts, missing, decimal), header.cells)


def _read_grid(content: bytes, sheet: str | None) -> pd.DataFrame:
    """Every cell of the sheet as it is stored."""
    engine = "openpyxl" if content.startswith(b"PK") else "xlrd"
    with reading_with(engine, "Excel"), pd.ExcelFile(io.BytesIO(content), engine) as book:
        names = book.sheet_names if sheet is None else [_sheet_name(book.sheet_names, sheet)]
        grids = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    filled = [name for name, grid in grids.items() if not grid.empty]
    if len(filled) > 1:
        raise SemError(f"Several sheets hold data: {listing(map(repr, filled))}. Choose one with sheet=.")
    return grids[filled[0] if filled else names[0]]


def _sheet_name(names: list[str], sheet: str) -> str:
    if sheet not in names:
        raise SemError(
            f"There is no sheet named {sheet!r}.{suggestion(sheet, names)} "
            f"Give sheet= one of {listing(map(repr, names))}."
        )
    return sheet


def _typed(grid: pd.DataFrame, texts: pd.DataFrame, missing: Missing, decimal: str | None) -> pd.DataFrame:
    """Stored numbers and dates as they are, joined with numbers that were stored as text."""
    is_stored_number = grid.map(lambda value: type(value) in (int, float))
    # A plain digit stands in for stored numbers, whose decimal point says nothing about the text cells.
    stand_ins = texts.mask(is_stored_number & grid.notna(), "1")
    dates = [label for label in grid if _are_dates(grid[label][~texts[label].isin(missing.texts)])]
    columns = typed_columns({label: stand_ins[label] for label in grid}, missing, decimal)
    for label, column in columns.items():
        stored, absent = is_stored_number[label], texts[label].isin(missing.texts)
        if label in dates:
            columns[label] = pd.to_datetime(grid[label].mask(absent))
        elif column.dtype.kind in "if":
            columns[label] = pd.to_numeric(grid[label].where(stored, column))
        elif stored.any():
            columns[label] = texts[label].mask(absent)
    return pd.DataFrame(columns)


def _are_dates(values: pd.Series) -> bool:
    return len(values) > 0 and all(isinstance(value, datetime) for value in values)

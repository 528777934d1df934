"""One sheet of an Excel or OpenDocument workbook to a frame."""

import io
from datetime import datetime
from itertools import islice

import pandas as pd

from pymc_inla_sem.data.cells import cell_text, clean, is_number, missing_texts, typed_columns
from pymc_inla_sem.data.footers import rows_above_footer
from pymc_inla_sem.data.headers import SAMPLE_ROWS, Row, column_labels, finish_table, labels_to_read, split_header
from pymc_inla_sem.data.readers import reading_with
from pymc_inla_sem.data.request import Request
from pymc_inla_sem.errors import SemError, listing, suggestion


def read_workbook(content: bytes, request: Request) -> pd.DataFrame:
    """The table in the bytes of an .xlsx, .xls or .ods file."""
    grid = _read_grid(content, request)
    texts = _texts(grid)
    texts = texts[(texts != "").any(axis=1)]
    rows = (Row(index + 1, cells) for index, *cells in texts.itertuples(name=None))
    header, sample = split_header(list(islice(rows, SAMPLE_ROWS + (request.header_row or 0))), request)
    texts = texts.loc[sample[0].number - 1 :].set_axis(column_labels(header.cells, request), axis=1)
    grid = grid.loc[texts.index].set_axis(texts.columns, axis=1)
    count, labels = rows_above_footer(texts, request), labels_to_read(texts, header.cells, request)
    grid, texts = (frame[labels].iloc[:count].reset_index(drop=True) for frame in (grid, texts))
    return finish_table(_typed(grid, texts, request), header.cells, request)


def _texts(grid: pd.DataFrame) -> pd.DataFrame:
    return grid.map(lambda value: clean(cell_text(value)))


def _read_grid(content: bytes, request: Request) -> pd.DataFrame:
    """Every cell of the sheet as it is stored."""
    engine = "xlrd" if not content.startswith(b"PK") else "odf" if b"META-INF/manifest.xml" in content else "openpyxl"
    with reading_with(engine, "spreadsheet"), pd.ExcelFile(io.BytesIO(content), engine) as book:
        names = book.sheet_names if request.sheet is None else [_sheet_name(book.sheet_names, request.sheet)]
        grids = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    found = {name: _promise(_texts(grid[:30]), request) for name, grid in grids.items() if grid.size}
    filled = [name for name, promise in found.items() if promise == max(found.values())]
    if len(filled) > 1:
        raise SemError(f"Several sheets hold data: {listing(map(repr, filled))}. Choose one with sheet=.")
    return grids[filled[0] if filled else names[0]]


def _promise(top: pd.DataFrame, request: Request) -> tuple[int, bool]:
    """The columns asked for tell the data from a codebook, and one column of prose is a read-me."""
    is_prose = (top != "").any().sum() < 2 and not top.map(is_number).any(axis=None)
    return max(map(request.matches, top.to_numpy())), not is_prose


def _sheet_name(names: list[str], sheet: str) -> str:
    if sheet not in names:
        raise SemError(
            f"There is no sheet named {sheet!r}.{suggestion(sheet, names)} "
            f"Give sheet= one of {listing(map(repr, names))}."
        )
    return sheet


def _typed(grid: pd.DataFrame, texts: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Stored numbers and dates as they are, joined with numbers that were stored as text."""
    is_stored_number = grid.map(lambda value: type(value) in (int, float))
    # A plain digit stands in for stored numbers, whose decimal point says nothing about the text cells.
    stand_ins = texts.mask(is_stored_number & grid.notna(), "1")
    columns = typed_columns({label: stand_ins[label] for label in grid}, request)
    for label, column in columns.items():
        stored, absent = is_stored_number[label], texts[label].isin(missing_texts(request, label))
        if not absent.all() and all(isinstance(value, datetime) for value in grid[label][~absent]):
            columns[label] = pd.to_datetime(grid[label].mask(absent))
        elif column.dtype.kind in "if":
            columns[label] = pd.to_numeric(grid[label].where(stored, column))
        elif (stored & ~absent).any():
            columns[label] = texts[label].mask(absent)
    return pd.DataFrame(columns, index=grid.index)

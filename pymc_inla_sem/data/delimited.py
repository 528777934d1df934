"""Delimited text to a frame: pandas parses it, and whatever pandas would let slip is checked."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.data.cells import (
    MOST_DIGITS,
    is_dotted,
    is_float,
    is_number,
    missing_texts,
    proven_mark,
    typed_columns,
)
from pymc_inla_sem.data.footers import rows_above_footer
from pymc_inla_sem.data.headers import (
    SAMPLE_ROWS,
    Row,
    column_labels,
    counts_rows,
    finish_table,
    labels_to_read,
    split_header,
)
from pymc_inla_sem.data.records import WHITESPACE, as_utf8, detect_separator, mender, rows_of, split_separator_line
from pymc_inla_sem.data.request import Request
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import warn

_BLOCK_BYTES = 1 << 18
_PIECE_ROWS = 50_000
_UNREADABLE = "\ufffd"
_PLAIN = re.compile(r"[+-]?(0|[1-9][0-9]*)?([.,][0-9]*)?([eE][+-]?[0-9]+)?")


def read_delimited(content: bytes, request: Request) -> pd.DataFrame:
    """The table in the bytes of a CSV, TSV or similar file. The code page matters only to the columns asked for."""
    table = _read(as_utf8(content, request.encoding, "strict" if request.columns is None else "replace"), request)
    if request.columns:
        absent = [name for name in request.columns if name not in table and not name.isascii()]
        texts = [table[name].unique() for name in table if table[name].dtype.kind == "O"]
        if absent or table.columns.empty:
            texts.append(table.attrs["all_names"])
        if any(_UNREADABLE in str(text) for column in texts for text in column):
            as_utf8(content, request.encoding)  # Raises, unless the file itself holds that character.
    return table


def _read(content: bytes, request: Request) -> pd.DataFrame:
    content, separator = split_separator_line(content, request.separator)
    separator = separator or detect_separator(content)
    top = list(islice(rows_of(content, separator), SAMPLE_ROWS + (request.header_row or 0)))
    header, sample = split_header(top, request)
    has_row_names = _lacks_first_name(header, sample)
    names = [""] * has_row_names + header.cells[: header.extent]
    labels = column_labels(names, request)
    # R quotes every text, so its bare NA is missing.
    marks_na = _from_line(content, header.number or 1).startswith(b'"') and b'"NA"' not in content
    content = _from_line(content, sample[0].number)

    body = _regular_body(content, separator, len(names))
    body_separator = separator if body else ","
    body = body or _rewritten_body(content, separator, header, sample, names, request)
    sampled = _sampled_columns(sample, labels, request)
    apparent = request.decimal or _apparent_mark(sampled, separator, request)
    table, texts = _parse(body, body_separator, names, sampled, request, apparent)
    for label, column in typed_columns({label: table[label] for label in texts}, request, apparent, marks_na).items():
        table[label] = column
    if has_row_names:
        _check_row_names(table[labels[0]], header, separator, quoted=content.startswith(b'"'))
    return finish_table(table, names, request)


def _from_line(content: bytes, number: int) -> bytes:
    return content[sum(map(len, islice(io.BytesIO(content), number - 1))) :]


def _lacks_first_name(header: Row, sample: list[Row]) -> bool:
    """Whether the rows have one value more than there are names, as R's write.table leaves them."""
    width = len(header.cells) + 1
    longer = [row for row in sample if len(row.cells) == width]
    return len(longer) > len(sample) / 2 and any(row.cells[-1] for row in longer) and all(header.cells)


def _check_row_names(values: pd.Series, header: Row, separator: str, quoted: bool) -> None:
    cause = f"The rows have one value more than the {len(header.cells)} names in line {header.number}"
    if values.dtype.kind == "f" or not values.is_unique:
        raise SemError(f"{cause}, and the first is not a row name. Add the missing name, or pass separator=.")
    if not quoted and not (separator.isspace() and counts_rows(values)):
        warn(
            "row_names_assumed",
            f"{cause}, so the first is taken as the row's name, as R does. If a name is missing, add it.",
        )


def _regular_body(content: bytes, separator: str, width: int) -> bytes | None:
    """The lines that are not empty, if each plainly has `width` cells. pandas would pad short ones."""
    if separator == WHITESPACE or width == 1:
        return None
    mark = separator.encode()
    content = re.sub(rb'\n[ \t"' + re.escape(mark) + rb"]*(?=\n)", _unless_open_quote, content)
    outline = content.translate(None, bytes(set(range(256)) - set(mark + b'"\n'))).replace(b'""', b"")
    if b'"' in outline:
        outline = re.sub(rb'"[^"\n]*"', b"", outline)
    return content if outline == (mark * (width - 1) + b"\n") * outline.count(b"\n") else None


def _unless_open_quote(line: re.Match[bytes]) -> bytes:
    return line[0] if line[0].count(b'"') % 2 else b""


def _rewritten_body(
    content: bytes, separator: str, header: Row, sample: list[Row], names: list[str], request: Request
) -> bytes:
    """The rows as plain CSV, without trailing separators. A row whose cells cannot be placed is refused."""
    width, usual = len(names), Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    regular = [(row.cells + [""] * width)[: max(width, usual)] for row in sample if len(row.cells) == usual]
    mend = mender(regular, [place for place, name in enumerate(names) if request.wants(name)], missing_texts(request))
    text, footnote = io.StringIO(), None
    writer = csv.writer(text, lineterminator="\n")
    for row in rows_of(content, separator, sample[0].number):
        count = len(row.cells)
        # Other empty cells at the end could have been pushed there by a stray separator.
        is_regular = count >= width and count in (width, usual, len(header.cells))
        is_regular &= not any(row.cells[width:]) or (request.columns is not None and count == len(header.cells))
        cells = row.cells if is_regular else mend(row.cells)
        if cells is None and count < width and text.tell() and _is_prose(row.cells):
            footnote = footnote or row
            continue
        if cells is None or footnote:
            row = footnote or row
            raise SemError(
                f"Line {row} has {len(row.cells)} cells, but there are {header.extent} column names. "
                f"Correct the line, or pass separator= (now {separator!r}) or header_row=."
            )
        writer.writerow(cells[:width])
    if footnote:
        warn("rows_left_out", f"Left out as a note under the data: all from line {footnote}.")
    return text.getvalue().encode()


def _is_prose(cells: list[str]) -> bool:
    return not is_number(cells[0]) and (" " in cells[0] or not any(map(is_number, cells)))


def _sampled_columns(sample: list[Row], labels: list[str], request: Request) -> dict[str, set[str]]:
    missing = missing_texts(request)
    return {
        label: {row.cells[place] for row in sample if place < len(row.cells)} - missing
        for place, label in enumerate(labels)
    }


def _apparent_mark(sampled: dict[str, set[str]], separator: str, request: Request) -> str | None:
    """The mark that the columns asked for show, else the one that goes with the file's kind or its other columns."""

    def proofs(labels: Iterable[str]) -> list[str]:
        return [mark for label in labels if (mark := proven_mark(sampled[label]))]

    if own := proofs(label for label in sampled if request.wants(label) and label not in request.labels):
        return own[0]
    if separator == "," or (request.names and separator.isspace()):
        return "."
    others = set(proofs(sampled))
    return others.pop() if len(others) == 1 else None


def _parse(
    body: bytes, separator: str, names: list[str], sampled: dict[str, set[str]], request: Request, apparent: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The columns to read, with plain numbers straight from pandas, and the labels of those that are still text."""
    worded = {*request.labels, *request.recodes}
    as_text = [label for label, cells in sampled.items() if label in worded or not _are_plain(cells)]
    options = {"sep": separator, "names": list(sampled), "decimal": apparent or "."}
    # Only words: pandas would match every spelling of a numeric code, in labels too.
    words = [text for text in missing_texts(request) if not is_float(text)]
    absent = {label: words for label in sampled if label not in as_text}
    table = _read_csv(body, dtype=dict.fromkeys(as_text, object), na_values=absent, **options)
    rows = rows_above_footer(table, request)
    if rows < len(table):  # Read again, since those rows decided the columns' types.
        table = _read_csv(body, dtype=dict.fromkeys(as_text, object), na_values=absent, nrows=rows, **options)
    table = table[labels_to_read(table, names, request)].copy()
    doubtful = _doubtful_columns(table, as_text, body, separator, apparent)
    if doubtful:
        table[doubtful] = _read_csv(body, dtype=object, usecols=doubtful, nrows=rows, **options)
    return table, [label for label in table if label in as_text or label in doubtful]


def _are_plain(cells: set[str]) -> bool:
    """Whether they are numbers as pandas reads them, and cannot be ids."""
    may_be_ids = all(map(is_dotted, cells)) and not all(cell.endswith(".0") for cell in cells)
    return all(map(_PLAIN.fullmatch, cells)) and not may_be_ids


def _read_csv(body: bytes, **options: Any) -> pd.DataFrame:
    options |= {"header": None, "index_col": False, "keep_default_na": False, "skipinitialspace": True}
    try:
        pieces = pd.read_csv(io.BytesIO(body), low_memory=False, chunksize=_PIECE_ROWS, **options)
        return pd.concat(pieces, ignore_index=True)
    except pd.errors.ParserError as error:
        raise SemError(f"Its quotes do not pair up ({str(error).strip()}). Correct them.") from None


def _doubtful_columns(
    table: pd.DataFrame, as_text: list[str], body: bytes, separator: str, apparent: str | None
) -> list[str]:
    """Columns expected to be plain numbers whose text has to be looked at after all."""
    trusted_kinds = "if" if apparent or b"." not in body else "i"
    doubtful, whole = set(), set()
    for label in table.columns.difference(as_text):
        values = table[label].to_numpy()
        if values.dtype.kind not in trusted_kinds:
            doubtful.add(label)
        elif np.array_equal(top := values[:SAMPLE_ROWS], np.floor(top), equal_nan=True):
            whole.add(label)
    if whole and _has_leading_zero(body, separator):
        doubtful |= whole
    doubtful |= {label for label in whole if table[label].abs().max() >= 10**MOST_DIGITS}
    floats = {label for label in whole if table[label].dtype.kind == "f"}
    if floats and re.search(rb"[eE](?<=[0-9][eE])[0-9]", body):  # as in the id 10E1
        doubtful |= floats
    return [label for label in table.columns if label in doubtful]


def _has_leading_zero(body: bytes, separator: str) -> bool:
    """Whether a cell starts like 01. Scanned in blocks, since a regular expression is ten times slower."""
    codes = np.frombuffer(body, np.uint8)
    for start in range(0, len(codes), _BLOCK_BYTES):
        block = codes[start : start + _BLOCK_BYTES + 2]
        before, first, second = block[:-2], block[1:-1], block[2:]
        opens_cell = (before <= ord('"')) | (before == ord(separator))  # Line ends, padding and quotes.
        if (opens_cell & (first == ord("0")) & (second >= ord("0")) & (second <= ord("9"))).any():
            return True
    return False

"""Delimited text to a frame: pandas parses it, and whatever pandas would let slip is checked."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.data.cells import MOST_DIGITS, Missing, proven_mark, typed_columns
from pymc_inla_sem.data.encoding import as_utf8
from pymc_inla_sem.data.headers import SAMPLE_ROWS, Row, column_labels, counts_rows, finish_table, split_header
from pymc_inla_sem.data.records import WHITESPACE, detect_separator, rows_of, split_separator_line
from pymc_inla_sem.errors import SemError, warn

_BLOCK_BYTES = 1 << 18
_PIECE_BYTES = 1 << 24
_MOST_THREADS = 4


def read_delimited(
    content: bytes,
    missing: Missing,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """The table in the bytes of a CSV, TSV or similar file."""
    content, separator = split_separator_line(as_utf8(content, encoding), separator)
    separator = separator or detect_separator(content)
    top = list(islice(rows_of(content, separator), SAMPLE_ROWS + (header_row or 0)))
    header, sample = split_header(top, header_row, missing)
    has_row_names = _lacks_first_name(header, sample)
    names = [""] * has_row_names + header.cells[: header.extent]
    labels = column_labels(names)
    content = _from_line(content, sample[0].number)

    body = _regular_body(content, separator, len(names))
    body_separator = separator if body else ","
    body = body or _rewritten_body(content, separator, header, sample, len(names))
    apparent = decimal or _apparent_mark(sample, separator, missing)
    table = _parse(body, body_separator, labels, sample, missing, decimal, apparent)
    if has_row_names:
        _check_row_names(table[labels[0]], header, separator, quoted=content.startswith(b'"'))
    return finish_table(table, names)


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
        warn(f"{cause}, so the first is taken as the row's name, as R does. If a name is missing, add it.")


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


def _rewritten_body(content: bytes, separator: str, header: Row, sample: list[Row], width: int) -> bytes:
    """The rows as plain CSV, without trailing separators; a row of another length is refused."""
    usual = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows_of(content, separator, sample[0].number):
        count = len(row.cells)
        # Other empty cells at the end could have been pushed there by a stray separator.
        if count < width or any(row.cells[width:]) or count not in (width, usual, len(header.cells)):
            raise SemError(
                f"Line {row} has {count} cells, but line {header.number} names {header.extent} columns. "
                f"Correct the line, or pass separator= (now {separator!r}) or header_row=."
            )
        writer.writerow(row.cells[:width])
    return text.getvalue().encode()


def _sampled_columns(sample: list[Row], missing: Missing) -> dict[int, set[str]]:
    columns: dict[int, set[str]] = {}
    for row in sample:
        for position, cell in enumerate(row.cells):
            columns.setdefault(position, set()).add(cell)
    return {position: cells - missing.texts for position, cells in columns.items()}


def _apparent_mark(sample: list[Row], separator: str, missing: Missing) -> str | None:
    proofs = map(proven_mark, _sampled_columns(sample, missing).values())
    return next(filter(None, proofs), "." if separator == "," else None)


def _parse(
    body: bytes,
    separator: str,
    labels: list[str],
    sample: list[Row],
    missing: Missing,
    decimal: str | None,
    apparent: str | None,
) -> pd.DataFrame:
    """Plain numbers straight from pandas; every other column by way of its text."""
    sampled = _sampled_columns(sample, missing)
    as_text = [label for position, label in enumerate(labels) if not all(map(_is_plain, sampled[position]))]
    options = {"sep": separator, "names": labels, "decimal": apparent or "."}
    # Only words: pandas would match every spelling of a numeric code, in labels too.
    table = _read_csv(body, dtype=dict.fromkeys(as_text, object), na_values=missing.words, **options)
    doubtful = _doubtful_columns(table, as_text, body, separator, apparent)
    if doubtful:
        table[doubtful] = _read_csv(body, dtype=object, usecols=doubtful, **options)
    texts = {label: table[label] for label in labels if label in as_text or label in doubtful}
    for label, column in typed_columns(texts, missing, decimal, apparent).items():
        table[label] = column
    return table


def _is_plain(cell: str) -> bool:
    return re.fullmatch(r"[+-]?(0|[1-9][0-9]*)?([.,][0-9]*)?([eE][+-]?[0-9]+)?", cell) is not None


def _read_csv(body: bytes, **options: Any) -> pd.DataFrame:
    """Parsed in pieces on threads, as pandas does for a path but not for bytes."""
    options |= {"header": None, "index_col": False, "keep_default_na": False, "skipinitialspace": True}

    def parse(piece: slice) -> pd.DataFrame:
        return pd.read_csv(io.BytesIO(body[piece]), low_memory=False, **options)

    try:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            parts = list(pool.map(parse, _pieces(body)))
    except pd.errors.ParserError as error:
        raise SemError(f"Its quotes do not pair up ({str(error).strip()}). Correct them.") from None
    return pd.concat(parts, ignore_index=True)


def _pieces(body: bytes) -> Iterator[slice]:
    """Runs of whole rows."""
    start, has_quotes = 0, b'"' in body
    while start < len(body):
        end = body.find(b"\n", start + _PIECE_BYTES) + 1 or len(body)
        if has_quotes and body.count(b'"', start, end) % 2:  # The line break is inside a cell.
            end = len(body)
        yield slice(start, end)
        start = end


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
    doubtful |= {label for label in whole if table[label].max() >= 10**MOST_DIGITS}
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

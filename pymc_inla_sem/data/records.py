"""The bytes of a text file decoded and split into rows, and the separator that splits them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from pymc_inla_sem.data.cells import clean, is_number
from pymc_inla_sem.data.headers import SAMPLE_ROWS, Row
from pymc_inla_sem.data.request import CODE_PAGE_ADVICE
from pymc_inla_sem.errors import SemError

Cells = list[str]

WHITESPACE = " "
_SEPARATOR_LINE = re.compile(rb'"?sep=([ -~\t])"?[,;\t ]*(?=\n)', re.IGNORECASE)
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(content: bytes, encoding: str | None, errors: str = "strict") -> bytes:
    """The text in UTF-8, without a byte-order mark, every line ending in a line feed."""
    encoding = _marked_encoding(content, encoding) or encoding or _unmarked_encoding(content)
    if encoding != "utf-8" or not content.isascii():
        content = _decode(content, encoding, errors).lstrip("\ufeff").encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in content:  # Padding of fixed-width exports.
        content = content.replace(b"\0", b" ")
    content = content.removesuffix(b"\x1a")  # The end-of-file mark of DOS programs.
    return content if content.endswith(b"\n") else content + b"\n"


def _marked_encoding(content: bytes, asked: str | None) -> str | None:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if marked and asked and not marked.startswith(codecs.lookup(asked).name.removesuffix("-sig")):
        raise SemError(f"Its byte-order mark says {marked}, not encoding={asked!r}. Leave out encoding=.")
    return marked


def _unmarked_encoding(content: bytes) -> str:
    """UTF-16 if every other byte tends to be zero, as it is for digits and separators; otherwise UTF-8."""
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _decode(content: bytes, encoding: str, errors: str) -> str:
    try:
        return content.decode(encoding, errors)
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(encoding, "replace")
        line = before.count("\n") + before.count("\r") - before.count("\r\n") + 1
        nearby = content[max(error.start - 12, 0) : error.end + 12].decode(encoding, "replace")
        raise SemError(f"Line {line} is not {encoding} text, near {nearby!r}. {CODE_PAGE_ADVICE}") from None


def rows_of(content: bytes, separator: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not empty."""
    pending: list[str] = []

    def lines() -> Iterator[str]:
        for line in map(bytes.decode, io.BytesIO(content)):
            pending.append(line.replace("\t", " ").strip() + "\n" if separator == WHITESPACE else line)
            yield pending[-1]

    number = first_line
    try:
        for record in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if len(pending) > 1:
                # A stray quote swallows rows. Only here, since strictness also forbids padding after quotes.
                list(csv.reader(pending, delimiter=separator, skipinitialspace=True, strict=True))
            cells = list(map(clean, record))
            if any(cells):
                yield Row(number, cells)
            number += len(pending)
            pending.clear()
    except csv.Error:
        raise SemError(f"Line {number} has a quote that is not closed, or a huge cell. Correct it.") from None


def mender(regular: list[Cells], wanted: list[int], missing: frozenset[str]) -> Callable[[Cells], Cells | None]:
    """A function that mends a row of the wrong length, if the fault must lie in a text column that is not wanted."""

    def kind(place: int, cell: str) -> str:
        return "number" if is_number(cell) else f"the label {cell}" if place in wanted else "text"

    columns = (set(cells) - missing for cells in zip(*regular, strict=True))
    seen = [{kind(place, cell) for cell in cells} for place, cells in enumerate(columns)]
    width, free = len(seen), {place for place, kinds in enumerate(seen) if kinds != {"number"}}.difference(wanted)
    ends_filled = len(regular) >= 10 and all(cells[-1] for cells in regular)

    def fits(cells: Cells) -> bool:
        return all(cell in missing or not seen[at] or kind(at, cell) in seen[at] for at, cell in enumerate(cells))

    def mend(cells: Cells) -> Cells | None:
        surplus = len(cells) - width
        if surplus < 0:  # Empty comments at the end may have been left off.
            is_cut = cells[-1] and free.issuperset(range(len(cells), width)) and fits(cells)
            return cells + [""] * -surplus if is_cut else None
        is_words = [cell not in missing and not is_number(cell) for cell in cells]
        starts = [at for at in free if all(is_words[at : at + 1 + surplus * (at < width - 1)])]
        readings = list(filter(fits, (cells[: at + 1] + cells[at + 1 + surplus :] for at in starts)))
        # Or it strayed to the end. That is certain only if it cannot have pushed out an empty last cell.
        if (readings or (ends_filled and all(cells[:width]))) and not any(cells[width:]) and fits(cells[:width]):
            readings.append(cells[:width])
        return readings[0] if len({tuple(reading[at] for at in wanted) for reading in readings}) == 1 else None

    return mend


def split_separator_line(content: bytes, separator: str | None) -> tuple[bytes, str | None]:
    """The content with Excel's `sep=` line left empty, and the separator now known."""
    match = _SEPARATOR_LINE.match(content)
    if match is None:
        return content, separator
    declared = match[1].decode()
    if separator not in (None, declared):
        raise SemError(f"Line 1 declares {declared!r}, not separator={separator!r}. Leave out separator=.")
    return content[match.end() :], declared


def detect_separator(content: bytes) -> str:
    """The separator that splits most rows and lays bare the most numbers."""
    lines = [row.cells for row in _sample(content, "\x1f")]
    if len(lines) > 1 and all(is_number(cells[0]) for cells in lines[1:]) and not set(lines[0][0]) & set(",; \t|"):
        return "\t"  # One column, whose commas are decimal marks.
    scores = {separator: _score(content, separator) for separator in "\t;|"}
    widths = {len(row.cells) for row in _sample(content, ",")}
    if len(widths) == 1 and min(widths) > 2 and not set(lines[0][0] if lines else "") & set("\t;|"):
        return ","  # The others then only join ticked options, as in Google Forms.
    if not any(scores.values()):
        # Spaces are in labels too often to compete with these three.
        scores = {separator: _score(content, separator) for separator in ("\t", ",", WHITESPACE)}
        if scores[","][1:] > scores[WHITESPACE][1:]:  # Spaces also lay bare the numbers in labels.
            del scores[WHITESPACE]
    scores[","] = scores.get(",") or _score(content, ",")
    return max(scores, key=lambda separator: scores[separator])


def _sample(content: bytes, separator: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(SemError):  # Quotes need not pair up under the wrong separator; the right one reports them later.
        for row in islice(rows_of(content, separator), SAMPLE_ROWS // 4):
            rows.append(row)
    return rows


def _score(content: bytes, separator: str) -> tuple[int, ...]:
    """Numbers found, then rows of equal width; empty if the separator does not split the later rows."""
    rows = _sample(content, separator)
    later = rows[len(rows) // 2 :]
    if sum(len(row.cells) > 1 for row in later) <= len(later) / 2:
        return ()
    numbers = sum(is_number(cell) for row in later for cell in row.cells)
    return numbers, max(Counter(len(row.cells) for row in rows).values())

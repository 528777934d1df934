"""How tables and figures fit on a printed page. Lengths are in points."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.reports.layout import Grid
from pymc_inla_sem.reports.names import printable

TEXT_WIDTH, TABLE_TYPE, PADDING, INDENT = 451, 10, 4, 8  # the width suits both A4 and Letter paper
_PICTURE_HEIGHT, _SHORT_TABLE = 520, 28  # the second is in lines
_LEAST_FOR_WORDS, _MOST_FOR_HEADING, _MOST_SLACK = 120, 75, 16
# In ems, and generous, since a number that is too wide for its column would break in two
_WIDTHS = dict.fromkeys("0123456789*†", 0.52) | dict.fromkeys(".,[]:;'ijl", 0.31) | dict.fromkeys(" ()frst", 0.4)


@dataclass(frozen=True)
class Sheet:
    """Some of the columns of a table, with the width of the text in each."""

    grid: Grid
    widths: Sequence[float]
    is_continued: bool

    @property
    def has_headings(self) -> bool:
        return any(len(row) == 1 for row in self.grid.rows)

    def _lines(self, row: Sequence[str]) -> int:
        """About how many a row takes."""
        pairs = zip(row, self.widths if row[1:] else [sum(self.widths)], strict=True)
        return max(sum(1 + int(_width([line]) / (width + 1)) for line in cell.split("\n")) for cell, width in pairs)

    @cached_property
    def is_short(self) -> bool:
        """Whether to keep it on one page."""
        return len(self.grid.rows) <= _SHORT_TABLE and sum(map(self._lines, self.grid.rows)) <= _SHORT_TABLE


def picture_width(size: complex) -> float:
    return size.real * min(1, TEXT_WIDTH / size.real, _PICTURE_HEIGHT / size.imag)


def _letter_width(letter: str) -> float:
    if letter in _WIDTHS:
        return _WIDTHS[letter]
    is_wide = letter in "—→↔MW" or unicodedata.east_asian_width(letter) in "WF"
    return 1.03 if is_wide else 0.55 if letter.islower() and letter not in "mw" else 0.84


def _width(pieces: Sequence[str]) -> float:
    return TABLE_TYPE * max((sum(map(_letter_width, printable(piece))) for piece in set(pieces)), default=0)


def _natural_widths(grid: Grid) -> Array:
    """With their padding. A heading may run over several lines."""
    columns = zip([""] * len(grid.is_words), *(row for row in grid.rows if len(row) > 1), strict=True)
    widths = np.array([_width("\n".join(cells).split("\n")) for cells in columns])
    widths[0] += INDENT * any(len(row) == 1 for row in grid.rows)
    heads = [min(_width(re.split(r"(?<!%) ", text)), _MOST_FOR_HEADING) for text in grid.head] or 0
    return np.asarray(np.maximum(widths, heads) + 2 * PADDING)


def _least_widths(grid: Grid) -> Array:
    """Words may run over several lines, and so may a list that stands in the place of a number."""
    natural = _natural_widths(grid)
    return np.where(grid.is_words | (natural > TEXT_WIDTH / 2), np.minimum(natural, _LEAST_FOR_WORDS), natural)


def _rewritten(grid: Grid, pattern: str, text: str) -> Grid:
    """With a change to its numbers, which keep their face."""

    def cells(row: Sequence[str]) -> list[str]:
        return [c if words else type(c)(re.sub(pattern, text, c)) for c, words in zip(row, grid.is_words, strict=False)]

    return replace(grid, rows=[cells(row) for row in grid.rows])


def sheets(grid: Grid) -> Iterator[Sheet]:
    """A wide table has its intervals under their estimates. If that is not enough, it goes on in a further sheet."""
    grid = _rewritten(grid, r"(?<![\w.])-(?=\.?\d)", "−")
    if _least_widths(grid).sum() > TEXT_WIDTH:
        grid = _rewritten(grid, r" \[", "\n[")
    least, groups = _least_widths(grid), [[0]]
    for column in range(1, len(least)):
        if groups[-1][1:] and least[[*groups[-1], column]].sum() > TEXT_WIDTH:
            groups.append([0])
        groups[-1].append(column)
    for group in groups:
        part = _some_columns(grid, group) if groups[1:] else grid
        yield Sheet(part if group is groups[-1] else replace(part, note=""), _widths(part), group is not groups[0])


def _some_columns(grid: Grid, columns: list[int]) -> Grid:
    """Without the rows that have nothing in them, as at the top of a triangle of correlations."""
    rows = [[row[i] for i in columns] if len(row) > 1 else row for row in grid.rows]
    rows = [row for row in rows if len(row) == 1 or any(row[1:])]
    rows = [row for row, below in zip(rows, [*rows[1:], []], strict=True) if len(row) > 1 or len(below) > 1]
    head, is_words = [grid.head[i] for i in columns if grid.head], [grid.is_words[i] for i in columns]
    return replace(grid, head=head, rows=rows, is_words=is_words)


def _widths(grid: Grid) -> list[float]:
    """Words get the room that is left, until they fit on a line. Then all spread out; for a manuscript, fully."""
    widths = _least_widths(grid)
    wanted = _natural_widths(grid) - widths
    widths += wanted * min(1, (TEXT_WIDTH - widths.sum()) / max(wanted.sum(), 1))
    slack = (TEXT_WIDTH - widths.sum()) / len(widths)
    widths += slack if grid.number and len(widths) > 3 else min(slack, _MOST_SLACK * (1 + 2 * bool(grid.number)))
    return [float(width) - 2 * PADDING for width in widths]

"""The sections of a report. Each gives itself as aligned text and as HTML, in which all content is escaped."""

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, TypeAlias

LEGEND = "Estimates are posterior means, with their SDs and credible intervals. A dot before a name marks a residual."
_FACT_WIDTH, _TEXT_WIDTH, _CELL_WIDTH = 54, 88, 8
_LEFT = ' style="text-align:left"'  # inline, so that it survives a notebook and a paste


def as_text(value: Any) -> str:
    """Three decimals, unless the number would stretch its column."""
    if not isinstance(value, float):
        return str(value)
    return "NaN" if math.isnan(value) else f"{value:z.3f}" if abs(value) < 1e9 else f"{value:.3e}"


def interval_titles(ci_prob: float) -> list[str]:
    return [f"{100 * share:.4g}%" for share in ((1 - ci_prob) / 2, (1 + ci_prob) / 2)]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


class Italic(str):
    """A cell that holds a statistical symbol."""


class Bold(str):
    """A cell that should stand out."""


@dataclass(frozen=True)
class Grid:
    """A table as any page shows it. A row of one cell is a heading. Only tables for a manuscript have a `number`."""

    title: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    is_words: Sequence[bool]
    note: str = ""
    number: int = 0

    def html(self) -> str:
        top = f"<thead>{self._html_row(self.head, 'th')}</thead>" if self.head else ""
        table = f"<table>{top}<tbody>{''.join(self._html_row(row, 'td') for row in self.rows)}</tbody></table>"
        return html_caption(f"Table {self.number}" * bool(self.number), self.title) + table + html_note(self.note)

    def _html_row(self, cells: Sequence[str], tag: str) -> str:
        """A short row is filled up, since a word processor leaves a gap where a cell is missing."""
        filled = [Bold(cells[0]), *[""] * (len(self.is_words) - 1)] if len(cells) == 1 else cells
        parts = (
            f"<{tag}{_FACES.get(type(cell), '')}{_LEFT * left}>{escape(cell)}</{tag}>"
            for cell, left in zip(filled, self.is_words, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"


_FACES: dict[type, str] = {Italic: ' class="italic"', Bold: ' class="bold"'}


def html_caption(name: str, title: str) -> str:
    return f"<h4>{f'<strong>{name}</strong>' * bool(name)}{escape(title)}</h4>" if title else ""


def html_note(text: str) -> str:
    return f'<p class="note"><i>Note.</i> {escape(text)}</p>' if text else ""


@dataclass(frozen=True)
class Heading:
    content: str

    def text(self, name_width: int) -> str:
        return f"{self.content}:"

    def html(self) -> str:
        return f"<h3>{escape(self.content)}</h3>"


@dataclass(frozen=True)
class Paragraph:
    content: str

    def text(self, name_width: int) -> str:
        return textwrap.fill(self.content, _TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)

    def html(self) -> str:
        return f"<p>{escape(self.content)}</p>"


@dataclass(frozen=True)
class Fact:
    """`verdict` says in a word or two whether the value is good."""

    name: str
    value: Any
    verdict: str = ""


@dataclass(frozen=True)
class Facts:
    title: str
    facts: Sequence[Fact]

    def text(self, name_width: int) -> str:
        lines = (
            f"  {f.name} {as_text(f.value):>{max(_FACT_WIDTH - _width(f.name), 1)}}  {f.verdict}".rstrip()
            for f in self.facts
        )
        return "\n".join([self.title, "", *lines])

    def html(self) -> str:
        return self.grid().html()

    def grid(self) -> Grid:
        count = 2 + any(fact.verdict for fact in self.facts)
        rows = [[fact.name.strip(), as_text(fact.value), fact.verdict][:count] for fact in self.facts]
        return Grid(self.title.removesuffix(":"), (), rows, (True, False, True)[:count])


@dataclass(frozen=True)
class Line:
    """In text, `name` stands under a line with no cells, such as "visual =~". A table shows `full_name` instead."""

    name: str
    cells: Sequence[str] = ()
    full_name: str = ""


@dataclass(frozen=True)
class Listing:
    """The last `word_columns` columns hold words, and stand to the left."""

    title: str
    columns: Sequence[str]
    lines: Sequence[Line]
    word_columns: int = 1

    def text(self, name_width: int) -> str:
        rows = [("", self.columns), *((line.name, line.cells) for line in self.lines)]
        count, numbers = len(self.columns), len(self.columns) - self.word_columns
        widths = [max(_CELL_WIDTH, *(len(cells[i]) for _, cells in rows if i < len(cells))) for i in range(count)]

        def aligned(name: str, cells: Sequence[str]) -> str:
            padded = [c.rjust(widths[i]) if i < numbers else f" {c.ljust(widths[i])}" for i, c in enumerate(cells)]
            return " ".join([name + " " * (name_width - _width(name)), *padded]).rstrip()

        return "\n".join([f"{self.title}:", *(aligned(*row) for row in rows)])

    def html(self) -> str:
        return self.grid().html()

    def grid(self) -> Grid:
        blanks = [""] * len(self.columns)
        rows = [[k.full_name or k.name.strip(), *k.cells, *blanks[len(k.cells) :]] for k in self.lines if k.cells]
        is_words = [True, *[False] * (len(self.columns) - self.word_columns), *[True] * self.word_columns]
        return Grid(self.title, ["", *self.columns], rows, is_words)


Section: TypeAlias = Heading | Paragraph | Facts | Listing


class Report(str):
    """The text of a report. It prints without quotes at a prompt, and as tables in a notebook."""

    _sections: Sequence[Section] = ()

    def __new__(cls, sections: Sequence[Section] | str) -> "Report":
        if isinstance(sections, str):  # a copy, whose sections follow with its attributes
            return super().__new__(cls, sections)
        names = [line.name for section in sections if isinstance(section, Listing) for line in section.lines]
        name_width = max([18, *map(_width, names)])
        report = super().__new__(cls, "\n\n".join(section.text(name_width) for section in sections))
        report._sections = tuple(sections)
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # The classes keep MathJax from reading a $ in a name as mathematics.
        content = "".join(section.html() for section in self._sections or [Paragraph(self)])
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'

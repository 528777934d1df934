"""The sections of a report, as aligned text and as HTML."""

import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, TypeAlias

_FACT_WIDTH, _TEXT_WIDTH, _CELL_WIDTH = 54, 88, 8


def _text(value: Any) -> str:
    """Three decimals, unless the number would stretch its column."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3f}" if abs(value) < 1e9 else f"{value:.3e}"


def _cells(values: Sequence[Any]) -> list[str]:
    """An estimate whose SD would round to nothing is given in scientific notation, with its SD and interval."""
    is_tiny = len(values) > 1 and values[1] < 0.002 and abs(values[0]) < 0.1
    return [f"{value:.2e}" if is_tiny and position < 4 else _text(value) for position, value in enumerate(values)]


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _html_row(cells: Sequence[str], tag: str = "td") -> str:
    first = f'<{tag} style="text-align:left;white-space:pre">{escape(cells[0])}</{tag}>'
    return f"<tr>{first}{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells[1:])}</tr>"


@dataclass(frozen=True)
class Paragraph:
    content: str

    def text(self, name_width: int) -> str:
        return textwrap.fill(self.content, _TEXT_WIDTH)

    def html(self) -> str:
        return f"<p>{escape(self.content)}</p>"


@dataclass(frozen=True)
class Facts:
    title: str
    facts: Mapping[str, Any]

    def text(self, name_width: int) -> str:
        lines = (f"  {name} {_text(value):>{max(_FACT_WIDTH - _width(name), 1)}}" for name, value in self.facts.items())
        return "\n".join([self.title, "", *lines])

    def html(self) -> str:
        rows = "".join(_html_row([name, _text(value)]) for name, value in self.facts.items())
        return f"<h4>{escape(self.title)}</h4><table>{rows}</table>"


@dataclass(frozen=True)
class Line:
    name: str
    values: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Listing:
    title: str
    columns: Sequence[str]
    lines: Sequence[Line]

    def text(self, name_width: int) -> str:
        rows = [("", list(self.columns)), *((line.name, _cells(line.values)) for line in self.lines)]
        widths = [
            max([_CELL_WIDTH, *(len(cells[i]) for _, cells in rows if i < len(cells))])
            for i in range(len(self.columns))
        ]
        widths[-1] = 0  # the prior is text, and stands to the left

        def aligned(name: str, cells: list[str]) -> str:
            padded = [cell.rjust(width) if width else f" {cell}" for cell, width in zip(cells, widths, strict=False)]
            return " ".join([name + " " * (name_width - _width(name)), *padded]).rstrip()

        return "\n".join([f"{self.title}:", *(aligned(*row) for row in rows)])

    def html(self) -> str:
        rows = "".join(_html_row([line.name, *_cells(line.values)]) for line in self.lines)
        return f"<h4>{escape(self.title)}</h4><table>{_html_row(['', *self.columns], 'th')}{rows}</table>"


Section: TypeAlias = Paragraph | Facts | Listing


class Report(str):
    """The text of a report. It prints without quotes at a prompt, and as tables in a notebook."""

    _html: str

    def __new__(cls, sections: Sequence[Section] | str) -> "Report":
        if isinstance(sections, str):  # a copy, whose HTML follows with its attributes
            return super().__new__(cls, sections)
        names = [line.name for section in sections if isinstance(section, Listing) for line in section.lines]
        name_width = max([18, *map(_width, names)])
        report = super().__new__(cls, "\n\n".join(section.text(name_width) for section in sections))
        # The classes keep MathJax from reading a $ in a name as mathematics.
        report._html = (
            f'<div class="tex2jax_ignore mathjax_ignore">{"".join(section.html() for section in sections)}</div>'
        )
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html

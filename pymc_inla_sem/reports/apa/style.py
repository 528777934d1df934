"""A table of text with its title and notes, and how APA style writes numbers."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.reports.layout import Bold, Grid
from pymc_inla_sem.reports.names import block_name
from pymc_inla_sem.table.rows import Block

UNKNOWN = "—"
Entry = tuple[tuple[str, ...], Sequence[str]]  # the names of a row from the outermost in, and its cells


@dataclass(frozen=True)
class Request:
    """A fit, and how its tables are wanted. `titles` has the text for each variable."""

    fitted: Fitted
    titles: Mapping[str, str]
    standardized: str | None
    ci_prob: float

    @property
    def interval_title(self) -> str:
        return f"{100 * self.ci_prob:.4g}% CI"

    @property
    def interval_words(self) -> str:
        return f"{100 * self.ci_prob:.4g}% equal-tailed credible intervals"

    @property
    def block_stub(self) -> tuple[str, ...]:
        """The heading above the names of the blocks, if there are several."""
        words = ["Group"] * (self.fitted.table.groups > 1) + ["Level"] * (self.fitted.table.levels > 1)
        return (": ".join(words),) * bool(words)

    def place(self, block: Block) -> tuple[str, ...]:
        return (block_name(self.fitted, block),) * bool(self.block_stub)


@dataclass(frozen=True)
class ApaTable:
    """`stubs` head the names of the rows. A row may have fewer cells than there are columns."""

    title: str
    stubs: Sequence[str]
    columns: Sequence[str]
    entries: Sequence[Entry]
    notes: Sequence[str]

    def _cells(self) -> list[list[str]]:
        return [[*cells, *[""] * (len(self.columns) - len(cells))] for _, cells in self.entries]

    def frame(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_tuples([names for names, _ in self.entries], names=list(self.stubs))
        cells = [[str(cell) for cell in own] for own in self._cells()]
        frame = pd.DataFrame(cells, index if self.stubs[1:] else index.get_level_values(0), [*map(str, self.columns)])
        frame.attrs = {"title": self.title, "notes": list(self.notes)}
        return frame

    def grid(self, number: int) -> Grid:
        """For a page, on which the outer names of the rows become headings."""
        rows: list[list[str]] = []
        heading: Sequence[str] = ()
        for (names, _), cells in zip(self.entries, self._cells(), strict=True):
            rows += [[": ".join(names[:-1])]] * (names[:-1] != heading)
            rows.append([names[-1], *cells])
            heading = names[:-1]
        has_bold = any(isinstance(cell, Bold) for row in rows for cell in row)
        note = " ".join([*self.notes, *["Standardised loadings of .30 or more in size are in bold."] * has_bold])
        is_words = [True, *(name == "Verdict" for name in self.columns)]
        return Grid(self.title, [self.stubs[-1], *self.columns], rows, is_words, note, number)


def number(value: float, decimals: int = 2, is_bounded: bool = False) -> str:
    """A number that lies between -1 and 1 by nature has no zero before its point."""
    if not math.isfinite(value):
        return UNKNOWN
    text = f"{value:.2e}" if decimals > 6 or abs(value) >= 1e9 else f"{value:z.{decimals}f}"
    return re.sub(r"^(-?)0\.", r"\1.", text) if is_bounded else text


def decimals_for(spread: float) -> int:
    """Two, or as many as keep a small spread from rounding to nothing."""
    return max(2, math.ceil(-math.log10(spread / 0.95))) if 0 < spread < math.inf else 2


def interval(lower: float, upper: float, decimals: int = 2, is_bounded: bool = False) -> str:
    """Nothing for a constant."""
    if not upper - lower > 1e-9 * abs(upper):
        return ""
    return f"[{number(lower, decimals, is_bounded)}, {number(upper, decimals, is_bounded)}]"


def with_interval(centre: float, lower: float, upper: float, is_bounded: bool = True) -> str:
    decimals = 2 if is_bounded else decimals_for((upper - lower) / 4)
    return f"{number(centre, decimals, is_bounded)} {interval(lower, upper, decimals, is_bounded)}".rstrip()


def p_value(value: float) -> str:
    return "< .001" if value < 0.001 else number(value, 3, True)

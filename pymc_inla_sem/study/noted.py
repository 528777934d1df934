"""A table of results that carries its notes."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, Self

import pandas as pd

from pymc_inla_sem.table.rows import Table


class NotedFrame(pd.DataFrame):
    """A DataFrame that prints `attrs["notes"]` below it."""

    def with_attrs(self, **attrs: Any) -> Self:
        self.attrs = attrs
        return self

    def _text(self) -> str:
        return str(super().__repr__())

    def _html(self) -> str:
        return super()._repr_html_() or ""

    def _notes(self) -> Sequence[str]:
        return list(self.attrs.get("notes", ()))

    def __repr__(self) -> str:
        return "\n\n".join([self._text(), *map(textwrap.fill, self._notes())])

    def _repr_html_(self) -> str:
        return "".join([self._html(), *(f"<p>{escape(text)}</p>" for text in self._notes())])


class WideFrame(NotedFrame):
    """It prints without `attrs["details"]`, as a selection of its rows does. Else pandas would cut the main columns.

    A selection of columns prints as any DataFrame.
    """

    @property
    def _constructor(self) -> type[Self]:
        return type(self)

    def showing(self, columns: Sequence[str], **attrs: Any) -> Self:
        return self.with_attrs(**attrs, details=[name for name in self.columns if name not in columns])

    @property
    def _is_whole(self) -> bool:
        return set(self.attrs.get("details", [None])) < set(self.columns)

    def _main(self) -> pd.DataFrame:
        return pd.DataFrame(self).drop(columns=self.attrs["details"]).round(3)

    def _text(self) -> str:
        return str(self._main().to_string()) if self._is_whole else super()._text()

    def _html(self) -> str:
        return str(self._main().to_html()) if self._is_whole else super()._html()

    def _notes(self) -> Sequence[str]:
        return super()._notes() if self._is_whole else ()


def estimated_rows(table: Table) -> list[bool]:
    """For each row and definition, whether it has a posterior. The row of a random slope holds that slope's mean."""
    return [bool(row.free or row.modifier.rv) for row in table.rows] + [True] * len(table.definitions)


def naming_columns(frame: pd.DataFrame) -> list[str]:
    """Those that it takes to tell the parameters of a table apart."""
    return ["lhs", "op", "rhs", *(name for name in ("group", "level") if frame[name].max() > 1)]

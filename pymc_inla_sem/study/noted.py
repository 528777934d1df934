"""A table of results that carries its notes."""

import textwrap
from html import escape
from typing import Any, Self

import pandas as pd

from pymc_inla_sem.table.rows import Table


class NotedFrame(pd.DataFrame):
    """A DataFrame that prints `attrs["notes"]` below it. If `attrs["shown"]` names columns, it prints only those."""

    def with_attrs(self, **attrs: Any) -> Self:
        self.attrs = attrs
        return self

    def _shown(self) -> pd.DataFrame | None:
        shown = self.attrs.get("shown")
        return self[shown].round(3) if shown and set(shown) <= set(self.columns) else None

    def __repr__(self) -> str:
        table = super().__repr__() if (shown := self._shown()) is None else shown.to_string()
        return "\n\n".join([table, *map(textwrap.fill, self.attrs.get("notes", ()))])

    def _repr_html_(self) -> str:
        table = super()._repr_html_() if (shown := self._shown()) is None else shown.to_html()
        return "".join([table or "", *(f"<p>{escape(text)}</p>" for text in self.attrs.get("notes", ()))])


def estimated_rows(table: Table) -> list[bool]:
    """For each row and definition, whether it has a posterior. The row of a random slope holds that slope's mean."""
    return [bool(row.free or row.modifier.rv) for row in table.rows] + [True] * len(table.definitions)


def naming_columns(frame: pd.DataFrame) -> list[str]:
    """Those that it takes to tell the parameters of a table apart."""
    return ["lhs", "op", "rhs", *(name for name in ("group", "level") if frame[name].max() > 1)]

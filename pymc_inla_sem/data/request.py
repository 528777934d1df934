"""What the caller wants from a file, checked before the file is opened."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from pymc_inla_sem.errors import SemError, listing, require_choice, suggestion

CODE_PAGE_ADVICE = (
    "Name the code page with encoding=, such as 'cp1252' (Western European), 'cp1250' (Central European), "
    "'cp1251' (Cyrillic), 'gbk' (Chinese), 'cp932' (Japanese) or 'cp949' (Korean)."
)


@dataclass(frozen=True)
class Request:
    """The keywords of `read_data`. In `codes` and `recodes`, the key None stands for every column."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    names: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    labels: frozenset[str] = frozenset()  # columns that identify groups or clusters
    codes: Mapping[str | None, list[Any]] = field(default_factory=dict)
    recodes: Mapping[str | None, Mapping[Any, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise SemError(f"encoding={self.encoding!r} is not a known encoding. {CODE_PAGE_ADVICE}") from None
        require_choice("decimal", self.decimal, (None, ".", ","))
        separator, row = self.separator, self.header_row
        is_mark = isinstance(separator, str) and re.fullmatch(r"[\t !#-*,/:-@\[-`{-~]", separator)
        if separator is not None and not is_mark:
            raise SemError(
                f"separator cannot be {separator!r}. Give one character such as ',', ';', '|' or '\\t', "
                "or ' ' for any run of spaces and tabs."
            )
        if row is not None and not (isinstance(row, Integral) and not isinstance(row, bool) and int(row) >= 1):
            raise SemError(f"header_row cannot be {row!r}. Give the row's number, counting from 1.")
        if not isinstance(self.sheet, str | None):
            raise SemError(f"sheet cannot be {self.sheet!r}. Give the sheet's name as text.")

    def wants(self, name: str) -> bool:
        return self.columns is None or name in self.columns

    def matches(self, cells: Iterable[Any]) -> int:
        """How many of the columns that were asked for by name are among `cells`."""
        return len(set(self.columns or ()).intersection(cells))

    def codes_of(self, name: str | None) -> list[Any]:
        return [*self.codes.get(None, ()), *self.codes.get(name, ())]

    def recode_of(self, name: str | None) -> Mapping[Any, Any]:
        return self.recodes.get(name) or self.recodes.get(None, {})


def name_list(option: str, names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    found = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not found or not all(isinstance(name, str) and name for name in found):
        raise SemError(f"{option} cannot be {names!r}. Give a list of names, such as ['q1', 'q2'].")
    if repeated := {repr(name) for name in found if found.count(name) > 1}:
        raise SemError(f"{option}= has {listing(sorted(repeated))} more than once. Give each name once.")
    return found


def codes_by_column(values: Any) -> dict[str | None, list[Any]]:
    given = values if isinstance(values, Mapping) else {} if values is None else {None: values}
    codes = {
        name: list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes | dict) else [value]
        for name, value in given.items()
    }
    if not all(isinstance(code, str | Real) and not isinstance(code, bool) for own in codes.values() for code in own):
        raise SemError(
            f"missing_values cannot be {values!r}. Give texts or numbers, such as [-99, 'refused'], or a dict of "
            "them by column, such as {'q1': 9}."
        )
    return codes


def recodes_by_column(recode: Any) -> dict[str | None, Mapping[Any, Any]]:
    if recode is None:
        return {}
    if isinstance(recode, Mapping):
        recodes = dict(recode) if all(isinstance(new, Mapping) for new in recode.values()) else {None: recode}
        if all(isinstance(new, str | Real | None) for own in recodes.values() for new in own.values()):
            return recodes
    raise SemError(
        f"recode cannot be {recode!r}. Give each answer's number, such as {{'Disagree': 1, 'Agree': 2}}, or such "
        "a dict for each column, as in {'q1': {'No': 0, 'Yes': 1}}."
    )


def require_columns(option: str, names: Iterable[str | None], columns: Sequence[Any]) -> None:
    for name in names:
        if name is not None and name not in columns:
            raise SemError(f"{option}= names {name!r}, which is not a column of the data.{suggestion(name, columns)}")

"""Columns of text cells to numbers, truth values or labels."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_inla_sem.errors import SemError, listing, warn

# "None" is left out: it is a common group label.
USUAL_MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL"}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"}
)
# A float cannot tell all longer integers apart.
MOST_DIGITS = 15

_MOST_GROUP_LABELS = 20
_OTHER_MARK = {".": ",", ",": "."}
_TO_ASCII = str.maketrans("０１２３４５６７８９．，－＋−\u00a0\u202f’", "0123456789.,-+-  '")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity"
        rf"|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?)",  # Thousands set off.
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in _OTHER_MARK.items()
}
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}


@dataclass(frozen=True)
class Missing:
    """The cells that stand for a missing value."""

    texts: frozenset[str]
    numbers: frozenset[float]

    @classmethod
    def of(cls, codes: Iterable[str | float], usual: frozenset[str] = USUAL_MISSING) -> "Missing":
        """The `usual` spellings and the user's `codes`, of which numbers match in any spelling."""
        texts = {clean(cell_text(code)) for code in codes}
        numbers = {float(text) for text in texts if _is_float(text)}
        return cls(usual | texts, frozenset(numbers))

    @property
    def words(self) -> list[str]:
        """The spellings that are not numbers."""
        return [text for text in self.texts if not _is_float(text)]

    def blank_numbers(self, column: pd.Series) -> pd.Series:
        """The column with the numeric codes made missing."""
        if not self.numbers or column.dtype.kind not in "iuf":
            return column
        return column.mask(column.isin(self.numbers))


def clean(text: str) -> str:
    """Text without padding, and with accents spelled one way so that equal labels compare equal."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b"))


def cell_text(value: object) -> str:
    """A value as a spreadsheet shows it."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def is_number(text: str, marks: str = ".,") -> bool:
    """Whether `text` is a number under one of the decimal `marks`."""
    text = _ascii(text)
    return any(_NUMBER[mark].fullmatch(text) for mark in marks)


def proven_mark(values: Iterable[str]) -> str | None:
    """The decimal mark of a column that is numbers under that mark alone."""
    values = list(values)
    fitting = [mark for mark in ".," if all(is_number(value, mark) for value in values)]
    return fitting[0] if len(fitting) == 1 else None


def typed_columns(
    columns: Mapping[str, pd.Series], missing: Missing, decimal: str | None, apparent: str | None = None
) -> dict[str, pd.Series]:
    """Text columns converted. `decimal` is the user's mark, `apparent` the one seen elsewhere in the file."""
    factored = {name: _distinct(column, missing) for name, column in columns.items()}
    present = {name: [text for text in texts if text is not None] for name, (_, texts) in factored.items()}
    mark = decimal or _decimal_mark(present, apparent)
    result = {}
    for name, (codes, texts) in factored.items():
        values = _convert(texts, present[name], mark)
        result[name] = values.take(codes).set_axis(columns[name].index)
        if values.dtype.kind == "O":
            _warn_of_stray_text(name, codes, texts, mark)
            _warn_of_near_labels(name, present[name], len(codes))
    return result


def _is_float(text: str) -> bool:
    return is_number(text, ".") and text.isascii() and not set(text) & set(", '")


def _ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)


def _distinct(column: pd.Series, missing: Missing) -> tuple[np.ndarray, list[str | None]]:
    """Each cell's position among the distinct texts, so that each is looked at once."""
    codes, distinct = pd.factorize(column.fillna(""))
    texts = map(clean, distinct.tolist())
    return codes, [None if text in missing.texts else text for text in texts]


def _decimal_mark(columns: Mapping[str, list[str]], apparent: str | None) -> str:
    numeric = {name: values for name, values in columns.items() if all(map(is_number, values))}
    proofs = (proven_mark([value]) for values in numeric.values() for value in values)
    mark = apparent or next(filter(None, proofs), None)
    doubtful = _OTHER_MARK[mark] if mark else ".,"
    for name, values in numeric.items():
        if mark and proven_mark(values) == mark:
            continue
        for value in values:
            if mark and not is_number(value, mark):
                raise SemError(
                    f"Column {name!r} holds {value!r}, but the file's decimal mark seems to be {mark!r}. "
                    "Pass decimal='.' or decimal=','; a column with the other mark then stays text."
                )
            if any(sign in _ascii(value) for sign in doubtful) and proven_mark([value]) is None:
                raise SemError(
                    f"Column {name!r} holds {value!r}, in which the mark could set off decimals or "
                    "thousands. Give the file's decimal mark with decimal='.' or decimal=','."
                )
    return mark or "."


def _convert(texts: list[str | None], present: list[str], mark: str) -> pd.Series:
    if all(is_number(text, mark) for text in present) and not _are_identifiers(present):
        plain = str.maketrans(mark, ".", _OTHER_MARK[mark] + " '")
        spelled = [np.nan if text is None else _ascii(text).translate(plain) for text in texts]
        numbers = pd.to_numeric(pd.Series(spelled, dtype=object))
        return numbers if numbers.dtype == np.int64 else numbers.astype(float)
    if all(text in _TRUTH for text in present):
        truths = [_TRUTH.get(text or "") for text in texts]
        return pd.Series(truths, dtype="boolean" if None in truths else bool)
    return pd.Series([np.nan if text is None else text for text in texts])


def _are_identifiers(values: list[str]) -> bool:
    """Whether these are runs of digits that would lose something as numbers."""
    return all(map(str.isdigit, values)) and any(
        len(value) > MOST_DIGITS or (len(value) > 1 and value[0] == "0") for value in values
    )


def _warn_of_stray_text(name: str, codes: np.ndarray, texts: list[str | None], mark: str) -> None:
    if not any(is_number(text, mark) for text in texts[:100] if text):
        return
    counts = np.bincount(codes)
    stray = {text: count for text, count in zip(texts, counts, strict=True) if text and not is_number(text, mark)}
    filled = sum(count for text, count in zip(texts, counts, strict=True) if text)
    if 0 < sum(stray.values()) <= filled / 4:
        warn(
            f"Column {name!r} is mostly numbers but stays text because of {listing(map(repr, stray), 3)}. "
            "Correct those cells, or list them in missing_values= if they stand for missing."
        )


def _warn_of_near_labels(name: str, labels: list[str], rows: int) -> None:
    """Point out a likely slip in what looks like a grouping column; ids and free text are left in peace."""
    if len(labels) > min(_MOST_GROUP_LABELS, rows / 5):
        return
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if other != label:
            warn(
                f"Column {name!r} has both {other!r} and {label!r}, which stay different labels. "
                "If they mean the same, spell them alike."
            )
            return

"""Columns of text cells to numbers, truth values or labels."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Integral
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.data.request import Request
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import warn

# "None" is left out: it is a common group label.
USUAL_MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL"}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"}
    | {f".{letter}" for letter in ascii_lowercase}  # Stata's
)
# A float cannot tell all longer integers apart.
MOST_DIGITS = 15

_REGIONS = re.compile(
    r"EU|EUR|EMEA|APAC|APJ|ANZ|MEA|MENA|LATAM|ASIA(.PACIFIC)?|EUROPE|AFRICA|OCEANIA|MIDDLE EAST|(LATIN|SOUTH) AMERICA",
    re.IGNORECASE,
)
_NORTH_AMERICA = re.compile(r"(N|NORTH|NORTHERN)\W*AMERICA|(THE )?AMERICAS?|AMER|NAM|NORAM", re.IGNORECASE)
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


def missing_texts(request: Request, name: str | None = None, usual: frozenset[str] = USUAL_MISSING) -> frozenset[str]:
    """The cells that stand for a missing value in one column, or in all."""
    own = {clean(cell_text(code)) for code in request.codes_of(name)}
    if request.names:
        own.add("*")  # Mplus writes it.
    return usual.difference(request.recode_of(name)) | own


def clean(text: str) -> str:
    """Text without padding, and with accents spelled one way so that equal labels compare equal."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b"))


def cell_text(value: object) -> str:
    """A value as a spreadsheet shows it."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def exact_integers(values: Any) -> Any:
    """A list or masked array with long integers as objects, since pandas would round them to floats beside a null."""
    is_masked = isinstance(values, np.ma.MaskedArray) and values.ndim == 1 and values.dtype.kind in "iu"
    cells = values.tolist() if is_masked else values
    integers = (int(cell) for cell in cells if isinstance(cell, Integral)) if isinstance(cells, list | tuple) else ()
    return np.array(cells, dtype=object) if any(abs(integer) >= 2**53 for integer in integers) else values


def is_number(text: str, marks: str = ".,") -> bool:
    """Whether `text` is a number under one of the decimal `marks`."""
    text = _ascii(text)
    return any(_NUMBER[mark].fullmatch(text) for mark in marks)


def is_float(text: str) -> bool:
    """Whether `text` is a number as Python spells one."""
    return is_number(text, ".") and text.isascii() and not set(text) & set(", '")


def proven_mark(values: Iterable[str]) -> str | None:
    """The decimal mark of a column that is numbers under that mark alone."""
    values = list(values)
    fitting = [mark for mark in ".," if all(is_number(value, mark) for value in values)]
    return fitting[0] if len(fitting) == 1 and not _are_choices(values) else None


def is_dotted(text: str) -> bool:
    """Whether `text` could be an id in two parts, such as class 10 of school 1."""
    return re.fullmatch(r"\d+[.,](0|[1-9]\d{0,2})", text) is not None


def typed_columns(
    columns: Mapping[str, pd.Series], request: Request, apparent: str | None = None, marks_na: bool = False
) -> dict[str, pd.Series]:
    """Text columns converted. The rest of the file shows the `apparent` decimal mark, and whether it `marks_na`."""
    factored = {name: _distinct(name, column, request, marks_na) for name, column in columns.items()}
    present = {name: [text for text in texts if text is not None] for name, (_, texts) in factored.items()}
    # Some of 1, 2 and "1,2" are options ticked, unless the comma is known to be the decimal mark.
    as_typed = {name for name in columns if (request.decimal or apparent) != "," and _are_choices(present[name])}
    as_typed |= {name for name in columns if _are_identifiers(present[name], name in request.labels, apparent)}
    mark = request.decimal or _decimal_mark({name: present[name] for name in columns if name not in as_typed}, apparent)
    return {
        name: _convert(texts, present[name], None if name in as_typed else mark)
        .take(codes)
        .set_axis(columns[name].index)
        for name, (codes, texts) in factored.items()
    }


def _ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)


def _distinct(name: str, column: pd.Series, request: Request, marks_na: bool) -> tuple[np.ndarray, list[str | None]]:
    """Each cell's position among the distinct texts, so that each is looked at once."""
    codes, distinct = pd.factorize(column.fillna(""))
    texts, missing = list(map(clean, distinct.tolist())), missing_texts(request, name)
    if "NA" in texts and "NA" in missing and "NA" not in request.codes_of(name) and not marks_na:
        others = set(texts) - missing
        if any(map(_REGIONS.fullmatch, others)) and not any(map(_NORTH_AMERICA.fullmatch, others)):
            missing -= {"NA"}
        elif others and all(re.fullmatch("[A-Z]{2}", text) for text in others):
            missing -= {"NA"}
            warn(
                "na_as_name",
                f"'NA' in column {name!r} is read as a name, like {min(others)!r}. If it means missing, "
                f"read the file with read_data(path, missing_values={{{name!r}: 'NA'}}).",
            )
    return codes, [None if text in missing else text for text in texts]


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


def _convert(texts: list[str | None], present: list[str], mark: str | None) -> pd.Series:
    if mark and all(is_number(text, mark) for text in present):
        plain = str.maketrans(mark, ".", _OTHER_MARK[mark] + " '")
        spelled = [np.nan if text is None else _ascii(text).translate(plain) for text in texts]
        numbers = pd.to_numeric(pd.Series(spelled, dtype=object))
        return numbers if numbers.dtype == np.int64 else numbers.astype(float)
    if all(text in _TRUTH for text in present):
        truths = [_TRUTH.get(text or "") for text in texts]
        return pd.Series(truths, dtype="boolean" if None in truths else bool)
    return pd.Series([np.nan if text is None else text for text in texts])


def _are_identifiers(values: list[str], is_label: bool, mark: str | None) -> bool:
    """Whether numbers would lose something: a leading zero, digits, 1.10 beside 1.1, or 10E1 beside 1E2."""
    if all(map(str.isdigit, digits := [value.removeprefix("-").removesuffix(".0") for value in values])):
        has_zeros = digits == values and any(len(value) > 1 and value[0] == "0" for value in values)
        if has_zeros or any(len(value) > MOST_DIGITS for value in digits):
            return True
    elif all(re.fullmatch("[0-9]+([eE][0-9]+)?", value) for value in values):
        numbers = set(map(float, values))
        return is_label or np.inf in numbers or len(numbers) < len(set(values))
    if is_label:
        plain = re.compile(rf"-?(0|[1-9]\d{{0,14}})([{mark or '.'}](0+|\d*[1-9]))?")
        return not all(map(plain.fullmatch, values))
    if not all(map(is_dotted, values)) or len({value.rstrip("0") for value in values}) == len(set(values)):
        return False
    # The second parts of ids count up from the start, unlike decimals that were typed as 2.5 and 2.50.
    seconds = {int(re.split("[.,]", value)[1]) for value in values}
    return max(seconds) <= max(30, 2 * len(seconds))


def _are_choices(values: list[str]) -> bool:
    """Whether the values are single options and rising pairs, from a list of options with few gaps."""
    if not all(re.fullmatch(r"\d\d?(,[1-9]\d?)?", value) for value in values):
        return False
    ticked = [[int(option) for option in value.split(",")] for value in values]
    pairs, options = [pair for pair in ticked if len(pair) > 1], {option for each in ticked for option in each}
    are_rising = all(first < second for first, second in pairs)
    are_halves = all(second == 5 for _, second in pairs)
    return are_rising and not are_halves and len(pairs) < len(ticked) and len(options) > 0.6 * max(options)

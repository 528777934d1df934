"""Answers to numbers: the user's missing codes and recodings, and labels that hold their own number."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.data.cells import cell_text, clean, is_float, is_number
from pymc_inla_sem.data.request import Request
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import warn

Labels = dict[Any, str]

_MOST_ANSWERS = 120
_MOST_GROUP_LABELS = 20
_NUMBER, _WORDS = r"(?P<number>[+-]?\d{1,3})", r"(?P<words>[^\W\d_].*?)"
# "1 - Never", "1 = Never", "1. Never", "(1) Never", "1 (Never)", "1 Never" and "Never (1)", but not "2 years".
_NUMBERED = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        rf"[(\[]?{_NUMBER}(?:\s*[=:.)\]\n]\s*|\s+[-–—]\s*|[-–—]\s+|[-–— ](?=[A-Z][a-z])){_WORDS}",
        rf"{_NUMBER}\s*\({_WORDS}\)",
        rf"{_WORDS}\s*\({_NUMBER}\)",
        rf"{_WORDS}\s*\n\s*{_NUMBER}",  # Qualtrics' anchors, with the number on a line of its own.
    )
]


def split_answer(text: str) -> tuple[int, str] | None:
    """The number and the words of a label that holds its own number."""
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _NUMBERED)), None)
    return (int(match["number"]), match["words"]) if match else None


def numbered(column: pd.Series) -> tuple[pd.Series, Labels] | None:
    """The numbers and words of a column of answers such as "1 - Never" and "2", if each number has one wording."""
    if column.dtype == object:  # It may hold anything, lists too.
        column = column.map(cell_text, na_action="ignore")
    answers = column.dropna().unique()
    if not 0 < len(answers) <= _MOST_ANSWERS:
        return None
    numbers, labels = {}, {}
    for answer in answers:
        text = clean(cell_text(answer))
        if found := split_answer(text):
            numbers[answer], labels[found[0]] = found
        elif re.fullmatch(r"[+-]?\d+", text):
            numbers[answer] = int(text)
        else:
            return None
    if not labels or len(set(numbers.values())) < len(numbers) or len(set(labels.values())) < len(labels):
        return None
    return pd.to_numeric(column.astype(object).map(numbers)), dict(sorted(labels.items()))


def with_answers_coded(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The table after `missing_values=` and `recode=`, with the words for its numbers in `attrs["value_labels"]`."""
    about, table.attrs = table.attrs, {}  # pandas would copy them at each step.
    value_labels, changed = {}, False
    for name in table.columns:
        column, labels = table[name], keyed_by_value(about.get("value_labels", {}).get(name, {}), table[name])
        codes = [float(text) for code in request.codes_of(name) if is_float(text := clean(cell_text(code)))]
        if column.dtype.kind in "iuf" and codes:
            rounded = [float(np.float32(code)) for code in codes if code % 1]  # As Stata's floats hold 99.9.
            if column.dtype.kind != "f" and (column.abs() > 2**53).any():
                column = column.convert_dtypes()  # or the first missing value would make floats of long ids
            column, codes = column.mask(column.isin(codes + rounded)), []
        recoded = _recoded(name, column, labels, request.recode_of(name), is_own=name in request.recodes)
        changed |= recoded is not None
        column, labels = recoded or (column, labels)
        if column.dtype.kind == "O" and name not in request.labels and (found := numbered(column)):
            # Without bare numbers among them the labels may well be groups, so they stay until a model needs numbers.
            column, labels = found if found[0].nunique() > len(found[1]) else (column, labels)
            column = column.mask(found[0].isin(codes))
        elif column.dtype.kind in "iuf" and codes:
            column = column.mask(column.isin(codes))
        elif recoded is None and pd.api.types.infer_dtype(column) == "string":
            _warn_of_slips(name, column.value_counts(sort=False), name in request.labels)
        table[name] = column
        if labels:
            value_labels[name] = labels
    if request.recodes and not changed:
        warn(
            "recode_unused", "recode= changed nothing, since no column is made of those answers. Check their spelling."
        )
    table.attrs = about | {"value_labels": value_labels}
    return table


def keyed_by_value(labels: Mapping[Any, Any], column: pd.Series) -> Labels:
    """Labels under plain numbers if the column is numeric. Parquet stores the keys as text."""
    if column.dtype.kind not in "iuf":
        return {value: str(text) for value, text in labels.items()}
    numbers = {float(value): str(text) for value, text in labels.items() if is_float(str(value))}
    return {int(value) if value.is_integer() else value: text for value, text in numbers.items()}


def _key(answer: Any) -> str:
    return " ".join(clean(cell_text(answer)).replace("’", "'").casefold().split())


def _recoded(
    name: str, column: pd.Series, labels: Labels, recode: Mapping[Any, Any], is_own: bool
) -> tuple[pd.Series, Labels] | None:
    """The column with its new values, or None if `recode` is not meant for it."""
    new = {_key(old): np.nan if value is None else value for old, value in recode.items()}
    if not new or (column.dtype.kind in "iuf" and not any(map(is_float, new))):
        return None
    if pd.api.types.infer_dtype(column) == "mixed":
        return None
    counts = column.astype(object).value_counts()
    values = {answer: new[_key(answer)] for answer in counts.index if _key(answer) in new}
    if not values:
        return None
    others = [answer for answer in counts.index if answer not in values]
    words = [answer for answer in others if not is_float(cell_text(answer))]
    if words and any(not isinstance(value, str) and pd.notna(value) for value in values.values()):
        # A few matches are a word shared with another scale, or a comment.
        if not is_own and counts[list(values)].sum() < counts.sum() / 2:
            return None
        warn(
            "column_stays_text",
            f"Column {name!r} stays text, because recode= lacks {listing(map(repr, words), 5)}. "
            "Give each answer a number, or None if it means missing.",
        )
        return column, labels
    result = column.astype(object).map({answer: answer for answer in others} | values)
    if words or any(isinstance(value, str) for value in values.values()):
        return result, {}
    # Answers that were merged share their words.
    merged: dict[Any, list[str]] = {}
    for old, text in (labels or {old: old for old in recode if not is_float(_key(old))}).items():
        merged.setdefault(new.get(_key(old), old), []).append(str(text))
    result = pd.to_numeric(result)
    return result, keyed_by_value({value: " / ".join(texts) for value, texts in merged.items()}, result)


def _warn_of_slips(name: str, counts: pd.Series, is_label: bool) -> None:
    """Point out stray text among numbers, and groups spelled in two ways. Ids and free text are left in peace."""
    if not is_label and any(map(is_number, counts.index[:100])):
        stray = [text for text in counts.index if not is_number(text) and not re.fullmatch(r"\d+([,;] ?\d+)+", text)]
        if 0 < counts[stray].sum() <= counts.sum() / 4:
            warn(
                "column_stays_text",
                f"Column {name!r} is mostly numbers but stays text because of {listing(map(repr, stray), 3)}. Give "
                "answers their numbers with recode=, and list in missing_values= only what stands for no answer.",
            )
    seen: dict[str, str] = {}
    for label in counts.index if len(counts) <= min(_MOST_GROUP_LABELS, counts.sum() / 5) else ():
        other = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if other != label:
            warn(
                "labels_alike",
                f"Column {name!r} has both {other!r} and {label!r}, which stay different labels. "
                "If they mean the same, spell them alike.",
            )
            return

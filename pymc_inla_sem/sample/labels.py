"""The labels of groups and clusters."""

from itertools import compress

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.frames import column, value_labels
from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.runtime import limits
from pymc_inla_sem.table.options import Options, label_text

_FEW_GROUPS = 20  # up to here, a group of one row is refused by its own name
_FEW_ROWS = 10
_IDENTIFIER_ADVICE = (
    "Is that column an identifier? group= fits the model in each of a few groups. For rows that are nested in "
    "people or classes, pass it as cluster=."
)


def factorized(frame: pd.DataFrame, name: str) -> tuple[Array, pd.Index]:
    """A number from 0 for each row, or -1 where it has no label; and the labels in order of appearance."""
    labels = column(frame, name)
    codes, uniques = pd.factorize(labels if labels.dtype.kind in "biuf" else labels.astype(object))
    found = list(uniques)  # nullable and Arrow columns keep NaN apart from null, and count it as a value
    is_label = np.array([label != "" and label == label for label in found], dtype=bool)
    numbers = np.append(np.where(is_label, np.cumsum(is_label) - 1, -1), -1)
    return numbers[codes], pd.Index(list(compress(found, is_label)), name=name)


def label_words(frame: pd.DataFrame, name: str) -> dict[str, str]:
    """A column's value labels, by the text of each value."""
    return {label_text(value): str(words) for value, words in value_labels(frame, name).items()}


def find_group_labels(frame: pd.DataFrame, options: Options) -> tuple[str, ...]:
    """The groups in order of appearance, or as `group_label` orders and selects them by value or value label."""
    if options.group is None:
        if options.group_label:
            raise SemError("group_label= needs a grouping column. Pass group='column name', or leave it out.")
        return ()
    codes, uniques = factorized(frame, options.group)
    found = dict.fromkeys(label_text(label) for label in uniques)
    if not found:
        raise SemError(f"The grouping column {options.group!r} is empty.")
    if not options.group_label:
        _refuse_identifiers(options.group, np.bincount(codes[codes >= 0]))
        return tuple(found)
    known = {words: value for value, words in label_words(frame, options.group).items() if value in found}
    known |= {value: value for value in found}
    chosen = [known.get(label) for label in options.group_label]
    for label, value in zip(options.group_label, chosen, strict=True):
        if value is None or chosen.count(value) > 1:
            raise SemError(
                f"group_label must name groups of the column {options.group!r}, each once, but has {label!r}."
                f"{suggestion(label, known)} The groups are {listing(found)}."
            )
    return tuple(known[label] for label in options.group_label)


def _refuse_identifiers(name: str, sizes: Array) -> None:
    is_tiny = len(sizes) > _FEW_GROUPS and np.median(sizes) <= 1
    if is_tiny or len(sizes) > limits.GROUPS:
        fault = "most with a single row" if is_tiny else f"and the limit is {limits.GROUPS:,}"
        raise SemError(f"group={name!r} makes {len(sizes):,} groups, {fault}. {_IDENTIFIER_ADVICE}")


def small_groups_hint(name: str | None, groups: Array) -> str:
    """For a refusal whose real cause may be the grouping column; or nothing."""
    sizes = np.bincount(groups[groups >= 0])
    if len(sizes) <= _FEW_GROUPS or np.median(sizes) > _FEW_ROWS:
        return ""
    return f" But group={name!r} makes {len(sizes):,} groups of about {np.median(sizes):.0f} rows. {_IDENTIFIER_ADVICE}"

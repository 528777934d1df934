"""Which categories an ordinal variable keeps, so that its thresholds mean what the syntax takes them to mean.

A category that nobody chose says nothing, and is left out. But that renumbers the thresholds above it. So it stays in
a variable whose thresholds the syntax names, if its column declares it or a variable that is tied to it has it.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, TypeAlias

import pandas as pd

from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, note, warn
from pymc_inla_sem.runtime import limits
from pymc_inla_sem.sample.categories import find_categories, ordered_columns
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.table.build import Outline, complete_table
from pymc_inla_sem.table.rows import Row, Table
from pymc_inla_sem.table.ties import connected_sets

Scales: TypeAlias = Mapping[str, tuple[Any, ...]]  # the categories of some variables
Tie: TypeAlias = tuple[Row, Row]


def with_named_categories(sample: Sample, frame: pd.DataFrame, outline: Outline) -> tuple[Sample, list[Finding]]:
    """The sample with the empty categories that its thresholds need, and notes on those kept and left out."""
    occurring = sample.categories
    declared = {**occurring, **{name: find_categories(frame, name) for name in ordered_columns(frame, occurring)}}
    highest = dict.fromkeys(occurring, 0)
    for formula in (formula for formula in outline.statements.formulas if formula.op == "|"):
        highest[formula.lhs] = max(highest[formula.lhs], min(int(formula.rhs[1:]), limits.CATEGORIES - 1))
    scales = dict(occurring)
    if any(highest.values()):
        roomy = {name: range(max(len(declared[name]), highest[name] + 1)) for name in occurring}
        ties = list(_ties(complete_table(outline, True, roomy), occurring))
        names = list(occurring)
        for members in connected_sets(len(names), ((names.index(a.lhs), names.index(b.lhs)) for a, b in ties)):
            if any((own := {names[i]: highest[names[i]] for i in members}).values()):
                scales |= _best_scales(own, [tie for tie in ties if tie[0].lhs in own], declared, occurring)
        sample = sample.with_categories(scales)
    return sample, list(_notes(scales, declared, occurring))


def _ties(table: Table, occurring: Scales) -> Iterator[Tie]:
    """Thresholds that are one parameter, stand in one equality, or are fixed to one value on a common scale."""
    uses = Counter(row.free for row in table.rows)
    sets: dict[Hashable, list[Row]] = {}
    for row in (row for row in table.rows if row.op == "|"):
        intercept = table.rows[table.positions[row.lhs, "~1", "", row.group, 1]].free
        # Beside an intercept of its own, a fixed threshold only gives the variable an origin.
        if row.free or row.label or not intercept or uses[intercept] > 1:
            sets.setdefault(row.free or row.label or (row.rhs, row.value), []).append(row)
    for constraint in (constraint for constraint in table.constraints if constraint.op == "=="):
        rows = [row for row in table.rows if row.op == "|" and row.label in constraint.labels]
        for row in rows if len({(row.lhs, row.group) for row in rows}) > 1 else ():
            sets.setdefault((constraint.text, row.rhs if len(constraint.labels) > 2 else ""), []).append(row)
    for rows in sets.values():
        for first, second in combinations({(row.lhs, row.rhs): row for row in rows}.values(), 2):
            is_tie = first.free or first.label or len({*occurring[first.lhs]} & {*occurring[second.lhs]}) > 1
            if is_tie and (first.lhs, first.group) != (second.lhs, second.group):
                yield first, second


def _best_scales(highest: Mapping[str, int], ties: Sequence[Tie], declared: Scales, occurring: Scales) -> Scales:
    """For variables that are tied together, the first reading under which each tie separates the same categories."""

    def has_thresholds(scales: Scales) -> bool:
        return all(count < len(scales[name]) <= limits.CATEGORIES for name, count in highest.items())

    def trimmed(scales: Scales) -> Scales:
        """Empty categories at the top renumber nothing, so they go unless the syntax reaches them."""
        ends = {name: max(count, scales[name].index(occurring[name][-1])) for name, count in highest.items()}
        return {name: scales[name][: end + 1] for name, end in ends.items()}

    own = [declared[name] for name in highest]
    readings, pooled = [declared, occurring], max(own, key=len)
    if not has_thresholds(trimmed(declared)) and not any(isinstance(value, str) for each in own for value in each):
        pooled = tuple(sorted({value for each in own for value in each}))
    # Otherwise 0 to 3 beside 1 to 4 could be one scale with two gaps, or two codings of the same answers.
    if all(tuple(value for value in pooled if value in each) == each for each in own):
        readings.append(dict.fromkeys(highest, pooled))
    possible = [scales for scales in readings if has_thresholds(trimmed(scales))]
    if not possible:
        return trimmed(declared)  # which the table then refuses
    best = next((scales for scales in possible if all(_agrees(tie, scales) for tie in ties)), possible[0])
    if faulty := [tie for tie in ties if not _agrees(tie, best)]:
        _warn_of_different_categories(faulty, best)
    return trimmed(best)


def _separated(row: Row, scales: Scales) -> tuple[Any, ...]:
    return scales[row.lhs][int(row.rhs[1:]) - 1 :][:2]


def _agrees(tie: Tie, scales: Scales) -> bool:
    """Scales with no category in common, such as those of two languages, can only be matched by place."""
    first, second = (scales[row.lhs] for row in tie)
    if set(first).isdisjoint(second):
        return len(first) == len(second) and tie[0].rhs == tie[1].rhs
    return _separated(tie[0], scales) == _separated(tie[1], scales)


def _warn_of_different_categories(ties: Sequence[Tie], scales: Scales) -> None:
    first, second = (f"{row.name} separates {' from '.join(map(repr, _separated(row, scales)))}" for row in ties[0])
    warn(
        "tied_thresholds_differ",
        f"Thresholds of {listing(dict.fromkeys(row.lhs for tie in ties for row in tie))} are held equal although "
        f"they separate different categories: {first}, but {second}. That can reverse a difference or a change. "
        "Code the same answer alike in these columns, and declare the whole scale in each, as in "
        "pd.Categorical(column, [1, 2, 3, 4, 5], ordered=True). Then tie t1 with t1, t2 with t2 and so on, in "
        "every wave and group, even where nobody chose a category.",
    )


def _notes(scales: Scales, declared: Scales, occurring: Scales) -> Iterator[Finding]:
    empty = [
        f"{value!r} in {name}" for name, scale in scales.items() for value in scale if value not in occurring[name]
    ]
    if empty:
        yield note(
            "empty_category",
            f"No row that is used has {listing(empty)}. Such a category keeps its place, so that the thresholds in "
            "the syntax are numbered along the whole scale. A threshold beside it rests on its ties or its prior.",
        )
    for name, kept in scales.items():
        below = declared[name][: declared[name].index(occurring[name][-1])]
        if (skipped := [word for word in below if word not in kept]) and any(isinstance(word, str) for word in kept):
            yield note(
                "unused_category",
                f"No row that is used has {listing(map(repr, skipped))} in {name!r}. Predictions and reliability "
                f"number its other categories from 0 to {len(kept) - 1}, which differs from the column's own codes.",
            )

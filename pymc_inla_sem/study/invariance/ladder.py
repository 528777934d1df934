"""Which parameters each step holds equal, and which it frees in return.

An *occasion* is one group at one wave. The first keeps the scale and the origin that the syntax gives it. A later one
takes them from its ties as soon as those can carry them (for ordinal items, as in Wu and Estabrook 2016).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.sample.categories import find_categories, ordered_columns
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.study.invariance.writing import WAVE, Template, Term, write_syntax
from pymc_inla_sem.syntax.statements import FREE, Modifier
from pymc_inla_sem.table.rows import Row, RowKey, row_key

STEPS = ("configural", "thresholds", "metric", "scalar", "strict")
TIED_KINDS = {"thresholds": "threshold", "metric": "loading", "scalar": "intercept", "strict": "variance"}
_STEMS = {"threshold": "th", "loading": "l", "intercept": "i", "variance": "r"}


@dataclass(frozen=True, eq=False)
class Tie:
    """One parameter at all occasions, as the configural model has it. `name` and `item` keep their `{t}`."""

    name: str
    item: str
    rows: tuple[Row, ...]

    @property
    def kind(self) -> str:
        return self.rows[0].kind

    @property
    def is_fixed(self) -> bool:
        return self.rows[0].value is not None


def _reached(step: str, kind: str) -> bool:
    return kind in [TIED_KINDS.get(earlier) for earlier in STEPS[: STEPS.index(step) + 1]]


class Ladder:
    """`base` is the model of the template's own text, and `frame` its data if it has rows."""

    def __init__(self, base: Sem, template: Template, frame: pd.DataFrame | None, partial: Iterable[str]) -> None:
        self._base, self._table, self.template, self._frame = base, base.table, template, frame
        block = base.table.blocks[0]
        self._loadings = [row for row in base.table.rows if row.op == "=~" and row.lhs != row.rhs and row.value != 0]
        self._items = [name for name in block.observed if any(row.rhs == name for row in self._loadings)]
        ordinal = dict.fromkeys(template.role(name) for name in self._items if name in block.ordinal)
        self._scales = {role: self._scale(role) for role in ordinal}
        self.ties = {tie.name: tie for tie in self._find_ties()}
        self._partial = {self._checked(name) for name in partial}
        self._origins, self._variances = list(self._find_origins()), list(self._find_variances())
        for factor in filter(self._loadings_of, map(template.role, block.latent)):
            self._require_link(factor, self._loadings_of(factor), "loading")

    @property
    def steps(self) -> tuple[str, ...]:
        return tuple(step for step in STEPS if step != "thresholds" or self._scales)

    @property
    def compared_factors(self) -> list[str]:
        """Those that are measured by items at several occasions."""
        names = dict.fromkeys(row.lhs for row in self._loadings if row.rhs in self._items)
        return list({self.template.role(n): 0 for n in names if self._table.groups > 1 or n in self.template.roles})

    def _gathered(self, rows: Iterable[Row]) -> Iterator[Tie]:
        role, found = self.template.role, dict[tuple[str, str], list[Row]]()
        for row in rows:
            repeats = row.lhs in self.template.roles
            lhs, rhs = role(row.lhs), role(row.rhs) if repeats and row.op != "|" else row.rhs
            found.setdefault((f"{lhs}{row.op}{rhs}", rhs if row.op == "=~" else lhs), []).append(row)
        return (Tie(name, item, tuple(members)) for (name, item), members in found.items() if len(members) > 1)

    def _find_ties(self) -> Iterator[Tie]:
        table, role, items = self._table, self.template.role, set(self._items)
        own = [row for row in table.rows if row.kind in ("intercept", "variance") and row.lhs in items]
        thresholds = [
            self._row(name, "|", f"t{number}", group)
            for group in range(1, table.groups + 1)
            for name in self._items
            for number in range(1, len(self._scales.get(role(name), ())))
        ]
        for tie in self._gathered([*thresholds, *self._loadings, *own]):
            free = tuple(row for row in tie.rows if row.value is None)
            if tie.kind != "loading" and tie.item in self._scales:
                if any(row.value is not None if row.op == "|" else row.written for row in tie.rows):
                    raise SemError(
                        f"The syntax sets {tie.name}, but each step must set the thresholds, intercepts and residual "
                        "variances of ordinal items itself. Remove that term; partial= lets a parameter differ."
                    )
            elif not (tie.kind == "loading" and all(map(self._is_marker, tie.rows))):
                tie = replace(tie, rows=free)
            if len({row.free for row in free if row.free}) < sum(row.free > 0 for row in free):
                raise SemError(
                    f"The syntax already holds {tie.name} equal across the groups or waves, so the first step would "
                    "not be configural. Remove its label, or give each its own: c(a1, a2) for groups, a{t} for waves."
                )
            if len(tie.rows) > 1:
                yield tie

    def _row(self, lhs: str, op: str, rhs: str, group: int) -> Row:
        """As the base has it; else a free one."""
        position = self._table.positions.get(row_key(lhs, op, rhs, group, 1))
        return Row(lhs, op, rhs, group, 1) if position is None else self._table.rows[position]

    def _is_marker(self, row: Row) -> bool:
        fixed = [other for other in self._loadings if (other.lhs, other.group) == (row.lhs, row.group) and other.value]
        return fixed == [row] and self._row(row.lhs, "~~", row.lhs, row.group).value is None

    def _scale(self, role: str) -> tuple[Any, ...]:
        """An item's categories at all waves together, up to the highest that anybody chose."""
        names, occurring = [n for n in self._items if self.template.role(n) == role], self._base.sample.categories
        if continuous := [name for name in names if name not in occurring]:
            raise SemError(
                f"{role} is ordinal at some waves, but {listing(continuous)} is not. Put {role!r} in ordered=."
            )
        assert self._frame is not None
        declared = ordered_columns(self._frame, names)
        own = [find_categories(self._frame, name) if name in declared else occurring[name] for name in names]
        is_numeric = not any(isinstance(value, str) for each in own for value in each)
        scale = max(own, key=len)
        if is_numeric and all(list(each) == sorted(each) for each in own):
            scale = tuple(sorted({value for each in own for value in each}))
        if any(tuple(value for value in scale if value in each) != each for each in own):
            raise SemError(
                f"{listing(names)} have different categories, so their thresholds cannot be matched. Give them the "
                "same in the same order, as in pd.Categorical(column, ['no', 'maybe', 'yes'], ordered=True)."
            )
        return scale[: max(scale.index(occurring[name][-1]) for name in names) + 1]

    @cached_property
    def _chosen(self) -> dict[str, list[list[int]]]:
        """For each ordinal item and occasion that has it, the places on its scale that somebody chose."""
        sample, found = self._base.sample, dict[str, list[list[int]]]()
        for name in (name for name in self._items if name in sample.categories):
            role, codes = self.template.role(name), sample.values[:, sample.variables.index(name)]
            for group in range(self._table.groups):
                seen = np.unique(codes[sample.used & (sample.groups == group) & ~np.isnan(codes)]).astype(int)
                if places := [self._scales[role].index(sample.categories[name][i]) for i in seen]:
                    found.setdefault(role, []).append(places)
        return found

    def idle_thresholds(self, step: str) -> int:
        """Those of declared categories that nobody ever chose. The data say nothing of them."""
        unused = [len(self._scales[role]) - len(set().union(*chosen)) for role, chosen in self._chosen.items()]
        return sum(unused) if _reached(step, "threshold") else 0

    def _is_idle(self, tie: Tie) -> bool:
        return tie.kind == "threshold" and int(tie.rows[0].rhs[1:]) <= min(min(each) for each in self._chosen[tie.item])

    def _cuts(self, item: str) -> int:
        """How many tied thresholds divide the answers at every occasion. One gives an origin, and two a scale."""
        numbers = [n for n in range(1, len(self._scales[item])) if f"{item}|t{n}" not in self._partial]
        return min(len(set(np.searchsorted(chosen, numbers)) - {0, len(chosen)}) for chosen in self._chosen[item])

    def _checked(self, written: Any) -> str:
        spellings = {name.replace(" ", ""): name for name in self.ties}
        if (name := spellings.get(str(written).replace(" ", "").replace("`", ""))) is None:
            kept = f" Keep {WAVE} in it: the parameter is then free at every wave." * bool(self.template.waves)
            raise SemError(
                f"partial names {written!r}, which no step holds equal.{suggestion(written, self.ties)} Name a free "
                f"loading, intercept, threshold or residual variance, as in 'f=~y', 'y~1', 'y|t1' or 'y~~y'.{kept}"
            )
        return name

    def holds(self, tie: Tie, step: str) -> bool:
        """Whether the step has this parameter equal at all occasions."""
        is_tied = _reached(step, tie.kind) and tie.name not in self._partial
        if is_tied or not tie.is_fixed or tie.kind == "loading":
            return is_tied
        if not _reached(step, "threshold"):
            return True
        if tie.kind == "intercept":
            return self._cuts(tie.item) < 1
        loadings = [other for other in self.ties.values() if other.kind == "loading" and other.item == tie.item]
        is_asked = tie.name in self._partial and any(self.holds(loading, step) for loading in loadings)
        return self._cuts(tie.item) < 2 and not is_asked

    def added(self, step: str) -> list[Tie]:
        """The ties that this step adds to the one before."""
        before = self.steps[max(self.steps.index(step) - 1, 0)]
        held = [tie for tie in self.ties.values() if self.holds(tie, step)]
        return [tie for tie in held if not (self.holds(tie, before) or self._is_idle(tie))]

    def watched(self, step: str) -> list[Tie]:
        """Those whose strain is listed. An ordinal item's intercept is all its thresholds at once, so they join it."""
        ties = self.added(step)
        if step != "scalar":
            return ties
        thresholds = self.added("thresholds") if self._scales else []
        return thresholds + [tie for tie in ties if len(self._scales.get(tie.item, ())) != 2]

    def _fixed_in_factors(self, kind: str) -> Iterator[Tie]:
        latent = self._table.blocks[0].latent
        return self._gathered(r for r in self._table.rows if r.kind == kind and r.lhs in latent and r.value is not None)

    def _find_origins(self) -> Iterator[Tie]:
        """The fixed latent means that equal intercepts free. A fixed intercept of an item already gives an origin."""
        for tie in self._fixed_in_factors("intercept"):
            items = [row.rhs for row in self._loadings if row.lhs == tie.rows[0].lhs and row.rhs in self._items]
            intercepts = [self.ties[name] for item in items if (name := f"{self.template.role(item)}~1") in self.ties]
            if 0 < len(items) == len(intercepts):
                links = [each for each in intercepts if not each.is_fixed or self._cuts(each.item)]
                self._require_link(tie.item, links, "intercept or threshold")
                yield tie

    def _find_variances(self) -> Iterator[Tie]:
        """The fixed variances that equal loadings free: those of factors with no marker."""
        for tie in self._fixed_in_factors("variance"):
            has_marker = any(row.value for row in self._loadings if row.lhs == tie.rows[0].lhs)
            if tie.rows[0].value and not has_marker and self._loadings_of(tie.item):
                yield tie

    def _loadings_of(self, factor: str) -> list[Tie]:
        return [t for t in self.ties.values() if t.kind == "loading" and self.template.role(t.rows[0].lhs) == factor]

    def _require_link(self, factor: str, ties: list[Tie], what: str) -> None:
        if all(tie.name in self._partial for tie in ties):
            raise SemError(
                f"partial leaves no {what} of {factor} equal, so nothing links the groups or waves. Keep at least "
                "one item out of partial=, and better two."
            )

    def syntax(self, step: str) -> str:
        template, groups = self.template, range(1, self._table.groups + 1)
        if step == "configural" and not template.waves:
            return template.text
        changes, equalities = self._changes(step)
        terms: dict[Term, None] = {}
        written = [(f.lhs, f.op, f.rhs) for f in template.statements.formulas]
        for lhs, op, rhs in [*written, *self._over_waves(), *(key[:3] for key in changes)]:
            if not (op == "~~" and (rhs, op, lhs) in terms):
                terms[lhs, op, rhs] = None

        def modifiers(term: Term) -> list[Modifier]:
            rows = [self._row(*term, group) for group in groups]
            found = [changes.get(row.key, row.modifier) for row in rows]
            if all(modifier.value is None for modifier in found):
                return found
            return [replace(m, value=row.value) if m.value is None else m for m, row in zip(found, rows, strict=True)]

        further = [f"{each.name} := {each.text}" for each in template.statements.definitions]
        further += [*(each.text for each in template.statements.constraints), *equalities]
        return write_syntax({term: modifiers(term) for term in terms}, further)

    def _over_waves(self) -> Iterator[Term]:
        """What is particular to an item carries over from wave to wave. Intercepts bring in the means."""
        items = [name for name in self._items if name in self.template.roles]
        with_residual = [name for name in items if self._row(name, "~~", name, 1).value != 0]
        yield from ((first, "~~", second) for first, second in self.template.repeated_pairs(with_residual))
        yield from ((name, "~1", "") for name in items if name not in self._base.sample.categories)

    def _changes(self, step: str) -> tuple[dict[RowKey, Modifier], list[str]]:
        """The modifiers that differ from the user's, and the equalities between the user's own labels."""
        table, changes, equalities = self._table, dict[RowKey, Modifier](), list[str]()
        taken = {*table.labels, *(each.name for each in table.definitions), *table.blocks[0].variables}
        freed = self._variances * _reached(step, "loading") + self._origins * _reached(step, "intercept")
        for tie in self.ties.values():
            if not tie.is_fixed and self.holds(tie, step):
                fresh = (label for number in count(1) if (label := f"{_STEMS[tie.kind]}{number}") not in taken)
                labels = [row.label for row in tie.rows if row.label] or [next(fresh)]
                taken.add(labels[0])
                changes |= {row.key: replace(row.modifier, label=row.label or labels[0]) for row in tie.rows}
                equalities += [f"{labels[0]} == {label}" for label in labels[1:]]
            elif tie.is_fixed and not self.holds(tie, step) and (tie.kind != "loading" or _reached(step, "loading")):
                freed.append(tie)
        for first, *later in (tie.rows for tie in freed):
            changes[first.key] = replace(first.modifier, value=first.value)
            changes |= {row.key: replace(row.modifier, value=FREE) for row in later}
        return changes, equalities

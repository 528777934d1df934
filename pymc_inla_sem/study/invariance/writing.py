"""Syntax as text: a template filled in for each wave, and rows written out again."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, TypeAlias

from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.syntax.parser import parse
from pymc_inla_sem.syntax.statements import FREE, Modifier, Statements
from pymc_inla_sem.syntax.tokens import needs_backticks
from pymc_inla_sem.table.options import label_text
from pymc_inla_sem.table.rows import product_parts

WAVE = "{t}"
_LETTER = "ᵗ"  # stands for the wave while the template is parsed
Term: TypeAlias = tuple[str, str, str]  # lhs, op and rhs


@dataclass(frozen=True, eq=False)
class Template:
    """The user's syntax for all waves. `roles` gives each variable that repeats its name with `{t}`, and its wave."""

    text: str
    statements: Statements
    waves: tuple[str, ...]
    roles: dict[str, tuple[str, str]]

    def role(self, name: str) -> str:
        return self.roles.get(name, (name, ""))[0]

    def wave(self, name: str) -> str:
        return self.roles.get(name, (name, ""))[1]

    def repeated_pairs(self, names: Iterable[str]) -> Iterator[tuple[str, str]]:
        """Of one variable at two waves."""
        return (pair for pair in combinations(names, 2) if self.role(pair[0]) == self.role(pair[1]))


def read_template(syntax: Any, waves: Any) -> Template:
    has_waves = isinstance(syntax, str) and WAVE in re.sub("#.*", "", syntax)
    if waves is None:
        if has_waves:
            raise SemError("The syntax has {t}, which stands for a wave. List the waves, as in waves=[1, 2, 3].")
        return Template(syntax, parse(syntax), (), {})
    labels = tuple(map(label_text, waves)) if isinstance(waves, Iterable) and not isinstance(waves, str) else ()
    if len(set(labels)) < max(len(labels), 2):
        raise SemError(f"waves must list two or more different waves, as in waves=[1, 2, 3], not {waves!r}.")
    if not has_waves:
        raise SemError(
            "With waves=, write the model once and put {t} where the wave stands in each name, as in "
            "'mood{t} =~ sad_{t} + tense_{t} + tired_{t}'. The data need one row for each person."
        )
    # A definition that is the same at every wave may stand only once.
    parts = re.split(r"(?<=[;\n])", syntax)
    repeated = "".join(part if WAVE in part or ":=" not in part else "\n" for part in parts)
    text = "\n".join((repeated if place else syntax).replace(WAVE, label) for place, label in enumerate(labels))
    return Template(text, parse(text), labels, _roles(syntax, labels))


def _roles(syntax: str, waves: Sequence[str]) -> dict[str, tuple[str, str]]:
    formulas = parse(syntax.replace(WAVE, _LETTER)).formulas
    names = dict.fromkeys(name.replace(_LETTER, WAVE) for formula in formulas for name, _ in formula.variables)
    roles: dict[str, tuple[str, str]] = {}
    for wave in waves:
        for role in (name for name in names if WAVE in name):
            if (other := roles.setdefault(name := role.replace(WAVE, wave), (role, wave)))[0] != role:
                raise SemError(f"{other[0]} and {role} both give the name {name!r}. Rename one of them.")
    loadings = [(f.lhs.replace(_LETTER, WAVE), f.rhs) for f in formulas if f.op == "=~" and f.lhs != f.rhs]
    if constant := [item for factor, item in loadings if WAVE in factor and _LETTER not in item]:
        raise SemError(f"Each wave needs its own indicators, but {listing(constant)} has no {WAVE}. Put it in.")
    if not any(WAVE in factor for factor, _ in loadings):
        raise SemError("Each wave needs its own factors. Put {t} in their names too, as in 'mood{t} =~ sad_{t} + ...'.")
    return roles


def write_syntax(terms: Mapping[Term, Sequence[Modifier]], further: Iterable[str]) -> str:
    """Each term has a modifier for each group. Terms of one left side and operator share a line."""
    lines: dict[tuple[str, str, bool], list[str]] = {}
    for (lhs, op, rhs), modifiers in terms.items():
        target = "1" if op == "~1" else _name(rhs)
        written = [f"{text}*{target}" for text in _modifier_texts(modifiers)] or [target]
        lines.setdefault((lhs, op, lhs == rhs), []).extend(["0"] if op == "=~" and lhs == rhs else written)
    formulas = [f"{_name(lhs)} {op.removesuffix('1')} {' + '.join(parts)}" for (lhs, op, _), parts in lines.items()]
    return "\n".join([*formulas, *dict.fromkeys(further)]) + "\n"


def _name(name: str) -> str:
    return ":".join(f"`{part}`" if needs_backticks(part) else part for part in product_parts(name) or [name])


def _modifier_texts(modifiers: Sequence[Modifier]) -> Iterator[str]:
    """One for each kind, to stand in terms of their own as lavaan has it."""
    for kind in vars(modifiers[0]):
        values = [getattr(modifier, kind) for modifier in modifiers]
        if all(value is None for value in values):
            continue
        texts = [_value_text(kind, value) for value in values]
        is_single = len(texts) == 1 or (len(set(texts)) == 1 and kind != "label")  # c(a, a) says that a tie is meant
        text = texts[0] if is_single else f"c({', '.join(texts)})"
        yield text if kind in ("value", "label") else f"{kind}({text})"


def _value_text(kind: str, value: float | str | None) -> str:
    if value is None or (kind == "value" and value == FREE):
        return FREE
    if isinstance(value, str):
        return value if kind == "label" and not needs_backticks(value) else f'"{value}"'
    return repr(value).removesuffix(".0")

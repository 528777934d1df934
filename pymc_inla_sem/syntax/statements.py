"""What the parser makes of a model's text: formulas with their modifiers, definitions and constraints."""

from dataclasses import dataclass, fields, replace

from pymc_inla_sem.syntax.expressions import Expression, constant_value
from pymc_inla_sem.syntax.tokens import Place

FREE = "NA"
_SETTINGS = ("label", "equal", "start", "prior", "lower", "upper", "rv")


@dataclass(frozen=True)
class Modifier:
    """All that the syntax says about one parameter in one group. `value` is a number, or `FREE`."""

    value: float | str | None = None
    label: str | None = None
    equal: str | None = None
    start: float | None = None
    prior: str | None = None
    lower: float | None = None
    upper: float | None = None
    efa: str | None = None  # on a loading: the exploratory block of its factor
    rv: str | None = None  # on a regression of level 1: the variable of level 2 that is its slope

    def merged(self, other: "Modifier", place: Place, subject: str) -> "Modifier":
        """Both modifiers together; refused if they contradict each other."""
        stated = {f.name: new for f in fields(self) if (new := getattr(other, f.name)) is not None}
        for name, new in stated.items():
            if (old := getattr(self, name)) not in (None, new):
                hint = " A product of variables is written with colons, as in x:z:w." * (name == "label")
                raise place.error(f"{subject} is given two different {name}s, {old!r} and {new!r}. Keep one.{hint}")
        return replace(self, **stated)


def refuse_unsupported(expression: Expression) -> None:
    """Refuse, by name, a modifier that is out of place."""
    if (expression.kind, expression.value) == ("call", "efa"):
        raise expression.place.error(
            'efa() stands before the factors on the left of =~, as in efa("e")*f1 + efa("e")*f2 =~ x1 + x2 + ...'
        )


def read_modifier(expression: Expression, setting: str | None = None) -> tuple[Modifier, ...]:
    """One modifier for all groups, or one for each. `setting` names the enclosing call, such as `start`."""
    refuse_unsupported(expression)
    call = expression.value if expression.kind == "call" else None
    if call == "c" or (setting is None and call in _SETTINGS):
        inner = setting if call == "c" else call
        parts = [part for argument in expression.arguments for part in read_modifier(argument, inner)]
        if any(part.label for part in parts) and not any(isinstance(part.value, float) for part in parts):
            return tuple(replace(part, value=None) for part in parts)  # among labels, NA means no label
        return tuple(parts)
    return (_single(expression, setting),)


def _single(expression: Expression, setting: str | None) -> Modifier:
    if expression.kind == "name" and expression.value == FREE:
        return Modifier(value=FREE if setting is None else None)
    is_word = expression.kind in ("name", "text")
    setting = setting or ("label" if is_word else "value")
    if setting in ("value", "start", "lower", "upper"):
        return replace(Modifier(), **{setting: constant_value(expression)})  # type: ignore[arg-type]
    if not is_word:
        raise expression.place.error(f'{setting}() takes text in quotes, as in {setting}("...").')
    return replace(Modifier(), **{setting: expression.value or None})


@dataclass(frozen=True)
class Formula:
    """One left-right pair, with the labels of the `group:` and `level:` blocks that it stands in.

    Each entry of `modifiers` holds one modifier for all groups, or one for each.
    """

    lhs: str
    op: str
    rhs: str
    modifiers: tuple[tuple[Modifier, ...], ...]
    lhs_place: Place
    place: Place
    group: str | None = None
    level: str | None = None

    @property
    def variables(self) -> tuple[tuple[str, Place], ...]:
        """The variables that it names, each with its place."""
        sides = ((self.lhs, self.lhs_place), (self.rhs, self.place))
        return sides[:1] if self.op in ("~1", "|") else sides


@dataclass(frozen=True)
class Definition:
    """`name := expression`."""

    name: str
    expression: Expression
    text: str
    place: Place


@dataclass(frozen=True)
class Constraint:
    """`left op right`, where `op` is `==`, `<`, `>`, `<=` or `>=`."""

    left: Expression
    op: str
    right: Expression
    text: str
    place: Place

    @property
    def labels(self) -> set[str]:
        return {name.value for side in (self.left, self.right) for name in side.names()}


@dataclass(frozen=True)
class Statements:
    """A whole model, in the order written."""

    formulas: tuple[Formula, ...]
    definitions: tuple[Definition, ...]
    constraints: tuple[Constraint, ...]

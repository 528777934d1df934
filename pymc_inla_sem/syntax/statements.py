"""What the parser makes of a model's text."""

from dataclasses import dataclass

from pymc_inla_sem.syntax.expressions import Expression
from pymc_inla_sem.syntax.modifiers import Modifier
from pymc_inla_sem.syntax.tokens import Place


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


@dataclass(frozen=True)
class Statements:
    """A whole model, in the order written."""

    formulas: tuple[Formula, ...]
    definitions: tuple[Definition, ...]
    constraints: tuple[Constraint, ...]

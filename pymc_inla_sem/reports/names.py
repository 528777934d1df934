"""What tables and figures call variables, groups and levels."""

import re
from collections.abc import Mapping
from typing import Any

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.errors import SemError, suggestion
from pymc_inla_sem.table.rows import Block, Row, Table, product_parts

_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """With each character that XML or TeX cannot hold spelt out as Python would, so that two names stay distinct."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text.replace("\r\n", "\n"))


def block_name(fitted: Fitted, block: Block) -> str:
    """Such as "South: Within"; nothing if there is only one block."""
    parts = [fitted.sem.sample.group_titles[block.group - 1]] if fitted.table.groups > 1 else []
    return ": ".join(parts + ["Within" if block.level == 1 else "Between"] * (fitted.table.levels > 1))


def is_slope_mean(table: Table, row: Row) -> bool:
    return row.op == "~1" and row.lhs in table.block(row.group, row.level).slopes


def slope_meanings(table: Table, titles: Mapping[str, str]) -> list[str]:
    """Such as "s for y on x", for each regression with a random slope."""
    rows = [(row.modifier.rv, row.lhs, row.rhs) for row in table.rows if row.modifier.rv]
    return ["{} for {} on {}".format(*(titles.get(name, name) for name in names)) for names in dict.fromkeys(rows)]


def slope_note(table: Table, titles: Mapping[str, str]) -> str:
    return (
        f"Random slopes are variables of the between level: {', '.join(slope_meanings(table, titles))}. The path "
        "within clusters is the average slope, and is standardised like any other. Between clusters, a slope's "
        "intercept holds where its predictors are 0, and it is standardised by its own SD."
    )


def _names(fitted: Fitted) -> set[str]:
    return {name for block in fitted.table.blocks for name in block.variables}


def by_variable(fitted: Fitted, option: str, given: Any) -> Mapping[str, Any]:
    """An option whose keys must be variables of the model."""
    if not isinstance(given, Mapping | None):
        raise SemError(f"{option} must be a dict with the names of variables as its keys.")
    known = _names(fitted)
    for name in given or ():
        if name not in known:
            raise SemError(f"{option} names {name!r}, which is not a variable of the model.{suggestion(name, known)}")
    return given or {}


def variable_titles(fitted: Fitted, labels: Any) -> dict[str, str]:
    """For every variable: the user's label, or else its name. A product is named after its parts."""
    given = {name: str(text) for name, text in by_variable(fitted, "labels", labels).items()}
    usual = {name: " × ".join(given.get(p, p) for p in product_parts(name) or [name]) for name in _names(fitted)}
    return usual | given

"""Holding the names in the syntax against the data's columns."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pymc_inla_sem.data.frames import as_frame, column
from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.findings import warn
from pymc_inla_sem.sample.summaries import read_summaries
from pymc_inla_sem.syntax.statements import Statements
from pymc_inla_sem.syntax.tokens import needs_backticks
from pymc_inla_sem.table.build import Outline
from pymc_inla_sem.table.rows import product_parts


def variable_names(statements: Statements) -> tuple[str, ...]:
    """Every name that could be a column: factors too, and each product with its parts."""
    names = [name for formula in statements.formulas for name, _ in formula.variables]
    return tuple(dict.fromkeys(part for name in dict.fromkeys(names) for part in (name, *product_parts(name))))


def check_names(outline: Outline, columns: Iterable[Any]) -> None:
    """Every name must be a factor or a column, and not both."""
    known, design = set(columns), {outline.options.group, outline.options.cluster}
    observed = {name for block in outline.blocks for name in block.observed}
    latent = {name for block in outline.blocks for name in block.latent}
    products = {name for block in outline.blocks for name in block.products}
    for name in (name for block in outline.blocks for name in block.slopes if name in known):
        raise SemError(f"The random slope {name!r} has the name of a column of the data. Rename one of them.")
    for formula in outline.statements.formulas:
        for name, place in formula.variables:
            if name in latent and name in known:
                raise place.error(f"The factor {name!r} has the name of a column of the data. Rename one of them.")
            if name in design:
                raise place.error(f"{name!r} names the groups or clusters, so it cannot be a variable as well.")
            for part in (product_parts(name) or [name]) if name in (observed - known) | products else ():
                if part not in known and not (name in products and part in latent):
                    hint = _nearest(part, known | latent - {part})
                    raise place.error(f"{part!r} is neither a column of the data nor a factor defined here.{hint}")
    _warn_of_stars(outline, known | latent)


def _warn_of_stars(outline: Outline, variables: set[Any]) -> None:
    """`x*z` labels the effect of `z`, but in R's other formulas it is an interaction."""
    statements = outline.statements
    paths = [formula for formula in statements.formulas if formula.op in ("~", "=~")]
    labelled = [(parts[0].label, path) for path in paths for parts in path.modifiers if len(parts) == 1]
    plain = {(path.lhs, path.rhs) for path in paths if not path.modifiers}
    # A label is meant as one if something uses it, or if it repeats the name of its own term or outcome.
    meant = {name.value for definition in statements.definitions for name in definition.expression.names()}
    meant = meant.union(outline.options.wiggle, *(constraint.labels for constraint in statements.constraints))
    meant |= {label for label, path in labelled if label in (path.lhs, path.rhs) and (path.lhs, label) not in plain}
    if stars := [(label, path.rhs) for label, path in labelled if label and label in variables - meant]:
        label, name = stars[0]
        warn(
            "label_is_a_variable",
            f"{listing(dict.fromkeys(map('*'.join, stars)))} is no product: as in lavaan, {label!r} only labels the "
            f"coefficient of {name!r}. For an interaction of two columns, write {label} + {name} + {label}:{name}. "
            "If you do mean a label, choose one that is not the name of a variable.",
        )


def _nearest(name: str, known: set[Any]) -> str:
    hint = suggestion(name, known)
    odd = [other for other in map(str, known) if repr(other) in hint and needs_backticks(other)]
    return f"{hint} Write it as `{odd[0]}`." if odd else hint


def check_ranges(statements: Statements, columns: Sequence[Any]) -> None:
    """`q1:q4` is a product, but in R's data frames and in many other programs it is a range of columns."""
    sides = [(formula, *side) for formula in statements.formulas for side in formula.variables]
    alone = {name for _, name, _ in sides}
    products = {name: (formula, place) for formula, name, place in reversed(sides) if product_parts(name)}
    for name, (formula, place) in products.items():
        first, *rest = product_parts(name)
        if name in columns or len(rest) > 1 or {first, *rest} <= alone:
            continue
        numbered = _numbered_range(first, rest[0], columns)
        is_indicator = formula.op == "=~" and alone.isdisjoint((first, *rest))
        if not (numbered or is_indicator):
            continue
        meant = " + ".join(numbered if 0 < len(numbered) <= 12 else (first, "...", rest[0]))
        message = f"{name} is the product of two columns, not a range. For a range, write out {meant}."
        if numbered and is_indicator:
            raise place.error(f"{message} If you do mean the product, add it to the data as a column.")
        warn("product_not_range", f"{message} If you do mean the product, give its parts their own terms too.")


def _numbered_range(first: str, last: str, columns: Sequence[Any]) -> list[str]:
    """The columns from `first` to `last`, if the two differ only in a rising number."""
    ends = [re.fullmatch(r"(.*?)([0-9]{1,9})(\D*)", str(name)) for name in (first, last)]
    if ends[0] is None or ends[1] is None or ends[0].group(1, 3) != ends[1].group(1, 3):
        return []
    pattern = re.compile(f"{re.escape(ends[0][1])}([0-9]{{1,9}}){re.escape(ends[0][3])}")
    numbers = sorted((int(match[1]), match[0]) for name in columns if (match := pattern.fullmatch(str(name))))
    between = [name for number, name in numbers if int(ends[0][2]) <= number <= int(ends[1][2])]
    return between if len(between) > 2 else []


def backtick_hint(syntax: str, columns: Iterable[Any]) -> str:
    """A sentence on a column that the syntax names bare, although its name is not a plain word; or nothing."""
    bare = re.sub("`[^`\n]*`", "``", syntax)
    odd = [name for name in columns if isinstance(name, str) and re.search(r"[^\W\d]", name) and needs_backticks(name)]
    found = [name for name in odd if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare)]
    if not found:
        return ""
    return f"\nA column whose name is not a plain word goes in backticks. Write `{max(found, key=len)}`."


def exploratory_items(data: Any, ov_names: Any, options: Mapping[str, Any]) -> tuple[Any, list[str]]:
    """The data, read once if they are a file; and the items, which by default are all columns that no option names."""
    if ov_names is not None:
        names = list(ov_names) if isinstance(ov_names, Iterable) and not isinstance(ov_names, str) else []
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise SemError(f"ov_names must be a list that names each item once, not {ov_names!r}.")
        return data, names
    given = {name.replace(".", "_"): value for name, value in options.items()}
    if data is None:
        return None, list(next(iter(read_summaries(given).values())).covariance.columns)
    frame = as_frame(data, labels=(given.get("group"), given.get("cluster")))
    taken = np.hstack([given.get(name) or [] for name in ("group", "cluster", "sampling_weights", "aux")]).tolist()
    names = [name for name in frame.columns if name not in taken]
    for name in names:
        cells = column(frame, name)
        is_count = cells.dtype.kind in "iu" and len(cells) > 10 and cells.is_unique and cells.is_monotonic_increasing
        if is_count or not isinstance(name, str):
            fault = "looks like an identifier" if is_count else "has a name that is not text"
            raise SemError(f"The column {name!r} {fault}. Drop or rename it, or list the items in ov_names=.")
    return frame, names


def exploratory_syntax(items: Sequence[str], count: Any) -> str:
    if not isinstance(count, Integral) or isinstance(count, bool) or not 0 < int(count) <= len(items):
        raise SemError(
            f"nfactors must be one whole number, from 1 to fewer than the {len(items)} items, not {count!r}. "
            "count_factors() compares several."
        )
    factors = " + ".join(f'efa("efa")*f{number + 1}' for number in range(int(count)))
    return f"{factors} =~ {' + '.join(f'`{name}`' if needs_backticks(name) else name for name in items)}"

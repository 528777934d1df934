"""The population whose values are written in a model's syntax, read as lavaan's `simulateData` reads them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.study.simulation.equations import Equations, find_equations
from pymc_inla_sem.study.simulation.population import Group, Population
from pymc_inla_sem.syntax.expressions import evaluate
from pymc_inla_sem.syntax.statements import Modifier, Statements
from pymc_inla_sem.table.blocks import find_roles, written_rows
from pymc_inla_sem.table.nonlinear import slope_names
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.rows import Row, product_parts
from pymc_inla_sem.table.ties import tie_rows

_STANDARDIZED_LOADING = 0.7


@dataclass(frozen=True)
class Reading:
    """The options that bear on the values. `groups` is how many sizes were given, if there was one for each group."""

    groups: int | None = None
    group: str | None = None
    group_label: Sequence[Any] = ()
    cluster: str | None = None
    standardized: bool = False
    parameterization: str | None = None
    covariates: Any = None


def written_population(statements: Statements, reading: Reading) -> Population:
    labels, has_levels = _group_labels(statements, reading), statements.formulas[0].level is not None
    texts = [str(label) for label in labels] if len(labels) > 1 else []
    blocks = written_rows(statements.formulas, texts, has_levels)
    rows = [row for own in blocks.values() for row in own]
    _check_slopes(rows, has_levels)
    rows = _with_values(rows, reading.standardized)
    _check_constraints(statements, rows)
    by_group = [[row for row in rows if row.group == number] for number in range(1, len(labels) + 1)]
    groups = [_group(label, own, len(labels) > 1) for label, own in zip(labels, by_group, strict=True)]
    roles = [find_roles(own, slope_names(rows)) for own in blocks.values()]
    covariates = (name for own in roles for name in own.covariates if not product_parts(name))
    columns = (reading.group or "group") if texts else None, (reading.cluster or "cluster") if has_levels else None
    found = Population(tuple(groups), tuple(dict.fromkeys(covariates)), _categories(groups), *columns)
    found = found if reading.covariates is None else found.with_covariates(reading.covariates)
    groups = [_scaled(group, own, reading) for group, own in zip(found.groups, by_group, strict=True)]
    return replace(found, groups=tuple(groups))


def _group_labels(statements: Statements, reading: Reading) -> Sequence[Any]:
    blocks = list(dict.fromkeys(formula.group for formula in statements.formulas if formula.group is not None))
    written = len(blocks) or max((len(parts) for f in statements.formulas for parts in f.modifiers), default=1)
    count = reading.groups or len(reading.group_label) or written
    if written not in (1, count) or len(reading.group_label) not in (0, count):
        raise SemError(
            f"The number of groups is unclear: the syntax has values for {written}, n has {reading.groups or 1} "
            f"sizes, and group_label= has {len(reading.group_label)} names. Make those that you give agree."
        )
    if len({str(label) for label in reading.group_label}) < len(reading.group_label):
        raise SemError(f"group_label= names a group twice: {listing(reading.group_label)}.")
    if reading.group and count < 2:
        raise SemError("group= names the column of the groups, but there is only one. Give a size for each group.")
    return reading.group_label or (range(1, count + 1) if all(block.isdigit() for block in blocks) else blocks)


def _check_slopes(rows: Sequence[Row], has_levels: bool) -> None:
    within = _names([row for row in rows if row.level == 1])
    for row in (row for row in rows if row.modifier.rv):
        name = row.modifier.rv
        if not has_levels or (row.op, row.level) != ("~", 1) or row.modifier != Modifier(rv=name) or name in within:
            raise SemError(
                f"rv(\"{name}\") on {row.name} must stand alone on a regression below 'level: 1', with a name of its "
                f"own. Give its mean and variance below 'level: 2', as in '{name} ~ 0.3*1; {name} ~~ 0.1*{name}'."
            )


def _with_values(rows: list[Row], standardized: bool) -> list[Row]:
    """A value is fixed or in `start()`, on the row or on one that is tied to it. Variances may stay open."""
    stated = [row.settled(v if isinstance(v := row.modifier.value, float) else row.modifier.start) for row in rows]
    rows = tie_rows(stated, (), Options())[0]
    if bare := [row for row in rows if row.value is None and row.kind == "threshold"]:
        raise SemError(f"The threshold {bare[0].name} has no value. Write one, as in '{bare[0].lhs} | 0.5*t1'.")
    open_rows = [row for row in rows if row.value is None and not row.modifier.rv]
    if zeros := [row.name for row in open_rows if row.kind in ("regression", "covariance")]:
        warn(
            "unstated_value",
            f"The population gives {listing(zeros)} no value, so as in lavaan it is 0. Write each value before its "
            "variable, as in 'y ~ 0.3*x' or with a label 'y ~ b*0.3*x', and '0*x' where you mean 0.",
        )
    loading = _STANDARDIZED_LOADING if standardized else 1.0
    return [
        row if row.value is not None else row.settled(loading if row.op == "=~" else 0.0)
        for row in rows
        if row.value is not None or row.kind != "variance"
    ]


def _check_constraints(statements: Statements, rows: Sequence[Row]) -> None:
    """They set no value, so one that the values break would be lost without a word."""
    known: dict[str, Any] = {row.label: np.float64(row.value) for row in reversed(rows) if row.label}
    for definition in statements.definitions:
        if definition.name in known:
            raise definition.place.error(
                f"{definition.name!r} is already a label. Write its value beside it, as in 'y ~ b*0.3*x'."
            )
        if all(name.value in known for name in definition.expression.names()):
            known[definition.name] = evaluate(definition.expression, known)
    for constraint in (constraint for constraint in statements.constraints if constraint.labels <= {*known, "pi"}):
        left, right = (float(evaluate(side, known)) for side in (constraint.left, constraint.right))
        if not (np.isclose(left, right) or (constraint.op != "==" and (left < right) == ("<" in constraint.op))):
            raise constraint.place.error(
                f"The population's values make the sides of this constraint {left:g} and {right:g}. A constraint "
                "sets no value. Write each one beside its label, as in 'y ~ b*0.3*x', or remove this line."
            )


def _group(label: Any, rows: Sequence[Row], is_named: bool) -> Group:
    count = max(row.level for row in rows)
    by_level = [[row for row in rows if row.level == level] for level in range(1, count + 1)]
    places = [f" in group {label}" * is_named + f" at level {level}" * (count > 1) for level in range(1, count + 1)]
    named = [_names(own) for own in by_level]
    levels = [_equations(by_level[0], (), set().union(*named[1:]), places[0])]
    levels += [_equations(own, slope_names(rows), named[0], places[1]) for own in by_level[1:]]
    thresholds = _thresholds(rows, places[0])
    if factors := [name for level in levels for name in level.latent if name in thresholds]:
        raise SemError(f"{factors[0]!r} is a factor, but only observed variables have thresholds.")
    for name, members in (product for level in levels for product in level.products.items()):
        if ordinal := [member for member in members if member in thresholds]:
            raise SemError(
                f"The product {name} involves the ordinal variable {ordinal[0]!r}. For a predictor with categories, "
                f"leave out its thresholds and give its values, as in covariates={{{ordinal[0]!r}: [0, 1]}}."
            )
    return Group(label, 1.0, tuple(levels), thresholds)


def _names(rows: Sequence[Row]) -> set[str]:
    return {name for row in rows for name in ((row.lhs,) if row.op in ("~1", "|") else (row.lhs, row.rhs))}


def _equations(rows: Sequence[Row], slopes: tuple[str, ...], elsewhere: set[str], place: str) -> Equations:
    """`elsewhere` are the variables of the other level, which a product of level 1 may take as members."""
    roles, products = find_roles(rows, slopes), {n: product_parts(n) for n in sorted(_names(rows)) if product_parts(n)}
    if roles.products and elsewhere:
        raise SemError(f"A population of two levels cannot have {roles.products[0]}. Write a random slope instead.")
    for row in rows:
        if row.lhs in products or (row.rhs in products and row.op != "~"):
            raise SemError(f"A product follows from its members, so the population cannot state {row.name}. Remove it.")
    members = [member for own in products.values() for member in own if member not in roles.latent]
    if rows[0].level == 2 and (within := [member for member in members if member in elsewhere]):
        raise SemError(f"{within[0]} varies within clusters, so it cannot stand in a product at level 2.")
    observed = [name for name in roles.observed if name not in products] + [m for m in members if m not in elsewhere]
    return find_equations(rows, observed, roles.latent, products, place)


def _thresholds(rows: Sequence[Row], place: str) -> dict[str, Array]:
    stated: dict[str, dict[int, Any]] = {}
    for row in (row for row in rows if row.op == "|"):
        stated.setdefault(row.lhs, {})[int(row.rhs[1:])] = row.value
    found = {name: np.array([cuts[number] for number in sorted(cuts)]) for name, cuts in stated.items()}
    for name, cuts in stated.items():
        if max(cuts) > len(cuts) or (np.diff(found[name]) <= 0).any():
            raise SemError(
                f"The thresholds of {name}{place} must rise from t1 on with none left out, but they are "
                f"{listing(f't{number} = {cuts[number]:g}' for number in sorted(cuts))}."
            )
    return found


def _categories(groups: Sequence[Group]) -> Mapping[str, Sequence[int]]:
    counts = [{name: len(cuts) for name, cuts in group.thresholds.items()} for group in groups]
    if uneven := [name for own in counts for name in own if any(other.get(name) != own[name] for other in counts)]:
        raise SemError(f"{uneven[0]} must have the same number of thresholds in every group.")
    return {name: range(1, count + 2) for name, count in counts[0].items()}


def _scaled(group: Group, rows: Sequence[Row], reading: Reading) -> Group:
    """With the residual variances that `standardized` or the delta form of ordinal variables leave open."""
    if len(group.levels) > 1:
        if reading.parameterization == "delta" and group.thresholds:
            raise SemError("With two levels, ordinal variables are in the theta form. Leave out parameterization=.")
        if reading.standardized and group.levels[0].products:
            raise SemError(
                "standardized=True cannot scale a product or a random slope of level 1. State the variances."
            )
    is_delta, levels = reading.parameterization != "theta" and len(group.levels) == 1, []
    for number, level in enumerate(group.levels, start=1):
        stated = {row.lhs for row in rows if row.kind == "variance" and row.level == number} | level.given.keys()
        names = {*level.observed, *level.latent} if reading.standardized else set(group.thresholds if is_delta else ())
        remedy = "leave out standardized=True" if reading.standardized else "pass parameterization='theta'"
        levels.append(level.with_unit_variances(names - stated, remedy))
    return replace(group, levels=tuple(levels))

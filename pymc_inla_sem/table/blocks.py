"""Dealing the written formulas out to groups and levels, and the role that each variable has there."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.syntax.statements import Formula, Modifier
from pymc_inla_sem.table.rows import Row, RowKey, product_parts


def written_rows(
    formulas: Sequence[Formula], group_labels: Sequence[str], has_clusters: bool
) -> dict[tuple[int, int], list[Row]]:
    """The rows that the user wrote, for each group and level in order."""
    groups = _group_numbers(formulas, group_labels)
    levels = _level_numbers(formulas, has_clusters)
    count = max(len(group_labels), 1)
    blocks: dict[tuple[int, int], dict[RowKey, Row]] = {
        (group, level): {} for group in range(1, count + 1) for level in range(1, 2 + (len(levels) > 1))
    }
    for formula in formulas:
        numbers = groups[formula.group]
        for index, group in enumerate(numbers):
            level = levels[formula.level]
            _add(blocks[group, level], formula, group, level, _modifiers(formula, index, len(numbers)))
    for (group, level), rows in blocks.items():
        if not rows:
            where = f" in group {group}" if count > 1 else ""
            raise SemError(
                f"The model for level {level}{where} is empty. Write both 'level: 1' and 'level: 2' blocks; "
                "a line such as 'y ~~ y' is enough for a random intercept."
            )
    return {position: list(rows.values()) for position, rows in blocks.items()}


def _modifiers(formula: Formula, index: int, groups: int) -> list[Modifier]:
    for modifier in formula.modifiers:
        if len(modifier) not in (1, groups):
            applies = "one group" if groups == 1 else f"{groups} groups"
            raise formula.place.error(
                f"c() has {len(modifier)} entries, but this formula applies to {applies}. "
                "Give one entry for each group of the column named in group=."
            )
    return [modifier[index % len(modifier)] for modifier in formula.modifiers]


def _add(rows: dict[RowKey, Row], formula: Formula, group: int, level: int, modifiers: list[Modifier]) -> None:
    """Add a row, or gather further modifiers on one that was written before."""
    row = Row(formula.lhs, formula.op, formula.rhs, group, level, written=True)
    twin = {"=~": "~", "~": "=~"}.get(row.op)
    if twin and (row.rhs, twin, row.lhs, group, level) in rows:
        raise formula.place.error(
            f"The path from {row.cause!r} to {row.effect!r} is both a loading and a regression. Keep one."
        )
    row = rows.get(row.key, row)
    for modifier in modifiers:
        row = replace(row, modifier=row.modifier.merged(modifier, formula.place, row.name))
    rows[row.key] = row


def _block_labels(formulas: Sequence[Formula], kind: str) -> list[str]:
    labels = [label for label in dict.fromkeys(getattr(f, kind) for f in formulas) if label is not None]
    for formula in formulas:
        if labels and getattr(formula, kind) is None:
            raise formula.lhs_place.error(f"This formula stands before the first '{kind}:' line. Move it below one.")
    return labels


def _group_numbers(formulas: Sequence[Formula], labels: Sequence[str]) -> dict[str | None, list[int]]:
    """The groups that each `group:` block stands for: by number, else by name, else by order."""
    blocks = _block_labels(formulas, "group")
    if not blocks:
        return {None: list(range(1, max(len(labels), 1) + 1))}
    if not labels:
        raise SemError("The syntax has 'group:' blocks, but no groups were given. Pass group='column name'.")
    numbers = [str(number) for number in range(1, len(labels) + 1)]
    if sorted(blocks) == sorted(numbers):
        if sorted(labels) == sorted(numbers) and list(labels) != numbers:
            warn(
                "group_numbers",
                f"'group: 1' means the first group in the data, whose label is {labels[0]!r}, as in lavaan. "
                f"Pass group_label={numbers} to match the blocks with the labels.",
            )
        return {block: [int(block)] for block in blocks}
    if sorted(blocks) == sorted(labels):
        return {block: [labels.index(block) + 1] for block in blocks}
    if len(blocks) != len(labels) or set(blocks) & set(labels):
        raise SemError(
            f"The 'group:' blocks ({listing(blocks)}) do not match the groups in the data ({listing(labels)}). "
            "Write one block for each group."
        )
    return {block: [number] for number, block in enumerate(blocks, start=1)}


def _level_numbers(formulas: Sequence[Formula], clustered: bool) -> dict[str | None, int]:
    blocks = _block_labels(formulas, "level")
    if blocks and not clustered:
        raise SemError("The syntax has 'level:' blocks, but no clusters were given. Pass cluster='column name'.")
    known = {"1": 1, "within": 1, "2": 2, "between": 2}
    numbers = [known.get(block.lower(), position) for position, block in enumerate(blocks, start=1)]
    if max(numbers, default=1) > 2 or any(block.isdigit() and block not in known for block in blocks):
        raise SemError(f"Only two levels are supported, but the syntax has levels {listing(blocks)}.")
    return {None: 1, **dict(zip(blocks, numbers, strict=True))}


@dataclass(frozen=True)
class Roles:
    """The variables of one block by role, which decides lavaan's defaults; in order of appearance."""

    observed: tuple[str, ...]  # with the covariates last
    latent: tuple[str, ...]
    covariates: tuple[str, ...]  # observed, and named only as predictors
    exogenous_factors: tuple[str, ...]
    terminal_outcomes: tuple[str, ...]  # regressed on something, but neither predictor nor indicator
    indicators: dict[str, list[str]]
    products: tuple[str, ...]  # those with a factor
    slopes: tuple[str, ...]  # among `latent`


def find_roles(rows: Sequence[Row] | Sequence[Formula], slopes: tuple[str, ...] = ()) -> Roles:
    """Classify the variables named in the written rows of one block. As in lavaan, `slopes` covary only if asked."""
    indicators: dict[str, list[str]] = {}
    for row in rows:
        if row.op == "=~":
            indicators.setdefault(row.lhs, []).append(row.rhs)
    latent = _without([*indicators, *slopes])
    measured = [row.rhs for row in rows if row.op == "=~"]
    outcomes = [row.lhs for row in rows if row.op == "~"]
    causes = [row.rhs for row in rows if row.op == "~"]
    products = _without(name for name in causes if not set(product_parts(name)).isdisjoint(latent))
    predictors = [part for name in causes for part in (product_parts(name) if name in products else [name])]
    with_moments = [
        name
        for row in rows
        if row.op in ("~~", "~1", "|")
        for name in ((row.lhs, row.rhs) if row.op == "~~" else (row.lhs,))
    ]

    covariates = _without(predictors, latent, measured, outcomes, with_moments)
    covariates = tuple(name for name in covariates if set(product_parts(name)).isdisjoint(outcomes + measured))
    modelled = _without(measured + outcomes + predictors + with_moments, latent, covariates)
    terminal = _without(outcomes, predictors, measured, slopes)
    return Roles(
        observed=modelled + covariates,
        latent=latent,
        covariates=covariates,
        exogenous_factors=_without(latent, measured, outcomes, slopes),
        terminal_outcomes=tuple(name for name in latent + modelled if name in terminal),
        indicators=indicators,
        products=products,
        slopes=slopes,
    )


def _without(names: Iterable[str], *excluded: Iterable[str]) -> tuple[str, ...]:
    unwanted = {name for group in excluded for name in group}
    return tuple(name for name in dict.fromkeys(names) if name not in unwanted)

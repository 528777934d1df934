"""Rows that share one parameter: by label, by `equal()` and by `group_equal`; and those that nearly do."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.table.options import EQUALITY_CLASSES, Options
from pymc_inla_sem.table.rows import Block, Row, row_key

Links = list[tuple[int, int]]  # pairs of positions


def connected_sets(count: int, links: Iterable[tuple[int, int]]) -> list[list[int]]:
    """The numbers below `count`, gathered into the sets that `links` connect, in order of their first."""
    leaders = list(range(count))  # SciPy's graph routines cost more to import and to call than all of this

    def leader(member: int) -> int:
        while leaders[member] != member:
            leaders[member] = leaders[leaders[member]]
            member = leaders[member]
        return member

    for first, second in links:
        leaders[leader(first)] = leader(second)
    sets: dict[int, list[int]] = {}
    for member in range(count):
        sets.setdefault(leader(member), []).append(member)
    return list(sets.values())


def tie_rows(rows: Sequence[Row], blocks: Sequence[Block], options: Options) -> tuple[list[Row], Links]:
    """The rows with their `free` numbers, and the pairs of rows that `wiggle` keeps close."""
    _check_wiggle(rows, options)
    links, close = find_links(rows, blocks, options)
    numbered = _numbered(rows, connected_sets(len(rows), links))
    return numbered, [(later, first) for later, first in close if numbered[later].free not in (0, numbered[first].free)]


def find_links(rows: Sequence[Row], blocks: Sequence[Block], options: Options) -> tuple[Links, Links]:
    """The pairs of rows, fixed or free, that are to be equal; and those that are to be close."""
    classes = equality_classes(rows, blocks, options)
    loose = [cls in options.wiggle or row.label in options.wiggle for row, cls in zip(rows, classes, strict=True)]
    loose_labels = {row.label for row, is_loose in zip(rows, loose, strict=True) if is_loose}

    def across_groups(row: Row) -> Hashable:
        return (row_key(row.lhs, row.op, row.rhs, 1, row.level), row.label)

    by_label = [(row.label, row.label in loose_labels and row.group) if row.label else None for row in rows]
    by_class = [
        across_groups(row) if cls in options.group_equal and not row.label and not is_loose else None
        for row, cls, is_loose in zip(rows, classes, loose, strict=True)
    ]
    close = [across_groups(row) if is_loose else None for row, is_loose in zip(rows, loose, strict=True)]
    return [*repeats(by_label), *repeats(by_class), *_equal_links(rows)], repeats(close)


def repeats(keys: Sequence[Hashable]) -> Links:
    """Each position whose key occurred before, with the position where it first did."""
    first: dict[Hashable, int] = {}
    return [(i, first[key]) for i, key in enumerate(keys) if key is not None and first.setdefault(key, i) != i]


def _equal_links(rows: Sequence[Row]) -> Links:
    """Links to rows named in `equal()`; a label that spells a row's name counts as well."""
    if not any(row.modifier.equal is not None or {"~", "|"} & set(row.label) for row in rows):
        return []
    named = {replace(row, lhs=row.rhs, rhs=row.lhs).name: i for i, row in enumerate(rows) if row.op == "~~"}
    named |= {row.name: i for i, row in enumerate(rows)}
    targets = named | {row.label: i for i, row in enumerate(rows) if row.label}
    links = [(i, named[row.label]) for i, row in enumerate(rows) if row.label in named]
    for position, row in enumerate(rows):
        if row.modifier.equal is not None:
            target = row.modifier.equal.replace(" ", "")
            if target not in targets:
                hint = suggestion(target, targets)
                raise SemError(f"equal() on {row.name} names {target!r}, which is not a parameter.{hint}")
            links.append((position, targets[target]))
    return links


def _numbered(rows: Sequence[Row], sets: list[list[int]]) -> list[Row]:
    """Give each set of tied rows one number or, if any of them is fixed, that value."""
    result, count = list(rows), 0
    for members in sets:
        values = {rows[i].value for i in members} - {None}
        count += not values
        unsettled = [i for i in members if rows[i].value is None]
        if len(values) > 1 and (unsettled or all(rows[i].label for i in members)):
            raise SemError(
                f"{listing(rows[i].name for i in members)} are tied, but fixed to different values. "
                "Remove a label or a fixed value."
            )
        for i in unsettled:
            result[i] = rows[i].settled(next(iter(values))) if values else rows[i].settled(None, count)
    return result


def equality_classes(rows: Sequence[Row], blocks: Sequence[Block], options: Options) -> list[str | None]:
    """The `group_equal` class of each row; None for covariates, and for rows that `group_partial` exempts."""
    exempt = {name.replace(" ", "") for name in options.group_partial}
    spellings = [_spellings(row) for row in rows] if exempt else [set()] * len(rows)
    known = set().union(*spellings)
    for name in exempt - known:
        raise SemError(f"group_partial names {name!r}, which is not a parameter.{suggestion(name, known)}")
    latent = {(b.group, b.level, name) for b in blocks for name in b.latent}
    covariates = {(b.group, b.level, name) for b in blocks for name in b.covariates}

    def classify(row: Row) -> str | None:
        left, right = ((row.group, row.level, name) in latent for name in (row.lhs, row.rhs or row.lhs))
        if row.op in ("=~", "~", "|"):
            return f"{row.kind}s"
        if left != right or (row.group, row.level, row.lhs) in covariates:
            return None
        observed_class, latent_class = {
            "intercept": ("intercepts", "means"),
            "variance": ("residuals", "lv.variances"),
            "covariance": ("residual.covariances", "lv.covariances"),
        }[row.kind]
        return latent_class if left else observed_class

    return [None if exempt & names else classify(row) for row, names in zip(rows, spellings, strict=True)]


def _spellings(row: Row) -> set[str]:
    names = {f"{row.lhs}{row.op}{row.rhs}", replace(row, group=1).name}
    return names | {f"{row.rhs}~~{row.lhs}"} if row.op == "~~" else names


def _check_wiggle(rows: Sequence[Row], options: Options) -> None:
    known = [*EQUALITY_CLASSES, *(row.label for row in rows if row.label)]
    for name in options.wiggle:
        if name not in known:
            hint = suggestion(name, known)
            raise SemError(f"wiggle names {name!r}, which is neither a class of parameters nor a label.{hint}")
        if name not in EQUALITY_CLASSES and len({row.group for row in rows if row.label == name}) < 2:
            raise SemError(f"wiggle names {name!r}, which only one group has. Give all groups this label.")

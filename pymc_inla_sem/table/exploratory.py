"""Exploratory blocks: the rows that turn with their factors, and the echelon form in which they are fitted.

A rotation mixes the factors of a block, so whatever the model says of one of them it must say of all.
"""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.syntax.statements import FREE, Modifier
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.rows import Block, Row, Table, row_key

UNROTATED = "unrotated_"


@dataclass(frozen=True, eq=False)
class FactorSet:
    """One efa() block in one group and level. Each line of its arrays holds a row of the table for every factor.

    `loadings` and `outgoing` are arrows from the factors. `incoming` are arrows to them, their means, and their
    covariances with other variables. `within` is their own covariance matrix.
    """

    block: Block
    factors: tuple[str, ...]
    items: tuple[str, ...]
    loadings: Array
    outgoing: Array
    incoming: Array
    within: Array

    @property
    def rows(self) -> Array:
        return np.vstack([self.loadings, self.outgoing, self.incoming, self.within])


def most_factors(items: int) -> int:
    """Ledermann's bound: with more, the loadings outnumber the correlations."""
    return int((2 * items + 1 - np.sqrt(8 * items + 1)) // 2)


def exploratory_sets(written: Sequence[Row], options: Options) -> tuple[tuple[str, ...], ...]:
    """The factors of each efa() block among the written rows of one group and level."""
    items: dict[str, dict[str, list[str]]] = {}
    for row in (row for row in written if row.modifier.efa):
        items.setdefault(row.modifier.efa or "", {}).setdefault(row.lhs, []).append(row.rhs)
    if items and options.effect_coding:
        raise SemError("effect_coding= cannot scale exploratory factors, whose variances are 1. Leave it out.")
    loadings = Counter(row.lhs for row in written if row.op == "=~")
    for name, lists in items.items():
        first, count = set(next(iter(lists.values()))), len(lists)
        if any(set(own) != first or loadings[factor] > len(own) for factor, own in lists.items()):
            raise SemError(
                f"The factors of the exploratory block {name!r} must all have the same items, and no others. "
                f'Write them in one line, as in efa("{name}")*f1 + efa("{name}")*f2 =~ x1 + x2 + ...'
            )
        if latent := sorted(first & loadings.keys()):
            raise SemError(f"The items of an exploratory block must be observed, but {listing(latent)} is a factor.")
        if count > most_factors(len(first)):
            needed = next(items for items in range(count, 10 * count) if most_factors(items) >= count)
            raise SemError(
                f"{len(first)} items cannot identify {count} exploratory factor{'s' * (count > 1)}, which takes "
                f"{needed} or more. Ask for at most {most_factors(len(first))}, or add items."
            )
    return tuple(tuple(lists) for lists in items.values())


def factor_sets(table: Table) -> list[list[FactorSet]]:
    """Gathered by rotation: groups with equal loadings share one."""
    found: dict[tuple[int, ...], list[FactorSet]] = {}
    for block in table.blocks:
        for factors in block.exploratory:
            one = _factor_set(table, block, factors)
            found.setdefault(tuple(table.rows[i].free for i in one.loadings.flat), []).append(one)
    return list(found.values())


def _factor_set(table: Table, block: Block, factors: tuple[str, ...]) -> FactorSet:
    lines: dict[tuple[str, str, str], dict[str, int]] = {}
    for position, row in table.rows_of(block):
        for own, other, is_left in ((row.lhs, row.rhs, True), (row.rhs, row.lhs, False)) if row.op != "|" else ():
            if own in factors and not (row.op == "~~" and other in factors):
                is_cause = row.op in ("=~", "~") and is_left == (row.op == "=~")
                role = "loadings" if is_cause and row.op == "=~" else "outgoing" if is_cause else "incoming"
                lines.setdefault((role, row.op, other), {})[own] = position
    for (_, _, other), line in lines.items():
        if other in factors or len(line) < len(factors):
            raise SemError(
                f"{table.rows[min(line.values())].name} singles out one of the exploratory factors {listing(factors)}, "
                "which a rotation mixes. Give them all the same paths and covariances, and no paths among themselves."
            )

    def of(role: str) -> Array:
        found = [[line[factor] for factor in factors] for key, line in lines.items() if key[0] == role]
        return np.array(found, dtype=int).reshape(-1, len(factors))

    within = [[table.positions[row_key(a, "~~", b, block.group, block.level)] for b in factors] for a in factors]
    items = tuple(other for role, _, other in lines if role == "loadings")
    return FactorSet(block, factors, items, of("loadings"), of("outgoing"), of("incoming"), np.array(within))


def check_invariance(table: Table, rotations: Sequence[Sequence[FactorSet]], with_priors: Container[str]) -> None:
    """Refuse what would hold for the unrotated factors, and no longer after the rotation.

    `with_priors` are the keys of `priors=`.
    """
    uses, close = Counter(row.free for row in table.rows), {row for pair in table.wiggles for row in pair}
    constrained = {label for constraint in table.constraints for label in constraint.labels}
    constrained |= {name for d in table.definitions if d.name in constrained for name in _labels_of(table, d.name)}
    for sets in rotations:
        own = Counter(table.rows[i].free for one in sets for i in set(one.rows.flat))
        for row in (table.rows[i] for one in sets for i in one.rows.flat):
            if row.free and (uses[row.free] > own[row.free] or row.label in constrained):
                raise _refusal(row, "is tied to another parameter, or constrained")
        for one in sets:
            for position in one.rows.flat:
                row = table.rows[position]
                _check_modifier(row, position in close or row.name in with_priors or row.label in with_priors)
            _check_lines(table, one, sets[0])


def _check_modifier(row: Row, has_prior: bool) -> None:
    stated = replace(row.modifier, label=None, efa=None, start=None)
    if has_prior or stated not in (Modifier(), Modifier(value=FREE), Modifier(value=0.0), Modifier(value=row.value)):
        raise _refusal(row, "has a prior, a bound, equal() or wiggle")


def _check_lines(table: Table, one: FactorSet, first: FactorSet) -> None:
    """A line is 0 or free throughout. It is free of all others, or the same as that line in another group."""
    elsewhere = {table.rows[i].free for i in first.rows.flat} if one is not first else set()
    cells = one.within[np.triu_indices(len(one.factors))]
    for line in (one.loadings.ravel(), *one.outgoing, *one.incoming):
        rows = [table.rows[i] for i in line]
        is_zero = all(row.value == 0 for row in rows) and not rows[0].modifier.efa
        if not is_zero and (fixed := [row for row in rows if not row.free]):
            raise _refusal(fixed[0], "is fixed")
        if not is_zero and (len({r.free for r in rows}) < len(rows) or len({r.free in elsewhere for r in rows}) > 1):
            raise _refusal(next(row for row in rows if row.free), "stands among parameters of which only some are tied")
    rows = [table.rows[i] for i in cells]
    if stated := [row for row in rows if row.modifier.value not in (None, float(row.lhs == row.rhs))]:
        raise _refusal(stated[0], "is set in the syntax")
    if one is not first and len({not row.free or row.free in elsewhere for row in rows}) > 1:
        raise _refusal(rows[0], "needs 'lv.variances' and 'lv.covariances' to be equal both, or neither")


def _refusal(row: Row, fault: str) -> SemError:
    return SemError(
        f"{row.name} {fault}, which would not survive the rotation of the exploratory factors. Remove that, or write "
        "the factors as confirmatory ones. A label that is used once, and group_equal for a whole class, are allowed."
    )


def _labels_of(table: Table, name: str) -> Iterator[str]:
    """The labels that a definition rests on, however indirectly."""
    for used in (n.value for d in table.definitions if d.name == name for n in d.expression.names()):
        yield from (used, *_labels_of(table, used))


def echelon_table(table: Table, rotations: Sequence[Sequence[FactorSet]], anchors: Sequence[Sequence[str]]) -> Table:
    """The same rows, with uncorrelated factors of which the k-th is the last that the k-th anchor loads on.

    The factors get other names, since the PyMC model's draws of them are not what users mean by theirs.
    """
    zeros, turning = set(), {int(i) for sets in rotations for one in sets for i in one.rows.flat}
    for (first, *_), own in zip(rotations, anchors, strict=True):
        cells = [i for k, item in enumerate(own) for i in first.loadings[first.items.index(item), k + 1 :]]
        zeros |= {table.rows[i].free for i in (*cells, *first.within.flat)} - {0}
    numbers = {old: new for new, old in enumerate(sorted({0, *(row.free for row in table.rows)} - zeros))}
    renamed = {(o.block.group, o.block.level, f): UNROTATED + f for sets in rotations for o in sets for f in o.factors}

    def unrotated(position: int, row: Row) -> Row:
        row = row.settled(0.0) if row.free in zeros else row.settled(row.value, numbers[row.free])
        if position not in turning:
            return row
        lhs, rhs = (renamed.get((row.group, row.level, name), name) for name in (row.lhs, row.rhs))
        return replace(row, lhs=lhs, rhs=rhs, modifier=Modifier(efa=row.modifier.efa))

    labels = {table.rows[i].label for i in turning}
    return replace(
        table,
        rows=tuple(unrotated(*pair) for pair in enumerate(table.rows)),
        blocks=tuple(
            replace(b, latent=tuple(renamed.get((b.group, b.level, f), f) for f in b.latent), exploratory=())
            for b in table.blocks
        ),
        definitions=tuple(d for d in table.definitions if labels.isdisjoint(_labels_of(table, d.name))),
    )

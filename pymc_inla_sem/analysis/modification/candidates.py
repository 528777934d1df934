"""The single changes that would make a model larger: a new row, a fixed row freed, or an equality released."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

from pymc_inla_sem.analysis.modification.ties import Ties
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.syntax.statements import Modifier
from pymc_inla_sem.table.rows import Block, Row, Table, product_parts


def find_candidates(sem: Sem, ties: Ties) -> list[Row]:
    """Many are not identified. A free row stands for its release; a tie of two is listed once, under the second."""
    table, written = sem.table, sem.reported.table  # auxiliary variables are no part of what the user would change
    fixed = [row for row in table.rows if not (row.free or row.exo or (row.op == "=~" and row.lhs == row.rhs))]
    tied = [(position, others) for position, others in sorted(ties.items()) if table.rows[position].free]
    released = [table.rows[position] for position, others in tied if len(others) != 1 or others[0] < position]
    return [row for block in written.blocks for row in _absent_rows(written, block)] + fixed + released


def _absent_rows(table: Table, block: Block) -> Iterator[Row]:
    """lavaan's, less the paths into a fixed covariate or a product, and with those from a covariate to an item."""
    rows = [row for _, row in table.rows_of(block)]
    arrows = {(row.cause, row.effect) for row in rows if row.op in ("=~", "~")}
    indicators = {row.rhs for row in rows if row.op == "=~"}
    items = [name for name in block.observed if name in indicators]
    regressed = {name for row in rows if row.op == "~" for name in (row.lhs, row.rhs)}
    structural = [name for name in block.variables if name in regressed]
    modelled = [name for name in block.variables if name not in block.covariates]

    def row(lhs: str, op: str, rhs: str) -> Row:
        return Row(lhs, op, rhs, block.group, block.level, value=0.0)

    paths = [row(factor, "=~", item) for factor, item in product(block.latent, items)]
    paths += [row(a, "~", b) for a, b in (*product(structural, structural), *product(modelled, block.covariates))]
    for path in paths:
        barred = (*block.fixed, path.cause, *product_parts(path.cause))
        if not product_parts(path.effect) and path.effect not in barred and (path.cause, path.effect) not in arrows:
            arrows.add((path.cause, path.effect))
            yield path
    for a, b in combinations(modelled, 2):
        is_alike = (a in block.latent) == (b in block.latent) or {a, b} <= regressed
        if is_alike and (covariance := row(a, "~~", b)).key not in table.positions:
            yield covariance


def with_freed(table: Table, candidates: Sequence[Row]) -> Table:
    """The table in which each candidate has a number of its own, after all the others unless it had one already."""
    rows, uses = list(table.rows), Counter(row.free for row in table.rows)
    labels = Counter(row.label for row in table.rows)
    shared = [row for row in candidates if not row.free or uses[row.free] > 1]
    for number, candidate in enumerate(shared, start=max(uses) + 1):
        label = candidate.modifier.label if labels[candidate.label] == 1 else None  # else it stays with the others
        freed = replace(candidate, value=None, free=number, written=True, modifier=Modifier(label=label))
        if (position := table.positions.get(candidate.key)) is None:
            rows.append(freed)
        else:
            rows[position] = freed
    return replace(table, rows=tuple(rows))

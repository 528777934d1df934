"""Which parameters of a fit are held equal, by the syntax, the options or the user's PyMC model."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.priors.assignment import OwnPrior
from pymc_inla_sem.table.rows import Row, Table
from pymc_inla_sem.table.ties import Links, connected_sets, find_links, repeats

Ties: TypeAlias = dict[int, list[int]]  # for the position of a row, those of the rows that it is tied to


def shared_coordinates(sem: Sem, points: Array) -> Links:
    """Coordinates that are the same PyMC variable as an earlier one. The draws tell, even without the model."""
    items, slots = sem.coordinates.items, sem.table.slots
    draws = [points[:, slots[item.row]].tobytes() if isinstance(item.prior, OwnPrior) else None for item in items]
    return repeats(draws)


def find_ties(sem: Sem, shared: Links) -> Ties:
    """Rows that are equal in every draw by design; and one row of each other equality, such as `a == 2*b`."""
    table, items, forms = sem.table, sem.coordinates.items, sem.coordinates.forms
    stated = find_links(table.rows, table.blocks, sem.call.options)[0]
    links = [(a, b) for a, b in stated if table.rows[a].value == table.rows[b].value]
    links += repeats([(frozenset(form.weights.items()), form.constant) if form.weights else None for form in forms])
    links += [(items[later].row, items[first].row) for later, first in shared]
    idle = _beside_empty_categories(sem)
    sets = [rows for rows in connected_sets(len(table.rows), links) if len(rows) > 1 and not idle.issuperset(rows)]
    ties = {member: [other for other in members if other != member] for members in sets for member in members}
    for constraint in (constraint for constraint in table.constraints if constraint.op == "=="):
        rows = sorted({table.labels[name] for name in constraint.labels if name in table.labels})
        if own := [row for row in rows if row not in ties and table.rows[row].free]:
            ties[own[-1]] = [row for row in rows if row != own[-1]]
    return ties


def _beside_empty_categories(sem: Sem) -> set[int]:
    """Thresholds that the data push to their limit. A tie among such alone has nothing to test."""
    sample, found = sem.sample, set()
    for (_, name), rows in sem.table.thresholds.items():
        is_chosen = np.isin(np.arange(len(rows) + 1), sample.values[sample.used, sample.variables.index(name)])
        found |= {row for number, row in enumerate(rows) if not is_chosen[number : number + 2].all()}
    return found


def fixed_twins(table: Table, candidates: Sequence[Row], slope: Array, index: Array) -> Links:
    """Places of two fixed candidates that are one tie, such as a marker's loading at two waves; the later first.

    Only their difference is identified, so raising one is the same change as lowering the other.
    """
    alike: dict[tuple[str, float | None], list[int]] = {}
    for place in np.argsort(index)[: np.count_nonzero(~np.isnan(index))].tolist():
        if not (row := candidates[place]).free and row.key in table.positions:
            alike.setdefault((row.kind, row.value), []).append(place)
    return [
        (max(a, b), min(a, b))
        for places in alike.values()
        for a, b in pairwise(places)
        if slope[a] * slope[b] < 0 and np.isclose(index[a], index[b], rtol=1e-5, atol=0)
    ]

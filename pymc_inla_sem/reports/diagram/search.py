"""The search for the arrangement that is easiest to read. It is deterministic."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from pymc_inla_sem.reports.diagram.geometry import DOWN, RIGHT, bounds, crossings, cuts, extent, overlaps
from pymc_inla_sem.reports.diagram.graph import STUB, Graph, Sizes
from pymc_inla_sem.reports.diagram.parts import Parts, find_parts, rankings
from pymc_inla_sem.reports.diagram.placement import AFTER, BEFORE, FLANK, INSIDE, SIDES, Arrangement, Placed, Placer

_PAGE = 470 + 560j  # the text area of a journal page, less a caption
_EFFORT = 24_000  # arrangements tried in one descent, times the nodes and links of the graph
_FINALISTS = 4


class _Judge:
    """The cost of an arrangement, in units of one crossing of two arrows."""

    def __init__(self, placer: Placer) -> None:
        graph, index = placer.graph, placer.index
        self.placer, self._known = placer, dict[Arrangement, float]()
        self._paths, self._arcs = (
            np.array([(index[k.source], index[k.target]) for k in graph.of_kind(*kinds)], dtype=int).reshape(-1, 2).T
            for kinds in (("loading", "regression"), ("covariance",))
        )
        self._is_other = (self._paths[:, :, None] != np.arange(len(index))).all(axis=0)
        self._has_row = [bool(unit.row) for unit in placer.parts.units]
        # Regressions are read from left to right. So are the items of a factor, and the waves of a growth curve.
        is_growth = any(unit.heads[1:] for unit in placer.parts.units)
        flows_right = bool(graph.of_kind("regression")) and not is_growth
        self._habit = 0.7 * ((placer.flow == RIGHT) != flows_right)

    def __call__(self, plan: Arrangement) -> float:
        if plan not in self._known:
            placed = self.placer.place(plan)
            tangle = self._tangle_cost(placed) + self._slant_cost(placed) + self._arc_cost(placed)
            self._known[plan] = self._habit + tangle + self._room_cost(placed) + self._order_cost(plan)
        return self._known[plan]

    def _tangle_cost(self, placed: Placed) -> float:
        """Paths that cross, that run through a node, or that graze a node or its residual."""
        shapes, (sources, targets) = placed.shapes, self._paths
        starts, ends = shapes.attach(sources, shapes.centres[targets]), shapes.attach(targets, shapes.centres[sources])
        is_inner = placed.outward[targets] == 0
        struck = cuts(starts, ends, shapes.centres, shapes.cores) & self._is_other
        stubs = placed.outward * (STUB / 2 + extent(self.placer.sizes.residual, placed.outward))
        margins = np.abs(stubs.real) + 1j * np.abs(stubs.imag) + (6 + 9j)
        grazed = cuts(starts[is_inner], ends[is_inner], shapes.centres + stubs, shapes.halves + margins)
        return float(
            3 * struck.any(axis=1).sum()
            + struck.sum()
            + 1.5 * (grazed & self._is_other[is_inner]).sum()
            + 0.5 * crossings(starts, ends, starts, ends).sum()
            + 0.001 * np.abs(ends - starts)[~is_inner].sum() / max(np.sum(~is_inner) / 8, 1)
        )

    def _slant_cost(self, placed: Placed) -> float:
        """A structural path that is alone between its two ranks should run level; several should fan out evenly."""
        first, last = placed.shapes.centres[self._paths[:, placed.outward[self._paths[1]] == 0]] / self.placer.flow
        if not len(first):
            return 0.0
        lengths, rises = np.abs((last - first).real), np.abs((last - first).imag)
        is_alone = (np.abs(first.real[:, None] - first.real) + np.abs(last.real[:, None] - last.real) < 1).sum(0) == 1
        askew = np.sum(lengths * (is_alone & (rises > 1))) / max(lengths.mean(), 1)
        return float(0.25 * np.sum((rises / 100) ** 2) / max(len(first) / 6, 1) + 0.3 * askew / max(len(first) / 4, 1))

    def _arc_cost(self, placed: Placed) -> float:
        """A covariance is a short arc only if its two ends are in line."""
        (one, other), outward = self._arcs, placed.outward
        steps = placed.shapes.centres[other] - placed.shapes.centres[one]
        is_askew = np.minimum(np.abs(steps.real), np.abs(steps.imag)) > 1
        are_items = (outward[one] != 0) & (outward[other] != 0)
        is_torn = are_items & ((outward[one] != outward[other]) | (np.abs((steps * outward[one].conj()).real) > 1))
        return float(2 * is_torn.sum() + 0.6 * is_askew.sum() + 0.001 * np.abs(steps).sum() / max(len(steps) / 3, 1))

    def _room_cost(self, placed: Placed) -> float:
        centres, halves = placed.shapes.centres, placed.shapes.halves
        low, high = bounds(centres, halves)
        width, height = (high - low).real / _PAGE.real, (high - low).imag / _PAGE.imag
        collisions = overlaps(centres, halves + (1 + 1j), centres, halves).sum() - len(centres)
        return float(20 * collisions + 5 * np.log(max(width, height, 1)) + 0.3 * (width + height))

    def _order_cost(self, plan: Arrangement) -> float:
        """Units of a rank keep the model's order and have their rows on one side; a mediator goes on top."""
        ranks, slots, sides, last = plan.ranks, plan.slots, plan.sides, max(plan.ranks)
        cost = 0.0
        for one, other in combinations(range(len(ranks)), 2):
            if ranks[one] == ranks[other]:
                are_rows = self._has_row[one] and self._has_row[other]
                cost += (slots[one] > slots[other]) * (0.8 if are_rows else 0.2)
                cost += 2.5 * (are_rows and sides[one] != sides[other])
        middle = sum(slots) / len(slots)
        for rank, slot, side, has_row in zip(ranks, slots, sides, self._has_row, strict=True):
            cost += 0.01 * (slot - middle) * (0 < rank < last)
            cost += has_row * (side != _usual_side(rank, last)) * (0.15 if last and side in (FLANK, INSIDE) else 1.5)
        return cost


def best_arrangement(graph: Graph, sizes: Sizes) -> tuple[Placer, Arrangement]:
    """Descend a little from every start, and all the way from the most promising."""
    effort, tried = _EFFORT // (len(graph.nodes) + len(graph.links)), []
    for parts, flow in product(dict.fromkeys(find_parts(graph, outer) for outer in (True, False)), (RIGHT, DOWN)):
        judge = _Judge(Placer(graph, parts, sizes, flow))
        tried += [(judge, _descend(judge, start, effort // 8)) for start in _starts(graph, parts)]
    finalists = sorted(tried, key=lambda pair: pair[0](pair[1]))[:_FINALISTS]
    judge, plan = min(((j, _descend(j, plan, effort)) for j, plan in finalists), key=lambda pair: pair[0](pair[1]))
    return judge.placer, plan


def _usual_side(rank: int, last: int) -> str:
    return AFTER if rank == last else BEFORE if rank == 0 else FLANK


def _starts(graph: Graph, parts: Parts) -> Iterator[Arrangement]:
    for ranks in rankings(graph, parts):
        last = max(ranks)
        level = tuple(2 * ranks[:unit].count(rank) - ranks.count(rank) + 1 for unit, rank in enumerate(ranks))
        lifted = tuple(slot - (ranks.count(r) + 1) * (0 < r < last) for slot, r in zip(level, ranks, strict=True))
        usual = tuple(_usual_side(rank, last) for rank in ranks)
        flanks = tuple(FLANK if unit.row else side for unit, side in zip(parts.units, usual, strict=True))
        for slots, sides in dict.fromkeys([(level, usual), (lifted, usual), (level, flanks)]):
            yield Arrangement(ranks, slots, sides)


def _descend(judge: _Judge, plan: Arrangement, effort: int) -> Arrangement:
    """Give each unit in turn its best move, until none has one or the effort is spent."""
    units, idle, turn = judge.placer.parts.units, 0, 0
    while idle < len(units) and effort > 0:
        unit = turn % len(units)
        moves = [plan, *_moves(plan, unit, bool(units[unit].row))]
        best = min(moves, key=lambda move: round(judge(move), 6))
        plan, idle, turn, effort = best, (idle + 1) * (best == plan), turn + 1, effort - len(moves)
    return plan


def _moves(plan: Arrangement, unit: int, has_row: bool) -> Iterator[Arrangement]:
    slots, own = plan.slots, plan.slots[unit]
    peers = sorted((k for k, rank in enumerate(plan.ranks) if rank == plan.ranks[unit]), key=slots.__getitem__)

    def with_slots(changes: dict[int, int]) -> Arrangement:
        moved = [changes.get(k, slot) for k, slot in enumerate(slots)]
        return replace(plan, slots=tuple(slot - min(moved) for slot in moved))

    for step in (-1, 1, -2, 2, -3, 3, -5, 5):  # the unit pushes its neighbours along
        ahead = [k for k in peers[:: np.sign(step)] if (slots[k] - own) * step >= 0]
        further = max if step > 0 else min
        yield with_slots(
            {k: further(slots[k], own + step + 2 * n * (1 if step > 0 else -1)) for n, k in enumerate(ahead)}
        )
    for other in peers:
        yield with_slots({unit: slots[other], other: own})
    if unit == min(peers):
        yield from (with_slots({k: slots[k] + step for k in peers}) for step in (-1, 1, -2, 2))
        for step in (-1, 1, 2) if len(peers) > 1 else ():  # the whole rank closes up or opens out
            opened = [slots[k] + step * (2 * n - len(peers) + 1) for n, k in enumerate(peers)]
            if np.diff(opened).min() >= 2:
                yield with_slots(dict(zip(peers, opened, strict=True)))
    for side, movers in product(SIDES if has_row else (), ([unit], peers)):
        yield replace(plan, sides=tuple(side if k in movers else old for k, old in enumerate(plan.sides)))

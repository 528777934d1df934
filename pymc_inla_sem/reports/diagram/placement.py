"""From a choice of ranks, slots and sides to the place of every node."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, pairwise

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.reports.diagram.geometry import Shapes, bounds, extent, reading_direction
from pymc_inla_sem.reports.diagram.graph import STUB, Graph, Sizes
from pymc_inla_sem.reports.diagram.parts import Parts, Unit

# Where a row lies: up or down the flow from its factor, on the flank nearer the edge, or on the other flank.
BEFORE, AFTER, FLANK, INSIDE = SIDES = "before", "after", "flank", "inside"
Need = tuple[int, int, float]  # two levels, and the least distance between them


@dataclass(frozen=True)
class Arrangement:
    """For each unit: its rank along the flow, its slot across it (neighbours are 2 apart), and the side of its row."""

    ranks: tuple[int, ...]
    slots: tuple[int, ...]
    sides: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Placed:
    """`outward` points from a factor to its row for each indicator, and is 0 for other nodes."""

    shapes: Shapes
    outward: Array
    room: float  # as in `Placer`


@dataclass(frozen=True, eq=False)
class _Template:
    """A unit's nodes about its own origin, and how far it reaches back and forth along and across the flow."""

    members: Array
    offsets: Array
    outward: Array
    along: tuple[float, float]
    across: tuple[float, float]
    head: float  # the half size of a head, across the flow
    spacing: float  # between the boxes of its row


class Placer:
    """Places a graph's nodes, for one direction of flow. `room` above 1 widens all the gaps."""

    def __init__(self, graph: Graph, parts: Parts, sizes: Sizes, flow: complex, room: float = 1.0) -> None:
        self.graph, self.parts, self.sizes, self.flow, self.room = graph, parts, sizes, flow, room
        self.across = reading_direction(flow)
        self.index = {node.name: number for number, node in enumerate(graph.nodes)}
        self._is_round = np.array([node.is_latent for node in graph.nodes])
        unit_of, self._in_rows = parts.unit_of, {name for unit in parts.units for name in unit.row}
        self._paths = graph.of_kind("loading", "regression")
        self._ties = [
            (unit_of[link.source], unit_of[link.target], link.is_path)
            for link in graph.links
            if {link.source, link.target} <= unit_of.keys() - self._in_rows
        ]
        self._targets = {
            name: [k.target for k in self._paths if k.source == name and k.target in self._in_rows]
            for name in parts.outer
        }
        heads = [self.index[name] for unit in parts.units for name in unit.heads]
        self._head = bounds(sizes.nodes[heads or [0]])[1]
        self._pitch, self._depth = cache(self._find_pitch), cache(self._find_depth)
        self._templates: dict[tuple[int, complex], _Template] = {}

    def place(self, plan: Arrangement) -> Placed:
        middle = (min(plan.slots) + max(plan.slots)) / 2
        flanks = [self.across if slot >= middle else -self.across for slot in plan.slots]
        directions = [
            {BEFORE: -self.flow, AFTER: self.flow, FLANK: flank, INSIDE: -flank}[side]
            for flank, side in zip(flanks, plan.sides, strict=True)
        ]
        templates = [self._template(number, side) for number, side in enumerate(directions)]
        across = self._across(plan, templates)
        along = self._along(plan, templates, across)
        centres, outward = np.zeros((2, len(self.index)), dtype=complex)
        for template, u, v in zip(templates, along, across, strict=True):
            centres[template.members] = u * self.flow + v * self.across + template.offsets
            outward[template.members] = template.outward
        axes = np.where(outward == 0, self.flow, outward)
        self._place_outer(centres, outward, axes)
        return Placed(Shapes(centres, self.sizes.nodes, self._is_round, axes), outward, self.room)

    def _path_gap(self, direction: complex) -> float:
        """Room for an arrow with its number."""
        return float(2 * extent(self.sizes.label, direction) + 34) * self.room

    def _across(self, plan: Arrangement, templates: Sequence[_Template]) -> list[float]:
        ranks, slots = plan.ranks, plan.slots
        ties, needs = Counter(frozenset(pair) for *pair, _ in self._ties), []
        for one, other in pairwise(sorted(range(len(slots)), key=lambda unit: (ranks[unit], slots[unit]))):
            if ranks[one] == ranks[other]:
                first, second, count = templates[one], templates[other], ties[frozenset((one, other))]
                tie = self._path_gap(self.across) + 16 * count if count else 0
                are_rows = first.outward[-1] == second.outward[-1] and extent(first.outward[-1], self.flow)
                gap = first.spacing + 8 if are_rows else max(tie, 14)
                heads = first.head + second.head + tie
                needs.append((slots[one], slots[other], max(first.across[1] - second.across[0] + gap, heads)))
        fullest = max(ranks, key=ranks.count)
        head = max(template.head for template, rank in zip(templates, ranks, strict=True) if rank == fullest)
        gap = (2 * extent(self.sizes.label, self.across) + max(56 - 10 * ranks.count(fullest), 6)) * self.room
        return _spread(slots, head + gap / 2, needs)

    def _along(self, plan: Arrangement, templates: Sequence[_Template], across: Sequence[float]) -> list[float]:
        ranks, needs, heads = plan.ranks, [], 2 * extent(self._head, self.flow)
        for one, other in combinations(sorted(range(len(ranks)), key=ranks.__getitem__), 2):
            first, second, shift = templates[one], templates[other], across[other] - across[one]
            are_level = first.across[0] < second.across[1] + shift and second.across[0] + shift < first.across[1]
            if ranks[one] < ranks[other] and are_level:
                needs.append((ranks[one], ranks[other], first.along[1] - second.along[0] + 14))
        spans = [(*sorted((ranks[a], ranks[b])), abs(across[a] - across[b])) for a, b, is_path in self._ties if is_path]
        for low, high, rise in spans:
            if low < high:
                crowd = sum(start <= low < end for start, end, _ in spans)
                gap = self._path_gap(self.flow) + min(5 * crowd, 110) * self.room
                needs.append((int(low), int(high), heads + max(gap, min(0.4 + 0.04 * crowd, 1.1) * rise)))
        return _spread(ranks, heads + self._path_gap(self.flow), needs)

    def _find_pitch(self, unit: Unit, side: complex) -> float:
        """The distance between neighbours in a row: enough for the boxes and for the numbers on their arrows."""
        run, row = reading_direction(side), set(unit.row)
        box, label = (2 * extent(size, run) for size in (self.sizes.nodes[self.index[unit.row[0]]], self.sizes.label))
        residual = 2 * extent(self.sizes.residual, run)
        pitch = max(box + 6, 1.85 * label, residual + 3) * (1 + 0.45 * min(len(unit.heads[1:]), 2))
        if residual and any(row.intersection(targets) for targets in self._targets.values()):
            pitch = max(pitch, box + residual + STUB + 5)  # the far side is taken, so residuals go between the boxes
        if any({link.source, link.target} <= row for link in self._paths):
            pitch = max(pitch, box + label + 26)
        return float(pitch * self.room**0.6)

    def _find_depth(self, side: complex) -> float:
        """From a factor's centre to its row. It is the same for all, so that rows fall in line."""
        units = [unit for unit in self.parts.units if unit.row]
        span = max(self._pitch(unit, side) * (len(unit.row) - 1) for unit in units)
        inner = [k.target for k in self._paths if k.target in self._in_rows and k.source not in self._targets]
        extra = min(14 * (len(inner) - len(set(inner))), 42)
        fan = (0.44 if side.real else 0.3) * span * self.room  # wide numbers need flatter lines in a column
        return float(extent(self._head, side) + max(self._path_gap(side), fan) + extra)

    def _template(self, number: int, side: complex) -> _Template:
        unit = self.parts.units[number]
        key = number, side if unit.row else self.flow
        if key not in self._templates:
            self._templates[key] = self._new_template(unit, key[1])
        return self._templates[key]

    def _new_template(self, unit: Unit, side: complex) -> _Template:
        run, members = reading_direction(side), np.array([self.index[name] for name in unit.heads + unit.row])
        halves, pitch = self.sizes.nodes[members], self._pitch(unit, side) if unit.row else 0
        apart = max(2 * extent(self._head, run) + self._path_gap(run), pitch * len(unit.row) / (len(unit.heads) + 0.5))
        offsets = _centred(len(unit.heads)) * apart * run
        if unit.row:
            row = _centred(len(unit.row)) * pitch * run + (self._depth(side) + extent(halves[-1], side)) * side
            offsets = np.append(offsets, row)
        outward = np.array([0] * len(unit.heads) + [side] * len(unit.row), dtype=complex)
        stub = STUB + 2 * extent(self.sizes.residual, side) if self.sizes.residual else 0
        corners = np.array(bounds(np.append(offsets, offsets + stub * outward), np.tile(halves, 2)))
        along, across = (sorted((corners / direction).real) for direction in (self.flow, self.across))
        head, spacing = extent(halves[0], self.across), pitch - 2 * extent(halves[-1], run)
        return _Template(members, offsets, outward, (along[0], along[1]), (across[0], across[1]), head, spacing)

    def _place_outer(self, centres: Array, outward: Array, axes: Array) -> None:
        """Each goes opposite the middle of what it points at, and moves along if another is already there."""
        halves, by_side = self.sizes.nodes, dict[complex, list[tuple[float, float, int]]]()
        for name, targets in self._targets.items():
            rows, own = [self.index[target] for target in targets], self.index[name]
            side = axes[own] = outward[rows[0]]
            spots = (centres[rows] / reading_direction(side)).real
            gap = max(self._path_gap(side), min(0.19 + 0.015 * len(rows), 0.36) * np.ptp(spots) * self.room)
            depth = (centres[rows] / side).real.max() + extent(halves[rows[0]] + halves[own], side) + gap
            by_side.setdefault(side, []).append(((spots.min() + spots.max()) / 2, depth, own))
        for side, found in by_side.items():
            run, (wanted, depths, nodes) = reading_direction(side), map(np.array, zip(*sorted(found), strict=True))
            gap = self._path_gap(run) if self._is_round[nodes].any() else 4
            steps = np.arange(len(nodes)) * (2 * extent(halves[nodes], run).max() + gap)
            places = np.maximum.accumulate(wanted - steps) + steps
            centres[nodes] = (places - (places - wanted).mean()) * run + depths.max() * side


def _centred(count: int) -> Array:
    return np.arange(count) - (count - 1) / 2


def _spread(levels: Sequence[int], pitch: float, needs: Sequence[Need]) -> list[float]:
    """A coordinate for each level: evenly spaced, but stretched wherever two levels need more room."""
    low = min(levels)
    gaps = [pitch] * (max(levels) - low)
    for start, end, need in sorted(needs, key=lambda one: one[1] - one[0]):
        between = slice(start - low, end - low)
        if 0 < (present := sum(gaps[between])) < need:
            gaps[between] = [gap * need / present for gap in gaps[between]]
    return [sum(gaps[: level - low]) for level in levels]

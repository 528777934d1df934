"""The course of every line: straight where it can be, and around the nodes where it cannot."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.reports.diagram.geometry import (
    Segments,
    boxes_near,
    covered,
    crossings,
    curve,
    cuts,
    extent,
    overlaps,
    reading_direction,
)
from pymc_inla_sem.reports.diagram.graph import STUB, Graph, Link, Width, label_half
from pymc_inla_sem.reports.diagram.placement import Placed

_STRUCK = 30.0  # the cost of running into a node, in crossings
_BENDS = np.outer([0.26, 0.17, 0.36, 0.1, 0.48, 0.62, 0.8, 1.0, 1.3, 1.7], [1, -1]).ravel()  # the best liked first
_COMPASS = np.exp(1j * np.pi / 4 * np.array([2, 0, 6, 4, 1, 3, 7, 5, 1.5, 2.5, 6.5, 5.5])).round(9)


@dataclass(frozen=True, eq=False)
class Line:
    """`points` run from the source to the target. A residual's `label_at` comes with its course."""

    link: Link
    points: Array
    label_at: complex | None = None


class Router:
    """Lays the lines one by one, each keeping clear of those before it."""

    def __init__(self, graph: Graph, placed: Placed, width: Width) -> None:
        self._graph, self._shapes, self._outward, self._width = graph, placed.shapes, placed.outward, width
        self._index = {node.name: number for number, node in enumerate(graph.nodes)}
        self._centres, self._halves = placed.shapes.centres, placed.shapes.cores  # the nodes, then the residuals
        self._laid = Segments(np.zeros(0, complex), np.zeros(0, complex), np.zeros(0))  # marked with their weights
        self._reach = extent(placed.shapes.halves, placed.outward)  # of an indicator, with its residual
        self._swell = placed.room**1.5  # wider gaps alone would leave nested arcs too close for their numbers
        self._lines: list[Line] = []
        self._bows: list[tuple[complex, float, float, int]] = []

    def lines(self) -> list[Line]:
        graph, centres, index = self._graph, self._shapes.centres, self._index
        paths, residuals = graph.of_kind("loading", "regression"), graph.of_kind("residual")
        pairs = {(link.source, link.target) for link in paths}
        blocked = [link for link in paths if not self._add_straight(link, (link.target, link.source) in pairs)]
        for link in (link for link in residuals if self._outward[index[link.target]]):
            self._add_residual(link)
        arcs = blocked + graph.of_kind("covariance")
        for link in sorted(arcs, key=lambda k: round(abs(centres[index[k.source]] - centres[index[k.target]]))):
            if not self._add_bow(link):
                self._add_arc(link)
        for link in (link for link in residuals if not self._outward[index[link.target]]):
            self._add_residual(link)
        return self._lines

    def _add(self, line: Line) -> None:
        self._lines.append(line)
        points = line.points[:: 4 if len(line.points) > 2 else 1]  # a coarse curve will do for crossings
        weight = 0.1 if line.link.kind == "covariance" else 1.0  # arcs may cross each other, and stay on one side
        added = points[:-1], points[1:], np.full(len(points) - 1, weight)
        self._laid = Segments(*map(np.append, vars(self._laid).values(), added))

    def _add_straight(self, link: Link, is_mutual: bool) -> bool:
        shapes, ends = self._shapes, np.array([self._index[link.source], self._index[link.target]])
        points = shapes.attach(ends, shapes.centres[ends[::-1]])
        if is_mutual:  # two parallel arrows, with room for a number on each
            step = shapes.centres[ends[1]] - shapes.centres[ends[0]] + 1e-9
            aside = 1j * step / abs(step)
            shift = aside * min(9, 0.6 * extent(shapes.halves[ends], aside).min())
            points = shapes.outline(ends, points + shift)
        is_struck = cuts(points[:1], points[1:], shapes.centres, shapes.cores + np.where(shapes.is_round, 2 + 2j, 0))[0]
        is_struck[ends] = False
        if not is_struck.any():
            self._add(Line(link, points))
        return not is_struck.any()

    def _add_arc(self, link: Link) -> None:
        ends = np.array([self._index[link.source], self._index[link.target]])
        controls = self._arc_controls(ends)
        costs = self._arc_costs(link, ends, controls)
        costs += 0.45 * (np.arange(len(_BENDS)) // 2) + 3 * np.maximum(np.abs(_BENDS) - 0.5, 0)
        if costs.min() >= _STRUCK:
            controls = self._detour_controls(link, ends)
            costs = self._arc_costs(link, ends, controls) + np.abs(np.diff(controls)).sum(axis=1) / 150
        self._add(Line(link, curve(controls[costs.argmin()], 81)))

    def _strikes(self, courses: Array, ends: Array) -> Array:
        """How many nodes and residuals each course runs into, apart from leaving its own two ends."""
        halves = self._halves + (2 + 2j)
        near = boxes_near(courses, 0j, self._centres, halves)
        struck = cuts(courses[:, :-1].ravel(), courses[:, 1:].ravel(), self._centres[near], halves[near])
        struck = struck.reshape(len(courses), courses.shape[1] - 1, len(near))
        for end, leaving in zip(ends, (np.s_[:3], np.s_[-3:]), strict=True):
            struck[:, leaving, near == end] = False
        return np.asarray(struck.any(axis=1).sum(axis=1))

    def _arc_costs(self, link: Link, ends: Array, controls: Array) -> Array:
        courses, half = curve(controls, 25), label_half(link.text, self._width)
        laid = self._laid.near(courses)
        pairs = zip(courses, map(laid.near, courses), strict=True)
        crossed = [crossings(one[:-1], one[1:], near.starts, near.ends) @ near.marks for one, near in pairs]
        middles = courses[:, 12]
        is_cramped = covered(middles, half, self._centres, self._halves) > 0
        tips = np.array([line.points[end] for line in self._lines if line.link.is_path for end in (0, -1)])
        return np.asarray(
            _STRUCK * self._strikes(courses, ends)
            + np.sum(crossed, axis=1)
            + 3 * is_cramped
            + 0.8 * (np.abs(courses[:, [0, -1], None] - tips) < 6).any(axis=2).sum(axis=1)
            + 1 / (100 + np.abs(middles - self._shapes.centres.mean()))  # all else being equal, outwards
        )

    def _detour_controls(self, link: Link, ends: Array) -> Array:
        """Curves that leave each end in any direction, for when no plain arc gets through."""
        centres, outward = self._shapes.centres[ends], self._outward[ends]
        directions = np.array(list(product(_COMPASS[:8], repeat=2)))
        tips = self._shapes.outline(ends, centres + directions)
        if link.kind == "covariance":
            tips = np.where(np.isclose(directions, outward), centres + outward * (self._reach[ends] + 2.5), tips)
        lengths = np.array([0.25, 0.55, 1.0]) * (abs(centres[1] - centres[0]) + 40)
        return np.vstack([np.column_stack([tips[:, 0], tips + k * directions, tips[:, 1]]) for k in lengths])

    def _arc_controls(self, ends: Array) -> Array:
        """The curves to choose from. Longer ones leave more steeply, which keeps their heads apart."""
        centres = self._shapes.centres[ends]
        step = centres[1] - centres[0] + 1e-9
        heights = _BENDS[:, None] * (1 + 30 / abs(step)) * self._swell
        lean = np.clip(0.8 - 0.45 * np.log2(abs(step) / 100), -0.1, 0.9)
        handles = centres + np.minimum(lean * np.abs(heights), 0.25) * [step, -step] + 1j * heights * step
        tips = self._shapes.outline(ends, handles)
        return np.column_stack([tips[:, 0], handles, tips[:, 1]])

    def _add_bow(self, link: Link) -> bool:
        """A covariance between the residuals in a row. Bows that span the same stretch differ in height."""
        ends = np.array([self._index[link.source], self._index[link.target]])
        centres, outward = self._shapes.centres[ends], self._outward[ends[0]]
        run, is_one_side = reading_direction(outward), outward == self._outward[ends[1]] != 0
        if link.is_path or not is_one_side or extent(centres[1] - centres[0], outward) > 1:
            return False
        low, high = np.sort((centres / run).real)
        taken = {track for side, start, end, track in self._bows if side == outward and start < high and low < end}
        track = min(set(range(len(taken) + 1)) - taken)
        inward = np.array([1, -1]) * np.sign(((centres[1] - centres[0]) / run).real) * run
        tips = centres + outward * (self._reach[ends] + 1.5) + inward * max(5 - 1.5 * track, 1)
        room = extent(label_half(link.text, self._width), outward)
        height = 12 + room + track * (1.5 * room + 7)
        turn = np.exp(1j * np.linspace(0, np.pi, 61))  # half an ellipse, squared a little to keep its top free
        shares = (1 - np.sign(turn.real) * np.abs(turn.real) ** 0.85) / 2
        points = tips[0] + shares * (tips[1] - tips[0]) + height * np.abs(turn.imag) ** 0.85 * outward
        if self._strikes(points[None, 2:-2], ends)[0]:
            return False
        self._bows.append((outward, low, high, track))
        self._add(Line(link, points))
        return True

    def _usual_side(self, node: int) -> complex:
        """An indicator's residual is opposite its factor or, if a path comes in there, between it and the next box."""
        name, outward, centre = self._graph.nodes[node].name, self._outward[node], self._shapes.centres[node]
        tips = np.array([line.points[-1] for line in self._lines if line.link.target == name])
        is_taken = np.any(((tips - centre) * outward.conjugate()).real > 0)
        return -reading_direction(outward) if is_taken else complex(outward)

    def _add_residual(self, link: Link) -> None:
        """A short arrow with the variance at its tail, from the freest side."""
        node, half = self._index[link.target], label_half(link.text, self._width)
        centre, outward = self._shapes.centres[node], self._outward[node]
        tips = self._shapes.outline(node, centre + 100 * _COMPASS)
        tails = tips + STUB * _COMPASS
        with np.errstate(divide="ignore"):
            places = tails + _COMPASS * np.minimum(half.real / np.abs(_COMPASS.real), half.imag / np.abs(_COMPASS.imag))
        struck = cuts(tails, tips, self._centres, self._halves)
        struck[:, node] = False
        clashes = overlaps(places, half + 1 + 1j, self._centres, self._halves) | struck
        laid = self._laid.near(np.append(places, tips), half + 8 + 8j)
        touched, crowded, on_arrow = (
            cuts(laid.starts, laid.ends, middles, sizes).any(axis=0)
            for middles, sizes in ((places, half + 2 + 2j), (places, half + 8 + 8j), ((tips + tails) / 2, 5 + 5j))
        )
        neighbours = overlaps(places, half + 14 + 34j, self._centres, self._halves)
        neighbours[:, node] = False
        liking = 0.1 * (_COMPASS != 1j) + 0.01 * np.arange(len(_COMPASS))
        liking += (0.3 * crowded + 0.5 * neighbours.any(axis=1)) * (outward == 0)
        away = np.exp(-1j * np.angle(centre - self._shapes.centres.mean()))
        liking -= 0.08 * (_COMPASS * away).real + 3 * np.isclose(_COMPASS, self._usual_side(node))
        best = np.argmin(_STRUCK * clashes.sum(axis=1) + 6 * (touched + 0.5 * on_arrow) + liking)
        if np.isclose(_COMPASS[best], outward):
            self._reach[node] += STUB + 2 * extent(half, outward)
        self._centres, self._halves = np.append(self._centres, places[best]), np.append(self._halves, half)
        self._add(Line(link, np.array([tails[best], tips[best]]), places[best]))

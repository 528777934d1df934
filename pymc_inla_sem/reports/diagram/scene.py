"""The finished layout of a diagram: all that there is to draw, and where."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.reports.diagram.geometry import Segments, Shapes, bounds, covered, cuts
from pymc_inla_sem.reports.diagram.graph import DOT, Graph, Link, Width, find_sizes, label_half, union, wrapped
from pymc_inla_sem.reports.diagram.placement import Placed, Placer
from pymc_inla_sem.reports.diagram.routing import Line, Router
from pymc_inla_sem.reports.diagram.search import best_arrangement

_ROOMS = (1.0, 1.15, 1.35, 1.6, 2.0, 2.6, 3.4)
_SHARES = np.linspace(0.1, 0.9, 41)  # of the way along a line
_MARGINS = np.array([0, 2, 4, 7]) * (1 + 1j)  # a number near another line could be taken for that line's
_CLASH, _ON_LINE, _ROUNDS = 100.0, 10.0, 4  # a number takes any clear place before one on another line
_MANY_SEGMENTS, _FEW_PLACES = 120, 8


@dataclass(frozen=True, eq=False)
class Scene:
    """`shapes` follow the graph's nodes, and `labels` the lines. `corners` enclose everything."""

    graph: Graph
    shapes: Shapes
    lines: Sequence[Line]
    labels: Sequence[complex]
    corners: tuple[complex, complex]
    trouble: float


def lay_out(graphs: Sequence[Graph], positions: Mapping[str, complex], width: Width) -> list[Scene]:
    """A scene for each group, with a variable at the same place in all. Gaps widen until the numbers have room."""
    graphs = [replace(graph, nodes=tuple(map(wrapped, graph.nodes))) for graph in graphs]
    whole = union(graphs)
    sizes = find_sizes(whole, width)
    placer, plan = best_arrangement(whole, sizes)
    tried = []
    for room in _ROOMS:
        placed = Placer(whole, placer.parts, sizes, placer.flow, room).place(plan)
        origin = bounds(placed.shapes.centres)[0]
        placed = replace(placed, shapes=replace(placed.shapes, centres=placed.shapes.centres - origin))
        scenes = [_scene(graph, placed, placer.index, width) for graph in graphs]
        trouble = max(scene.trouble for scene in scenes)
        tried.append((trouble + 0.25 * np.log(room), placed, scenes))
        if trouble < 0.25 * np.log(1.15 * room) or (trouble < 1 and room > 1.5):
            break
    _, placed, scenes = min(tried, key=lambda found: found[0])
    if not positions:
        return scenes
    return [_scene(graph, _moved(placed, placer, positions), placer.index, width) for graph in graphs]


def _moved(placed: Placed, placer: Placer, positions: Mapping[str, complex]) -> Placed:
    """A factor takes its row along, unless it shares the row with another."""
    centres, index = placed.shapes.centres.copy(), placer.index
    for unit in placer.parts.units:
        if len(unit.heads) == 1 and (head := unit.heads[0]) in positions:
            centres[[index[name] for name in unit.row]] += positions[head] - centres[index[head]]
    for name in positions.keys() & index.keys():
        centres[index[name]] = positions[name]
    return replace(placed, shapes=replace(placed.shapes, centres=centres))


def _scene(graph: Graph, whole: Placed, index: Mapping[str, int], width: Width) -> Scene:
    own = [index[node.name] for node in graph.nodes]
    shapes = Shapes(*(values[own] for values in vars(whole.shapes).values()))
    lines = Router(graph, Placed(shapes, whole.outward[own], whole.room), width).lines()
    labels, trouble = _place_labels(lines, shapes, width)
    corners = [*bounds(whole.shapes.centres, whole.shapes.halves), *(p for line in lines for p in line.points)]
    for line, centre in zip(lines, labels, strict=True):
        half = label_half(line.link.text, width)
        corners += [centre - half, centre + half]
    return Scene(graph, shapes, lines, labels, bounds(np.array(corners), 6 + 6j), trouble)


def _place_labels(lines: Sequence[Line], shapes: Shapes, width: Width) -> tuple[list[complex], float]:
    """A centre for each number: on its own line, and clear of the nodes, the other numbers and the other lines.

    With them comes the trouble that is left: 1 for a number on a node or number, and a little for one on a line.
    """
    if not lines:
        return [], 0.0
    halves = np.array([label_half(line.link.text, width) for line in lines])
    starts, ends = (np.concatenate([line.points[part] for line in lines]) for part in (np.s_[:-1], np.s_[1:]))
    owners = np.repeat(np.arange(len(lines)), [len(line.points) - 1 for line in lines])
    segments = Segments(starts, ends, owners)
    heads = np.array([k.points[-1] for k in lines] + [k.points[0] for k in lines if k.link.kind == "covariance"])
    usual = _usual_shares([line.link for line in lines])
    options, costs = [], []
    for number, line in enumerate(lines):
        places, dislike = _options(line, halves[number], usual[number])
        own = halves[number]
        on_node = covered(places, own, shapes.centres, shapes.halves)
        on_head = covered(places, own, heads, np.full(len(heads), 5 + 5j))
        on_line, *near = _on_lines(segments, number, places, own)
        options.append(places)
        costs.append(dislike + _CLASH * (on_node > 0) + 4 * (on_head > 0) + _ON_LINE * on_line + 0.3 * sum(near))

    centres, left = np.full(len(lines), np.inf, dtype=complex), np.zeros(len(lines))
    order = sorted(range(len(lines)), key=lambda one: np.sum(costs[one] < 3))  # the cramped first
    for _ in range(_ROUNDS):
        before = centres.copy()
        for number in order:
            centres[number] = np.inf
            cost = costs[number] + _CLASH * covered(options[number], halves[number] + (0.5 + 0.5j), centres, halves)
            centres[number], left[number] = options[number][cost.argmin()], cost.min()
        if np.array_equal(centres, before):
            break
    return list(centres), float(np.sum(left >= _CLASH) + min(3 * np.mean(left >= _ON_LINE) + np.mean(left >= 3), 0.99))


def _on_lines(segments: Segments, owner: int, places: Array, half: complex) -> Array:
    """Over margin and place: whether a line other than its owner's runs through a number."""
    near = segments.near(places, half + _MARGINS[-1])
    if len(near.marks) > _MANY_SEGMENTS and len(places) > _FEW_PLACES:  # a long arc passes many lines, few at a time
        order = np.argsort(places.real if np.ptp(places.real) > np.ptp(places.imag) else places.imag)
        found = np.hstack([_on_lines(near, owner, places[part], half) for part in np.array_split(order, 2)])
        return found[:, np.argsort(order)]
    starts, ends = near.starts[near.marks != owner], near.ends[near.marks != owner]
    sizes = np.repeat(half + _MARGINS, len(places))
    return cuts(starts, ends, np.tile(places, len(_MARGINS)), sizes).any(axis=0).reshape(len(_MARGINS), -1)


def _usual_shares(links: Sequence[Link]) -> list[float]:
    """How far along each line its number likes to be: towards the end at which a fan of paths has opened out."""
    leaving, arriving = (Counter(getattr(k, end) for k in links if k.is_path) for end in ("source", "target"))

    def share(link: Link) -> float:
        if link.kind == "loading" and leaving[link.source] > 1:
            return min(0.54 + 0.02 * leaving[link.source], 0.76)
        return 0.25 if link.kind == "regression" and arriving[link.target] > 4 else 0.5

    return list(map(share, links))


def _options(line: Line, half: complex, usual: float) -> tuple[Array, Array]:
    """Places on the line and, at a price, just beside it. The name of a random slope stands beside its dot."""
    if line.label_at is not None:
        return np.array([line.label_at]), np.zeros(1)
    steps = np.append(0, np.cumsum(np.abs(np.diff(line.points))))
    on, ahead = (np.interp(shares * steps[-1], steps, line.points) for shares in (_SHARES, _SHARES + 0.01))
    normal = 1j * (ahead - on + 1e-9) / np.abs(ahead - on + 1e-9)
    aside = normal * (np.abs(normal.real) * half.real + np.abs(normal.imag) * half.imag + 0.5)
    dislike = 3 * np.abs(_SHARES - usual)
    if line.link.is_random:
        aside += DOT * normal
        return np.concatenate([on + aside, on - aside]), np.tile(dislike, 2)
    return np.concatenate([on, on + aside, on - aside]), np.concatenate([dislike, dislike + 2.4, dislike + 2.4])

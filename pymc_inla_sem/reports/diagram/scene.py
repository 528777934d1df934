"""The finished layout of a diagram: all that there is to draw, and where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.reports.diagram.geometry import Shapes, bounds
from pymc_inla_sem.reports.diagram.graph import Graph, union
from pymc_inla_sem.reports.diagram.labels import place_labels
from pymc_inla_sem.reports.diagram.placement import Placed, Placer
from pymc_inla_sem.reports.diagram.routing import Line, Router
from pymc_inla_sem.reports.diagram.search import best_arrangement
from pymc_inla_sem.reports.diagram.sizes import Width, find_sizes, label_half, wrapped

_ROOMS = (1.0, 1.15, 1.35, 1.6, 2.0, 2.6, 3.4)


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
    lines = Router(graph, Placed(shapes, whole.outward[own]), width).lines()
    labels, trouble = place_labels(lines, shapes, width)
    corners = [*bounds(whole.shapes.centres, whole.shapes.halves), *(p for line in lines for p in line.points)]
    for line, centre in zip(lines, labels, strict=True):
        half = label_half(line.link.text, width)
        corners += [centre - half, centre + half]
    return Scene(graph, shapes, lines, labels, bounds(np.array(corners), 6 + 6j), trouble)

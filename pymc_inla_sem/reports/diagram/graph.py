"""What a path diagram says, before anything has a place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.rows import Block, Row, Table


@dataclass(frozen=True)
class Node:
    """`details` are small lines under the title, such as a factor's mean."""

    name: str
    title: str
    is_latent: bool
    details: tuple[str, ...] = ()


@dataclass(frozen=True)
class Link:
    """A "loading", "regression", "covariance" or "residual". `strength` decides which factor an item sits under."""

    kind: str
    source: str
    target: str
    text: str
    is_fixed: bool = False
    strength: float = 0.0

    @property
    def is_path(self) -> bool:
        return self.kind in ("loading", "regression")


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]

    def of_kind(self, *kinds: str) -> list[Link]:
        return [link for link in self.links if link.kind in kinds]


@dataclass(frozen=True, eq=False)
class Numbers:
    """For each row of the table: its mean, SD and interval as they are to be shown, and its standardised mean."""

    figures: Array
    strengths: Array
    has_intervals: bool

    def text(self, position: int) -> str:
        mean, sd, lower, upper = self.figures[:, position]
        if sd <= 1e-9 * abs(mean):
            return f"{round(mean):d}".replace("-", "−") if abs(mean - round(mean)) < 1e-9 else _number(mean, abs(mean))
        scale = max(abs(lower), abs(upper))
        interval = f"\n[{_number(lower, scale)}, {_number(upper, scale)}]" if self.has_intervals else ""
        return _number(mean, scale) + interval


def _number(value: float, scale: float) -> str:
    """Two decimals, unless the whole interval is too small or too large for them."""
    if not 1e-4 <= scale < 1e6:
        return f"{value:.2g}".replace("-", "−")
    decimals = 4 if scale < 0.003 else 3 if scale < 0.03 else 2 if scale < 100 else 1 if scale < 1000 else 0
    return f"{value:z.{decimals}f}".replace("-", "−")


def block_graph(table: Table, block: Block, numbers: Numbers, titles: Mapping[str, str], variances: bool) -> Graph:
    rows = [(position, row) for position, row in table.rows_of(block) if _is_drawn(row, block)]
    explained = {row.effect for _, row in rows if row.is_path}
    details: dict[str, list[str]] = {name: [] for name in block.variables}
    links = []
    for position, row in rows:
        text, is_fixed = numbers.text(position), not row.free
        if row.op in ("=~", "~"):
            links.append(Link(row.kind, row.cause, row.effect, text, is_fixed, abs(numbers.strengths[position])))
        elif row.kind == "covariance":
            links.append(Link(row.kind, row.lhs, row.rhs, text, is_fixed))
        elif row.kind == "intercept":
            details[row.lhs].insert(0, f"{'intercept' if row.lhs in explained else 'mean'} {text}")
        elif variances and text != "1":  # a variance of exactly 1 only sets a scale
            if row.lhs in explained:
                links.append(Link("residual", row.lhs, row.lhs, text, is_fixed))
            else:
                details[row.lhs].append(f"variance {text}")
    order = dict.fromkeys([*(name for _, row in rows for name in (row.lhs, row.rhs) if name in details), *details])
    nodes = (Node(name, titles.get(name, name), name in block.latent, tuple(details[name])) for name in order)
    return Graph(tuple(nodes), tuple(links))


def _is_drawn(row: Row, block: Block) -> bool:
    if row.op == "=~":  # a growth curve's time score of 0 is part of the picture
        return row.lhs != row.rhs
    if row.op == "~1":
        return bool(row.free) and row.lhs in block.latent
    if row.op == "~~" and not row.written and {row.lhs, row.rhs} <= set(block.covariates):
        return False
    return row.op in ("~", "~~") and not row.exo and row.value != 0


def structural_part(graph: Graph) -> Graph:
    """Without the observed indicators, unless they take part in a regression."""
    indicators = {link.target for link in graph.of_kind("loading")} - {n.name for n in graph.nodes if n.is_latent}
    hidden = indicators - {name for link in graph.of_kind("regression") for name in (link.source, link.target)}
    return Graph(
        tuple(node for node in graph.nodes if node.name not in hidden),
        tuple(link for link in graph.links if not {link.source, link.target} & hidden),
    )


def union(graphs: Sequence[Graph]) -> Graph:
    """One graph with room for what any of the groups has, so that all can share a layout."""
    nodes: dict[str, Node] = {}
    links: dict[tuple[str, str, str], Link] = {}
    for graph in graphs:
        for node in graph.nodes:
            nodes[node.name] = max(nodes.get(node.name, node), node, key=lambda one: len("".join(one.details)))
        for link in graph.links:
            first = links.setdefault(key := (link.kind, link.source, link.target), link)
            links[key] = replace(first, text=max(first.text, link.text, key=len))
    return Graph(tuple(nodes.values()), tuple(links.values()))

"""What a path diagram says, and how much room its names and numbers take, before anything has a place."""

import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.reports.names import printable
from pymc_inla_sem.table.rows import Block, Row, Table

NAME_SIZE, NUMBER_SIZE, DETAIL_SIZE, LEADING = 9.0, 7.5, 6.5, 1.2
STUB, DOT = 11.0, 2.8  # the length of a residual's arrow, and the radius of a random slope's dot
# For factors, indicators and other variables: the growth and margin around the text, and the least half size.
_FAMILIES = ((1.3, 4 + 3j, 26 + 17j), (1.04, 4 + 3j, 12 + 9j), (1.04, 7 + 5j, 18 + 12j))
_MARKED = ("loading", "regression", "covariance")
Width: TypeAlias = Callable[[str], float]  # of one line of text, at a font size of 1


@dataclass(frozen=True)
class Node:
    """`details` are small lines under the title, such as a factor's mean."""

    name: str
    title: str
    is_latent: bool
    details: tuple[str, ...] = ()


@dataclass(frozen=True)
class Link:
    """A "loading", "regression", "covariance" or "residual". `strength` decides which factor an item sits under.

    The text of a regression that `is_random` is the name of its slope, above its average.
    """

    kind: str
    source: str
    target: str
    text: str
    is_fixed: bool = False
    strength: float = 0.0
    is_random: bool = False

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
    has_stars: bool
    hidden: Container[int] = ()  # the rows that are left out
    unscaled: Container[int] = ()  # those that keep their raw values in a standardised solution

    def text(self, position: int, row: Row) -> str:
        mean, sd, lower, upper = self.figures[:, position]
        if sd <= 1e-9 * abs(mean):
            return f"{round(mean):d}".replace("-", "−") if abs(mean - round(mean)) < 1e-9 else _number(mean, abs(mean))
        scale = max(abs(lower), abs(upper))
        interval = f"\n[{_number(lower, scale)}, {_number(upper, scale)}]" if self.has_intervals else ""
        is_clear = self.has_stars and bool(row.free or row.modifier.rv) and row.kind in _MARKED and lower * upper > 0
        return _number(mean, scale) + "*" * bool(is_clear) + interval


def _number(value: float, scale: float) -> str:
    """Two decimals, unless the whole interval is too small or too large for them."""
    if not 1e-4 <= scale < 1e6:
        return f"{value:.2g}".replace("-", "−")
    decimals = 4 if scale < 0.003 else 3 if scale < 0.03 else 2 if scale < 100 else 1 if scale < 1000 else 0
    return f"{value:z.{decimals}f}".replace("-", "−")


def block_graph(table: Table, block: Block, numbers: Numbers, titles: Mapping[str, str], variances: bool) -> Graph:
    rows = [(i, row) for i, row in table.rows_of(block) if _is_drawn(row, block) and i not in numbers.hidden]
    explained = {row.effect for _, row in rows if row.is_arrow}
    details: dict[str, list[str]] = {name: [] for name in block.variables}
    links = []
    for position, row in rows:
        text, is_fixed = numbers.text(position, row), not row.free
        if slope := row.modifier.rv:
            links.append(Link(row.kind, row.cause, row.effect, f"{_shown(titles[slope])}\n{text}", is_random=True))
        elif row.op in ("=~", "~"):
            links.append(Link(row.kind, row.cause, row.effect, text, is_fixed, abs(numbers.strengths[position])))
        elif row.kind == "covariance":
            links.append(Link(row.kind, row.lhs, row.rhs, text, is_fixed))
        elif row.kind == "intercept":
            word = "raw " * (position in numbers.unscaled) + ("intercept" if row.lhs in explained else "mean")
            details[row.lhs].insert(0, f"{word} {text}")
        elif variances and text != "1":  # a variance of exactly 1 only sets a scale
            if row.lhs in explained:
                links.append(Link("residual", row.lhs, row.lhs, text, is_fixed))
            else:
                details[row.lhs].append(f"variance {text}")
    order = dict.fromkeys([*(name for _, row in rows for name in (row.lhs, row.rhs) if name in details), *details])
    nodes = (Node(name, _shown(titles[name]), name not in block.observed, tuple(details[name])) for name in order)
    return Graph(tuple(nodes), tuple(links))


def _shown(title: str) -> str:
    return printable(title).expandtabs(1)


def _is_drawn(row: Row, block: Block) -> bool:
    if row.op == "=~":  # a growth curve's time score of 0 is part of the picture
        return row.lhs != row.rhs
    if row.op == "~1":
        return bool(row.free) and row.lhs in block.latent
    if row.op == "~~" and not row.written and {row.lhs, row.rhs} <= set(block.covariates):
        return False
    return row.op in ("~", "~~") and not row.exo and (row.value != 0 or row.is_arrow)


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


def text_size(text: str, font_size: float, width: Width) -> complex:
    lines = text.split("\n")
    return complex(max(map(width, lines)), LEADING * len(lines)) * font_size


def label_half(text: str, width: Width) -> complex:
    return text_size(text, NUMBER_SIZE, width) / 2 + (1.2 + 0.4j)


def wrapped(node: Node) -> Node:
    """A long title in lines, broken after spaces and punctuation and before the capitals of camel case."""
    if "\n" in node.title:
        return node
    most, lines = (13 if node.is_latent else 22) + len(node.title) // 8, [""]
    for word in re.split(r"(?<=[ _.:/-])|(?<=[a-z])(?=[A-Z])", node.title):
        if lines[-1] and len((lines[-1] + word).rstrip()) > most:
            lines.append("")
        lines[-1] += word
    return replace(node, title="\n".join(line.strip() for line in lines))


def content_size(node: Node, width: Width) -> complex:
    sizes = [text_size(node.title, NAME_SIZE, width), *(text_size(line, DETAIL_SIZE, width) for line in node.details)]
    return complex(max(size.real for size in sizes), sum(size.imag for size in sizes))


@dataclass(frozen=True, eq=False)
class Sizes:
    """Half sizes: of each node, of the largest number on a path, and of the largest on a residual (or 0)."""

    nodes: Array
    label: complex
    residual: complex


def find_sizes(graph: Graph, width: Width) -> Sizes:
    """All factors get one size, all indicators another, and the other observed variables a third."""
    indicators = {link.target for link in graph.of_kind("loading")}
    families = np.array([0 if node.is_latent else 1 if node.name in indicators else 2 for node in graph.nodes])
    halves = np.array([content_size(node, width) / 2 for node in graph.nodes])
    for family, (growth, margin, least) in enumerate(_FAMILIES):
        halves[families == family] = _largest([*(growth * halves[families == family] + margin), least])
    paths, residuals = graph.of_kind("loading", "regression"), graph.of_kind("residual")
    return Sizes(halves, *(_largest([label_half(link.text, width) for link in links]) for links in (paths, residuals)))


def _largest(sizes: list[complex]) -> complex:
    return complex(max((size.real for size in sizes), default=0), max((size.imag for size in sizes), default=0))

"""How much room the names and numbers take."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.reports.diagram.graph import Graph, Node

NAME_SIZE, NUMBER_SIZE, DETAIL_SIZE, LEADING = 9.0, 7.5, 6.5, 1.2
STUB = 11.0  # the length of a residual's arrow
# For factors, indicators and other variables: the growth and margin around the text, and the least half size.
_FAMILIES = ((1.3, 4 + 3j, 26 + 17j), (1.04, 4 + 3j, 12 + 9j), (1.04, 7 + 5j, 18 + 12j))
Width: TypeAlias = Callable[[str], float]  # of one line of text, at a font size of 1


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

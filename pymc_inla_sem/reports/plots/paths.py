"""The path diagram, for Graphviz."""

from html import escape
from typing import Any

from pymc_inla_sem.analysis.estimates.table import find_solution
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.table.rows import Block

_ARC = {"dir": "both", "constraint": "false", "color": "#4477aa", "fontcolor": "#4477aa"}


def plot_paths(idata: InferenceResult, *, standardized: bool | str | None = None, model: Any = None) -> Any:
    """Write the path diagram as a Graphviz graph, for editing. `plot_diagram` draws the one to print.

    Factors are ellipses and observed variables boxes, each with its (residual) variance and any intercept below
    its name. Fixed paths are dashed, and covariances have two heads. Each group and level has a frame. This needs
    the `graphviz` extra, and Graphviz's `dot` program to render.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    standardized : bool or {"all", "lv", "nox"}, optional
        Show the standardised solution, as in `parameter_estimates`.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    graphviz.Digraph
        A notebook shows it; `.render("paths", format="png")` saves it.
    """
    try:
        import graphviz
    except ImportError:
        raise SemError("plot_paths() needs Graphviz. Run: pip install graphviz") from None
    fitted = require_fitted(idata, model, takes_pooled=True)
    means, font = find_solution(fitted, standardized).draws.mean(axis=0), {"fontname": "Helvetica"}
    graph = graphviz.Digraph(
        graph_attr={"rankdir": "LR", "nodesep": "0.2", "ranksep": "0.5", **font},
        node_attr={"fontsize": "12", **font},
        edge_attr={"fontsize": "10", "arrowsize": "0.7", **font},
    )
    for number, block in reversed(list(enumerate(fitted.table.blocks))):  # Graphviz stacks frames from the bottom up
        title = fitted.sem.block_title(block)
        with graph.subgraph(name=f"cluster_{number}" if title else f"block_{number}") as part:
            part.attr(label=f"<{_literal(title)}>" if title else "", color="gray70")
            _draw_block(part, fitted, block, means, number)
    return graph


def _literal(text: str) -> str:
    """For an HTML-like label, in which Graphviz would still expand backslash sequences."""
    return escape(text).replace("\\", "\\\\")


def _number(value: float) -> str:
    return f"{value:.2f}" if value == 0 or 0.05 <= abs(value) < 1000 else f"{value:.2g}"


def _draw_block(graph: Any, fitted: Fitted, block: Block, means: Array, number: int) -> None:
    """Nodes go by number, so that no name from the data is ever read as DOT."""
    nodes = {name: f"b{number}v{i}" for i, name in enumerate(block.variables)}
    details: dict[str, list[str]] = {name: [] for name in nodes}
    for position, row in fitted.table.rows_of(block)[:: -1 if len(fitted.table.blocks) > 1 else 1]:
        if slope := row.modifier.rv:
            label = f"<&#9679; {_literal(slope)}: {_number(means[position])}>"
            graph.edge(nodes[row.cause], nodes[row.effect], label, penwidth="1.8")
        if row.exo or row.kind == "threshold" or (row.value == 0 and row.kind != "variance"):
            continue
        style = {"label": _number(means[position]), "style": "solid" if row.free else "dashed"}
        if row.is_path:
            graph.edge(nodes[row.cause], nodes[row.effect], penwidth="1.8" if row.op == "~" else "1", **style)
        elif row.kind == "covariance":
            graph.edge(nodes[row.lhs], nodes[row.rhs], **_ARC, **style)
        else:
            details[row.lhs].append(f"{'var' if row.op == '~~' else 'int'} {style['label']}")
    for name, node in nodes.items():
        small = ", ".join(sorted(details[name], reverse=True))
        below = f'<BR/><FONT POINT-SIZE="9" COLOR="gray35">{small}</FONT>' if small else ""
        graph.node(node, f"<{_literal(name)}{below}>", shape="box" if name in block.observed else "ellipse")

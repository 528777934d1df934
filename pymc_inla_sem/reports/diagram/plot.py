"""`plot_diagram`: the path diagram, fit to print."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_inla_sem.analysis.by_block import group_number
from pymc_inla_sem.analysis.estimates.exploratory import minor_loadings
from pymc_inla_sem.analysis.estimates.standardization import standardize
from pymc_inla_sem.analysis.estimates.table import find_solution, standardization, summarize
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, require_choice
from pymc_inla_sem.reports.diagram.geometry import bounds
from pymc_inla_sem.reports.diagram.graph import Graph, Numbers, Width, block_graph, structural_part
from pymc_inla_sem.reports.diagram.scene import Scene, lay_out
from pymc_inla_sem.reports.names import block_name, by_variable, is_slope_mean, printable, variable_titles
from pymc_inla_sem.table.rows import Block

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS, _MOST_ARCS, _MOST_PATHS = 12, 120, 600
_SMALL_LOADING = 0.3


@dataclass(frozen=True)
class Style:
    """What a diagram shows. `positions` are in points."""

    standardized: str | None = None
    intervals: bool = False
    ci_prob: float = 0.95
    structural: bool = False
    variances: bool = True
    covariances: bool = True
    stars: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)
    positions: Mapping[str, complex] = field(default_factory=dict)


def plot_diagram(
    idata: InferenceResult,
    *,
    standardized: bool | str | None = None,
    intervals: bool = False,
    stars: bool = False,
    ci_prob: float = 0.95,
    group: Any = None,
    level: int | str | None = None,
    structural: bool = False,
    variances: bool = True,
    covariances: bool = True,
    labels: Mapping[str, str] | None = None,
    positions: Mapping[str, tuple[float, float]] | None = None,
    ax: Any = None,
    model: Any = None,
) -> "Figure":
    """Draw the path diagram with the posterior means.

    Factors are ellipses and observed variables are boxes. Fixed paths are dashed, covariances are arcs with two
    heads, and a short arrow brings each residual variance. A factor's free mean or variance is written inside it.
    A product is a node of its own. A random slope is a dot on its arrow, and an ellipse at the between level.
    Left out are thresholds, the intercepts of observed variables, and the covariances among observed covariates.
    So are the small cross-loadings of exploratory factors, as a line above the diagram says.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    standardized : bool or {"all", "lv", "nox"}, optional
        Show the standardised solution, as in `parameter_estimates`. True means "all".
    intervals : bool, default False
        Write the credible interval under each estimate.
    stars : bool, default False
        Put a star on each free path and covariance whose credible interval excludes 0.
    ci_prob : float, default 0.95
        The probability of those intervals.
    group : str or int, optional
        Draw one group: its label in the data or, if no group has that label, its number from 1. By default each
        group gets a panel.
    level : {1, 2, "within", "between"}, optional
        Draw one level. By default each gets a panel.
    structural : bool, default False
        Leave out the observed indicators.
    variances, covariances : bool, default True
        Show these, for residuals too.
    labels : dict, optional
        Text to show in place of a variable's name, such as `{"dem60": "Democracy in 1960"}`.
    positions : dict, optional
        New centres for some variables, such as `{"dem60": (2, 1.5)}`; a factor takes its indicators along. The unit
        is the inch, and in the automatic layout the leftmost centre has x = 0 and the lowest has y = 0.
    ax : matplotlib.axes.Axes, optional
        Draw one group and level here, scaled to fit. By default a new figure gets the size that the diagram needs.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `.savefig("diagram.pdf")`, or as PNG or SVG.
    """
    import matplotlib.pyplot as plt  # slow to import

    from pymc_inla_sem.reports.diagram import drawing, fonts

    fitted = require_fitted(idata, model, takes_pooled=True)
    flags: dict[str, Any] = {"intervals": intervals, "stars": stars, "structural": structural}
    flags |= {"variances": variances, "covariances": covariances}
    for name, flag in flags.items():
        require_choice(name, flag, (True, False))
    titles = variable_titles(fitted, labels)
    places = {name: _point(name, at) * drawing.INCH for name, at in by_variable(fitted, "positions", positions).items()}
    style = Style(standardization(standardized), ci_prob=ci_prob, labels=titles, positions=places, **flags)
    blocks = _chosen_blocks(fitted, group, level)
    if ax is not None and not isinstance(ax, plt.Axes):
        raise SemError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    if len(blocks) > (MOST_PANELS if ax is None else 1):
        room = f"a figure holds {MOST_PANELS}" if ax is None else "ax= holds one"
        raise SemError(f"This diagram has {len(blocks)} panels, and {room}. Choose one with group= or level=.")
    with fonts.able_to_write([*titles.values(), *fitted.sem.sample.group_titles]):
        width = drawing.text_width()
        panels = find_panels(fitted, blocks, style, width)
        if ax is not None:
            drawing.draw_scene(ax, *panels[0], width)
            return ax.figure.figure
        figure = plt.figure(layout="none", facecolor="white")
        drawing.draw_panels(figure, panels, _columns(panels, blocks), width)
        return figure


def find_panels(fitted: Fitted, blocks: Sequence[Block], style: Style, width: Width) -> list[tuple[str, Scene]]:
    """A titled scene for each block, with the between level first, as it is usually drawn above the within level."""
    figures = find_solution(fitted, style.standardized).figures(style.ci_prob)[:4]
    strengths = standardize(fitted.sem.likelihood, fitted.values.mean(axis=0, keepdims=True), "all")[0]
    hidden = minor_loadings(fitted, _SMALL_LOADING)
    # Over its own SD, the mean of a random slope would pass for a standardised effect.
    raw = [i for i, row in enumerate(fitted.table.rows) if style.standardized and is_slope_mean(fitted.table, row)]
    figures[:, raw] = summarize(fitted.values[:, raw], style.ci_prob)
    numbers, panels = Numbers(figures, strengths, style.intervals, style.stars, hidden, raw), []
    for level in sorted({block.level for block in blocks}, reverse=True):
        own = [block for block in blocks if block.level == level]
        scenes = lay_out([_graph(fitted, block, numbers, style) for block in own], style.positions, width)
        corners = bounds(np.array([scene.corners for scene in scenes]))
        panels += [(_title(fitted, b), replace(scene, corners=corners)) for b, scene in zip(own, scenes, strict=True)]
    return panels


def _graph(fitted: Fitted, block: Block, numbers: Numbers, style: Style) -> Graph:
    graph = block_graph(fitted.table, block, numbers, style.labels, style.variances)
    graph = structural_part(graph) if style.structural else graph
    if not style.covariances:
        graph = replace(graph, links=tuple(graph.of_kind("loading", "regression", "residual")))
    if (arcs := len(graph.of_kind("covariance"))) > _MOST_ARCS:
        raise SemError(f"A diagram can show {_MOST_ARCS} covariances, and this has {arcs}. Pass covariances=False.")
    if (paths := len(graph.of_kind("loading", "regression"))) > _MOST_PATHS:
        raise SemError(f"A diagram can show {_MOST_PATHS} paths, and this has {paths}. Try structural=True.")
    return graph


def _title(fitted: Fitted, block: Block) -> str:
    parts = [name] if (name := printable(block_name(fitted, block))) else []
    left_out = [f"Cross-loadings under {_SMALL_LOADING} (standardised) are left out"]
    return ": ".join(parts + left_out * any(len(factors) > 1 for factors in block.exploratory))


def _columns(panels: Sequence[tuple[str, Scene]], blocks: Sequence[Block]) -> int:
    """As many as let the panels be largest on a page. With two levels, each level has a row."""
    if len({block.level for block in blocks}) > 1:
        return len(blocks) // 2
    low, high = panels[0][1].corners
    size, count = high - low, len(panels)
    return min(range(1, count + 1), key=lambda n: max(n * size.real / 470, -(-count // n) * size.imag / 560))


def _chosen_blocks(fitted: Fitted, group: Any, level: Any) -> list[Block]:
    levels = {None: None, 1: 1, "within": 1} | ({2: 2, "between": 2} if fitted.table.levels > 1 else {})
    require_choice("level", level, levels)
    number = None if group is None else group_number(fitted, group)
    return [b for b in fitted.table.blocks if number in (None, b.group) and levels[level] in (None, b.level)]


def _point(name: str, place: Any) -> complex:
    try:
        x, y = map(float, place)
    except (TypeError, ValueError):
        x = y = np.nan
    if not (abs(x) <= 100 and abs(y) <= 100):
        raise SemError(f"The position of {name!r} must be (x, y) in inches, such as (2, 1.5), not {place!r}.")
    return complex(x, y)

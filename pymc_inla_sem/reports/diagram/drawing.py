"""Scenes on Matplotlib axes, whose data units are inches. Importing this module imports Matplotlib."""

import io
from collections.abc import Sequence
from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Ellipse, Polygon, Rectangle
from matplotlib.textpath import text_to_path

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.reports.diagram.geometry import bounds, nearest_point
from pymc_inla_sem.reports.diagram.graph import DETAIL_SIZE, DOT, LEADING, NAME_SIZE, NUMBER_SIZE, Node, Width
from pymc_inla_sem.reports.diagram.routing import Line
from pymc_inla_sem.reports.diagram.scene import Scene

INCH = 72
_DPI, _MOST_PIXELS = 300, 4000
_TITLE_SIZE, _TITLE_ROOM, _GUTTER, _HEAD = 10.0, 20.0, 14.0, 5.5
_WEIGHTS = {"regression": 1.0, "loading": 0.7, "covariance": 0.6, "residual": 0.6}


def text_width() -> Width:
    """Measures text in the font that is set at the time of the call."""
    font = FontProperties(size=100)
    return cache(lambda line: text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] / 100)


class _Zoom(Artist):
    """Drawn first: it scales type and lines with the axes, so that a diagram of any size has the same layout."""

    zorder = -1

    def __init__(self) -> None:
        super().__init__()
        self.texts: list[tuple[Any, float]] = []
        self.strokes: list[tuple[Any, float]] = []
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        axes: Any = self.axes
        zoom = abs(axes.transData.get_matrix()[0, 0]) / axes.figure.dpi
        for text, size in self.texts:
            text.set_fontsize(size * zoom)
        for stroke, weight in self.strokes:
            stroke.set_linewidth(weight * zoom)


def draw_panels(figure: Figure, panels: Sequence[tuple[str, Scene]], columns: int, width: Width) -> None:
    """Size the figure to hold titled scenes at their natural size, each on its own axes."""
    sizes = np.array([np.diff(_frame(title, scene, width))[0] for title, scene in panels])
    cell = sizes.real.max() + _GUTTER
    heights = [sizes[start : start + columns].imag.max() + _GUTTER for start in range(0, len(sizes), columns)]
    total = complex(cell * columns - _GUTTER, sum(heights) - _GUTTER)
    figure.set_size_inches(total.real / INCH, total.imag / INCH)
    for number, ((title, scene), size) in enumerate(zip(panels, sizes, strict=True)):
        row, column = divmod(number, columns)
        left, bottom = cell * column + (cell - _GUTTER - size.real) / 2, total.imag - sum(heights[:row]) - size.imag
        box = (left / total.real, bottom / total.imag, size.real / total.real, size.imag / total.imag)
        draw_scene(figure.add_axes(box), title, scene, width)


def picture(panel: tuple[str, Scene], width: Width, kind: str) -> tuple[bytes, complex]:
    """One panel as an "svg", "pdf" or "png" file, with its size in points. Names stay text where the format allows."""
    figure, file = Figure(facecolor="white"), io.BytesIO()
    figure.set_layout_engine("none")
    draw_panels(figure, [panel], 1, width)
    size = complex(*figure.get_size_inches())
    unstamped = {"svg": ["Creator", "Date", "Format", "Type"], "pdf": ["CreationDate"], "png": []}[kind]
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "diagram", "pdf.fonttype": 42, "savefig.bbox": None}):
        dpi = min(_DPI, _MOST_PIXELS / max(size.real, size.imag))
        figure.savefig(file, format=kind, dpi=dpi, metadata=dict.fromkeys(unstamped))
    return file.getvalue(), size * INCH


def _frame(title: str, scene: Scene, width: Width) -> tuple[complex, complex]:
    low, high = scene.corners
    if not title:
        return low, high
    middle, half = complex((low + high).real / 2, high.imag + _TITLE_ROOM), 0.6 * _TITLE_SIZE * width(title)
    return bounds(np.array([low, high, middle - half, middle + half]))


def draw_scene(axes: Axes, title: str, scene: Scene, width: Width) -> None:
    low, high = _frame(title, scene, width)
    axes.set(xlim=(low.real / INCH, high.real / INCH), ylim=(low.imag / INCH, high.imag / INCH), aspect="equal")
    axes.set_axis_off()  # the limits are set, so shapes go in by add_artist, which does not measure them
    axes.add_artist(zoom := _Zoom())
    for node, centre, half in zip(scene.graph.nodes, scene.shapes.centres, scene.shapes.halves, strict=True):
        _draw_node(axes, zoom, node, centre, half)
    for line, centre in zip(scene.lines, scene.labels, strict=True):
        _draw_line(axes, zoom, line)
        if line.link.is_random:
            at = tuple(_xy(nearest_point(line.points, centre)))
            axes.add_artist(Circle(at, DOT / INCH, facecolor="black", linewidth=0, zorder=5, clip_on=False))
        pad = 0.1 if len(line.link.text) > 1 else 0.25  # or a lone 1 looks like a dash of its line
        backing = {"boxstyle": f"square,pad={pad}", "facecolor": "white", "linewidth": 0}
        _write(axes, zoom, line.link.text, centre, NUMBER_SIZE, bbox=backing)
    if title:
        middle = complex((low + high).real / 2, high.imag - _TITLE_ROOM / 2)
        _write(axes, zoom, title, middle, _TITLE_SIZE, weight="bold")


def _xy(points: Any) -> Any:
    return np.stack([np.real(points), np.imag(points)], axis=-1) / INCH


def _write(axes: Axes, zoom: _Zoom, text: str, centre: complex, size: float, **style: Any) -> None:
    plain: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ or _ in a name is not mathematics
    x, y = _xy(centre - 0.06j * size)
    written = axes.text(x, y, text, size=size, ha="center", va="center", color="black", zorder=4, **plain, **style)
    zoom.texts.append((written, size))


def _draw_node(axes: Axes, zoom: _Zoom, node: Node, centre: complex, half: complex) -> None:
    style: dict[str, Any] = {"facecolor": "white", "edgecolor": "black", "zorder": 3, "clip_on": False}
    kind, anchor = (Ellipse, centre) if node.is_latent else (Rectangle, centre - half)
    zoom.strokes.append((axes.add_artist(kind(tuple(_xy(anchor)), *_xy(2 * half), label=node.name, **style)), 0.9))
    texts = [(node.title, NAME_SIZE), *((line, DETAIL_SIZE) for line in node.details)]
    heights = np.array([LEADING * size * (text.count("\n") + 1) for text, size in texts])
    for (text, size), drop in zip(texts, np.cumsum(heights) - heights / 2 - heights.sum() / 2, strict=True):
        _write(axes, zoom, text, centre - 1j * drop, size)


def _draw_line(axes: Axes, zoom: _Zoom, line: Line) -> None:
    link, points = line.link, _with_head(axes, line.points)
    if link.kind == "covariance":
        points = _with_head(axes, points[::-1])
    dashes: Any = (0, (4, 2.5)) if link.is_fixed and link.kind != "residual" else "-"
    stroke = Line2D(*_xy(points).T, color="black", linestyle=dashes, marker="", solid_capstyle="butt", clip_on=False)
    zoom.strokes.append((axes.add_artist(stroke), _WEIGHTS[link.kind]))


def _with_head(axes: Axes, points: Array) -> Array:
    """Draw an arrowhead at the last point, and return the line cut back to it."""
    tip = points[-1]
    shaft = points[: max(np.flatnonzero(np.abs(points - tip) > _HEAD), default=0) + 1]
    back = _HEAD * np.exp(1j * np.angle(shaft[-1] - tip))
    corners = tip + back * np.array([0, 1 + 0.33j, 1 - 0.33j])
    axes.add_artist(Polygon(_xy(corners), facecolor="black", linewidth=0, zorder=3.5, clip_on=False))
    return np.append(shaft, tip + 0.9 * back)

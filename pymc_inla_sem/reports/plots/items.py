"""`plot_items`: the category and information curves of ordinal items."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_inla_sem.analysis.by_block import group_number
from pymc_inla_sem.analysis.estimates.items import GRID, ItemCurves, item_curves, ordinal_items
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, require_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Key = tuple[str, dict[str, Any]]  # of a legend: its text, and the style of its line
_MOST_PANELS, _MOST_COLUMNS, _MOST_NAMED = 120, 5, 10
_DASHES = ("-", "--", ":", "-.")  # one for each group
_LEGEND = {"fontsize": 7, "frameon": False, "handlelength": 1.5, "labelspacing": 0.2}


def plot_items(
    idata: InferenceResult, items: str | Sequence[str] | None = None, *, group: Any = None, model: Any = None
) -> "Figure":
    """Plot each ordinal item's category probabilities along its factor, and the information that the items give.

    Lines are posterior means and bands are 95% intervals. The factor is in SDs from its mean; with groups, those
    of the first group. An item's other causes are averaged over, given the factor. The thick line is the sum of the
    items' information, which is the inverse of the squared standard error of a score if they share nothing else.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    items : str or sequence of str, optional
        Names of items, or of factors for all their ordinal items. By default all.
    group : label or list of labels, optional
        Up to four groups, which are drawn over each other. By default all.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fitted = require_fitted(idata, model)
    chosen, groups = _chosen_items(fitted, items), _chosen_groups(fitted, group)
    figure, layout = _layout([len(names) for names in chosen.values()])
    titles = {name: fitted.sem.sample.category_titles(name) for names in chosen.values() for name in names}
    is_shared = len(set(titles.values())) == 1
    for (factor, names), (panels, side) in zip(chosen.items(), layout, strict=True):
        curves = [curve for curve in item_curves(fitted, factor, groups) if curve.item in names]
        for name, axes in zip(names, panels, strict=True):
            _draw_categories(axes, [curve for curve in curves if curve.item == name], groups)
            axes.set_title(name, fontsize=10, parse_math=False)
            if not is_shared:
                _legend(axes, _category_keys(titles[name]), loc="best", ncols=math.ceil(len(titles[name]) / 8))
        _draw_information(side, curves, names, groups)
        for axes in (*panels, side):
            axes.set_xlim(GRID[0], GRID[-1])
            axes.set_xlabel(f"{factor} (SDs)", fontsize=8, parse_math=False)
            axes.tick_params(labelsize=8)
            axes.spines[["top", "right"]].set_visible(False)
    keys = _category_keys(next(iter(titles.values()))) if is_shared else []
    if fitted.table.groups > 1:
        labels = [fitted.sem.sample.group_titles[number - 1] for number in groups]
        keys += [(label, {"color": "0.2", "linestyle": dash}) for label, dash in zip(labels, _DASHES, strict=False)]
    if keys:
        _legend(figure, keys, loc="outside lower center", ncols=min(len(keys), 8), fontsize=9, handlelength=2)
    return figure


def _chosen_items(fitted: Fitted, items: str | Sequence[str] | None) -> dict[str, list[str]]:
    found = ordinal_items(fitted)
    if not found:
        raise SemError("plot_items() needs a factor with ordinal indicators. Name them in ordered= of the model.")
    wanted = list(found) if items is None else [items] if isinstance(items, str) else list(items)
    for name in wanted or [""]:
        require_choice("An entry of items", name, dict.fromkeys([*found, *(n for v in found.values() for n in v)]))
    chosen = {f: names if f in wanted else [n for n in names if n in wanted] for f, names in found.items()}
    if (count := sum(map(len, chosen.values()))) > _MOST_PANELS:
        raise SemError(f"That would be {count} panels. Name at most {_MOST_PANELS} items, or some factors, in items=.")
    return {factor: names for factor, names in chosen.items() if names}


def _chosen_groups(fitted: Fitted, group: Any) -> list[int]:
    if group is not None and not fitted.sem.sample.group_labels:
        raise SemError("This model has no groups. Leave out group=.")
    wanted = fitted.sem.sample.group_labels or [1] if group is None else np.atleast_1d(np.asarray(group, dtype=object))
    numbers = list(dict.fromkeys(group_number(fitted, label) for label in list(wanted) or [""]))
    if len(numbers) > len(_DASHES):
        raise SemError(f"{len(numbers)} groups are too many for one figure. Name up to {len(_DASHES)} in group=.")
    return numbers


def _layout(counts: list[int]) -> tuple["Figure", list[tuple[list[Any], Any]]]:
    """For each factor: a panel for each item, and beside them one for the information."""
    import matplotlib.pyplot as plt

    columns = math.ceil(max(counts) / math.ceil(max(counts) / _MOST_COLUMNS))
    heights = [math.ceil(count / columns) for count in counts]
    figure = plt.figure(figsize=(2.2 * columns + 3.8, 2.1 * sum(heights) + 0.5), layout="constrained")
    grid, layout = figure.add_gridspec(sum(heights), columns + 1, width_ratios=[1] * columns + [1.4]), []
    for count, height, top in zip(counts, heights, np.cumsum([0, *heights]).tolist(), strict=False):
        panels = [figure.add_subplot(grid[top + i // columns, i % columns]) for i in range(count)]
        for axes in panels[::columns]:
            axes.set_ylabel("Probability", fontsize=8)
        layout.append((panels, figure.add_subplot(grid[top : top + min(height, 2), columns])))
    return figure, layout


def _colours(count: int) -> Any:
    import matplotlib as mpl

    return mpl.colormaps["viridis"](np.linspace(0, 0.85, count))


def _category_keys(titles: Sequence[str]) -> list[_Key]:
    return [(title, {"color": colour}) for title, colour in zip(titles, _colours(len(titles)), strict=True)]


def _legend(parent: Any, keys: list[_Key], **settings: Any) -> None:
    from matplotlib.lines import Line2D

    lines = [Line2D([], [], **style) for _, style in keys]
    legend = parent.legend(lines, [" "] * len(keys), **(_LEGEND | settings))
    for text, (label, _) in zip(legend.get_texts(), keys, strict=True):
        text.set(text=label, parse_math=False)  # labels come from the data, and may hold $ or start with _


def _draw_band(axes: Any, draws: Array, **style: Any) -> None:
    axes.plot(GRID, draws.mean(axis=0), **style)
    axes.fill_between(GRID, *np.quantile(draws, [0.025, 0.975], axis=0), color=style["color"], alpha=0.13, lw=0)


def _draw_categories(axes: Any, curves: list[ItemCurves], groups: list[int]) -> None:
    for curve in curves:
        chances = np.moveaxis(curve.probabilities, 2, 0)
        for draws, colour in zip(chances, _colours(len(chances)), strict=True):
            _draw_band(axes, draws, color=colour, linestyle=_DASHES[groups.index(curve.group)], linewidth=1.3)
    axes.set_ylim(-0.02, 1.02)
    axes.set_yticks([0, 0.5, 1])


def _draw_information(axes: Any, curves: list[ItemCurves], names: list[str], groups: list[int]) -> None:
    colours = {name: f"C{i}" if len(names) <= _MOST_NAMED else "0.6" for i, name in enumerate(names)}
    for number, dash in zip(groups, _DASHES, strict=False):
        own = [curve for curve in curves if curve.group == number]
        for curve in own:
            axes.plot(GRID, curve.information.mean(axis=0), color=colours[curve.item], linestyle=dash, linewidth=1)
        if own:
            total = np.sum([curve.information for curve in own], axis=0)
            _draw_band(axes, total, color="0.1", linestyle=dash, linewidth=2)
    named = colours if len(names) <= _MOST_NAMED else {"each item": "0.6"}
    keys: list[_Key] = [("together", {"color": "0.1", "linewidth": 2})]
    keys += [(name, {"color": colour}) for name, colour in named.items()]
    _legend(axes, keys, loc="upper left", bbox_to_anchor=(1, 1))
    axes.set_title("Information", fontsize=10)
    axes.set_ylim(bottom=0)

"""`plot_effects`: simple slopes, and effects along a moderator."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_inla_sem.analysis.by_block import group_number
from pymc_inla_sem.analysis.effects.moderators import Moderator, combinations_of, in_model_units
from pymc_inla_sem.analysis.effects.paths import Effect, Paths
from pymc_inla_sem.analysis.effects.simple_slopes import expected_outcome, is_measured, usual_values
from pymc_inla_sem.analysis.effects.table import find_paths, loop_findings
from pymc_inla_sem.analysis.estimates.table import summary_figures
from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.findings import raise_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_EFFECTS, _MOST_LINES, _PLACES = 12, 4, 10, 101
_DASHES = ("--", "-", "-.", ":")
_CLEAR, _UNCLEAR = "#b2182b", "0.55"
_PLAIN: dict[str, Any] = {"parse_math": False}  # a $ in a name is not mathematics


def plot_effects(
    idata: InferenceResult,
    x: str,
    y: str,
    *,
    by: str,
    at: dict[str, Any] | None = None,
    group: Any = None,
    ci_prob: float = 0.95,
    model: Any = None,
) -> "Figure":
    """Plot the simple slopes of `y` on `x`, and each moderated effect along the moderator `by`.

    The first panel has the expected outcome along `x`, through all paths, for some values of the moderator. Each
    further panel has one effect with its credible band, which is coloured where it excludes 0: the Johnson-Neyman
    region. Each group and level has a row of panels.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem`, `pool` or `pm.sample`.
    x, y : str
        The cause and the outcome, as in `effects`.
    by : str
        The moderator.
    at : dict, optional
        For `by`, the values that get a simple slope, by default as in `effects`. For any other moderator, the one
        value at which it is held, by default its mean.
    group : str or int, optional
        Draw one group, as in `plot_diagram`.
    ci_prob : float, default 0.95
        The probability of the band.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    matplotlib.figure.Figure
    """
    import matplotlib.pyplot as plt  # slow to import

    fitted = require_fitted(idata, model, takes_pooled=True)
    found, moderators = find_paths(fitted, x, y, at)
    moderator, others = _split(moderators, by, at or {}, f"the effect of {x} on {y}")
    found = [paths for paths in found if group is None or paths.block.group == group_number(fitted, group)]
    if not (rows := {paths: shown for paths in found if (shown := _moderated(paths, by))}):
        raise SemError(f"In the group {group!r}, {by} does not moderate the effect of {x} on {y}. Choose another.")
    if len(rows) > _MOST_ROWS:
        raise SemError(
            f"That would be {len(rows)} rows of panels, and a figure holds {_MOST_ROWS}. Name one in group=."
        )
    along = moderator.held_at(_range(moderator))
    curves = {paths: [_figures(paths, e, [along, *others], ci_prob) for e in shown] for paths, shown in rows.items()}
    columns = 1 + max(map(len, rows.values()))
    figure = plt.figure(figsize=(3.5 * columns, 3.1 * len(rows) + 0.3), layout="constrained")
    for number, (paths, shown) in enumerate(rows.items()):
        raise_warnings(loop_findings(paths, [moderator, *others]) if paths.has_loop else ())
        panels = [figure.add_subplot(len(rows), columns, number * columns + 1 + i) for i in range(1 + len(shown))]
        _draw_slopes(panels[0], paths, moderator, others)
        for axes, effect, figures in zip(panels[1:], shown, curves[paths], strict=True):
            _draw_effect(axes, along, figures)
            axes.set_title(_title(effect), fontsize=10, **_PLAIN)
            axes.set_ylabel(textwrap.fill(f"Effect of {x} on {_outcome(paths)}", 40), **_PLAIN)
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)
    held = "".join(f" {other.name} is held at {_number(other, other.values[0])}." for other in others)
    figure.supxlabel(f"Colour marks where the {100 * ci_prob:.4g}% interval excludes 0.{held}", fontsize=9, **_PLAIN)
    return figure


def _split(moderators: Sequence[Moderator], by: Any, at: Any, subject: str) -> tuple[Moderator, list[Moderator]]:
    """The moderator to plot along, and the others, each held at one value."""
    names = [moderator.name for moderator in moderators]
    if not isinstance(by, str) or by not in names:
        known = (
            f"Its moderators are {listing(names)}." if names else "It has no moderator: add a product such as 'x:w'."
        )
        raise SemError(f"by={by!r} does not moderate {subject}.{suggestion(by, names)} {known}")
    held = [own if own.name in (by, *at) else own.held_at(own.spread.mean) for own in moderators]
    for own in held:
        if len(own.values) > (most := _MOST_LINES if own.name == by else 1):
            raise SemError(f"at= has {len(own.values)} values for {own.name!r}, and this figure can show {most}.")
    return held.pop(names.index(by)), held


def _moderated(paths: Paths, by: str) -> list[Effect]:
    """Less a total that only repeats another effect; and less the single indirect effects, if they are many."""
    has_direct, is_single = paths.effects[0].kind == "direct", len(paths.routes or ()) == 1
    repeats = {
        "total indirect": is_single or not has_direct,
        "total": paths.routes == [] or (is_single and not has_direct),
    }
    shown = [effect for effect in paths.effects if by in paths.moderators(effect) and not repeats.get(effect.kind)]
    return shown if len(shown) <= _MOST_EFFECTS else [effect for effect in shown if effect.kind != "indirect"]


def _range(moderator: Moderator) -> Array:
    """That of the data, as far as three SDs from the mean; and any value that was asked for."""
    own = moderator.spread
    if own.is_binary:
        return np.array([own.low, own.high])
    ends = [*np.clip([own.mean - 3 * own.sd, own.mean + 3 * own.sd], own.low, own.high), *moderator.values]
    return np.linspace(np.nanmin(ends), np.nanmax(ends), _PLACES)


def _settings(paths: Paths, moderators: Sequence[Moderator]) -> dict[str, Array]:
    return in_model_units(paths.fitted.sem, paths.block.group, combinations_of(moderators))


def _figures(paths: Paths, effect: Effect, moderators: Sequence[Moderator], ci_prob: float) -> Array:
    """The centre and the ends of the band. The totals of a loop are ratios, which have no stable mean."""
    figures = summary_figures(paths.draws(effect, _settings(paths, moderators)), ci_prob)
    return figures[[4 if paths.has_loop else 0, 2, 3]]


def _title(effect: Effect) -> str:
    route = textwrap.wrap(" → ".join(effect.route), 40) if effect.kind == "indirect" else []
    return "\n".join([f"{effect.kind.capitalize()} effect", *route])


def _outcome(paths: Paths) -> str:
    return paths.y + " (probit scale)" * (paths.y in paths.block.ordinal)


def _number(moderator: Moderator, value: float) -> str:
    """To a hundredth of the SD or so."""
    sd = moderator.spread.sd if moderator.spread.sd > 0 else np.abs(moderator.values).max()
    return f"{round(value, 2 - int(np.floor(np.log10(sd)))) if sd > 0 else value:zg}".replace("-", "−")


def _draw_slopes(axes: Any, paths: Paths, moderator: Moderator, others: Sequence[Moderator]) -> None:
    import matplotlib as mpl

    causes, colours = usual_values(paths, 21), mpl.colormaps["viridis"](np.linspace(0, 0.75, len(moderator.values)))
    # A variable on the way from x to y follows x, even if it moderates as well.
    others = [other for other in others if other.name not in paths.variables]
    for number, value in enumerate(moderator.values if moderator.name != paths.x else moderator.values[:1]):
        outcome = expected_outcome(paths, _settings(paths, [moderator.held_at(value), *others]) | {paths.x: causes})
        style = {"color": colours[number], "linestyle": _DASHES[number % len(_DASHES)]}
        axes.plot(causes, np.broadcast_to(outcome, causes.shape), label=_number(moderator, value), **style)
    if moderator.name != paths.x:
        axes.legend(title=moderator.name, fontsize=8, title_fontsize=9, frameon=False).get_title().set(**_PLAIN)
    for name, title, set_label in ((paths.x, paths.x, axes.set_xlabel), (paths.y, _outcome(paths), axes.set_ylabel)):
        set_label(title + ", from its mean" * (not is_measured(paths, name)), **_PLAIN)
    place = paths.fitted.sem.block_title(paths.block)
    axes.set_title(f"{place}\nSimple slopes".strip(), fontsize=10, **_PLAIN)


def _draw_effect(axes: Any, along: Moderator, figures: Array) -> None:
    places, (centre, lower, upper) = along.values, figures
    axes.axhline(0, color="0.3", linewidth=0.7)
    axes.set_xlabel(along.name, **_PLAIN)
    if along.spread.is_binary:
        for place, middle, low, high in zip(places, centre, lower, upper, strict=True):
            colour = _CLEAR if low * high > 0 else _UNCLEAR
            axes.plot([place, place], [low, high], color=colour)
            axes.plot(place, middle, "o", color=colour)
        axes.set_xticks(places)
        axes.margins(x=0.5)
        return
    crossings = sorted(crossing for end in (lower, upper) for crossing in _crossings(places, end))
    for start, stop in zip([places[0], *crossings], [*crossings, places[-1]], strict=True):
        part = np.array([start, *places[(places > start) & (places < stop)], stop])
        low, high = np.interp(part, places, lower), np.interp(part, places, upper)
        axes.fill_between(part, low, high, color=_CLEAR if (low * high).mean() > 0 else _UNCLEAR, alpha=0.25, lw=0)
    axes.plot(places, centre, color="0.1")
    for crossing in crossings:
        axes.axvline(crossing, color=_CLEAR, linestyle=":", linewidth=1)
        where = {"transform": axes.get_xaxis_transform(), "ha": "right", "va": "top", "rotation": 90}
        axes.text(crossing, 0.99, _number(along, crossing), fontsize=8, color=_CLEAR, **where)
    axes.margins(x=0)


def _crossings(places: Array, heights: Array) -> Array:
    before = np.flatnonzero(np.diff(heights > 0))
    return np.asarray(places[before] - heights[before] * np.diff(places)[before] / np.diff(heights)[before])

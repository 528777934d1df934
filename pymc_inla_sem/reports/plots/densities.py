"""Figures of marginal posteriors: alone, against their scans, and over MCMC draws."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from pymc_inla_sem.analysis.comparison.against_mcmc import named_draws, paired_draws, similarity
from pymc_inla_sem.analysis.estimates.table import parameter_draws, standardization
from pymc_inla_sem.analysis.fitted import Fitted, find_fitted, read_groups, require_fitted
from pymc_inla_sem.analysis.hypotheses.prior_densities import PriorDensities
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, suggestion
from pymc_inla_sem.storage.stored_method import read_marginals, read_record, require_approximation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_UNASKED, _MOST_PANELS = 64, 400
_TITLE_WIDTH = 24  # characters that fit over a panel
_OURS, _THEIRS, _PRIOR = "#b2182b", "#9db4c8", "#33536e"


def plot_marginals(
    idata: InferenceResult,
    params: str | Sequence[str] | None = None,
    *,
    standardized: bool | str | None = None,
    prior: bool = False,
    model: Any = None,
) -> "Figure":
    """Plot the posterior density of each free and defined parameter, with its 95% interval shaded.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    params : str or sequence of str, optional
        Names (`"dem60=~y2"`), labels, kinds (`"loading"`, `"regression"`, `"intercept"`, `"variance"`,
        `"covariance"`, `"threshold"`, `"defined"`) or patterns (`"dem60=~*"`). By default all, or the first 64.
    standardized : bool or {"all", "lv", "nox"}, optional
        Plot the standardised solution, as in `parameter_estimates`. True means "all".
    prior : bool, default False
        Draw each prior too, dashed and on the same scale, so a wide one lies flat along the axis. That of a
        covariance, a definition or a standardised value is the one that the stated priors imply.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    matplotlib.figure.Figure
    """
    standardized = standardization(standardized)
    fitted = (require_fitted if standardized or prior else find_fitted)(idata, model, takes_pooled=True)
    named = (
        parameter_draws(fitted, standardized) if fitted and standardized else named_draws(read_groups(idata), fitted)
    )
    figure, panels = _panels(list(named), params, fitted)
    priors = PriorDensities(fitted, standardized) if prior and fitted else None
    for name, axes in panels:
        draws = named[name][np.isfinite(named[name])]
        if len(draws) and np.ptp(draws) > 1e-12 * np.abs(draws).max():
            grid, density = _smoothed(draws)
            lower, upper = np.quantile(draws, [0.025, 0.975])
            axes.plot(grid, density, color=_OURS, label="posterior")
            axes.fill_between(grid, density, where=(grid >= lower) & (grid <= upper), color=_OURS, alpha=0.15, lw=0)
            if priors and (curve := priors.curve(name, grid[0], grid[-1])):
                axes.plot(*curve, "--", color=_PRIOR, label="prior", zorder=3)
                axes.set_ylim(top=1.05 * min(max(density.max(), curve[1].max()), 3 * density.max()))
            elif priors:
                _annotate(axes, "prior not known")
        elif len(draws):
            axes.axvline(draws[0], color=_OURS)
        else:
            _annotate(axes, "NaN: see summary()")
        axes.set_ylim(bottom=0)
    return _with_legend(figure) if prior else figure


def plot_profiles(idata: InferenceResult, params: str | Sequence[str] | None = None, *, model: Any = None) -> "Figure":
    """Plot each parameter's scan against the marginal that was fitted to it.

    The axis is the unconstrained scale, in Laplace SDs from the mode. These curves are the first approximation;
    `plot_marginals` shows the draws, after any correction or robust spread.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit_inla_sem`.
    params : str or sequence of str, optional
        As in `plot_marginals`. Only parameters with a prior of their own have a scan.
    model : pymc.Model, optional
        Never needed.

    Returns
    -------
    matplotlib.figure.Figure
    """
    groups = read_groups(idata)
    require_approximation(groups, "plot_profiles()")
    scans, fit = groups["marginals"], groups["fit"]
    names, grid = [str(name) for name in scans["parameter"].values], scans["scan"].values
    sd = np.sqrt(np.diag(fit["covariance_matrix"].values))
    fine = np.linspace(grid[0], grid[-1], 200)
    curves = read_marginals(groups).rescaled(-fit["mean_vector"].values / sd, 1 / sd).log_density(fine)
    fitted = find_fitted(idata, model)
    figure, panels = _panels(names, params, fitted)
    for name, axes in panels:
        j = names.index(name)
        raw = scans["profile"].values[j]
        axes.plot(grid, _normalized(grid, raw), ":", color="0.5", label="raw scan")
        corrected = _normalized(grid, raw + scans["tilt"].values[j] * grid)
        axes.plot(grid, corrected, "o", color="#33536e", markersize=3, label="volume-corrected scan")
        axes.plot(fine, _normalized(fine, curves[j]), color=_OURS, label="fitted marginal")
        _annotate(axes, f"NMAD {scans['nmad'].values[j]:.3f}")
    caption = "Laplace SDs from the mode, on the unconstrained scale"
    if read_record(groups, "overall")["refined"] or (fitted and fitted.sem.call.options.robust):
        caption += "\nThe draws were adjusted after this stage: see plot_marginals()"
    figure.supxlabel(caption, fontsize=9)
    return _with_legend(figure)


def plot_compare_mcmc(
    approx: InferenceResult, mcmc: InferenceResult, params: str | Sequence[str] | None = None, *, model: Any = None
) -> "Figure":
    """Plot the approximate marginals over histograms of MCMC draws, with their similarity.

    Parameters
    ----------
    approx, mcmc : InferenceData or DataTree
        Draws of one model, from `fit_inla_sem` and from `pm.sample`.
    params : str or sequence of str, optional
        As in `plot_marginals`.
    model : pymc.Model, optional
        Found in `approx` by default.

    Returns
    -------
    matplotlib.figure.Figure
    """
    pairs = paired_draws(approx, mcmc, model)
    figure, panels = _panels(list(pairs), params, find_fitted(approx, model))
    for name, axes in panels:
        ours, theirs = pairs[name]
        counts, edges = np.histogram(theirs, 30, tuple(np.quantile(theirs, [0.001, 0.999])))
        axes.stairs(counts / len(theirs) / np.diff(edges), edges, fill=True, color=_THEIRS, label="MCMC")
        axes.plot(*_smoothed(ours), color=_OURS, label="approximation")
        _annotate(axes, f"{similarity(ours, theirs):.1f}%")
    return _with_legend(figure)


def _chosen(names: list[str], params: str | Sequence[str], fitted: Fitted | None) -> Iterator[str]:
    rows, definitions = (fitted.table.rows, fitted.table.definitions) if fitted else ((), ())
    aliases = {row.name: (row.kind, row.label) for row in rows} | {d.name: ("defined", "") for d in definitions}
    for wanted in [params] if isinstance(params, str) else params:
        spellings = {wanted, wanted.replace(" ", "")}
        found = [name for name in names if spellings & {name, name.partition("[")[0], *aliases.get(name, ())}]
        found = found or [name for name in names if any(fnmatchcase(name, pattern) for pattern in spellings)]
        if not found or not wanted:
            raise SemError(f"No parameter here matches {wanted!r}.{suggestion(wanted, names)}")
        yield from found


def _panels(names: list[str], params: Any, fitted: Fitted | None) -> tuple["Figure", list[tuple[str, Any]]]:
    import matplotlib.pyplot as plt  # slow to import

    shown = names[:_MOST_UNASKED] if params is None else list(dict.fromkeys(_chosen(names, params, fitted)))
    if not 0 < len(shown) <= _MOST_PANELS:
        raise SemError(f"params= selects {len(shown)} parameters. Select from 1 to {_MOST_PANELS}.")
    columns = min(len(shown), max(4, math.ceil(len(shown) ** 0.5)))
    rows = math.ceil(len(shown) / columns)
    titles = {name: _folded(name) for name in shown}
    height = 1.6 + 0.16 * max(title.count("\n") for title in titles.values())
    figure = plt.figure(figsize=(max(2.2 * columns, 5), height * rows + 0.9), layout="constrained")
    panels = [(name, figure.add_subplot(rows, columns, position)) for position, name in enumerate(shown, start=1)]
    for name, axes in panels:
        axes.set_title(titles[name], fontsize=9, parse_math=False)  # a $ in a column name is not mathematics
        axes.set_yticks([])
        axes.tick_params(labelsize=8)
        axes.locator_params(axis="x", nbins=4)
        axes.spines[["top", "right", "left"]].set_visible(False)
    if params is None and len(shown) < len(names):
        figure.suptitle(
            f"The first {len(shown)} of {len(names)} parameters: select others with params=", x=0, ha="left"
        )
    return figure, panels


def _folded(name: str) -> str:
    """A long name in lines, broken first after its operator."""
    if len(name) <= _TITLE_WIDTH:
        return name
    sides = re.split(r"(?<=~)(?!~)", name, maxsplit=1)
    return "\n".join(line for side in sides for line in textwrap.wrap(side, _TITLE_WIDTH))


def _annotate(axes: Any, text: str) -> None:
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    axes.text(1, 1, text, transform=axes.transAxes, ha="right", va="top", fontsize=7, color="0.3")


def _with_legend(figure: "Figure") -> "Figure":
    entries = max((axes.get_legend_handles_labels() for axes in figure.axes), key=lambda found: len(found[0]))
    figure.legend(*entries, loc="outside upper right", ncols=3, frameon=False, fontsize=9)
    return figure


def _normalized(grid: Array, log_density: Array) -> Array:
    heights = np.exp(log_density - log_density.max())
    return np.asarray(heights / np.trapezoid(heights, grid))


def _smoothed(draws: Array) -> tuple[Array, Array]:
    """A kernel density, reflected at the ends so that none of it spills over a bound such as zero."""
    low, first, third, high = np.quantile(draws, [0.0005, 0.25, 0.75, 0.9995])
    low, high = max(low, first - 8 * (third - first)), min(high, third + 8 * (third - first))
    counts, edges = np.histogram(draws, 256, (low, high))
    step, width = edges[1] - edges[0], 0.9 * (third - first) * len(draws) ** -0.2
    return edges[:-1] + step / 2, scipy.ndimage.gaussian_filter1d(counts / len(draws) / step, max(width / step, 0.5))

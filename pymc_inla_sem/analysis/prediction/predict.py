"""`predict`: factor scores, fitted values, predictive draws, imputations and category probabilities."""

from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.analysis.prediction.cases import find_cases, warn_of_products
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, require_choice
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.likelihood.parts import Predictor
from pymc_inla_sem.likelihood.products import Product
from pymc_inla_sem.runtime.memory import usable_memory
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.sample.rows import GroupRows, Sample

_Draw: TypeAlias = Callable[[Array, np.random.Generator], Array]
_KINDS = ("lv", "ov", "ypred", "ymis", "probability")
_SHARE_OF_MEMORY = 0.5  # any use of the result, such as its SD, needs as much again


def predict(
    idata: InferenceResult,
    kind: str = "lv",
    *,
    level: int = 1,
    newdata: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: Any = None,
) -> xr.DataArray:
    """Draw what the data leave open, once for each posterior draw, from its exact conditional distribution.

    Each row is conditioned on all that is observed in it and, in a two-level model, in its whole cluster.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    kind : {"lv", "ov", "ypred", "ymis", "probability"}
        `"lv"`: factor scores. `"ov"`: each observed variable's mean given its direct causes, that is, without
        its own residual. `"ypred"`: that with a new residual. `"ymis"`: the data with the holes imputed.
        `"probability"`: that of each category of each ordinal variable, given its direct causes. Covariates keep
        their values, and a product such as `m:w` is that of the draws of `m` and `w`. For an ordinal variable,
        `"ymis"` and `"ypred"` give its categories if those are numbers; `"ov"` gives the mean of those. Categories
        in words are numbered from 0 among the model's own, which `attrs["categories_y"]` lists for a variable `y`.
    level : {1, 2}
        With 2, the level-2 variables for each cluster. Level-1 values of observed variables include their
        cluster's part.
    newdata : DataFrame, dict of arrays, or path, optional
        Other rows, with the model's columns; holes are allowed. Their clusters are taken as new ones.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.
    progressbar : bool, default True
        Show progress if the work is long.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    xarray.DataArray
        Over `chain`, `draw`, `row` (or `cluster`) and `factor` (or `variable`). There is one `row` for each
        input row, under the input's index, also for rows that the fit left out. A row with no group or
        cluster is NaN. Probabilities are also over `category`, and 0 for one that a variable lacks.

    Raises
    ------
    SemError
        If the draws would not fit in memory. `factor_scores` has no such limit.
    """
    fitted = require_fitted(idata, model).with_auxiliary
    require_choice("kind", kind, _KINDS)
    cases, likelihood = find_cases(fitted.sem, level, newdata, "predict()"), fitted.sem.likelihood
    tasks = [likelihood.predictor(rows, kind, level) for rows in cases.groups]
    names = list(dict.fromkeys(name for task in tasks for name in task.names))
    if not names and kind == "probability":
        raise SemError("kind='probability' needs ordinal variables. Build the model with ordered=.")
    if not names:
        raise SemError(f"The model has no latent variable at level {level}. Choose another kind or level.")
    axes = _category_axes(names) if kind == "probability" else {"factor" if kind == "lv" else "variable": names}
    columns = {name: i for i, name in enumerate(product(*axes.values()) if kind == "probability" else names)}
    _require_room(len(fitted.values), len(cases.labels), len(columns))
    warn_of_products(likelihood, cases, kind)
    draws = np.full((len(fitted.values), len(cases.labels), len(columns)), np.nan)
    rngs = generator(random_seed).spawn(len(tasks))
    for task, rows, products, rng in zip(tasks, cases.groups, likelihood.observations.products, rngs, strict=True):
        if len(rows.positions):
            if kind == "probability":
                own = [column for (name, _), column in columns.items() if name in rows.blocks[0].ordinal]
                draws[:, cases.places(rows)[:, None], own] = 0.0
            cells = np.ix_(cases.places(rows), np.array([columns[name] for name in task.names], dtype=int))
            draw = _with_products(task, rows, products, kind, level)
            _fill(draws, cells, draw, task.elements_per_draw, fitted.values, rng, progressbar)
    unit, shape = "row" if level == 1 else "cluster", (*draws.shape[:2], *map(len, axes.values()))
    result = fitted.labelled(draws.reshape(shape), {unit: np.arange(len(cases.labels)), **axes}, kind)
    result = result.assign_coords(_index_coordinates(cases.labels, unit, result.dims))
    return result.assign_attrs(_worded_categories(fitted.sem.sample) if kind in ("ov", "ypred", "ymis") else {})


def _worded_categories(sample: Sample) -> dict[str, list[str]]:
    """The words that the numbers 0, 1, ... stand for."""
    return {
        f"categories_{name}": [str(category) for category in categories]
        for name, categories in sample.categories.items()
        if any(isinstance(category, str) for category in categories)
    }


def _category_axes(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """All variables' categories: numbers in order, then words as they come."""
    variables, categories = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    words = [category for category in categories if isinstance(category, str)]
    ordered = sorted(category for category in categories if not isinstance(category, str)) + words
    return {"variable": variables, "category": np.array(ordered, dtype=object if words else None)}


def _require_room(draws: int, units: int, columns: int) -> None:
    needed, usable = 8 * draws * units * columns, usable_memory()
    if needed > _SHARE_OF_MEMORY * usable:
        raise SemError(
            f"{draws:,} draws of {columns:,} values for each of {units:,} rows would take {needed / 1e9:,.1f} GB, and "
            f"this process can have {usable / 1e9:,.1f} GB in all. factor_scores() gives the factors' means and SDs "
            "without holding draws. Otherwise pass some of the rows at a time as newdata=, or fit with fewer draws."
        )


def _with_products(task: Predictor, rows: GroupRows, products: list[Product], kind: str, level: int) -> _Draw:
    """The task's draws, in which each product is that of its parts. A level's share of a product is not one."""
    place = {rows.variables.index(name): i for i, name in enumerate(task.names) if name in rows.variables}
    whole = place.keys() - (range(len(rows.blocks[0].observed)) if level == 2 else ())
    chosen = [product for product in products if {product.column, *product.parts} <= whole]
    observed = rows.observed if level == 1 else rows.observed[rows.first_rows]

    def draw(values: Array, rng: np.random.Generator) -> Array:
        drawn = task.draw(values, rng)
        for found in chosen:
            made = found.of({part: drawn[..., place[part]] for part in found.parts})
            np.copyto(drawn[..., place[found.column]], made, where=~observed[:, found.column] | (kind != "ymis"))
        return drawn

    return draw


def _index_coordinates(index: pd.Index, dim: str, taken: tuple[Any, ...]) -> Any:
    if not isinstance(index, pd.MultiIndex):
        return {dim: index.rename(dim)}
    levels = [f"{dim}_{i}" if name is None or name in taken else name for i, name in enumerate(index.names)]
    return xr.Coordinates.from_pandas_multiindex(index.set_names(levels), dim)


def _fill(
    draws: Array, cells: tuple[Array, ...], draw: _Draw, elements: int, values: Array, rng: Any, progressbar: bool
) -> None:
    seed = rng.integers(2**62)

    def run(part: slice) -> None:
        draws[part][:, cells[0], cells[1]] = draw(values[part], np.random.default_rng([seed, part.start]))

    over_draws(run, len(values), elements, "Predicting" if progressbar else None)

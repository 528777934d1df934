"""`predict`: factor scores, fitted values, predictive draws and imputations."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.frames import as_frame
from pymc_inla_sem.errors import SemError, listing, require_choice, warn
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.likelihood.interface import Predictor
from pymc_inla_sem.progress import over_draws
from pymc_inla_sem.sample.rows import Sample, read_rows, standardized
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.stacks import InferenceResult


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
    kind : {"lv", "ov", "ypred", "ymis"}
        `"lv"`: factor scores. `"ov"`: each observed variable's mean given its direct causes, that is, without
        its own residual. `"ypred"`: that with a new residual. `"ymis"`: the data with the holes imputed.
        Covariates keep their values.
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
        cluster is NaN.
    """
    fitted = require_fitted(idata, model)
    require_choice("kind", kind, ("lv", "ov", "ypred", "ymis"))
    require_choice("level", level, range(1, fitted.table.levels + 1))
    sample = _rows_to_predict(fitted.sem, newdata)
    placed = (sample.groups if sample.clusters is None else sample.clusters) >= 0
    groups = [sample.rows(fitted.table, group, placed) for group in range(1, fitted.table.groups + 1)]
    tasks = [fitted.sem.likelihood.predictor(rows, kind, level) for rows in groups]
    names = list(dict.fromkeys(name for task in tasks for name in task.names))
    if not names:
        raise SemError(f"The model has no latent variable at level {level}. Choose another kind or level.")
    labels = sample.index if level == 1 else sample.cluster_labels
    assert labels is not None
    draws = np.full((len(fitted.values), len(labels), len(names)), np.nan)
    for task, rows, rng in zip(tasks, groups, generator(random_seed).spawn(len(tasks)), strict=True):
        if len(rows.positions):
            units = (
                rows.positions
                if sample.clusters is None or level == 1
                else sample.clusters[rows.positions[rows.first_rows]]
            )
            cells = np.ix_(units, np.array([names.index(name) for name in task.names], dtype=int))
            _fill(draws, cells, task, fitted, rng, progressbar)
    dims = "row" if level == 1 else "cluster", "factor" if kind == "lv" else "variable"
    result = fitted.labelled(draws, {dims[0]: np.arange(len(labels)), dims[1]: names}, kind)
    return result.assign_coords(_index_coordinates(labels, dims[0], result.dims))


def _index_coordinates(index: pd.Index, dim: str, taken: tuple[Any, ...]) -> Any:
    if not isinstance(index, pd.MultiIndex):
        return {dim: index.rename(dim)}
    levels = [f"{dim}_{i}" if name is None or name in taken else name for i, name in enumerate(index.names)]
    return xr.Coordinates.from_pandas_multiindex(index.set_names(levels), dim)


def _rows_to_predict(sem: Sem, newdata: Any) -> Sample:
    if newdata is None:
        sem.require_rows("predict() without newdata=")
        return sem.sample
    options, labels, frame = sem.call.options, sem.sample.group_labels, as_frame(newdata)
    if labels and options.group is None:
        raise SemError("To place new rows in groups, build the model with group='column name' beside sample_cov=.")
    sample = read_rows(frame, sem.table, options, labels)
    if labels and len(strangers := frame[options.group][sample.groups < 0].dropna()):
        raise SemError(f"newdata has the group {listing(strangers.unique())}, but the model has {listing(labels)}.")
    if not sample.used.all():
        warn(f"{np.count_nonzero(~sample.used)} rows of newdata have no group or cluster, and are NaN. Give them one.")
    return standardized(sample, sem.table, like=sem.raw) if options.std_ov else sample


def _fill(draws: Array, cells: tuple[Array, ...], task: Predictor, fitted: Fitted, rng: Any, progressbar: bool) -> None:
    values, seed = fitted.values, rng.integers(2**62)

    def run(part: slice) -> None:
        draws[part][:, cells[0], cells[1]] = task.draw(values[part], np.random.default_rng([seed, part.start]))

    over_draws(run, len(values), task.elements_per_draw, "Predicting" if progressbar else None)

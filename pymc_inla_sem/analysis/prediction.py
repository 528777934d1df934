"""`predict`: factor scores, fitted values, predictive draws and imputations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.frames import as_frame
from pymc_inla_sem.errors import SemError, listing, require_choice, warn
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.likelihood.normal.conditional import draw_given_clusters, draw_given_rows
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.progress import over_draws
from pymc_inla_sem.sample.rows import GroupRows, Sample, read_rows, standardized
from pymc_inla_sem.sample.statistics import ClusterLayout, cluster_layout, matrix_root
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.stacks import InferenceResult
from pymc_inla_sem.table.admissibility import residual_covariance
from pymc_inla_sem.table.rows import Block, Table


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
    tasks = [
        _Task(fitted.table, group, sample.rows(fitted.table, number, placed), kind, level)
        for number, group in enumerate(fitted.sem.likelihood.groups, start=1)
    ]
    names = list(dict.fromkeys(name for task in tasks for name in task.names))
    if not names:
        raise SemError(f"The model has no latent variable at level {level}. Choose another kind or level.")
    labels = sample.index if level == 1 else sample.cluster_labels
    assert labels is not None
    draws = np.full((len(fitted.values), len(labels), len(names)), np.nan)
    for task, rng in zip(tasks, generator(random_seed).spawn(len(tasks)), strict=True):
        rows = task.rows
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


def _fill(draws: Array, cells: tuple[Array, ...], task: "_Task", fitted: Fitted, rng: Any, progressbar: bool) -> None:
    values, seed = fitted.values, rng.integers(2**62)

    def run(part: slice) -> None:
        draws[part][:, cells[0], cells[1]] = task.draw(values[part], np.random.default_rng([seed, part.start]))

    width = len(task.names) if task.kind == "lv" and task.rows.clusters is None else len(task.rows.variables)
    size = len(task.rows.values) * width + 4 * len(task.rows.variables) ** 2
    over_draws(run, len(values), size, "Predicting" if progressbar else None)


@dataclass(frozen=True, eq=False)
class _Task:
    """One kind of prediction for the rows of one group."""

    table: Table
    group: GroupLikelihood
    rows: GroupRows
    kind: str
    level: int

    @property
    def block(self) -> Block:
        return self.rows.blocks[self.level - 1]

    @property
    def names(self) -> tuple[str, ...]:
        if self.kind == "lv":
            return self.block.latent
        return self.rows.variables if self.level == 1 else self.block.observed

    @cached_property
    def layout(self) -> ClusterLayout:
        return cluster_layout(self.rows)

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """For some draws of all rows of the table."""
        rows, levels = self.rows, self.group.moments(values[:, self.table.free_rows], latent=True)
        size = len(rows.blocks[0].observed)
        if not self.group.has_means:
            levels[0].mean[:, :size] += self.group.mean_errors(levels[0].select(slice(size)), rng)
        if rows.clusters is None:
            return self._at_level_1(levels[0], rows.values, values, rng)
        above = draw_given_clusters(levels, rows, self.layout, rng)
        if self.level == 2:
            return self._finish(rows.blocks[1], levels[1], above, values, rng)

        columns = rows.columns(rows.blocks[1].observed)
        shared = np.zeros((len(values), *rows.values.shape))
        shared[..., columns] = above[:, rows.clusters, : len(columns)]
        own = self._at_level_1(levels[0], (rows.values - shared)[..., :size], values, rng)
        if self.kind == "lv":
            return own
        shared[..., size:] = self._between_only(levels[1], above, values, rng)
        shared[..., :size] += own
        return np.where(rows.observed, rows.values, shared) if self.kind == "ymis" else shared

    def _between_only(self, joint: Moments, above: Array, values: Array, rng: np.random.Generator) -> Array:
        within, between = self.rows.blocks
        chosen = ~np.isin(between.observed, within.observed)
        return np.asarray(self._finish(between, joint, above, values, rng)[..., chosen][:, self.rows.clusters])

    def _at_level_1(self, joint: Moments, data: Array, values: Array, rng: np.random.Generator) -> Array:
        block, size = self.rows.blocks[0], data.shape[-1]
        wanted = {"lv": np.arange(size, len(block.variables)), "ymis": np.arange(size)}.get(self.kind)
        everything = np.arange(len(block.variables))
        drawn = draw_given_rows(
            joint, data, self.rows.observed[:, :size], everything if wanted is None else wanted, rng
        )
        return self._finish(block, joint, drawn, values, rng) if wanted is None else drawn

    def _finish(self, block: Block, joint: Moments, drawn: Array, values: Array, rng: np.random.Generator) -> Array:
        """What is asked for, from draws of all the block's variables."""
        size = len(block.observed)
        if self.kind in ("lv", "ymis"):
            return drawn[..., size:] if self.kind == "lv" else drawn[..., :size]
        place = {name: i for i, name in enumerate(block.variables)}
        paths = np.zeros((len(values), len(place), size))
        for position, row in self.table.rows_of(block):
            if row.is_path and row.effect in block.observed:
                paths[:, place[row.cause], place[row.effect]] = values[:, position]
        result = joint.mean[:, None, :size] + (drawn - joint.mean[:, None]) @ paths
        outcomes = size - len(block.covariates)
        result[..., outcomes:] = drawn[..., outcomes:size]
        if self.kind == "ypred":
            root = matrix_root(residual_covariance(self.table, block, values, block.observed[:outcomes]))
            result[..., :outcomes] += rng.standard_normal((*drawn.shape[:2], outcomes)) @ root.mT
        return np.asarray(result)

"""What the model implies for the variables: moments, residuals, explained variance and reliability."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.analysis.product_terms import variance_cautions
from pymc_inla_sem.analysis.srmr import correlations
from pymc_inla_sem.analysis.standardization import total_variances
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, require_choice, warn
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.stacks import InferenceResult
from pymc_inla_sem.table.rows import Block

_Part = tuple[Sequence[str], Array]  # some variables of a block, and draws with one or two axes over them


def _gathered(fitted: Fitted, parts: Sequence[_Part], dim: str, name: str) -> xr.DataArray:
    """One part for each block, as one array. It has `group` and `level` axes if there are several of them."""
    table, names = fitted.table, list(dict.fromkeys(name for labels, _ in parts for name in labels))
    axes = parts[0][1].ndim - 1
    draws = np.full((len(fitted.values), table.groups, table.levels, *[len(names)] * axes), np.nan)
    for block, (labels, values) in zip(table.blocks, parts, strict=True):
        places = np.array([names.index(label) for label in labels], dtype=int)
        cells: Any = (slice(None), *np.ix_(*[places] * axes))
        draws[:, block.group - 1, block.level - 1][cells] = values
    coords: dict[str, list[Any]] = {
        "group": list(fitted.sem.sample.group_labels or ["1"]),
        "level": [1, 2][: table.levels],
    }
    result = fitted.labelled(draws, {**coords, **dict.fromkeys([dim, f"{dim}_2"][:axes], names)}, name)
    return result.squeeze([axis for axis, labels in coords.items() if len(labels) == 1], drop=True)


def _block_moments(fitted: Fitted, latent: bool = False) -> Iterator[tuple[Block, Moments]]:
    return zip(fitted.table.blocks, fitted.sem.likelihood.moments(fitted.points, latent), strict=True)


def _dataset(fitted: Fitted, found: Sequence[tuple[Sequence[str], Moments]], matrix_name: str) -> xr.Dataset:
    parts = {matrix_name: [(names, moments.covariance) for names, moments in found]}
    if fitted.table.meanstructure:
        parts["mean"] = [(names, moments.mean) for names, moments in found]
    return xr.Dataset({name: _gathered(fitted, part, "variable", name) for name, part in parts.items()})


def implied_moments(idata: InferenceResult, *, latent: bool = False, model: Any = None) -> xr.Dataset:
    """Draws of the covariances and means that the model implies.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    latent : bool, default False
        Include the latent variables, after the observed ones.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    xarray.Dataset
        `covariance` over `variable` and `variable_2` and, with a mean structure, `mean`. There are `group` and
        `level` dimensions if the model has several; a variable that a block lacks is NaN there.
    """
    fitted = require_fitted(idata, model)
    found = [(block.variables if latent else block.observed, m) for block, m in _block_moments(fitted, latent)]
    return _dataset(fitted, found, "covariance")


def residuals(idata: InferenceResult, kind: str = "raw", *, model: Any = None) -> xr.Dataset:
    """Draws of the sample moments less the implied ones.

    With holes or clusters, the sample moments are the maximum-likelihood estimates of the saturated model.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    kind : {"raw", "correlation"}
        Differences of covariances and means; or of correlations, and of means in sample SDs. Correlation
        residuals beyond 0.1 are commonly taken to show local misfit.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    xarray.Dataset
        `covariance` or `correlation`, and `mean` with a mean structure; laid out as by `implied_moments`.
    """
    require_choice("kind", kind, ("raw", "correlation", "cor"))
    fitted, found = require_fitted(idata, model), []
    likelihood = fitted.sem.likelihood
    for block, (sample, implied) in zip(fitted.table.blocks, likelihood.residual_moments(fitted.points), strict=True):
        gap = Moments(sample.mean - implied.mean, sample.covariance - implied.covariance)
        if kind != "raw":
            scaled_mean = gap.mean / np.sqrt(np.diagonal(sample.covariance, axis1=1, axis2=2).clip(1e-100))
            gap = Moments(scaled_mean, correlations(sample.covariance) - correlations(implied.covariance))
        gap.covariance[:, likelihood.descriptives(block).pair_counts == 0] = np.nan
        found.append((block.observed, gap))
    return _dataset(fitted, found, "covariance" if kind == "raw" else "correlation")


def _share(part: Array, whole: Array) -> Array:
    return np.asarray(np.divide(part, whole, out=np.zeros_like(part), where=whole > 0))


def r_squared(idata: InferenceResult, *, model: Any = None) -> xr.DataArray:
    """Draws of the share of variance that the model explains in each indicator and outcome.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    xarray.DataArray
        One less the residual variance over the implied variance, over `variable` (and `group` and `level`).
    """
    fitted = require_fitted(idata, model)
    for caution in variance_cautions(fitted):
        warn(caution)
    return _gathered(fitted, explained_shares(fitted), "variable", "r_squared")


def explained_shares(fitted: Fitted) -> list[_Part]:
    """For each block, its indicators and outcomes with the draws of their R²."""
    table, values = fitted.table, fitted.values
    parts: list[_Part] = []
    for block, variances in zip(table.blocks, total_variances(fitted.sem.likelihood, values), strict=True):
        explained = {row.effect for _, row in table.rows_of(block) if row.is_path}
        names = [name for name in block.variables if name in explained]
        total = variances[:, np.isin(block.variables, names)]
        parts.append((names, _share(total - values[:, [table.variance_of(name, block) for name in names]], total)))
    return parts


def reliability(idata: InferenceResult, *, model: Any = None) -> xr.DataArray:
    """Draws of McDonald's omega for the sum of each factor's observed indicators.

    Omega is (Σλ)² Var(factor) over the implied variance of the sum, residual covariances included. Items are
    summed as they are coded, so recode reversed ones first. For the general factor of a bifactor model this is
    omega hierarchical; at level 2 it describes the latent cluster means.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    xarray.DataArray
        Over `factor` (and `group` and `level`).
    """
    fitted = require_fitted(idata, model)
    parts = [_omegas(fitted, block, moments) for block, moments in _block_moments(fitted, latent=True)]
    if not any(names for names, _ in parts):
        raise SemError("reliability() needs a factor with observed indicators, but this model has none.")
    return _gathered(fitted, parts, "factor", "omega")


def _omegas(fitted: Fitted, block: Block, moments: Moments) -> _Part:
    loadings: dict[str, dict[int, int]] = {}
    for position, row in fitted.table.rows_of(block):
        if row.op == "=~" and row.is_path and row.rhs in block.observed:
            loadings.setdefault(row.lhs, {})[position] = block.observed.index(row.rhs)
    omegas = np.empty((len(fitted.values), len(loadings)))
    for column, (factor, items) in enumerate(loadings.items()):
        own = block.variables.index(factor)
        common = fitted.values[:, list(items)].sum(axis=1) ** 2 * moments.covariance[:, own, own].clip(0)
        omegas[:, column] = _share(common, moments.select(np.array(list(items.values()))).covariance.sum(axis=(1, 2)))
    return list(loadings), omegas

"""What the model implies for the variables: moments, residuals and explained variance."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.analysis.by_block import Part, block_moments, gathered, share_of, stacked_parts
from pymc_inla_sem.analysis.estimates.product_terms import check_product_covariances
from pymc_inla_sem.analysis.estimates.standardization import total_variances
from pymc_inla_sem.analysis.fit_indices.srmr import correlations
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import require_choice
from pymc_inla_sem.findings import raise_warnings
from pymc_inla_sem.likelihood.structure import Moments

_Named = tuple[Sequence[str], Moments]


def _dataset(fitted: Fitted, moments_of: Callable[[Fitted], Iterable[_Named]], matrix_name: str) -> xr.Dataset:
    parts = stacked_parts(fitted, lambda one: [(n, d) for n, m in moments_of(one) for d in (m.covariance, m.mean)])
    named = {matrix_name: parts[::2]} | ({"mean": parts[1::2]} if fitted.table.meanstructure else {})
    return xr.Dataset({name: gathered(fitted, part, "variable", name) for name, part in named.items()})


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

    def implied(fitted: Fitted) -> list[_Named]:
        return [(block.variables if latent else block.observed, m) for block, m in block_moments(fitted, latent)]

    return _dataset(require_fitted(idata, model, takes_pooled=True), implied, "covariance")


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
    fitted = require_fitted(idata, model, takes_pooled=True)
    return _dataset(fitted, lambda one: _residuals(one, kind), "covariance" if kind == "raw" else "correlation")


def _residuals(fitted: Fitted, kind: str) -> Iterator[_Named]:
    fitted = fitted.with_auxiliary
    likelihood = fitted.sem.likelihood
    for block, (sample, implied) in zip(fitted.table.blocks, likelihood.residual_moments(fitted.points), strict=True):
        gap = Moments(sample.mean - implied.mean, sample.covariance - implied.covariance)
        if kind != "raw":
            scaled_mean = gap.mean / np.sqrt(np.diagonal(sample.covariance, axis1=1, axis2=2).clip(1e-100))
            gap = Moments(scaled_mean, correlations(sample.covariance) - correlations(implied.covariance))
        gap.covariance[:, likelihood.observations.descriptives(block).pair_counts == 0] = np.nan
        gap.mean[:, likelihood.observations.descriptives(block).pair_counts.diagonal() == 0] = np.nan
        own = np.flatnonzero(~np.isin(block.observed, block.auxiliary))
        yield tuple(block.observed[i] for i in own), gap.select(own)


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
    fitted = require_fitted(idata, model, takes_pooled=True)
    raise_warnings(check_product_covariances(fitted))
    return gathered(fitted, explained_shares(fitted), "variable", "r_squared")


def explained_shares(fitted: Fitted) -> list[Part]:
    """For each block, its indicators and outcomes with the draws of their R²."""
    if fitted.imputations:
        return stacked_parts(fitted, explained_shares)
    table, values = fitted.table, fitted.values
    parts: list[Part] = []
    for block, variances in zip(table.blocks, total_variances(fitted.sem.likelihood, values), strict=True):
        explained = {row.effect for _, row in table.rows_of(block) if row.is_arrow}
        names = [name for name in block.variables if name in explained]
        total = variances[:, np.isin(block.variables, names)]
        parts.append((names, share_of(total - values[:, [table.variance_of(name, block) for name in names]], total)))
    return parts

"""Evidence, DIC, the posterior predictive p-value and the Bayesian fit indices."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_inla_sem.analysis.comparability import require_same_data, require_same_means
from pymc_inla_sem.analysis.deviance import Deviance, find_deviance, independence_deviance
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.analysis.marginal_likelihood import evidence_figures, truncation_loss, truncation_message
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import warn
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.sample.rows import group_variables
from pymc_inla_sem.stacks import InferenceResult
from pymc_inla_sem.threads import single_threaded_blas

INDICES = ("brmsea", "bcfi", "btli", "bnfi", "bgammahat", "adj_bgammahat", "bmc")
_LEAST_DF = 0.75  # pD is an estimate, so a saturated model's degrees of freedom are not exactly zero


def fit_measures(
    idata: InferenceResult, *, random_seed: Any = 0, progressbar: bool = True, model: Any = None
) -> pd.Series:
    """Measure how well a model fits.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    random_seed : int or numpy.random.Generator, default 0
        For the replicated data and the baseline. The default makes the result the same at every call.
    progressbar : bool, default True
        Show progress if the work is long.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.Series
        `npar` and `nobs`. `log_evidence` with `log_evidence_se`: by importance sampling from the copula, or by
        bridge sampling for refined and MCMC draws; it counts one of any mirror modes. `log_evidence_laplace`.
        `ppp`, near 0.5 for a model that fits and below 0.05 for one that does not. `dic` and `p_d`. The
        posterior means of the `fit_indices`. `attrs["notes"]` holds any caveat on the evidence.
    """
    fitted, rng = require_fitted(idata, model), generator(random_seed)
    with single_threaded_blas():
        figures = evidence_figures(fitted, rng)
        deviance, absolute = absolute_measures(fitted, rng, progressbar)
        indices = index_draws(fitted, deviance, None, rng)
    measures = pd.Series(
        {"npar": figures.pop("npar"), "nobs": fitted.sem.likelihood.row_count, **figures, **absolute}, dtype=float
    )
    measures = pd.concat([measures, pd.Series({name: draws.mean() for name, draws in indices.items()})])
    note = truncation_message(truncation_loss(fitted.sem))
    measures.attrs["notes"] = [note] if note else []
    return measures


def absolute_measures(fitted: Fitted, rng: np.random.Generator, progressbar: bool) -> tuple[Deviance, dict[str, float]]:
    deviance = find_deviance(fitted.sem.likelihood, fitted.points)
    ppp = fitted.sem.likelihood.predictive_p_value(fitted.points, deviance.draws, rng, progressbar)
    return deviance, {"ppp": ppp, "dic": deviance.dic, "p_d": deviance.p_d}


def fit_indices(
    idata: InferenceResult, *, baseline: InferenceResult | None = None, random_seed: Any = 0, model: Any = None
) -> xr.Dataset:
    """Draws of the Bayesian fit indices of Garnier-Villarreal and Jorgensen (2020).

    The usual rules of thumb are `brmsea` below 0.06, and `bcfi` and `btli` above 0.95. The indices that divide
    by the degrees of freedom are NaN for a saturated model.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    baseline : InferenceData or DataTree, optional
        A result of `fit_inla_sem` on the same data, for `bcfi`, `btli` and `bnfi`. By default the independence
        model is fitted.
    random_seed : int or numpy.random.Generator, default 0
        For the draws of the baseline.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    xarray.Dataset
        `brmsea bcfi btli bnfi bgammahat adj_bgammahat bmc`, over `chain` and `draw`.
    """
    fitted, reference = require_fitted(idata, model), None
    if baseline is not None:
        other = require_fitted(baseline, None)
        pair = {"the fit": fitted, "the baseline": other}
        require_same_data(pair)
        require_same_means(pair)
        reference = find_deviance(other.sem.likelihood, other.points)
    with single_threaded_blas():
        draws = index_draws(
            fitted, find_deviance(fitted.sem.likelihood, fitted.points), reference, generator(random_seed)
        )
    return xr.Dataset({name: fitted.labelled(values, {}, name) for name, values in draws.items()})


def index_draws(fitted: Fitted, own: Deviance, baseline: Deviance | None, rng: np.random.Generator) -> dict[str, Array]:
    table, count, rows = fitted.table, len(own.draws), fitted.sem.likelihood.row_count
    if np.isnan(own.chi_squares).any():
        warn(
            "The fit indices are NaN, because the saturated model has no maximum on these data: there are too few "
            "rows, or collinear columns. Judge the fit by ppp and residuals() instead."
        )
        return dict.fromkeys(INDICES, own.chi_squares)
    baseline = baseline or independence_deviance(fitted.sem, count, rng)
    adjusted, df, misfit = _noncentrality(own)
    adjusted_0, df_0, misfit_0 = _noncentrality(replace(baseline, draws=np.resize(baseline.draws, count)))
    variables = sum(len(group_variables(table.group_blocks(group))) for group in range(1, table.groups + 1))
    gamma = variables / (variables + 2 * misfit / rows)
    return {
        "brmsea": np.sqrt(table.groups * misfit / (df * rows)),
        "bcfi": 1 - misfit / np.maximum(np.maximum(misfit_0, misfit), 1e-300),
        "btli": (adjusted_0 / df_0 - adjusted / df) / (adjusted_0 / df_0 - 1),
        "bnfi": 1 - adjusted / adjusted_0,
        "bgammahat": gamma,
        "adj_bgammahat": 1 - own.moments / df * (1 - gamma),
        "bmc": np.exp(-misfit / (2 * rows)),
    }


def _noncentrality(found: Deviance) -> tuple[Array, float, Array]:
    """The chi-square less pD, its degrees of freedom, and its excess over them."""
    df = found.moments - found.p_d
    return (
        found.chi_squares - found.p_d,
        df if df > _LEAST_DF else np.nan,
        np.maximum(found.chi_squares - found.moments, 0),
    )

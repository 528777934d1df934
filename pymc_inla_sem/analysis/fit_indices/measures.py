"""Evidence, DIC, the posterior predictive p-value and the Bayesian fit indices."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_inla_sem.analysis.comparison.comparability import require_same_data, require_same_means
from pymc_inla_sem.analysis.comparison.marginal_likelihood import find_evidence
from pymc_inla_sem.analysis.estimates.product_terms import check_product_fit
from pymc_inla_sem.analysis.fit_indices.classical import ClassicalFit, classical_fit, figures_at
from pymc_inla_sem.analysis.fit_indices.deviance import Deviance, fit_deviance, scaled_p_value
from pymc_inla_sem.analysis.fit_indices.indices import Indices, find_indices
from pymc_inla_sem.analysis.fit_indices.levels import level_notes
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.analysis.imputation_noise import NOT_POOLED
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, require_choice
from pymc_inla_sem.findings import Finding, note, raise_warnings, texts, warning
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.likelihood.parts import Lacking
from pymc_inla_sem.robust.notes import pseudo_likelihood_reason
from pymc_inla_sem.runtime.threads import single_threaded_blas

_ROBUST_NOTE = note(
    "robust_indices",
    "The fit indices are corrected for the shape and design of the data, as lavaan's robust indices are.",
)


def fit_measures(
    idata: InferenceResult,
    *,
    classical: bool = False,
    level: int | None = None,
    random_seed: Any = 0,
    progressbar: bool = True,
    model: Any = None,
) -> pd.Series:
    """Measure how well a model fits.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    classical : bool, default False
        Add lavaan's figures at the maximum of the likelihood: `chisq df pvalue rmsea rmsea_ci_lower rmsea_ci_upper cfi
        tli aic bic`. The interval is one of 90%. A robust fit also has `chisq_scaled`, `pvalue_scaled` and the indices
        with `_robust`. Ordinal variables have no chi-square, and so only `df`, `aic` and `bic`.
    level : {None, 1, 2}
        Give the `fit_indices` of this level of a two-level model. The other figures describe the whole model.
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
        bridge sampling for refined and MCMC draws. `log_evidence_laplace`. Both include
        `log_evidence_correction`, for mirror images and the prior mass that positive definiteness cuts off.
        `ppp`, near 0.5 for a model that fits and below 0.05 for one that does not. `dic` and `p_d`. The
        posterior means of the `fit_indices`. `attrs["notes"]` says why a figure is NaN, and holds any caveat.
    """
    fitted, rng = require_fitted(idata, model, takes_pooled=True).as_fitted, generator(random_seed)
    level = _checked_level(fitted, level)
    require_choice("classical", classical, (False, True))
    with single_threaded_blas():
        deviance = None if fitted.imputations else fit_deviance(fitted)
        indices = find_indices(fitted, rng, level, deviance=deviance)
        absolute = deviance_figures(fitted, deviance, rng, progressbar)
        figures, found = _no_evidence(fitted) if fitted.imputations else find_evidence(fitted, rng)
        at_maximum = classical_figures(fitted, classical)
    counts = {"npar": figures.pop("npar"), "nobs": fitted.sem.observations.row_count}
    means = {name: draws.mean() for name, draws in indices.draws.items()}
    measures = pd.Series({**counts, **figures, **absolute, **means, **at_maximum.figures}, dtype=float)
    found += index_notes(fitted, indices) + ppp_notes(fitted, absolute["ppp"])
    measures.attrs["notes"] = texts([*found, *at_maximum.notes])
    return measures


def _no_evidence(fitted: Fitted) -> tuple[dict[str, Any], list[Finding]]:
    names = ("log_evidence", "log_evidence_se", "log_evidence_laplace", "log_evidence_correction")
    return {"npar": len(fitted.sem.coordinates.items)} | dict.fromkeys(names, np.nan), []


def classical_figures(fitted: Fitted, are_wanted: bool) -> ClassicalFit:
    if are_wanted and fitted.imputations:
        return figures_at(fitted.sem, Lacking('a pooled fit has no one likelihood. Fit the data with missing="ml"'))
    return classical_fit(fitted) if are_wanted else ClassicalFit({}, ())


def deviance_figures(
    fitted: Fitted, deviance: Deviance | None, rng: np.random.Generator, progressbar: bool
) -> dict[str, float]:
    """PPP, DIC and pD. A pooled fit has no `deviance`."""
    if deviance is None:
        return dict.fromkeys(("ppp", "dic", "p_d"), np.nan)
    likelihood = fitted.sem.likelihood
    if fitted.sem.call.options.robust and np.isfinite(deviance.chi_squares).all():
        ppp = scaled_p_value(deviance, rng)
    elif pseudo_likelihood_reason(fitted.sem):
        ppp = np.nan
    else:
        ppp = likelihood.predictive_p_value(fitted.model_points, deviance.draws, rng, progressbar)
    dic, p_d = (np.nan, np.nan) if pseudo_likelihood_reason(fitted.sem) else (deviance.dic, deviance.p_d)
    return {"ppp": ppp, "dic": dic, "p_d": p_d}


def ppp_notes(fitted: Fitted, ppp: float) -> list[Finding]:
    """Why PPP is NaN, if it is."""
    if fitted.imputations:
        return [NOT_POOLED]
    cause = "the covariance matrix of the sample is singular. Build the model from the rows"
    if pseudo_likelihood_reason(fitted.sem):
        cause = "with weights or clusters it needs a chi-square, and this model has none"
    return [note("ppp_undefined", f"PPP is NaN, because {cause}.")] if np.isnan(ppp) else []


def fit_indices(
    idata: InferenceResult,
    *,
    level: int | None = None,
    baseline: InferenceResult | None = None,
    random_seed: Any = 0,
    model: Any = None,
) -> xr.Dataset:
    """Draws of the Bayesian fit indices of Garnier-Villarreal and Jorgensen (2020).

    The usual rules of thumb are `brmsea` below 0.06, `bsrmr` below 0.08, and `bcfi` and `btli` above 0.95. The
    indices that divide by the degrees of freedom are NaN for a saturated model. A robust fit gets the correction of
    lavaan's robust indices. With ordinal variables or missing values, the indices estimate those of the complete,
    continuous responses. The draws of `bsrmr` are scaled to have
    the SRMR of the posterior's centre as their mean.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    level : {None, 1, 2}
        In a two-level model, judge this level alone, with the other saturated. The overall indices are ruled by
        level 1 and can hide gross misfit between clusters.
    baseline : InferenceData or DataTree, optional
        A result of `fit_inla_sem` on the same data, for `bcfi`, `btli` and `bnfi`. By default the independence
        model.
    random_seed : int or numpy.random.Generator, default 0
        For the draws of the baseline.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    xarray.Dataset
        `brmsea bcfi btli bnfi bgammahat adj_bgammahat bmc bsrmr`, over `chain` and `draw`. `attrs["notes"]` says
        why an index is NaN, and holds any caveat. A model with products of factors or random slopes has only `bsrmr`.
        With products there is also each index of the model that lacks them, such as `bcfi_without_products`.
    """
    fitted = require_fitted(idata, model, takes_pooled=True).as_fitted
    reference = None if baseline is None else require_fitted(baseline, None, takes_pooled=True).as_fitted
    level = _checked_level(fitted, level)
    if reference is not None:
        if len(fitted.imputations) != len(reference.imputations):
            raise SemError("The fit and the baseline must be pooled over the same data sets, or neither be pooled.")
        for own, other in zip(fitted.imputations or (fitted,), reference.imputations or (reference,), strict=True):
            require_same_data(pair := {"the fit": own, "the baseline": other})
            require_same_means(pair)
        _checked_level(reference, level and 2)
    with single_threaded_blas():
        found = find_indices(fitted, generator(random_seed), level, reference)
    draws = {name: fitted.labelled(values, {}, name) for name, values in found.draws.items()}
    return xr.Dataset(draws, attrs={"notes": texts(index_notes(fitted, found))})


def _checked_level(fitted: Fitted, level: int | None) -> int | None:
    """None for the whole model, which the only level of a model is too."""
    require_choice("level", level, (None, 1, 2))
    if level == 2 and fitted.table.levels == 1:
        raise SemError("level=2 needs a model with 'level: 1' and 'level: 2' blocks. Leave level= out.")
    return int(level) if level and fitted.table.levels > 1 else None


def index_notes(fitted: Fitted, found: Indices) -> list[Finding]:
    """What a reader of the indices should know. What could mislead is a warning too, as is the lack of a chi-square."""
    cautions, reasons = check_product_fit(fitted), list(found.reasons.values())
    has_chi_square = bool(np.isfinite(found.draws["bcfi"]).all())
    is_expected = has_chi_square or not fitted.table.is_linear
    raise_warnings(cautions + ([] if is_expected else [warning(reason.code, reason.text) for reason in reasons]))
    robust = [_ROBUST_NOTE] * (fitted.sem.call.options.robust and has_chi_square)
    return [*reasons, *cautions, *found.notes, *level_notes(fitted), *robust]

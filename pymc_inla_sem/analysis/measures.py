"""Evidence, DIC, the posterior predictive p-value and the Bayesian fit indices."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_inla_sem.analysis.comparability import require_same_data, require_same_means
from pymc_inla_sem.analysis.deviance import Deviance, find_deviance
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.analysis.indices import Indices, find_indices
from pymc_inla_sem.analysis.marginal_likelihood import evidence_figures, evidence_notes
from pymc_inla_sem.analysis.product_terms import fit_cautions
from pymc_inla_sem.errors import SemError, require_choice, warn
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.stacks import InferenceResult
from pymc_inla_sem.threads import single_threaded_blas

ROBUST_NOTE = (
    "BRMSEA, BCFI and BTLI are corrected to match the robust spread, as lavaan's robust indices are. "
    "The posterior predictive p-value is not: it assumes normal, independent rows."
)


def fit_measures(
    idata: InferenceResult,
    *,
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
        bridge sampling for refined and MCMC draws; it counts one of any mirror modes. `log_evidence_laplace`.
        `ppp`, near 0.5 for a model that fits and below 0.05 for one that does not. `dic` and `p_d`. The
        posterior means of the `fit_indices`. `attrs["notes"]` says why a figure is NaN, and holds any caveat.
    """
    fitted, rng = require_fitted(idata, model), generator(random_seed)
    level = _checked_level(fitted, level)
    with single_threaded_blas():
        deviance = find_deviance(fitted.sem.likelihood, fitted.points)
        indices = find_indices(fitted, rng, level, deviance=deviance)
        absolute = {"ppp": predictive_p_value(fitted, deviance, rng, progressbar), "dic": deviance.dic}
        figures = evidence_figures(fitted, rng)
    counts = {"npar": figures.pop("npar"), "nobs": fitted.sem.likelihood.row_count}
    means = {name: draws.mean() for name, draws in indices.draws.items()}
    measures = pd.Series({**counts, **figures, **absolute, "p_d": deviance.p_d, **means}, dtype=float)
    measures.attrs["notes"] = evidence_notes(fitted.sem) + index_notes(fitted, indices)
    return measures


def predictive_p_value(fitted: Fitted, deviance: Deviance, rng: np.random.Generator, progressbar: bool) -> float:
    return fitted.sem.likelihood.predictive_p_value(fitted.points, deviance.draws, rng, progressbar)


def absolute_measures(fitted: Fitted, rng: np.random.Generator, progressbar: bool) -> tuple[Deviance, dict[str, float]]:
    deviance = find_deviance(fitted.sem.likelihood, fitted.points)
    ppp = predictive_p_value(fitted, deviance, rng, progressbar)
    return deviance, {"ppp": ppp, "dic": deviance.dic, "p_d": deviance.p_d}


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
    lavaan's robust indices. The draws of `bsrmr` are scaled to have the SRMR of the posterior's centre as their mean.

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
        why an index is NaN, and holds any caveat.
    """
    fitted, reference = require_fitted(idata, model), None if baseline is None else require_fitted(baseline, None)
    level = _checked_level(fitted, level)
    if reference is not None:
        pair = {"the fit": fitted, "the baseline": reference}
        require_same_data(pair)
        require_same_means(pair)
        _checked_level(reference, level and 2)
    with single_threaded_blas():
        found = find_indices(fitted, generator(random_seed), level, reference)
    draws = {name: fitted.labelled(values, {}, name) for name, values in found.draws.items()}
    return xr.Dataset(draws, attrs={"notes": index_notes(fitted, found)})


def _checked_level(fitted: Fitted, level: int | None) -> int | None:
    """None for the whole model, which the only level of a model is too."""
    require_choice("level", level, (None, 1, 2))
    if level == 2 and fitted.table.levels == 1:
        raise SemError("level=2 needs a model with 'level: 1' and 'level: 2' blocks. Leave level= out.")
    return int(level) if level and fitted.table.levels > 1 else None


def index_notes(fitted: Fitted, found: Indices) -> list[str]:
    """What a reader of the indices should know. What could mislead, or the data could mend, is a warning too."""
    cautions, reasons = fit_cautions(fitted), list(dict.fromkeys(found.reasons.values()))
    has_chi_square = "bcfi" not in found.reasons
    is_by_design = has_chi_square or bool(fitted.sem.sample.categories)
    for caution in cautions if is_by_design else cautions + reasons:
        warn(caution)
    return reasons + cautions + [ROBUST_NOTE] * (fitted.sem.call.options.robust and has_chi_square)

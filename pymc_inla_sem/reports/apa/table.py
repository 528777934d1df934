"""`apa_table`: the tables of a results section, as text."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_inla_sem.analysis.estimates.table import standardization
from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.errors import SemError, require_choice
from pymc_inla_sem.likelihood.parts import Lacking
from pymc_inla_sem.reports.apa.descriptives import descriptives_table
from pymc_inla_sem.reports.apa.estimates import loadings_table, paths_table
from pymc_inla_sem.reports.apa.fit import comparison_table, fit_table
from pymc_inla_sem.reports.apa.style import Request
from pymc_inla_sem.reports.apa.validity import validity_table
from pymc_inla_sem.reports.names import variable_titles
from pymc_inla_sem.reports.overview import find_overview
from pymc_inla_sem.study.invariance.analysis import Invariance

TABLES = {
    "descriptives": descriptives_table,
    "loadings": loadings_table,
    "validity": validity_table,
    "paths": paths_table,
}


def apa_table(
    idata: Any,
    kind: str,
    *,
    standardized: bool | str | None = True,
    ci_prob: float = 0.95,
    classical: bool = False,
    labels: Mapping[Any, str] | None = None,
    model: Any = None,
) -> pd.DataFrame:
    """Make a table for a manuscript, with its numbers written as APA style has them.

    `write_report` puts the tables of a fit into a Word or LaTeX file.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem`, `pool` or `pm.sample`. The kind "fit" also takes the result of `compare`,
        `invariance` or `count_factors`.
    kind : {"descriptives", "loadings", "paths", "validity", "fit"}
        The sample's counts, means, SDs and correlations, which are polychoric for ordinal variables. The loadings, as
        items by factors if they were rotated. The regressions, covariances, latent means, R² and defined parameters.
        Omega, the average variance extracted, the factors' correlations and HTMT. Or the measures of fit.
    standardized : bool or {"all", "lv", "nox"}, default True
        The standardised solution to give beside the raw loadings and paths. True means "all".
    ci_prob : float, default 0.95
        The probability of the equal-tailed intervals.
    classical : bool, default False
        Add to the fit of one model the chi-square, RMSEA, CFI, TLI, AIC and BIC, as in `fit_measures`.
    labels : dict, optional
        Text to show in place of the name of a variable or, in a comparison, of a model or a step.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.DataFrame
        Every cell is text. The index names the rows, under their group, level and factor where there are several.
        `attrs["title"]` is the table's title, and `attrs["notes"]` lists the sentences of its note.

    Raises
    ------
    SemError
        If the model has nothing of that kind, such as loadings without a factor.
    """
    require_choice("kind", kind, [*TABLES, "fit"])
    require_choice("classical", classical, (False, True))
    if isinstance(frame := idata.table if isinstance(idata, Invariance) else idata, pd.DataFrame):
        if kind != "fit":
            raise SemError(f"The kind {kind!r} needs one fit. A comparison of fits has only the kind 'fit'.")
        if classical and "chisq" not in frame:
            raise SemError("This comparison has no classical figures. Pass classical=True with each of its fits.")
        return comparison_table(frame, labels).frame()
    fitted = require_fitted(idata, model, takes_pooled=True)
    request = Request(fitted, variable_titles(fitted, labels), standardization(standardized), ci_prob)
    table = fit_table(request, find_overview(fitted, ci_prob, classical)) if kind == "fit" else TABLES[kind](request)
    if isinstance(table, Lacking):
        raise SemError(f"This model has no table of {kind}, because {table.reason}. Choose another kind.")
    return table.frame()

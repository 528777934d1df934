"""`summary`: the lavaan-style report."""

from typing import Any

from pymc_inla_sem.analysis.estimates.table import standardization
from pymc_inla_sem.analysis.estimates.validity import QUICK, find_measurements
from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.findings import collected_warnings, texts
from pymc_inla_sem.reports.layout import LEGEND, Facts, Paragraph, Report, Section
from pymc_inla_sem.reports.listings import estimate_columns, estimate_sections, nmad_column, prior_column
from pymc_inla_sem.reports.methods import method_sentences
from pymc_inla_sem.reports.overview import Overview, find_overview, sample_facts
from pymc_inla_sem.version import __version__


def summary(
    idata: InferenceResult,
    *,
    standardized: bool | str | None = None,
    ci_prob: float = 0.95,
    classical: bool = False,
    model: Any = None,
) -> Report:
    """Write the report of a fit, laid out like lavaan's: the sample, fit indices, estimates, R² and reliability.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    standardized : bool or {"all", "lv", "nox"}, optional
        True adds the column `Std.all` beside the raw estimates. A name reports that standardised solution in place
        of the raw one, with its SDs and intervals, as in `parameter_estimates`.
    ci_prob : float, default 0.95
        The probability of the equal-tailed intervals.
    classical : bool, default False
        Add the chi-square, RMSEA with its confidence interval, CFI, TLI, AIC and BIC, as in `fit_measures`.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    Report
        A string, which a notebook shows as HTML. A dot before a name marks a residual.
    """
    fitted, kind = require_fitted(idata, model, takes_pooled=True), standardization(standardized)
    in_place = kind if isinstance(standardized, str) else None
    with collected_warnings(raised=True) as cautions:
        columns = [estimate_columns(fitted, in_place, ci_prob)]
        if kind and not in_place:
            columns.append(estimate_columns(fitted, kind, ci_prob).only(0))
    overview = find_overview(fitted, ci_prob, classical)
    measurements = find_measurements(fitted, QUICK)
    reversals = texts(finding for one in measurements for finding in one.findings())
    has_nmad = bool(overview.overall) and not kind
    columns += [nmad_column(fitted), prior_column(fitted)] if has_nmad else [prior_column(fitted)]
    sections: list[Section] = [
        Facts(_title(overview), overview.estimation() + sample_facts(fitted.sem)),
        *overview.model_fit(),
        *overview.approximation(),
        *(
            [Paragraph(" ".join(method_sentences(overview.overall, fitted.table.is_linear)))]
            if overview.overall
            else []
        ),
        Paragraph(_legend(overview, has_nmad)),
        *estimate_sections(overview, columns, measurements),
        *(Paragraph(f"Warning: {text}") for text in overview.warnings(cautions)),
        *(Paragraph(f"Note: {text}") for text in overview.notes(cautions) + reversals),
    ]
    return Report(sections)


def _title(overview: Overview) -> str:
    if count := len(overview.fitted.imputations):
        return f"pymc_inla_sem {__version__} on {count} imputed data sets"
    if not (overall := overview.overall):
        return f"pymc_inla_sem {__version__} on MCMC draws"
    manner = "normally" if overall["converged"] else "short of the mode"
    return f"pymc_inla_sem {__version__} ended {manner} after {overall['iterations']} iterations"


def _legend(overview: Overview, has_nmad: bool) -> str:
    if not has_nmad:
        return LEGEND
    meaning = "does no harm here, as the draws were corrected" if overview.overall["refined"] else "is poor"
    return f"{LEGEND} NMAD is the misfit of the first approximation to each posterior; above 0.1 {meaning}."

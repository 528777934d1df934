"""`diagnostics`: how far to trust a fit."""

from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.comparison.marginal_likelihood import overall_figures
from pymc_inla_sem.analysis.fitted import Groups, find_fitted, read_groups
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.findings import texts
from pymc_inla_sem.robust.notes import robust_advice
from pymc_inla_sem.storage.pooled import is_pooled
from pymc_inla_sem.storage.stored_method import read_findings, read_record, require_approximation


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """What `diagnostics` returns."""

    overall: pd.Series
    parameters: pd.DataFrame
    timing: pd.Series
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    findings: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        overall = self.overall.map(lambda value: f"{value:.6g}" if isinstance(value, float) else str(value))
        parts = {"Overall": overall, "Parameters": self.parameters.round(3), "Seconds": self.timing.round(3)}
        tables = [f"{title}\n{part.to_string(max_rows=60)}" for title, part in parts.items() if len(part)]
        said = [f"Note: {text}" for text in self.notes] + [f"Warning: {text}" for text in self.warnings]
        return "\n\n".join(tables + said)


def diagnostics(idata: InferenceResult, *, model: Any = None) -> Diagnostics:
    """Report on the quality of a fit, and on where its time went.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit_inla_sem` or `pool`.
    model : pymc.Model, optional
        Never needed; if given, it is checked against the fit.

    Returns
    -------
    Diagnostics
        With these attributes.

        - `overall`, a Series. `moved_max` is the furthest that the correction moved a mean, SD or 95% interval
          end, and `error_max` the largest drift that was left, both in posterior SDs and beyond sampling noise.
          `unsettled` counts the quantities that had not arrived. With `refine=False`, `error_max` is the largest
          estimated error instead; the manual's page on accuracy says when it matters. `pareto_k` (Vehtari et al.
          2024) judges the uncorrected copula: above 0.7 its evidence is less sure than its standard error says.
          `nmad_max` above 0.1 means that a skew-normal misses its own scan. `inadmissible_draws` counts draws
          whose Ψ or Θ is not positive definite.
        - `parameters`, a DataFrame. `mean_error`, `sd_error`, `lower_error` and `upper_error` with the largest
          standard error, `error_se`; `flagged`; `nmad`, the skew-normal `shape`, `vb_shift` in SDs and its
          `kld`. For corrected draws the errors are the drift between the start of the run and its rest, and
          `mean_moved`, `sd_moved`, `lower_moved` and `upper_moved` say how far the correction moved each figure.
        - `timing`, a Series of seconds by stage. By default `check` is 0, since `refine` includes it.
        - `warnings`, those that the fit gave.
        - `notes`, advice that is no fault of the fit, such as that robust intervals would be wider.
        - `findings`, a DataFrame with `code severity text`: these warnings and notes, after those from building the
          model. The codes do not change between releases.

        For a result of `pool`, `parameters` has each one's `sd`, its `rubin_sd` and its `fraction_missing`
        of information, and the findings are gathered from all the fits.
    """
    groups = read_groups(idata)
    if not (pooled := is_pooled(groups) and "diagnostics" in groups):
        require_approximation(groups, "diagnostics()")
    fitted = find_fitted(idata, model, takes_pooled=True) if pooled or "sem" in groups or model is not None else None
    fitted = fitted and fitted.as_fitted
    (overall, limits), seconds = overall_figures(groups, fitted), read_record(groups, "seconds")
    own = (*read_findings(groups), *robust_advice(overall), *limits)
    every = [astuple(finding) for finding in (*(fitted.sem.findings if fitted else ()), *own)]
    return Diagnostics(
        pd.Series(read_record(groups, "pooling") if pooled else overall, dtype=object),
        groups["diagnostics"].to_dataframe() if pooled else parameter_diagnostics(groups),
        pd.Series(seconds, dtype=float),
        tuple(texts(own, "warning")),
        tuple(texts(own, "note")),
        pd.DataFrame(every, columns=["code", "severity", "text"]),
    )


def parameter_diagnostics(groups: Groups) -> pd.DataFrame:
    checked, marginals, fit = groups["diagnostics"], groups["marginals"], groups["fit"]
    errors = checked["error"].to_pandas().T.add_suffix("_error").rename_axis(columns=None)
    errors = errors.assign(error_se=checked["error_se"].values.max(axis=0), flagged=checked["flagged"].values)
    shift = fit["vb_shift"].values / np.sqrt(np.diag(fit["covariance_matrix"].values))
    columns = {name: marginals[name].values for name in ("nmad", "shape")} | {"vb_shift": shift, "kld": shift**2 / 2}
    table = errors.join(pd.DataFrame(columns, marginals["parameter"].values))
    if "moved" in checked:  # format 1 has none
        table = table.assign(**checked["moved"].to_pandas().T.add_suffix("_moved").to_dict("list"))
    return table.rename_axis("parameter")

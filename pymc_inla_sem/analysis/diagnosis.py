"""`diagnostics`: how far to trust a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.fitted import Groups, find_fitted, read_groups
from pymc_inla_sem.fit.stored_method import read_record, require_approximation
from pymc_inla_sem.stacks import InferenceResult


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """What `diagnostics` returns."""

    overall: pd.Series
    parameters: pd.DataFrame
    timing: pd.Series
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        overall = self.overall.map(lambda value: f"{value:.6g}" if isinstance(value, float) else str(value))
        parts = {"Overall": overall, "Parameters": self.parameters.round(3), "Seconds": self.timing.round(3)}
        texts = [f"{title}\n{part.to_string(max_rows=60)}" for title, part in parts.items()]
        return "\n\n".join([*texts, *(f"Warning: {message}" for message in self.warnings)])


def diagnostics(idata: InferenceResult, *, model: Any = None) -> Diagnostics:
    """Report on the quality of a fit, and on where its time went.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit_inla_sem`.
    model : pymc.Model, optional
        Never needed; if given, it is checked against the fit.

    Returns
    -------
    Diagnostics
        With these attributes.

        - `overall`, a Series. `error_max` is the largest estimated error of a mean, SD or 95% interval end, in
          posterior SDs; about 0.3 of it is noise, and beyond 0.7 it matters. `pareto_k` (Vehtari et al. 2024)
          judges the copula as a whole: above 0.7 the evidence is less sure than its standard error says.
          `nmad_max` above 0.1 means that a skew-normal misses its own scan. `inadmissible_draws` counts draws
          whose Ψ or Θ is not positive definite.
        - `parameters`, a DataFrame. `mean_error`, `sd_error`, `lower_error` and `upper_error` with the largest
          standard error, `error_se`; `flagged`; `nmad`, the skew-normal `shape`, `vb_shift` in SDs and its
          `kld`. After `refine=True` the errors are the drift over the last three quarters of the run.
        - `timing`, a Series of seconds by stage.
        - `warnings`, those that the fit gave.
    """
    groups = read_groups(idata)
    require_approximation(groups, "diagnostics()")
    if model is not None:
        find_fitted(idata, model)
    overall, seconds, warnings = (read_record(groups, name) for name in ("overall", "seconds", "warnings"))
    return Diagnostics(
        pd.Series(overall, dtype=object), parameter_diagnostics(groups), pd.Series(seconds), tuple(warnings)
    )


def parameter_diagnostics(groups: Groups) -> pd.DataFrame:
    checked, marginals, fit = groups["diagnostics"], groups["marginals"], groups["fit"]
    errors = checked["error"].to_pandas().T.add_suffix("_error").rename_axis(columns=None)
    errors = errors.assign(error_se=checked["error_se"].values.max(axis=0), flagged=checked["flagged"].values)
    shift = fit["vb_shift"].values / np.sqrt(np.diag(fit["covariance_matrix"].values))
    columns = {
        "nmad": marginals["nmad"].values,
        "shape": marginals["shape"].values,
        "vb_shift": shift,
        "kld": shift**2 / 2,
    }
    return errors.join(pd.DataFrame(columns, marginals["parameter"].values)).rename_axis("parameter")

"""`compare`: several models of the same data, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.comparison.comparability import check_evidence, have_same_units, require_same_data
from pymc_inla_sem.analysis.comparison.cross_validation import (
    FIGURES,
    CrossValidation,
    cross_validate,
    error_of_sum,
    matching_orders,
)
from pymc_inla_sem.analysis.comparison.marginal_likelihood import find_evidence
from pymc_inla_sem.analysis.fit_indices.deviance import fit_deviance
from pymc_inla_sem.analysis.fit_indices.indices import INDICES, find_indices
from pymc_inla_sem.analysis.fit_indices.measures import deviance_figures, index_notes
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, require_choice
from pymc_inla_sem.findings import Finding, collected_warnings, note, raise_warnings, texts, warn, warning
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.robust.notes import pseudo_likelihood_reason
from pymc_inla_sem.runtime.threads import single_threaded_blas

STRONG_FACTOR, _NOTABLE_GAP = 3.0, 1.0  # on the log scale
_NO_UNITS = note(
    "loo_undefined", "LOO and WAIC are NaN, because the fits have no common rows or clusters to leave out."
)


def compare(
    fits: Mapping[str, InferenceResult],
    *,
    indices: Sequence[str] = (),
    evidence: bool = True,
    random_seed: Any = 0,
    progressbar: bool = True,
    model: Any = None,
) -> pd.DataFrame:
    """Compare models of the same data.

    Parameters
    ----------
    fits : dict
        Draws from `fit_inla_sem` or `pm.sample`, by name.
    indices : sequence of str, optional
        Any of the `fit_indices`, whose posterior means are added.
    evidence : bool, default True
        With False, leave out the evidence and DIC, and rank by LOO. Models with and without a mean structure
        can be compared only so.
    random_seed : int or numpy.random.Generator, default 0
        For replicated data, baselines and bridge sampling.
    progressbar : bool, default True
        Show progress if the work is long.
    model : dict or pymc.Model, optional
        The models of draws from `pm.sample`, under the same names; or one model for them all.

    Returns
    -------
    pandas.DataFrame
        The best model first. `log_bayes_factor` is against that model. Higher is better for `log_evidence`,
        `elpd_loo` and `elpd_waic`; lower for `dic`. LOO and WAIC leave out a row, or a cluster in two-level
        models; they are NaN if the models differ in that, or were given summary statistics. `pareto_k_bad`
        counts the units for which LOO is unreliable. `elpd_diff` is against the best model by LOO, with its standard
        error in `elpd_diff_se`. With sampling weights, or clusters without levels, only `ppp` and the indices are
        valid, and the rest is NaN. `attrs["notes"]` says why a figure is NaN, whether the evidence and LOO
        disagree, and what small error the shortcut for LOO on 10,000 or more units has left.

    Raises
    ------
    SemError
        If the models describe other rows or variables, or treat the means or covariates differently.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise SemError("compare() takes a dict of fits by name, such as {'one factor': a, 'two factors': b}.")
    indices = [indices] if isinstance(indices, str) else list(indices)
    for index in indices:
        require_choice("An entry of indices", index, INDICES)
    found = {
        name: require_fitted(idata, model.get(name) if isinstance(model, Mapping) else model).as_fitted
        for name, idata in fits.items()
    }
    invalid = next(filter(None, (pseudo_likelihood_reason(fitted.sem) for fitted in found.values())), None)
    quoted = {repr(name): fitted for name, fitted in found.items()}
    with collected_warnings(raised=True) as notes:
        require_same_data(quoted)
        if evidence and not invalid:
            check_evidence(quoted, " Or pass evidence=False to compare them by LOO.")
    has_units = have_same_units(quoted)
    if not (evidence or has_units):
        raise SemError("These fits have no common rows or clusters to leave out, so they need evidence=True.")

    rng, rows, validated = generator(random_seed), {}, {}
    notes += [invalid] if invalid else [] if has_units else [_NO_UNITS]
    with single_threaded_blas():
        for name, fitted in found.items():
            if has_units and not invalid:
                validated[name] = cross_validate(fitted.sem.likelihood, fitted.model_points, progressbar)
            rows[name], own = _row(fitted, validated.get(name), indices, evidence, rng, progressbar)
            notes += [finding.after(f"{name}: ") for finding in own]
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    frame = frame.assign(**_loo_differences(found, validated))
    if invalid:  # one such fit is enough to leave the others without a rival
        frame[frame.columns.intersection(["log_evidence", "log_evidence_se", "dic", "p_d"])] = np.nan
        warn(invalid.code, invalid.text)
    frame = frame.sort_values("log_evidence" if evidence else "elpd_loo", ascending=False, kind="stable")
    if evidence:
        frame.insert(3, "log_bayes_factor", frame["log_evidence"] - frame["log_evidence"].max())
        notes += raise_warnings(_disagreement(frame))
    frame.attrs["notes"] = texts(notes)
    return frame


def _row(
    fitted: Fitted,
    validated: CrossValidation | None,
    indices: list[str],
    evidence: bool,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[dict[str, Any], list[Finding]]:
    """The figures of one model, and the notes on them."""
    figures, notes = find_evidence(fitted, rng) if evidence else ({"npar": len(fitted.sem.coordinates.items)}, [])
    row = {name: value for name, value in figures.items() if name in ("npar", "log_evidence", "log_evidence_se")}
    notes = [] if pseudo_likelihood_reason(fitted.sem) else notes  # that reason is given once for all
    deviance = fit_deviance(fitted)
    absolute = deviance_figures(fitted, deviance, rng, progressbar)
    row |= absolute if evidence else {"ppp": absolute["ppp"]}
    row |= validated.figures if validated else dict.fromkeys(FIGURES, np.nan)
    if validated and validated.error is not None:
        text = (
            "With so many cases, LOO and WAIC come from their gradients, corrected by exact values of a subsample. "
            f"That adds a standard error of {validated.error:.1g} to elpd_loo."
        )
        notes = [*notes, note("subsampled_loo", text)]
    if not indices:
        return row, notes
    found = find_indices(fitted, rng, deviance=deviance)
    found = replace(found, reasons={name: reason for name, reason in found.reasons.items() if name in indices})
    return row | {index: found.draws[index].mean() for index in indices}, notes + index_notes(fitted, found)


def _loo_differences(fits: Mapping[str, Fitted], validated: Mapping[str, CrossValidation]) -> dict[str, Any]:
    """Against the best by LOO. The units are paired, so the error is far below that of either total."""
    if not validated:
        return {"elpd_diff": np.nan, "elpd_diff_se": np.nan}
    orders = matching_orders([fitted.sem for fitted in fits.values()])
    terms = np.array([found.left_out[order] for found, order in zip(validated.values(), orders, strict=True)])
    gaps = terms - terms[np.argmax(terms.sum(axis=1))]
    return {"elpd_diff": gaps.sum(axis=1), "elpd_diff_se": [error_of_sum(gap) for gap in gaps]}


def _disagreement(frame: pd.DataFrame) -> list[Finding]:
    """For a table in the order of the evidence. It is a warning if each criterion is clear about its choice."""
    if frame[["log_evidence", "elpd_diff"]].isna().any(axis=None):
        return []
    supported, predictive = frame.iloc[0], frame.iloc[int(frame["elpd_diff"].argmax())]
    factor, gap, error = -predictive["log_bayes_factor"], -supported["elpd_diff"], supported["elpd_diff_se"]
    if min(factor, gap) < _NOTABLE_GAP:
        return []
    text = (
        f"The evidence prefers {supported.name!r}, by a log Bayes factor of {factor:.1f}, but LOO prefers "
        f"{predictive.name!r}, by {gap:.1f} with a standard error of {error:.1f}. The evidence charges each parameter "
        "for the width of its prior, and LOO does not. Report both, and use priors that you believe, such as "
        "priors='moderate'."
    )
    is_clear = factor > STRONG_FACTOR and gap > 2 * error
    return [warning("criteria_disagree", text) if is_clear else note("criteria_disagree", text)]

"""`modification_indices`: which single change would improve a model most, and whether the evidence supports it."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.comparison.marginal_likelihood import find_evidence
from pymc_inla_sem.analysis.estimates.standardization import row_scales
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.analysis.modification.candidates import find_candidates
from pymc_inla_sem.analysis.modification.larger_models import approximate_log_factors, refitted_evidence
from pymc_inla_sem.analysis.modification.score_test import PooledTests, ScoreTests, find_anchor
from pymc_inla_sem.analysis.modification.ties import find_ties, fixed_twins, shared_coordinates
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import Finding, collected_warnings, note, raise_warnings, texts, warn, warning
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.model.inspection import KEY_COLUMNS
from pymc_inla_sem.robust.notes import pseudo_likelihood_reason
from pymc_inla_sem.runtime.threads import single_threaded_blas
from pymc_inla_sem.table.rows import Row

_ROUGH_EVIDENCE = 0.3
_POOLED_NOTE = "A pooled fit has no evidence, so the Bayes factors are NaN. mi allows for the imputations' spread."
_ROBUST_NOTE = "mi is lavaan's, and assumes normal, independent rows. This fit is robust, so judge by mi_robust."


def modification_indices(
    idata: InferenceResult, *, top: int | None = 10, refit: int = 0, random_seed: Any = 0, model: Any = None
) -> pd.DataFrame:
    """List the single changes that would improve the fit most.

    The candidates are cross-loadings, residual covariances, paths, fixed parameters, and the release of each tie:
    by label, over time, across groups or by a shared PyMC variable. Those that would not be identified are left out.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    top : int or None, default 10
        How many to list; None lists all.
    refit : int, default 0
        Fit the larger model for this many of the first, which makes their Bayes factors exact.
    random_seed : int or numpy.random.Generator, default 0
        For the refits.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.DataFrame
        Columns `lhs op rhs group level mi epc epc_std log_bayes_factor refitted tied_to`, largest `mi` first. `mi` is
        the expected drop in chi-square, and `epc` the expected change of the parameter, as in lavaan; `epc_std` is
        that standardised. A line with names in `tied_to` releases its parameter from those, and its `epc` is the
        expected difference from them. A `log_bayes_factor` above 0 favours the change. A robust fit has `mi_robust`
        as well. `attrs["notes"]` says why a figure is NaN or was not refitted.

    Raises
    ------
    SemError
        If `refit` is asked of a PyMC model that has parts of your own.
    """
    _check_counts(top, refit)
    fitted, rng = require_fitted(idata, model, takes_pooled=True).with_auxiliary, generator(random_seed)
    sem, invalid = fitted.sem, pseudo_likelihood_reason(fitted.sem)
    invalid = note("modification_limits", _POOLED_NOTE) if fitted.imputations else invalid
    if refit and not fitted.embedded.is_pure:
        raise SemError(
            "refit= cannot rebuild a PyMC model that has parts of your own. Leave it out; or add the line to your "
            "syntax, fit that model, and pass both fits to compare()."
        )
    with single_threaded_blas():
        frame, rows = _tested(fitted, top, with_factors=not invalid)
    notes = [invalid] if invalid else _prior_notes(fitted, frame, rows)
    if refit and invalid:
        warn(invalid.code, f"Nothing was refitted. {invalid.text}")
    elif refit:
        notes += _refit(fitted, frame, rows[:refit], rng)
    frame.attrs["notes"] = texts(notes + [note("robust_modification", _ROBUST_NOTE)] * sem.call.options.robust)
    return frame


def _check_counts(top: Any, refit: Any) -> None:
    def is_count(value: Any, least: int) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least

    if not (top is None or is_count(top, 1)):
        raise SemError(f"top must be a whole number from 1, or None for every candidate, not {top!r}.")
    if not is_count(refit, 0):
        raise SemError(f"refit must be the number of candidates to refit, such as 3, not {refit!r}.")
    if top is not None and refit > top:
        raise SemError(f"refit={refit} is more than the top={top} candidates that are listed. Raise top as well.")


def _tested(fitted: Fitted, top: int | None, with_factors: bool) -> tuple[pd.DataFrame, list[Row]]:
    sem, table, parts = fitted.sem, fitted.sem.table, fitted.imputations or (fitted,)
    shared = shared_coordinates(sem, fitted.model_points)
    ties = find_ties(sem, shared)
    candidates = find_candidates(sem, ties)
    tests = PooledTests([ScoreTests(p.sem, find_anchor(p.sem, p.model_points, shared), candidates) for p in parts])
    if not fitted.embedded.is_pure and (held := tests.parts[0].held_rows(parts[0].model_points)):
        warn(
            "modification_ignores_pymc",
            f"Your own parts of the PyMC model hold {listing(row.name for row in held)} far more tightly than the data "
            "do, and the indices treat these as free. To have that counted, state it in the syntax: with a value, a "
            "label, an equality such as 'a == 2*b', or a prior string.",
        )
    index = tests.slope**2 / (tests.curvature + tests.imputation_variance)
    for later, first in fixed_twins(table, candidates, tests.slope, index):
        ties.setdefault(table.positions[candidates[later].key], [table.positions[candidates[first].key]])
        index[first] = np.nan
    identified = np.flatnonzero(~np.isnan(index))
    # Equivalent changes have one index. Rounding keeps them in the order of the candidates on every machine.
    chosen = identified[np.argsort(-index[identified].astype(np.float32), kind="stable")][:top]
    rows, slope, curvature = [candidates[i] for i in chosen], tests.slope[chosen], tests.curvature[chosen]
    values = np.array([tests.values[table.positions[row.key]] if row.free else row.value for row in rows])
    scales = row_scales(sem.likelihood, tests.values[None], "all", rows)[0]

    frame = pd.DataFrame([(row.lhs, row.op, row.rhs, row.group, row.level) for row in rows], columns=KEY_COLUMNS)
    frame, change = frame.astype({"group": int, "level": int}), slope / curvature
    frame = frame.assign(mi=index[chosen], epc=change, epc_std=np.where(scales > 0, change * scales, np.nan))
    frame = frame.assign(log_bayes_factor=np.nan, refitted=False)
    if with_factors:
        frame["log_bayes_factor"] = approximate_log_factors(sem, rows, values, slope, curvature, scales)
    if sem.call.options.robust:
        frame["mi_robust"] = slope**2 / tests.slope_variances(chosen)
    partners = (ties.get(table.positions.get(row.key, -1), ()) for row in rows)
    return frame.assign(tied_to=[", ".join(table.rows[i].name for i in others) for others in partners]), rows


def _prior_notes(fitted: Fitted, frame: pd.DataFrame, rows: Sequence[Row]) -> list[Finding]:
    notes = []
    if unknown := [row.name for row, value in zip(rows, frame.log_bayes_factor, strict=True) if np.isnan(value)]:
        notes.append(f"The Bayes factor of {listing(unknown)} is NaN, because its prior would come from PyMC.")
    if not fitted.embedded.is_pure:
        notes.append("The indices come from the SEM's likelihood, and leave out your own parts of the PyMC model.")
    return [note("modification_limits", text) for text in notes]


def _refit(fitted: Fitted, frame: pd.DataFrame, rows: Sequence[Row], rng: np.random.Generator) -> list[Finding]:
    """Put the exact Bayes factors in `frame`, and tell of those that could not be had or may be off."""
    if np.isnan(own := find_evidence(fitted.as_fitted, rng)[0]["log_evidence"]):
        raise SemError("refit= needs the evidence of this fit, which has too few draws for it. Take 1000 or more.")
    warnings, notes = [], []
    for position, row in enumerate(rows):
        try:
            with collected_warnings() as cautions:
                evidence, error = refitted_evidence(fitted, row, rng)
        except SemError as fault:
            warnings.append(f"{row.name} could not be refitted, so its Bayes factor is the approximate one. {fault}")
            continue
        frame.loc[position, "log_bayes_factor"], frame.loc[position, "refitted"] = evidence - own, True
        notes += [caution.after(f"The refit with {row.name} warned: ") for caution in cautions]
        if not error < _ROUGH_EVIDENCE:
            warnings.append(
                f"The refit with {row.name} has a hard posterior, so its log Bayes factor has a standard error of "
                f"{error:.1f}. Add it to the syntax, fit with refine=True, and use compare()."
            )
    return raise_warnings(warning("rough_refit", text) for text in warnings) + notes

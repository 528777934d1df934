"""The chi-square and its indices at the maximum of the likelihood, as lavaan gives them. The priors play no part."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from pymc_inla_sem.analysis.fit_indices.deviance import free_steps
from pymc_inla_sem.analysis.fit_indices.maximum import central_values, climb, model_freedom, tight_priors
from pymc_inla_sem.analysis.fit_indices.moment_models import independence_fit
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.likelihood.parts import Lacking, SaturatedModel
from pymc_inla_sem.numerics.curvature import curvature
from pymc_inla_sem.robust.notes import pseudo_likelihood_reason
from pymc_inla_sem.sample.design import cluster_totals, find_design
from pymc_inla_sem.specification.description import Sem

_INDICES = ("rmsea", "rmsea_ci_lower", "rmsea_ci_upper", "cfi", "tli")
_PLAIN = ("chisq", "df", "pvalue", *_INDICES, "aic", "bic")
_ROBUST = ("chisq_scaled", "pvalue_scaled", *(f"{name}_robust" for name in _INDICES))
_ENDS = np.array([0.95, 0.05])  # RMSEA's interval is one of 90%, by custom


@dataclass(frozen=True, eq=False)
class ClassicalFit:
    """`scale` is the factor by which the data inflate the chi-square of a robust fit, and else 1."""

    figures: dict[str, float]
    notes: tuple[Finding, ...]
    log_likelihood: float = np.nan
    scale: float = 1.0


def classical_fit(fitted: Fitted) -> ClassicalFit:
    found = figures_at(fitted.sem, find_maximum(fitted.sem, fitted.model_points))
    return replace(found, notes=(*found.notes, *_caveats(fitted)))


def figures_at(sem: Sem, point: Array | Lacking) -> ClassicalFit:
    """`point` is the maximum of the likelihood."""
    likelihood, rows, count = sem.likelihood, sem.observations.row_count, len(sem.coordinates.items)
    figures, notes = dict.fromkeys(_PLAIN + _ROBUST * sem.call.options.robust, np.nan), []
    if isinstance(point, Lacking):
        return ClassicalFit(figures, (_undefined("The classical figures are", point.reason),))
    value, df = float(likelihood.lavaan_value(point[None])[0]), likelihood.moment_count - count
    figures["df"] = df if sem.table.is_linear else np.nan
    if pseudo_likelihood_reason(sem):
        notes.append(_undefined("AIC and BIC are", "with weights or clusters the likelihood is no probability"))
    else:
        figures |= {"aic": 2 * count - 2 * value, "bic": np.log(rows) * count - 2 * value}
    if isinstance(saturated := likelihood.saturated, Lacking):
        notes.append(_undefined("The chi-square and its indices are", saturated.reason))
        return ClassicalFit(figures, tuple(notes), value, np.nan if sem.call.options.robust else 1.0)

    baseline, least = independence_fit(likelihood)
    chi_square, baseline_df = max(2 * (saturated.value - value), 0.0), likelihood.moment_count - len(least)
    indices = partial(_indices, df, baseline_df, rows / sem.table.groups)
    figures |= {"chisq": chi_square, "pvalue": _p_value(chi_square, df)}
    baseline_chi_square = 2 * (saturated.value - baseline.lavaan_value(least[None])[0])
    figures |= indices((chi_square, 1.0), (baseline_chi_square, 1.0))
    notes += [_undefined("The p-value is", "the model has no degrees of freedom")] * (df == 0)
    if not sem.call.options.robust:
        return ClassicalFit(figures, tuple(notes), value)
    scale, robust = _corrected(likelihood, point, free_steps(sem), chi_square, df)
    robust_baseline = _corrected(baseline, least, np.eye(len(least)), baseline_chi_square, baseline_df)[1]
    figures |= {"chisq_scaled": chi_square / scale, "pvalue_scaled": _p_value(chi_square / scale, df)}
    figures |= {f"{name}_robust": index for name, index in indices(robust, robust_baseline).items()}
    if np.isnan(scale):
        notes.append(_undefined("The robust figures are", "the data are too few to give their correction"))
    return ClassicalFit(figures, tuple(notes), value, scale)


def _corrected(
    likelihood: Likelihood, point: Array, steps: Array, chi_square: float, df: int
) -> tuple[float, tuple[float, float]]:
    """The scale of a robust chi-square, and the chi-square with its scale that the robust indices rest on."""
    saturated = likelihood.saturated
    assert saturated
    scale = _scale_by_traces(likelihood, saturated, point, steps) / df if df else 1.0
    if not scale > 0:  # a difference of traces can be negative in a small sample
        scale = saturated.misfit_scaling(point, steps)
    return scale, saturated.complete_chi_square(point, steps) or (chi_square, scale)


def _scale_by_traces(likelihood: Likelihood, saturated: SaturatedModel, point: Array, steps: Array) -> float:
    """That of lavaan's MLR, times the degrees of freedom (Asparouhov and Muthén 2005)."""
    observations = likelihood.observations
    chunks = ((cases, likelihood.case_scores(point, cases) @ steps.T) for cases in observations.case_chunks(len(point)))
    scatter = np.sum([scores.T @ scores for scores in cluster_totals(observations.sample, chunks)], axis=0)
    sizes, design = np.sqrt(np.diag(scatter)).clip(1e-100), find_design(observations.sample)
    if (information := curvature(likelihood.lavaan_plan, point, steps / sizes[:, None], 1e-3)) is None:
        return np.nan
    allowance = 1.0 if observations.sample.design_clusters is None else design.units / max(design.units - 1, 1)
    try:
        own = np.trace(np.linalg.solve(information, scatter / np.outer(sizes, sizes)))
        return float(allowance * (saturated.score_trace() - own))
    except np.linalg.LinAlgError:
        return np.nan


def _undefined(subject: str, reason: str) -> Finding:
    return note("classical_undefined", f"{subject} NaN, because {reason}.")


def _caveats(fitted: Fitted) -> list[Finding]:
    left_out = ["your tight priors"] * bool(tight_priors(fitted.sem))
    left_out += ["your own parts of the PyMC model"] * (not fitted.embedded.is_pure)
    text = f"The classical figures are those of the likelihood alone, and leave out {' and '.join(left_out)}."
    return [note("classical_without_priors", text)] if left_out else []


def find_maximum(sem: Sem, draws: Array) -> Array | Lacking:
    """Near some draws. As in lavaan a variance may turn negative; at level 2 only if there is then still a maximum."""
    values, plan = central_values(sem, draws), sem.likelihood.plan_for(draws)
    for keep_positive in (False, True)[: sem.table.levels]:
        freedom = model_freedom(sem, values, keep_positive)
        freedom = replace(freedom, pull=0 * freedom.pull).on_rows(sem.table.free_rows)
        if (peak := climb(plan, values[sem.table.free_rows], freedom, counting=True)).is_found:
            break
    else:
        return Lacking("the likelihood has no maximum: without the priors, some estimates grow without end")
    if peak.parameters < len(sem.coordinates.items) - 0.5:
        return Lacking("the likelihood has no single maximum: only the priors identify some parameters")
    return peak.point


def _p_value(chi_square: float, df: int) -> float:
    return float(scipy.special.chdtrc(df, chi_square)) if df else np.nan


def _indices(
    df: int, baseline_df: int, rows: float, own: tuple[float, float], baseline: tuple[float, float]
) -> dict[str, float]:
    """From each model's chi-square and its scale. `rows` is the mean of the groups'."""
    if not df:
        return dict(zip(_INDICES, (0.0, 0.0, 0.0, 1.0, 1.0), strict=True))
    (chi_square, scale), excess, baseline_excess = own, own[0] - own[1] * df, baseline[0] - baseline[1] * baseline_df
    sizes = np.append(np.maximum(excess, 0), scale * _noncentralities(chi_square / scale, df))
    cfi = 1 - np.maximum(excess, 0) / np.max([excess, baseline_excess, 1e-300])
    tli = 1 - excess * baseline_df / (baseline_excess * df) if baseline_df and baseline_excess else 1.0
    return dict(zip(_INDICES, (*np.sqrt(sizes / (df * rows)).tolist(), float(cfi), tli), strict=True))


def _noncentralities(chi_square: float, df: int) -> Array:
    """Those under which this chi-square lies at the `_ENDS`, by bisection."""
    if chi_square > 1e5:  # the law is normal by now, and its series slow
        return np.asarray((chi_square - df - 2 * np.sqrt(chi_square) * scipy.special.ndtri(_ENDS)).clip(0))
    low, width = np.zeros(2), 2 * chi_square + 50
    for _ in range(40):
        width /= 2
        low += width * (scipy.special.chndtr(chi_square, df, low + width) > _ENDS)
    return low

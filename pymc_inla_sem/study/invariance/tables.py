"""The tables of a ladder: its steps, the strain on its ties, and the differences in latent means."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_inla_sem.analysis.comparison.cross_validation import cross_validate, error_of_sum
from pymc_inla_sem.analysis.estimates.table import SUMMARY, summary_figures
from pymc_inla_sem.analysis.fit_indices.indices import find_indices
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.likelihood.parts import Lacking
from pymc_inla_sem.robust.notes import pseudo_likelihood_reason
from pymc_inla_sem.study.invariance.ladder import Ladder
from pymc_inla_sem.study.invariance.steps import Step
from pymc_inla_sem.table.rows import Row

_TEST = ("chisq_diff", "df_diff", "pvalue_diff", "log_bayes_factor")
_LOO = ("elpd_loo", "elpd_diff", "elpd_diff_se")


def step_table(ladder: Ladder, steps: Sequence[Step], difference_sd: float) -> tuple[pd.DataFrame, list[Finding]]:
    """Each comparison is against the step before. A step that adds no restriction has none."""
    notes: list[Finding] = []
    sem = steps[0].sem
    table = _indices(steps, notes).set_axis(pd.Index(ladder.steps, name="step"))
    table.insert(0, "npar", [len(step.sem.coordinates.items) - ladder.idle_thresholds(step.name) for step in steps])
    changes = table.filter(regex="rmsea|cfi").diff().add_suffix("_diff")
    tests = [dict.fromkeys(_TEST, np.nan)]
    for name, pair, df in zip(ladder.steps[1:], pairwise(steps), -np.diff(table["npar"]), strict=True):
        tests.append(_test(ladder, name, *pair, int(df), difference_sd, notes))
    table = pd.concat([table, changes, pd.DataFrame(tests, table.index)], axis=1)
    if reason := pseudo_likelihood_reason(sem):
        return table.assign(log_bayes_factor=np.nan, **dict.fromkeys(_LOO, np.nan)), [*notes, reason]
    if not sem.has_rows:
        reason = note("loo_undefined", "LOO is NaN, because summary statistics have no rows to leave out.")
        return table.assign(**dict.fromkeys(_LOO, np.nan)), [*notes, reason]
    terms = _left_out(steps, notes)
    gaps = np.diff(terms, axis=0, prepend=np.nan)
    figures = terms.sum(axis=1), gaps.sum(axis=1), [error_of_sum(gap) for gap in gaps]
    return table.assign(**dict(zip(_LOO, figures, strict=True))), notes


def _indices(steps: Sequence[Step], notes: list[Finding]) -> pd.DataFrame:
    """The classical figures that every step has. The Bayesian indices stand in for those that holes would flatter."""
    sem, classical = steps[0].sem, pd.DataFrame([step.classical.figures for step in steps]).dropna(axis=1)
    tests = classical.filter(["chisq", "chisq_scaled", "df"] if "chisq" in classical else [])
    plain = [] if sem.likelihood.completion else ["rmsea", "cfi"]
    indices = classical.filter(["rmsea_robust", "cfi_robust"] if sem.call.options.robust else plain)
    if indices.shape[1] < 2:
        found = {step: find_indices(step.fitted, np.random.default_rng(0)) for step in dict.fromkeys(steps)}
        notes += [each.reasons["bcfi"] for each in found.values() if "bcfi" in each.reasons]
        notes += found[steps[0]].notes
        indices = pd.DataFrame({name: [found[s].draws[name].mean() for s in steps] for name in ("brmsea", "bcfi")})
    return pd.concat([tests, indices], axis=1)


def _test(
    ladder: Ladder, name: str, looser: Step, step: Step, df: int, sd: float, notes: list[Finding]
) -> dict[str, float]:
    """The likelihood ratio, scaled for a robust fit as by Satorra and Bentler (2001), and the Bayes factor."""
    releases, ties = step.peak.releases, [tie.rows for tie in ladder.added(name)]
    if df < 1 or not len((joint := releases.joint_test(ties, sd, df)).squares):
        return dict.fromkeys(_TEST, np.nan) | {"df_diff": 0}
    first, second = looser.classical, step.classical
    chi_square = max(2 * (first.log_likelihood - second.log_likelihood), 0.0)
    if lacking := [point for point in (looser.peak.point, step.peak.point) if isinstance(point, Lacking)]:
        chi_square, df = joint.squares.sum(), len(joint.squares)
        text = f"The chi-square of the {name} step is that of the score test, because {lacking[0].reason}."
        notes.append(note("invariance_score_test", text))
    scale = (second.figures["df"] * second.scale - first.figures["df"] * first.scale) / df
    if not (step.sem.call.options.robust and scale > 0):  # in a small sample that difference can be negative
        scale = joint.scale
    chi_square /= scale
    factor = releases.log_bayes_factor(ties, sd, joint.log_bayes_factor(chi_square, scale))
    return dict(zip(_TEST, (chi_square, df, scipy.special.chdtrc(df, chi_square), factor), strict=True))


def _left_out(steps: Sequence[Step], notes: list[Finding]) -> Array:
    """Over step and case. All steps get it in the same way, so that its small errors cancel."""
    found: dict[Step, Any] = {step: step.left_out_by_scores() for step in dict.fromkeys(steps)}
    if any(terms is None for terms in found.values()):
        validated = {step: cross_validate(step.sem.likelihood, step.fitted.model_points) for step in found}
        found = {step: each.left_out for step, each in validated.items()}
        if count := max(each.figures["pareto_k_bad"] for each in validated.values()):
            text = f"LOO is rough, because up to {count:.0f} of the rows have a Pareto k above 0.7."
            notes.append(note("rough_loo", text))
    return np.array([found[step] for step in steps])


def _occasion(ladder: Ladder, step: Step, name: str, group: int) -> dict[str, str]:
    titles = step.sem.sample.group_titles
    return {"group": titles[group - 1] if titles else "", "wave": ladder.template.wave(name)}


def strain_table(ladder: Ladder, steps: Sequence[Step]) -> pd.DataFrame:
    """For each step and tie, the occasion that pulls hardest. Of two that is the second, since both pull alike."""
    lines = []
    for name, step in zip(ladder.steps, steps, strict=True):
        ties, own = ladder.watched(name), []
        indices, changes = step.peak.releases.strains()
        for tie in ties:
            rows: Sequence[Row] = tie.rows[len(tie.rows) == 2 :]
            places = step.peak.releases.places(rows)
            if not np.isnan(indices[places]).all():
                row, place = rows[best := int(np.nanargmax(indices[places]))], places[best]
                where = _occasion(ladder, step, row.lhs, row.group)
                own.append((name, tie.name, *where.values(), indices[place], changes[place]))
        lines += sorted(own, key=lambda line: -float(f"{line[4]:.6g}"))  # equivalent releases keep their order
    return pd.DataFrame(lines, columns=["step", "parameter", "group", "wave", "mi", "epc_std"])


def mean_table(ladder: Ladder, step: Step) -> pd.DataFrame:
    """Each factor's mean less that of the first occasion. d divides by the factor's SD, pooled over all occasions."""
    sem, draws = step.sem, dict[str, list[Any]]()
    for block, moments in zip(sem.table.blocks, sem.likelihood.moments(step.fitted.points, latent=True), strict=True):
        count = sem.observations.groups[block.group - 1].count
        for place, name in enumerate(block.latent, start=len(block.observed)):
            mean, variance = moments.mean[:, place], moments.covariance[:, place, place]
            entry = _occasion(ladder, step, name, block.group), count, mean, variance
            draws.setdefault(ladder.template.role(name), []).append(entry)
    lines = []
    for factor in ladder.compared_factors:
        places, counts, means, variances = zip(*draws[factor], strict=True)
        sd = np.sqrt(np.average(variances, axis=0, weights=counts))
        for place, mean in zip(places[1:], means[1:], strict=True):
            raw, d = summary_figures(np.column_stack([mean - means[0], (mean - means[0]) / sd]), 0.95).T
            lines.append((factor, *place.values(), *raw, d[0], d[2], d[3]))
    return pd.DataFrame(lines, columns=["factor", "group", "wave", *SUMMARY, "d", "d_lower", "d_upper"])

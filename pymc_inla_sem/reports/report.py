"""`summary`: the lavaan-style report."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_inla_sem.analysis.estimates import estimates_frame
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.analysis.marginal_likelihood import truncation_loss, truncation_message
from pymc_inla_sem.analysis.measures import absolute_measures
from pymc_inla_sem.fit.stored_method import read_record
from pymc_inla_sem.reports.layout import Facts, Line, Listing, Paragraph, Report, Section
from pymc_inla_sem.stacks import InferenceResult
from pymc_inla_sem.table.rows import Block, Row
from pymc_inla_sem.version import __version__

_HEADINGS = {
    "loading": "Latent Variables",
    "regression": "Regressions",
    "covariance": "Covariances",
    "intercept": "Intercepts",
    "variance": "Variances",
}


def summary(
    idata: InferenceResult, *, standardized: str | None = None, ci_prob: float = 0.95, model: Any = None
) -> Report:
    """Write the report of a fit, laid out like lavaan's.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    standardized : {None, "all", "lv", "nox"}
        Report the standardised solution, as in `parameter_estimates`.
    ci_prob : float, default 0.95
        The probability of the equal-tailed intervals.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    Report
        A string, which a notebook shows as HTML. A dot before a name marks a residual.
    """
    fitted = require_fitted(idata, model)
    lines = _Lines(fitted, estimates_frame(fitted, standardized, ci_prob).to_dict("records"), bool(standardized))
    ends = [f"{100 * share:.4g}%" for share in ((1 - ci_prob) / 2, (1 + ci_prob) / 2)]
    columns = (f"Std.{standardized}" if standardized else "Estimate", "SD", *ends, *["NMAD"] * lines.has_nmad, "Prior")
    sections = _header(fitted)
    for block in fitted.table.blocks:
        if title := fitted.sem.block_title(block):
            sections.append(Paragraph(f"{title}:"))
        sections += [
            Listing(heading, columns, found) for kind, heading in _HEADINGS.items() if (found := lines.of(block, kind))
        ]
    if fitted.table.definitions:
        sections.append(Listing("Defined Parameters", columns, lines.defined()))
    return Report(sections + _notes(fitted))


def _header(fitted: Fitted) -> list[Section]:
    overall, draws = read_record(fitted.groups, "overall") or {}, len(fitted.values)
    _, measures = absolute_measures(fitted, np.random.default_rng(0), progressbar=False)
    manner = "normally" if overall.get("converged") else "short of the mode"
    ending = f"ended {manner} after {overall.get('iterations')} iterations"
    estimator = ("INLA + HMC" if overall["refined"] else "INLA") if overall else "MCMC"
    model = {
        "Estimator": estimator,
        "Number of model parameters": overall.get("npar", len(fitted.sem.coordinates.items)),
    }
    evidence = (
        {"Log evidence": overall["log_evidence"], "  its standard error": overall["log_evidence_se"]} if overall else {}
    )
    sections: list[Section] = [
        Facts(
            f"pymc_inla_sem {__version__} {ending if overall else 'on MCMC draws'}",
            {**model, "Number of draws": draws, **_design(fitted)},
        ),
        Facts("Model Test (User Model):", {**evidence, "PPP (Chi-square)": measures["ppp"]}),
        Facts(
            "Information Criteria:", {"Deviance (DIC)": measures["dic"], "Effective parameters (pD)": measures["p_d"]}
        ),
    ]
    return [*sections, Facts("Approximation:", _quality(overall))] if overall else sections


def _design(fitted: Fitted) -> dict[str, Any]:
    sem, data = fitted.sem, fitted.sem.likelihood.data
    facts: dict[str, Any] = {"Number of observations": sem.likelihood.row_count}
    if len(data) > 1:
        facts |= {
            f"  in group {label}": group.count for label, group in zip(sem.sample.group_labels, data, strict=True)
        }
    if dropped := np.count_nonzero(~sem.sample.used):
        facts["Rows left out"] = dropped
    if sem.table.levels > 1:
        facts[f"Number of clusters [{sem.call.options.cluster}]"] = len(sem.likelihood.unit[1])
    if sem.call.options.missing != "listwise":
        facts["Number of missing patterns"] = sum(group.pattern_count for group in data)
    return facts


def _quality(overall: dict[str, Any]) -> dict[str, Any]:
    facts = {"Pareto k of the copula": overall["pareto_k"]}
    if np.isfinite(overall["error_max"]):
        facts[f"Largest {'drift' if overall['refined'] else 'estimated error'} (SDs)"] = overall["error_max"]
    return {**facts, "Inadmissible draws": overall["inadmissible_draws"]}


def _notes(fitted: Fitted) -> list[Section]:
    texts = [f"Warning: {message}" for message in read_record(fitted.groups, "warnings") or ()]
    if overall := read_record(fitted.groups, "overall"):
        texts += [f"Note: {note}" for note in [truncation_message(truncation_loss(fitted.sem))] if note]
        if (modes := overall["mirror_modes"]) > 1:
            texts.append(
                f"Note: Changing the signs of factors gives {modes} mirror modes. The draws and the evidence cover "
                f"one; add {np.log(float(modes)):.2f} to the log evidence to count all."
            )
    return [Paragraph(text) for text in texts]


@dataclass(frozen=True, eq=False)
class _Lines:
    """Turns the estimates into lines of the report."""

    fitted: Fitted
    estimates: list[dict[str, Any]]
    is_standardized: bool

    @property
    def has_nmad(self) -> bool:
        return "fit" in self.fitted.groups and not self.is_standardized

    def of(self, block: Block, kind: str) -> list[Line]:
        rows = self.fitted.table.rows_of(block)
        residual = {row.effect for _, row in rows if row.is_path} if kind not in ("loading", "regression") else set()
        chosen = [(i, row) for i, row in rows if row.kind == kind and not row.exo and _is_shown(row)]
        first_seen = list(dict.fromkeys(row.lhs for _, row in chosen))
        lines, previous = [], None
        for position, row in sorted(chosen, key=lambda pair: first_seen.index(pair[1].lhs)):
            left, right = (("." if name in residual else " ") + name for name in (row.lhs, row.rhs))
            is_paired = kind not in ("intercept", "variance")
            if is_paired and row.lhs != previous:
                lines.append(Line(f" {left} {row.op}"))
            previous, label = row.lhs, f" ({row.label})" if row.label else ""
            lines.append(Line(f"   {right if is_paired else left}{label}", self._cells(position, row.name)))
        return lines

    def defined(self) -> list[Line]:
        table = self.fitted.table
        return [
            Line(f"    {d.name}", self._cells(i, d.name))
            for i, d in enumerate(table.definitions, start=len(table.rows))
        ]

    def _cells(self, position: int, name: str) -> tuple[Any, ...]:
        row = self.estimates[position]
        if row["sd"] < 1e-12 * abs(row["mean"]) or row["sd"] == 0:
            return (row["mean"],)
        nmad = [self._nmad.get(name, "")] if self.has_nmad else []
        return (row["mean"], row["sd"], row["lower"], row["upper"], *nmad, row["prior"])

    @cached_property
    def _nmad(self) -> dict[str, float]:
        return dict(self.fitted.groups["marginals"]["nmad"].to_series())


def _is_shown(row: Row) -> bool:
    """Not the row that declares a phantom factor, nor an intercept that is zero by default."""
    return not (row.value == 0 and ((row.op == "=~" and row.lhs == row.rhs) or (row.op == "~1" and not row.written)))

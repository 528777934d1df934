"""The tables of model fit: of one model, of a comparison, and of the steps of measurement invariance."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from pymc_inla_sem.analysis.fit_indices.indices import WITHOUT_PRODUCTS
from pymc_inla_sem.errors import SemError, suggestion
from pymc_inla_sem.findings import texts
from pymc_inla_sem.reports.apa.style import UNKNOWN, ApaTable, Entry, Request, interval, number, p_value
from pymc_inla_sem.reports.layout import Italic
from pymc_inla_sem.reports.overview import Overview, index_title

_COUNT, _INDEX = partial(number, decimals=0), partial(number, decimals=3, is_bounded=True)
_INDICES = ("brmsea", "bcfi", "btli", "bnfi", "bsrmr", "bmc", "rmsea", "cfi", "tli")
_MEASURES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "npar": ("Parameters", _COUNT),
    "chisq": ("χ²", number),
    "df": (Italic("df"), _COUNT),
    "pvalue": (Italic("p"), p_value),
    "ppp": ("PPP", p_value),
    **{name + end: (index_title(name + end), _INDEX) for name in _INDICES for end in ("", WITHOUT_PRODUCTS)},
    "bgammahat": ("BGammaHat", _INDEX),
    "adj_bgammahat": ("Adjusted BGammaHat", _INDEX),
    **{name: (name.upper(), number) for name in ("aic", "bic", "dic")},
    "log_evidence": ("Log evidence", number),
    "log_bayes_factor": ("Log BF", number),
    "elpd_loo": ("ELPD", number),
    "elpd_diff": ("ΔELPD", number),
    "pvalue_diff": (Italic("p"), p_value),
    "probability": ("Probability", _INDEX),
    "eigenvalue": ("Eigenvalue", number),
    "parallel": ("Parallel analysis", number),
    "verdict": ("Verdict", str),
}
_LEFT_OUT = {"log_evidence_se", "p_d", "elpd_loo_se", "p_loo", "pareto_k_bad", "elpd_waic", "p_waic", "elpd_diff_se"}
_TITLES = {
    "model": ("Comparison of Models", "Model", "the best model"),
    "step": ("Measurement Invariance", "Step", "the step before"),
    "nfactors": ("Number of Factors", "Factors", ""),
}
_PPP = "PPP is the posterior predictive p-value."
_BAYESIAN = "Indices whose names start with B are posterior means of the Bayesian forms."


def _measure(name: str) -> tuple[str, Callable[[Any], str]]:
    """The heading of a figure, and how it is written. A column that the user added keeps its name."""
    plain, _, ending = name.rpartition("_")
    if name in _MEASURES or ending not in ("diff", "robust", "scaled"):
        return _MEASURES.get(name, (name, lambda value: number(value) if isinstance(value, float) else str(value)))
    title, write = _measure(plain)
    return f"Δ{title}" if ending == "diff" else f"{title} ({ending})", write


def fit_table(request: Request, overview: Overview) -> ApaTable:
    """A figure that cannot be had is left out, and a note says why."""
    figures, entries = overview.figures, list[Entry]()

    def add(name: str, value: float, ends: str = "", place: str = "") -> None:
        title, write = _measure(name)
        entries.extend([((f"{title}{place}",), [write(value), ends])] * (not math.isnan(value)))

    add("npar", overview.parameter_count)
    add("ppp", figures.ppp.mean)
    places = {"": figures.indices} | {" within" if k == 1 else " between": own for k, own in figures.levels.items()}
    for place, indices in places.items():
        for name, figure in indices.items():
            if name != "bsrmr" or place or not figures.levels:  # the overall one only adds up the levels
                add(name, figure.mean, interval(figure.lower, figure.upper, 3, True), place)
    add("dic", figures.dic.mean)
    add("log_evidence", overview.overall.get("log_evidence", math.nan))
    for name, value in figures.classical.items():
        ends = [figures.classical.get(name.replace("rmsea", f"rmsea_ci_{end}"), math.nan) for end in ("lower", "upper")]
        if "_ci_" not in name:
            add(name, value, interval(ends[0], ends[1], 3, True))
    notes = [_PPP] * (not math.isnan(figures.ppp.mean))
    notes.append(
        f"{_BAYESIAN} Their {request.interval_words} (CI) show the spread in this sample, and are narrower than "
        "confidence intervals."
    )
    if figures.classical:
        notes.append("The figures from χ² on are by maximum likelihood, and RMSEA has its 90% confidence interval.")
    if overview.is_saturated:
        notes.append("The model has no degrees of freedom, so its fit cannot be tested.")
    notes += [text.replace("NaN", "not available") for text in texts(figures.findings)]
    return ApaTable("Model Fit", ("Measure",), ["Value", request.interval_title], entries, notes)


def comparison_table(frame: pd.DataFrame, labels: Any) -> ApaTable:
    """From the table of `compare`, `invariance` or `count_factors`, or from some of its rows and columns."""
    if frame.index.name not in _TITLES or frame.empty:
        raise SemError(
            "apa_table() takes a fit, or the result of compare(), invariance() or count_factors() with its index. "
            "This data frame is none of those."
        )
    title, stub, rival = _TITLES[str(frame.index.name)]
    if not isinstance(labels, Mapping | None):
        raise SemError("labels must be a dict with the names of the table's rows as its keys.")
    for name in (name for name in labels or () if name not in frame.index):
        raise SemError(f"labels names {name!r}, which is not a row of the table.{suggestion(name, frame.index)}")
    left_out = _LEFT_OUT | ({"npar", "elpd_loo"} if "df" in frame else set())
    columns = {name: _column(frame, name) for name in frame if name not in left_out and frame[name].notna().any()}
    if "elpd_diff" in columns and "elpd_diff_se" in frame:
        pairs = zip(columns["elpd_diff"], frame["elpd_diff_se"], strict=True)
        columns["elpd_diff"] = [f"{text} ({number(error)})" if error > 0 else text for text, error in pairs]
    names = [str((labels or {}).get(name, name.capitalize() if stub == "Step" else name)) for name in frame.index]
    entries = [((name,), cells) for name, *cells in zip(names, *columns.values(), strict=True)]
    notes = [*_comparison_notes(frame, [*map(str, columns)], rival), *frame.attrs.get("notes", ())]
    return ApaTable(title, (stub,), [_measure(str(name))[0] for name in columns], entries, notes)


def _column(frame: pd.DataFrame, name: Any) -> list[str]:
    """The first step has no step before it, so its differences are blank and not unknown."""
    write, is_ladder = _measure(str(name))[1], frame.index.name == "step"
    return [("" if is_ladder else UNKNOWN) if pd.isna(value) else write(value) for value in frame[name].tolist()]


def _comparison_notes(frame: pd.DataFrame, names: list[str], rival: str) -> Iterator[str]:
    if "ppp" in names:
        yield _PPP
    if any(_measure(name)[0].startswith("B") and name in _MEASURES for name in names):
        yield _BAYESIAN
    if any(name.endswith("_diff") for name in names):
        yield f"Δ is the difference from {rival}{' by ELPD' * (frame.index.name == 'model')}."
    if "log_bayes_factor" in names:
        yield f"Log BF is the natural logarithm of the Bayes factor against {rival}."
    if "elpd_diff" in names:
        yield "ELPD is the expected log predictive density by leave-one-out, and ΔELPD has its SE in parentheses."
    if "parallel" in names:
        yield "Parallel analysis gives the 95% point of each eigenvalue in shuffled data."
    if "pareto_k_bad" in frame and (count := frame["pareto_k_bad"].max()) > 0:
        yield f"Leave-one-out was unreliable for up to {count:.0f} of the cases."

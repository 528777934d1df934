"""The parts of a report that speak of the fit as a whole: the sample, model fit, the approximation, and notes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.analysis.comparison.marginal_likelihood import overall_figures
from pymc_inla_sem.analysis.fit_indices.indices import WITHOUT_PRODUCTS
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.errors import require_choice
from pymc_inla_sem.findings import Finding, texts
from pymc_inla_sem.reports import verdicts
from pymc_inla_sem.reports.fit_figures import Figure, FitFigures, fit_figures
from pymc_inla_sem.reports.layout import Fact, Facts, Line, Listing, Paragraph, Section, as_text, interval_titles
from pymc_inla_sem.robust.notes import robust_notes
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.storage.stored_method import estimator_name, read_record

_CLASSICAL = {
    "chisq": "Chi-square",
    "df": "Degrees of freedom",
    "pvalue": "P-value",
    "rmsea_ci_lower": "  90% confidence interval, lower",
    "rmsea_ci_upper": "  90% confidence interval, upper",
} | {name: name.upper() for name in ("rmsea", "cfi", "tli", "aic", "bic")}


@dataclass(frozen=True, eq=False)
class Overview:
    """`overall` is the record of `fit_inla_sem`, and is empty for the draws of another sampler."""

    fitted: Fitted
    overall: dict[str, Any]
    figures: FitFigures
    ci_prob: float

    @property
    def parameter_count(self) -> int:
        return int(self.overall.get("npar", len(self.fitted.embedded.sem.coordinates.items)))

    @property
    def is_saturated(self) -> bool:
        return _lacks_freedom(self.figures.indices)

    @property
    def estimator(self) -> str:
        pooling = read_record(self.fitted.groups, "pooling")
        return str(pooling["estimator"]) if pooling else estimator_name(self.overall)

    def estimation(self) -> list[Fact]:
        count = len(self.fitted.imputations)
        return [
            Fact("Estimator", self.estimator),
            *[Fact("Number of imputations", count)] * bool(count),
            Fact("Number of model parameters", self.parameter_count),
            Fact("Number of draws", len(self.fitted.values)),
        ]

    def model_fit(self) -> list[Section]:
        figures, test = self.figures, []
        if self.overall:
            evidence, error = self.overall["log_evidence"], self.overall["log_evidence_se"]
            test.append(Fact("Log evidence", evidence, verdicts.UNAVAILABLE * math.isnan(evidence)))
            if not math.isnan(evidence):
                verdict = verdicts.evidence_verdict(error, self.overall["pareto_k"], self.overall["refined"])
                test.append(Fact("  its standard error", error, verdict))
        ppp = figures.ppp.mean
        test.append(
            Fact(f"PPP ({self.fitted.sem.likelihood.ppp_name})", ppp, verdicts.ppp_verdict(ppp, self.is_saturated))
        )
        p_d = figures.p_d.mean
        criteria = [
            Fact("Deviance (DIC)", figures.dic.mean, verdicts.UNAVAILABLE * math.isnan(figures.dic.mean)),
            Fact("Effective parameters (pD)", p_d, verdicts.p_d_verdict(p_d, self.parameter_count)),
        ]
        return [
            Facts("Model Test (User Model):", test),
            *self._indices(),
            Facts("Information Criteria:", criteria),
            *self._classical(),
        ]

    def _indices(self) -> list[Section]:
        is_weak = any(finding.code == "indices_insensitive" for finding in self.figures.findings)
        lines = _index_lines(self.figures.indices, "", verdicts.INSENSITIVE * is_weak)
        if self.figures.levels:  # the overall BSRMR adds up the levels, so no cutoff applies to it
            lines = [line for line in lines if line.name.strip() != "BSRMR"]
        for level, indices in self.figures.levels.items():
            if not self.fitted.table.is_linear:  # the overall lines have said that there is no other
                indices = {"bsrmr": indices["bsrmr"]}
            lines += _index_lines(indices, " within" if level == 1 else " between")
        listing = Listing("Fit Indices", ("Estimate", *interval_titles(self.ci_prob), "Verdict"), lines)
        return [listing, Paragraph(verdicts.RULES_OF_THUMB)]

    def _classical(self) -> list[Section]:
        facts = []
        for name, value in self.figures.classical.items():
            plain, form = name.removesuffix("_robust").removesuffix("_scaled"), name.rpartition("_")[2]
            title = _CLASSICAL[plain] + (f", {form}" if plain != name else "")
            shown = int(value) if name == "df" and not math.isnan(value) else value
            facts.append(Fact(title, shown, verdicts.UNAVAILABLE * math.isnan(value)))
        return [Facts("Classical Fit (Maximum Likelihood):", facts)] if facts else []

    def approximation(self) -> list[Section]:
        overall = self.overall
        if not overall:
            return []
        k, error, inadmissible = overall["pareto_k"], overall["error_max"], overall["inadmissible_draws"]
        facts = [Fact("Pareto k of the copula", k, verdicts.pareto_verdict(k, overall["refined"]))]
        if np.isfinite(error):
            is_flagged = self.fitted.groups["diagnostics"].variables["flagged"].values.any()
            verdict = verdicts.error_verdict(error, is_flagged, overall["refined"])
            facts.append(Fact(f"Largest {'drift' if overall['refined'] else 'estimated error'} (SDs)", error, verdict))
        facts.append(
            Fact("Inadmissible draws", inadmissible, verdicts.inadmissible_verdict(inadmissible, overall["draws"]))
        )
        return [Facts("Approximation:", facts)]

    def _robust_ratios(self) -> dict[str, float] | None:
        """Those of a pooled fit. Another sampler's draws have none."""
        if not self.fitted.imputations:
            return None
        spread, plain = self.fitted.points.std(axis=0), self.fitted.model_points.std(axis=0)
        ratios = spread[plain > 1e-12] / plain[plain > 1e-12]
        return {"robust_ratio_min": ratios.min(), "robust_ratio_max": ratios.max()}

    def warnings(self, others: Sequence[Finding]) -> list[str]:
        """Those of the model, of the fit, and the `others` that came up in making the report."""
        return texts([*self.fitted.findings, *others], "warning")

    def notes(self, others: Sequence[Finding]) -> list[str]:
        """All else that a reader should know. That includes the caveats on the fit indices."""
        sem, figures = self.fitted.sem, self.figures
        found = [*self.fitted.findings, *robust_notes(sem, self.overall or self._robust_ratios()), *figures.findings]
        found += overall_figures(self.fitted.groups, self.fitted.as_fitted)[1]
        warnings = self.warnings(others)
        return [text for text in texts(found) if text not in warnings]


def find_overview(fitted: Fitted, ci_prob: float, classical: bool) -> Overview:
    require_choice("classical", classical, (False, True))
    return Overview(
        fitted, overall_figures(fitted.groups, fitted.as_fitted)[0], fit_figures(fitted, ci_prob, classical), ci_prob
    )


def figure_cells(figure: Figure) -> list[str]:
    return [as_text(figure.mean), *("" if math.isnan(end) else as_text(end) for end in (figure.lower, figure.upper))]


def _lacks_freedom(indices: dict[str, Figure]) -> bool:
    """Of the two, only BRMSEA divides by the degrees of freedom."""
    return "brmsea" in indices and math.isnan(indices["brmsea"].mean) and not math.isnan(indices["bcfi"].mean)


def index_title(name: str) -> str:
    return name.upper().replace(WITHOUT_PRODUCTS.upper(), " without products")


def _index_lines(indices: dict[str, Figure], place: str, verdict: str = "") -> list[Line]:
    words = {name: verdicts.index_verdict(name, figure, _lacks_freedom(indices)) for name, figure in indices.items()}
    return [
        Line(f"  {index_title(name)}{place}", [*figure_cells(figure), verdict or words[name]])
        for name, figure in indices.items()
        if name + WITHOUT_PRODUCTS not in indices
    ]


def sample_facts(sem: Sem) -> list[Fact]:
    sample, options, data = sem.sample, sem.call.options, sem.observations.groups
    facts = [Fact("Number of observations", sem.observations.row_count)]
    if len(data) > 1:
        facts += [
            Fact(f"  in group {title}", part.count) for title, part in zip(sample.group_titles, data, strict=True)
        ]
    if dropped := np.count_nonzero(~sample.used):
        facts.append(Fact("Rows left out", dropped))
    if clusters := cluster_count(sem):
        facts.append(Fact(f"Number of clusters [{options.cluster}]", clusters))
    if sample.weights is not None:
        facts.append(Fact("Sampling weights", options.sampling_weights))
    if options.missing != "listwise":
        facts.append(Fact("Number of missing patterns", sum(part.pattern_count for part in data)))
    if sample.categories:
        facts.append(Fact("Number of ordinal variables", len(sample.categories)))
    return facts


def cluster_count(sem: Sem) -> int:
    clusters = sem.sample.clusters if sem.sample.design_clusters is None else sem.sample.design_clusters
    return 0 if clusters is None else len(np.unique(clusters[sem.sample.used]))

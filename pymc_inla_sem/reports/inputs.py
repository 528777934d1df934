"""What went into a fit, for the written report: options, variables and priors."""

import numpy as np

from pymc_inla_sem.reports.layout import Fact, Facts, Line, Listing, Paragraph, Section, as_text
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.options import resolve_options

_CLASSES = {
    "loading": "Loadings",
    "regression": "Regressions",
    "intercept": "Intercepts and means",
    "threshold": "Thresholds",
    "variance": "Variances",
    "covariance": "Correlations",
}


def option_sections(sem: Sem) -> list[Section]:
    """The function that built the model, and the options that differ from its defaults."""
    usual, facts = vars(resolve_options(sem.call.function, {})), [Fact("Function", f"{sem.call.function}()")]
    for name, value in vars(sem.call.options).items():
        if (
            value != usual[name]
            and (name != "scale_priors" or value)
            and name not in ("standardized_priors", "anchors")
        ):
            facts.append(Fact(name, ", ".join(value) if isinstance(value, tuple) else str(value)))
    return [Facts("", facts + [Fact("priors", "moderate")] * (sem.call.default_priors == "moderate"))]


def variable_sections(sem: Sem) -> list[Section]:
    """The rows that were used, all groups together and without weights."""
    if not sem.has_rows:
        return [Paragraph("The model was fitted to summary statistics.")]
    sample, continuous, ordinal = sem.raw, [], []
    for name, column in zip(sample.variables, sample.values[sample.used].T, strict=True):
        seen = column[~np.isnan(column)]
        if name in sample.categories:
            titles = sample.category_titles(name)
            counts = zip(titles, np.bincount(seen.astype(int), minlength=len(titles)), strict=True)
            ordinal.append(Line(name, [str(len(seen)), ", ".join(f"{title} ({count})" for title, count in counts)]))
        elif len(seen) > 1:
            continuous.append(Line(name, [str(len(seen)), as_text(seen.mean()), as_text(seen.std(ddof=1))]))
    note = " (unweighted)" * (sample.weights is not None)
    tables = [
        Listing(f"Continuous variables{note}", ("n", "Mean", "SD"), continuous, 0),
        Listing(f"Ordinal variables{note}", ("n", "Categories (count)"), ordinal),
    ]
    return [table for table in tables if table.lines]


def prior_sections(sem: Sem) -> list[Section]:
    lines = []
    for kind, title in _CLASSES.items():
        names: dict[str, list[str]] = {}
        for row, prior in zip(sem.table.rows, sem.coordinates.prior_texts, strict=True):
            if prior and row.kind == kind:
                names.setdefault(prior, []).append(row.name)
        by_use = sorted(names.items(), key=lambda pair: len(pair[1]))
        for number, (prior, own) in enumerate(by_use, start=1):
            is_rest = number == len(names) and (number == 1 or len(own) > 4)
            which = ("all" if len(names) == 1 else "all others") if is_rest else ", ".join(own)
            lines.append(Line(title, [prior, which]))
    key = (
        "A normal prior is given by its mean and SD, and a gamma by its shape and rate. [sd], [var] or [prec] says "
        "whether a prior describes the standard deviation, the variance or the precision. A covariance has its prior "
        "on the correlation, and a beta prior there is stretched to run from −1 to 1."
    )
    if sem.call.options.anchors:
        key += (
            " Exploratory factors have their priors before the rotation. There chi(k, s) is the length of k normals "
            "with an SD of s, which makes the prior that of independent normals on all loadings."
        )
    return [Listing("", ("Prior", "Parameters"), lines, 2), Paragraph(key)]

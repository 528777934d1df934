"""`write_report`: one HTML file that holds everything and requests nothing."""

import os
import warnings
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from pymc_inla_sem.analysis.estimates.exploratory import minor_loadings
from pymc_inla_sem.analysis.estimates.table import standardization
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import collected_warnings
from pymc_inla_sem.fit.figures import versions as software_versions
from pymc_inla_sem.reports.diagram.plot import MOST_PANELS, Style, find_panels
from pymc_inla_sem.reports.inputs import option_sections, prior_sections, variable_sections
from pymc_inla_sem.reports.layout import LEGEND, Fact, Facts, Paragraph, Section
from pymc_inla_sem.reports.listings import estimate_columns, estimate_sections
from pymc_inla_sem.reports.methods import methods_paragraph, references
from pymc_inla_sem.reports.overview import Overview, find_overview, sample_facts
from pymc_inla_sem.storage.files import write_file
from pymc_inla_sem.version import __version__

_MOST_PATHS, _MOST_ARCS = 200, 45  # beyond these a diagram cannot be read on a page
_STYLE = """
body { font: 11pt/1.45 Georgia, "Times New Roman", serif; color: #111; background: #fff; max-width: 50em;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.7em } h2 { font-size: 1.3em; margin: 1.7em 0 .5em } h3 { font-size: 1.1em; margin: 1.5em 0 0 }
h4 { font-size: 1em; font-style: italic; font-weight: normal; margin: 1.2em 0 .3em }
table { border-collapse: collapse; border-top: 1px solid #111; border-bottom: 1px solid #111; margin: .3em 0 1em;
  font: 9.5pt/1.35 Arial, Helvetica, sans-serif }
th { border-bottom: 1px solid #111; font-weight: normal }
th, td { padding: .15em .65em; text-align: right; vertical-align: top; white-space: nowrap }
th[style], td[style] { white-space: normal; overflow-wrap: anywhere; min-width: 5em }
pre { font-size: 9.5pt; background: #f4f4f4; padding: .7em 1em; white-space: pre-wrap }
figure { margin: 1em 0 } svg { max-width: 100%; height: auto }
#warnings p { border-left: 3px solid #b2182b; padding-left: .7em }
#references p { padding-left: 2em; text-indent: -2em }
@page { margin: 2cm }
@media print { body { margin: 0; padding: 0; max-width: none } svg { max-height: 21cm }
  h2, h3, h4, #diagram p { break-after: avoid } p, tr, figure, pre { break-inside: avoid } }
"""


def write_report(
    idata: InferenceResult,
    path: str | os.PathLike[str],
    *,
    title: str = "Bayesian structural equation model",
    standardized: bool | str | None = True,
    ci_prob: float = 0.95,
    classical: bool = False,
    model: Any = None,
) -> Path:
    """Write a report for a co-author, as one HTML file that needs no network.

    It has any warnings, the model, the sample, the diagram, model fit, the estimates, the priors, a methods paragraph
    with its references, and the versions and seed. It holds no rows of the data. Its tables can be copied from a
    browser into a word processor.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    path : str or path
        The file to write or replace. Its name must end in `.html` or `.htm`.
    title : str, optional
        The heading of the report.
    standardized : bool or {"all", "lv", "nox"}, default True
        The standardised solution to give beside the raw estimates, and in the diagram. True means "all".
    ci_prob : float, default 0.95
        The probability of the equal-tailed intervals.
    classical : bool, default False
        Add the chi-square, RMSEA with its confidence interval, CFI, TLI, AIC and BIC, as in `fit_measures`.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise SemError(f"path must be the name of an HTML file, such as 'report.html', not {path!r}.")
    fitted, kind = require_fitted(idata, model, takes_pooled=True), standardization(standardized)
    page = _page(str(title), _chapters(fitted, kind, ci_prob, classical)).encode("utf-8", "xmlcharrefreplace")
    return write_file(Path(path).expanduser(), page)


def _chapters(fitted: Fitted, kind: str | None, ci_prob: float, classical: bool) -> dict[str, str]:
    with collected_warnings() as cautions:
        columns = [estimate_columns(fitted, None, ci_prob)]
        columns += [estimate_columns(fitted, kind, ci_prob).only(0, 2, 3)] if kind else []
        diagram = "".join(_diagrams(fitted, kind))
    overview, sem = find_overview(fitted, ci_prob, classical), fitted.sem
    versions = _versions(overview.overall.get("versions", ""))
    methods = methods_paragraph(overview, versions.get("pymc_inla_sem", __version__))
    syntax = "\n".join(line.strip() for line in sem.call.syntax.strip().splitlines())
    variables = [] if fitted.imputations else variable_sections(sem)  # each imputed data set has its own
    return {
        "Warnings": _html([Paragraph(text) for text in overview.warnings(cautions)]),
        "Model": f"<pre>{escape(syntax)}</pre>{_html(option_sections(fitted.embedded.sem))}",
        "Sample": _html([Facts("", sample_facts(sem)), *variables]),
        "Diagram": diagram,
        "Model fit": _html(overview.model_fit()),
        "Estimates": _html([Paragraph(LEGEND), *estimate_sections(overview, columns)]),
        "Notes": _html([Paragraph(text) for text in overview.notes(cautions)]),
        "Priors": _html(prior_sections(fitted.as_fitted.sem if sem.call.options.anchors else sem)),
        "Methods": _html([Paragraph(methods)]),
        "References": _html([Paragraph(text) for text in references(methods)]),
        "Computation": _html(
            [Facts("", overview.estimation() + _seed(overview)), *overview.approximation(), _software(versions)]
        ),
    }


def _html(sections: Sequence[Section]) -> str:
    return "\n".join(section.html() for section in sections)


def _page(title: str, chapters: dict[str, str]) -> str:
    body = "\n".join(
        f'<section id="{name.lower().replace(" ", "-")}">\n<h2>{name}</h2>\n{content}\n</section>'
        for name, content in chapters.items()
        if content
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8"/>
<meta name="viewport" content="width=device-width, initial-scale=1"/>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'"/>
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{body}
</body>
</html>
"""


def _diagrams(fitted: Fitted, kind: str | None) -> Iterator[str]:
    """A figure for each group and level, so that pages can break between them."""
    from pymc_inla_sem.reports.diagram import drawing  # imports Matplotlib, which is slow

    blocks = fitted.table.blocks[:MOST_PANELS]
    minor = minor_loadings(fitted)
    rows = [[r for i, r in fitted.table.rows_of(b) if r.value != 0 and not r.exo and i not in minor] for b in blocks]
    if max(sum(row.op in ("=~", "~") for row in own) for own in rows) > _MOST_PATHS:
        yield Paragraph("The model has too many paths to draw on a page.").html()
        return
    has_arcs = max(sum(row.kind == "covariance" for row in own) for own in rows) <= _MOST_ARCS
    solution = f"the standardised estimates (Std.{kind})" if kind else "the raw estimates"
    rest = " Only the first groups are drawn." * (len(blocks) < len(fitted.table.blocks))
    rest += " The covariances are too many to draw." * (not has_arcs)
    style = Style(kind, covariances=has_arcs)
    yield Paragraph(
        f"The numbers are posterior means of {solution}. Dashed paths were fixed, arcs are covariances or "
        f"correlations, and short arrows show residual variances.{rest}"
    ).html()
    width = drawing.text_width()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the browser has fonts of its own
        pictures = [drawing.inline_svg(panel, width) for panel in find_panels(fitted, blocks, style, width)]
    yield from (f"<figure>{picture}</figure>" for picture in pictures)


def _seed(overview: Overview) -> list[Fact]:
    seed = overview.overall.get("random_seed")
    return [Fact("Random seed", "not recorded" if seed is None else seed)]


def _versions(text: str) -> dict[str, str]:
    return {name: version for name, _, version in (part.partition(" ") for part in text.split(", ") if part)}


def _software(at_fit: dict[str, str]) -> Facts:
    title = "Software of the fit" if at_fit else "Software that wrote this report"
    return Facts(title, [Fact(*pair) for pair in (at_fit or _versions(software_versions())).items()])

"""What a written report holds, in whichever format."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import TypeAlias

from pymc_inla_sem.analysis.estimates.exploratory import minor_loadings
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import collected_warnings, warn
from pymc_inla_sem.fit.figures import versions as software_versions
from pymc_inla_sem.reports.apa.fit import fit_table
from pymc_inla_sem.reports.apa.style import ApaTable, Request
from pymc_inla_sem.reports.apa.table import TABLES
from pymc_inla_sem.reports.diagram.plot import MOST_PANELS, Style, find_panels
from pymc_inla_sem.reports.inputs import option_sections, prior_sections, variable_sections
from pymc_inla_sem.reports.layout import LEGEND, Fact, Facts, Grid, Heading, Listing, Paragraph, Section
from pymc_inla_sem.reports.listings import estimate_columns, estimate_sections
from pymc_inla_sem.reports.methods import methods_paragraph, references
from pymc_inla_sem.reports.overview import Overview, find_overview, sample_facts
from pymc_inla_sem.version import __version__

_MOST_PATHS, _MOST_ARCS, _MOST_VARIABLES = 200, 45, 40  # beyond these a diagram or a matrix cannot be read on a page


@dataclass(frozen=True)
class Code:
    content: str


@dataclass(frozen=True)
class Reference:
    before: str
    italic: str
    after: str


@dataclass(frozen=True)
class Picture:
    """`content` is its file, and `size` is in points."""

    number: int
    title: str
    note: str
    content: bytes
    size: complex


Part: TypeAlias = Heading | Paragraph | Grid | Code | Reference | Picture
Chapters: TypeAlias = dict[str, list[Part]]


def find_chapters(request: Request, classical: bool, picture_format: str) -> Chapters:
    fitted, kind, ci_prob, sem = request.fitted, request.standardized, request.ci_prob, request.fitted.sem
    overview = find_overview(fitted, ci_prob, classical)
    with collected_warnings() as cautions:
        columns = [estimate_columns(fitted, None, ci_prob)]
        columns += [estimate_columns(fitted, kind, ci_prob).only(0, 2, 3)] if kind else []
        (diagrams, missing), tables = _diagrams(request, picture_format), list(_tables(request, overview))
    if missing and picture_format != "svg":  # a browser has fonts of its own
        warn(
            "letters_without_font",
            f"The diagram shows boxes in place of {listing(map(repr, sorted(missing)))}, since Matplotlib knows no "
            "font with those letters. Pass labels= with other names, or add a font with "
            "matplotlib.font_manager.fontManager.addfont(path), and write the report again.",
        )
    versions = _versions(overview.overall.get("versions", ""))
    methods = methods_paragraph(overview, versions.get("pymc_inla_sem", __version__))
    syntax = "\n".join(line.strip() for line in sem.call.syntax.strip().splitlines())
    variables = [] if fitted.imputations else variable_sections(sem)  # each imputed data set has its own
    chapters: dict[str, Sequence[Part | Section]] = {
        "Warnings": [Paragraph(text) for text in overview.warnings(cautions)],
        "Model": [Code(syntax), *option_sections(fitted.embedded.sem)],
        "Sample": [Facts("", sample_facts(sem)), *variables],
        "Diagram": diagrams,
        "Model fit": overview.model_fit(),
        "Tables for a manuscript": tables,
        "Estimates": [Paragraph(LEGEND), *estimate_sections(overview, columns)],
        "Notes": [Paragraph(text) for text in overview.notes(cautions)],
        "Priors": prior_sections(fitted.as_fitted.sem if sem.call.options.anchors else sem),
        "Methods": [Paragraph(methods)],
        "References": [Reference(*text.split("*")) for text in references(methods)],
        "Computation": [
            Facts("", overview.estimation() + _seed(overview)),
            *overview.approximation(),
            _software(versions),
        ],
    }
    return {
        name: [part.grid() if isinstance(part, Facts | Listing) else part for part in parts]
        for name, parts in chapters.items()
        if parts
    }


def _tables(request: Request, overview: Overview) -> Iterator[Grid | Paragraph]:
    makers, numbers = dict(TABLES), count(1)
    if max(len(block.observed) for block in request.fitted.table.blocks) > _MOST_VARIABLES:
        del makers["descriptives"]
        yield Paragraph('The correlations are too many to print. apa_table(fit, "descriptives") gives them.')
    for table in [*(make(request) for make in makers.values()), fit_table(request, overview)]:
        if isinstance(table, ApaTable):
            yield table.grid(next(numbers))


def _diagrams(request: Request, picture_format: str) -> tuple[list[Picture | Paragraph], set[str]]:
    """A figure for each group and level, so that pages can break between them; and the letters that no font has."""
    from pymc_inla_sem.reports.diagram import drawing, fonts  # they import Matplotlib, which is slow

    fitted, kind = request.fitted, request.standardized
    blocks, minor = fitted.table.blocks[:MOST_PANELS], minor_loadings(fitted)
    rows = [[r for i, r in fitted.table.rows_of(b) if r.value != 0 and not r.exo and i not in minor] for b in blocks]
    if max(sum(row.op in ("=~", "~") for row in own) for own in rows) > _MOST_PATHS:
        return [Paragraph("The model has too many paths to draw on a page.")], set()
    has_arcs = max(sum(row.kind == "covariance" for row in own) for own in rows) <= _MOST_ARCS
    solution = f"the standardised estimates (Std.{kind})" if kind else "the raw estimates"
    note = (
        f"The numbers are posterior means of {solution}. Dashed paths were fixed, arcs are covariances or "
        "correlations, and short arrows show residual variances. A star marks a free path or covariance whose "
        f"{100 * request.ci_prob:.4g}% credible interval excludes 0."
    )
    if any(block.slopes for block in blocks):
        note += " A dot on an arrow is a random slope, with its average. It is a variable of the between level."
    note += " Only the first groups are drawn." * (len(blocks) < len(fitted.table.blocks))
    note += " The covariances are too many to draw." * (not has_arcs)
    style = Style(kind, ci_prob=request.ci_prob, covariances=has_arcs, stars=True, labels=request.titles)
    texts = [*request.titles.values(), *fitted.sem.sample.group_titles]
    with warnings.catch_warnings(), fonts.able_to_write(texts) as missing:
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        width = drawing.text_width()
        files = [drawing.picture(panel, width, picture_format) for panel in find_panels(fitted, blocks, style, width)]
    return [Picture(number, "Path Diagram", note, *file) for number, file in enumerate(files, start=1)], missing


def _seed(overview: Overview) -> list[Fact]:
    seed = overview.overall.get("random_seed")
    return [Fact("Random seed", "not recorded" if seed is None else seed)]


def _versions(text: str) -> dict[str, str]:
    return {name: version for name, _, version in (part.partition(" ") for part in text.split(", ") if part)}


def _software(at_fit: dict[str, str]) -> Facts:
    title = "Software of the fit" if at_fit else "Software that wrote this report"
    return Facts(title, [Fact(*pair) for pair in (at_fit or _versions(software_versions())).items()])

"""The tables of estimates, laid out like lavaan's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.analysis.estimates.table import find_solution, summarize
from pymc_inla_sem.analysis.estimates.validity import Measurement
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.reports.layout import Heading, Line, Listing, Paragraph, Section, as_text, interval_titles
from pymc_inla_sem.reports.loadings import loading_sections
from pymc_inla_sem.reports.names import slope_note
from pymc_inla_sem.reports.overview import Overview, figure_cells
from pymc_inla_sem.table.rows import Block, Row

_HEADINGS = {
    "loading": "Latent Variables",
    "regression": "Regressions",
    "covariance": "Covariances",
    "intercept": "Intercepts",
    "threshold": "Thresholds",
    "variance": "Variances",
}


@dataclass(frozen=True)
class Columns:
    """Some columns, with their cells for each row of the parameter table and then for each definition."""

    titles: Sequence[str]
    cells: Sequence[Sequence[str]]
    are_words: bool = False
    notes: Sequence[str] = ()  # on the definitions

    def only(self, *places: int) -> "Columns":
        cells = [[row[i] for i in places] for row in self.cells]
        return replace(self, titles=[self.titles[i] for i in places], cells=cells)


def estimate_columns(fitted: Fitted, standardized: str | None, ci_prob: float) -> Columns:
    """The mean, the SD and the interval. A definition without a stable mean shows its median, with a star."""
    solution = find_solution(fitted, standardized)
    figures = solution.figures(ci_prob).T.tolist()
    cells = [_cells(*row[:4]) for row in figures]
    for position in (len(fitted.table.rows) + place for place in solution.unstable):
        _, _, lower, upper, median, _ = figures[position]
        centre, _, *ends = _cells(median, (upper - lower) / 4, lower, upper)
        cells[position] = [f"*{centre}", "", *ends]
    titles = (f"Std.{standardized}" if standardized else "Estimate", "SD", *interval_titles(ci_prob))
    notes = [("* The median. " if found.code == "unstable_mean" else "") + found.text for found in solution.notes()]
    return Columns(titles, cells, notes=notes)


def _cells(mean: float, sd: float, lower: float, upper: float) -> list[str]:
    """A constant has no spread. An estimate whose SD would round to nothing is given in scientific notation."""
    if not sd > 1e-12 * abs(mean):
        return [as_text(mean), "", "", ""]
    is_tiny = sd < 0.002 and abs(mean) < 0.1
    return [f"{value:.2e}" if is_tiny else as_text(value) for value in (mean, sd, lower, upper)]


def nmad_column(fitted: Fitted) -> Columns:
    scans = fitted.groups["marginals"].variables
    known = dict(zip(scans["parameter"].values, scans["nmad"].values.tolist(), strict=True))
    names = [*(row.name for row in fitted.table.rows), *(d.name for d in fitted.table.definitions)]
    return Columns(["NMAD"], [[as_text(known.get(name, ""))] for name in names])


def prior_column(fitted: Fitted) -> Columns:
    pairs = zip(fitted.table.rows, fitted.sem.coordinates.prior_texts, strict=True)
    texts = [f"mean of {row.modifier.rv}" if row.modifier.rv else text for row, text in pairs]
    texts += [""] * len(fitted.table.definitions)
    return Columns(["Prior"], [[text] for text in texts], are_words=True)


def estimate_sections(
    overview: Overview, columns: Sequence[Columns], measurements: Sequence[Measurement] = ()
) -> list[Section]:
    fitted, table = overview.fitted, overview.fitted.table
    titles, words = [t for some in columns for t in some.titles], sum(some.are_words for some in columns)
    cells = [[cell for part in parts for cell in part] for parts in zip(*(some.cells for some in columns), strict=True)]
    explained: dict[tuple[int, int], list[Line]] = {}
    for (group, level, name), figure in overview.figures.r_squared.items():
        explained.setdefault((group, level), []).append(Line(f"    {name}", figure_cells(figure)))
    sections: list[Section] = []
    for block in table.blocks:
        if title := fitted.sem.block_title(block):
            sections.append(Heading(title))
        sections += loading_sections(fitted, block, overview.ci_prob)
        for kind, heading in _HEADINGS.items():
            if kind == "threshold" and block.ordinal:
                sections.append(Listing(heading, [*titles, "Between"], _thresholds(fitted, block, cells), words + 1))
            elif lines := _lines(table.rows_of(block), kind, cells):
                sections.append(Listing(heading, titles, lines, words))
        if block.slopes:
            sections.append(Paragraph(slope_note(table, {})))
        if lines := explained.get((block.group, block.level), []):
            sections.append(Listing("R-Square", ("Estimate", *interval_titles(overview.ci_prob)), lines, 0))
        sections += [_reliability(one, overview.ci_prob) for one in measurements if one.block == block]
    if table.definitions:
        defined = zip(table.definitions, cells[len(table.rows) :], strict=True)
        lines = [Line(f"    {d.name}", own, f"{d.name} := {d.text}") for d, own in defined]
        sections.append(Listing("Defined Parameters", titles, lines, words))
        sections += map(Paragraph, dict.fromkeys(text for some in columns for text in some.notes))
    return sections


def _reliability(measurement: Measurement, ci_prob: float) -> Listing:
    figures = np.vstack([summarize(measurement.draws(kind), ci_prob)[[0, 2, 3]] for kind in ("omega", "ave")])
    cells = ([*map(as_text, own)] for own in figures.T.tolist())
    lines = [Line(f"    {factor}", own) for factor, own in zip(measurement.factors, cells, strict=True)]
    return Listing("Reliability", ("Omega", *interval_titles(ci_prob), "AVE", *interval_titles(ci_prob)), lines, 0)


def _lines(rows: Sequence[tuple[int, Row]], kind: str, cells: Sequence[Sequence[str]]) -> list[Line]:
    residual = {row.effect for _, row in rows if row.is_arrow} if kind not in ("loading", "regression") else set()
    by_left: dict[str, list[tuple[int, Row]]] = {}
    for position, row in rows:
        if row.kind == kind and not row.exo and _is_shown(row):
            by_left.setdefault(row.lhs, []).append((position, row))
    lines = []
    for name, own in by_left.items():
        left = ("." if name in residual else " ") + name
        if kind in ("intercept", "variance"):
            lines += [Line(f"   {left}{_label(row)}", cells[position]) for position, row in own]
            continue
        lines.append(Line(f" {left} {own[0][1].op}"))
        for position, row in own:
            right = ("." if row.rhs in residual else " ") + row.rhs + _label(row)
            lines.append(Line(f"   {right}", cells[position], f"{left.strip()} {row.op} {right.strip()}"))
    return lines


def _thresholds(fitted: Fitted, block: Block, cells: Sequence[Sequence[str]]) -> list[Line]:
    table, lines = fitted.table, []
    for name in block.ordinal:
        categories = fitted.sem.sample.category_titles(name)
        for number, position in enumerate(table.thresholds[block.group, name]):
            row, between = table.rows[position], " | ".join(categories[number : number + 2])
            lines.append(Line(f"    {name}|{row.rhs}{_label(row)}", [*cells[position], between]))
    return lines


def _label(row: Row) -> str:
    return f" ({label})" if (label := row.modifier.rv or row.label) else ""


def _is_shown(row: Row) -> bool:
    """Not the row that declares a phantom factor, nor an intercept that is zero by default."""
    return not (row.value == 0 and ((row.op == "=~" and row.lhs == row.rhs) or (row.op == "~1" and not row.written)))

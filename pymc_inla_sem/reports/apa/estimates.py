"""The tables of loadings and of paths."""

import math
from collections.abc import Iterator, Sequence

from pymc_inla_sem.analysis.estimates.exploratory import each_set, explained_variances
from pymc_inla_sem.analysis.estimates.moments import explained_shares
from pymc_inla_sem.analysis.estimates.table import Solution, find_solution, summarize
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.parts import Lacking
from pymc_inla_sem.reports.apa.style import ApaTable, Entry, Request, decimals_for, interval, number, with_interval
from pymc_inla_sem.reports.layout import Bold, Italic
from pymc_inla_sem.reports.names import is_slope_mean, slope_note
from pymc_inla_sem.table.rows import Block, Row, Table, product_parts

_SCALED = {"all": "all variables", "lv": "the factors", "nox": "all variables but the covariates"}
_SALIENT = 0.295  # which is printed as .30


class _Estimates:
    """The cells of any row of the parameter table, or of a definition after them."""

    def __init__(self, request: Request, has_pd: bool) -> None:
        self.request, self._has_pd, kind = request, has_pd, request.standardized
        self._solutions = [find_solution(request.fitted, one) for one in ([None, kind] if kind else [None])]
        self._figures = [solution.figures(request.ci_prob) for solution in self._solutions]

    def columns(self, symbol: str) -> list[str]:
        title = self.request.interval_title
        standard = [symbol, f"{title} of {symbol}"] * bool(self.request.standardized)
        return ["Estimate", Italic("SD"), title, *[Italic("pd")] * self._has_pd, *standard]

    def cells(self, position: int) -> list[str]:
        (raw, *standard), draws = zip(self._solutions, self._figures, strict=True), len(self.request.fitted.values)
        centre, sd, ends = _cells(*raw, position, is_bounded=False)
        table, cells = self.request.fitted.table, [centre, sd, ends]
        row = table.rows[position] if position < len(table.rows) else None
        if row and row.kind == "variance":  # whose sign and standardised value say nothing
            return cells
        cells += [_direction(raw[1][5, position], draws) if ends else ""] * self._has_pd
        for solution, figures in () if row and is_slope_mean(table, row) else standard:
            cells += _cells(solution, figures, position, is_bounded=self.request.standardized == "all")[::2]
        return cells

    def notes(self, symbol: str) -> Iterator[str]:
        yield f"Estimates are posterior means, with their SDs and {self.request.interval_words} (CI)."
        if self._has_pd:
            yield "pd is the posterior probability of the more likely sign."
        if kind := self.request.standardized:
            yield f"{symbol} is standardised by the SDs of {_SCALED[kind]}."

    def definition_notes(self) -> Iterator[str]:
        if any(solution.unstable for solution in self._solutions):
            yield "† The median, since a ratio whose denominator can be near 0 has no stable mean."
        if any(solution.unit_bound for solution in self._solutions):
            yield "A dash stands for a formula that holds only in the variables' own units."


def _cells(solution: Solution, figures: Array, position: int, is_bounded: bool) -> list[str]:
    mean, sd, lower, upper, median, _ = figures[:, position].tolist()
    is_unstable = position - len(solution.table.rows) in solution.unstable
    is_constant = not sd > 1e-9 * abs(mean)
    decimals = decimals_for(abs(mean) if is_constant else (upper - lower) / 4 if is_unstable else sd)
    decimals = min(decimals, 3) if is_bounded else decimals
    ends = interval(lower, upper, decimals, is_bounded)
    if is_unstable:
        return [number(median, decimals, is_bounded) + "†", "", ends]
    return [number(mean, decimals, is_bounded), "" if is_constant else number(sd, decimals), ends]


def _direction(share: float, draws: int) -> str:
    """So many draws cannot show that the other sign is rarer than one in their number."""
    most = math.floor(1000 - 1000 / draws) / 1000
    return f"> {number(most, 3, True)}" if share > most else number(share, 3, True)


def _fixed_note(entries: Sequence[Entry]) -> list[str]:
    return ["An estimate without an interval was fixed."] * any(not cells[2] for _, cells in entries)


def _is_loading(row: Row) -> bool:
    return row.op == "=~" and row.lhs != row.rhs


def loadings_table(request: Request) -> ApaTable | Lacking:
    table, titles = request.fitted.table, request.titles
    if not any(map(_is_loading, table.rows)):
        return Lacking("it has no factor with indicators")
    if any(block.exploratory for block in table.blocks):
        return _rotated_table(request)
    estimates, entries = _Estimates(request, has_pd=False), list[Entry]()
    for block in table.blocks:
        rows = [(position, row) for position, row in table.rows_of(block) if _is_loading(row)]
        order = list(dict.fromkeys(row.lhs for _, row in rows))
        for position, row in sorted(rows, key=lambda pair: order.index(pair[1].lhs)):
            entries.append(((*request.place(block), titles[row.lhs], titles[row.rhs]), estimates.cells(position)))
    stubs, notes = (*request.block_stub, "Factor", "Indicator"), [*estimates.notes("λ"), *_fixed_note(entries)]
    return ApaTable("Factor Loadings", stubs, estimates.columns("λ"), entries, notes)


def _rotated_table(request: Request) -> ApaTable:
    """Items by factors, with any confirmatory factors among them."""
    fitted, kind, table = request.fitted, request.standardized, request.fitted.table
    draws = find_solution(fitted, kind).draws
    standard = draws if kind == "all" else find_solution(fitted, "all").draws
    figures, factors = (
        summarize(draws, request.ci_prob),
        list(dict.fromkeys(r.lhs for r in table.rows if _is_loading(r))),
    )
    entries: list[Entry] = []
    for block, (names, shares) in zip(table.blocks, explained_shares(fitted), strict=True):
        items: dict[str, dict[str, str]] = {}
        for position, row in table.rows_of(block):
            if _is_loading(row):
                mean, _, lower, upper = figures[:, position]
                text = with_interval(mean, lower, upper, is_bounded=kind == "all")
                is_salient = abs(standard[:, position].mean()) >= _SALIENT
                items.setdefault(row.rhs, {})[row.lhs] = Bold(text) if is_salient else text
        explained = dict(zip(names, shares.mean(axis=0), strict=True))
        for item, own in items.items():
            cells = [*(own.get(factor, "") for factor in factors), number(explained.get(item, 0), is_bounded=True)]
            entries.append(((*request.place(block), request.titles[item]), cells))
        parts = _explained_by_factor(request, block, standard)
        totals = [number(parts[factor], is_bounded=True) if factor in parts else "" for factor in factors]
        entries += [((*request.place(block), "Share of variance"), totals)] * bool(parts)
    notes = [
        f"Loadings are posterior means, with {request.interval_words} in brackets.",
        f"They are standardised by the SDs of {_SCALED[kind]}." if kind else "They are in the items' own units.",
        f"Rotation: {fitted.sem.call.options.wanted_rotation.title}.",
        "R² is the share of an item's variance that the model explains, or its communality.",
    ]
    columns = [*(request.titles[factor] for factor in factors), Italic("R²")]
    return ApaTable("Exploratory Factor Loadings", (*request.block_stub, "Indicator"), columns, entries, notes)


def _explained_by_factor(request: Request, block: Block, standard: Array) -> dict[str, float]:
    sets = [one for one in each_set(request.fitted) if one.block == block]
    means = (explained_variances(request.fitted, one, standard).mean(axis=0) for one in sets)
    return {f: share for one, own in zip(sets, means, strict=True) for f, share in zip(one.factors, own, strict=True)}


def paths_table(request: Request) -> ApaTable | Lacking:
    fitted, table = request.fitted, request.fitted.table
    chosen = [list(_structural_rows(request, block)) for block in table.blocks]
    if not (any(chosen) or table.definitions):
        return Lacking("it has no regression, covariance or defined parameter")
    estimates, entries = _Estimates(request, has_pd=True), list[Entry]()
    for block, own, (names, shares) in zip(table.blocks, chosen, explained_shares(fitted), strict=True):
        entries += [((*request.place(block), name), estimates.cells(position)) for position, name in own]
        outcomes = {row.lhs for _, row in table.rows_of(block) if row.op == "~" and row.is_arrow}
        for name, (mean, sd, lower, upper) in zip(names, summarize(shares, request.ci_prob).T, strict=True):
            cells = [number(mean, 2, True), number(sd, 2, True), interval(lower, upper, 2, True)]
            entries += [((*request.place(block), f"R² of {request.titles[name]}"), cells)] * (name in outcomes)
    place = ("Defined parameters",) * bool(request.block_stub)
    for position, definition in enumerate(table.definitions, start=len(table.rows)):
        entries.append(((*place, f"{definition.name} := {definition.text}"), estimates.cells(position)))
    notes = [*estimates.notes("β"), *_fixed_note(entries)]
    if any(table.rows[position].kind == "covariance" for own in chosen for position, _ in own):
        correlation = ", whose β is a correlation" * (request.standardized == "all")
        notes.append(f"↔ marks a covariance{correlation}. For an outcome or an indicator it is that of the residual.")
    if request.standardized and any(product_parts(row.rhs) for row in table.rows if row.op == "~"):
        notes.append("The β of a product uses the SDs of its parts.")
    notes += [slope_note(table, request.titles)] * any(block.slopes for block in table.blocks)
    notes += estimates.definition_notes()
    return ApaTable("Structural Parameters", (*request.block_stub, "Parameter"), estimates.columns("β"), entries, notes)


def _structural_rows(request: Request, block: Block) -> Iterator[tuple[int, str]]:
    rows, titles = request.fitted.table.rows_of(block), request.titles
    rows = [(position, row) for position, row in rows if not row.exo and (row.value != 0 or row.is_arrow)]
    explained, described = {row.effect for _, row in rows if row.is_arrow}, _described(request.fitted.table, block)
    for kind in ("regression", "covariance", "intercept", "variance"):
        for position, row in (pair for pair in rows if pair[1].kind == kind):
            left, tag = titles[row.lhs], f"average of {titles[slope]}" if (slope := row.modifier.rv) else row.label
            label = f" ({tag})" * bool(tag)
            if kind == "regression":
                yield position, f"{titles[row.rhs]} → {left}{label}"
            elif kind == "covariance" and (row.written or not {row.lhs, row.rhs} <= set(block.covariates)):
                yield position, f"{left} ↔ {titles[row.rhs]}{label}"
            elif kind != "covariance" and row.lhs in described and row.free:
                words = ("Mean", "Intercept") if kind == "intercept" else ("Variance", "Residual variance")
                yield position, f"{words[row.lhs in explained]} of {left}{label}"


def _described(table: Table, block: Block) -> set[str]:
    """The variables whose means and variances are results, such as growth rates and what varies at two levels."""
    names = {row.lhs for row in table.rows if row.op == "~1" and row.free} & {*block.latent}
    if table.levels > 1:
        names |= {*block.variables} - {row.rhs for _, row in table.rows_of(block) if row.op == "=~"}
    return names

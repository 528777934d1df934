"""The table of posterior estimates."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.estimates.definitions import unit_bound, unstable
from pymc_inla_sem.analysis.estimates.product_terms import check_standardization
from pymc_inla_sem.analysis.estimates.standardization import standardize
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, listing, require_choice
from pymc_inla_sem.findings import Finding, note, raise_warnings, texts, warn
from pymc_inla_sem.model.inspection import table_frame
from pymc_inla_sem.runtime.chunks import chunks, thinned
from pymc_inla_sem.runtime.threads import map_in_threads
from pymc_inla_sem.table.rows import Table

SUMMARY = ["mean", "sd", "lower", "upper", "median", "pd"]
_PART_ELEMENTS = 2**14


def parameter_estimates(
    idata: InferenceResult, *, standardized: bool | str | None = None, ci_prob: float = 0.95, model: Any = None
) -> pd.DataFrame:
    """Summarise the posterior of every row of the parameter table.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    standardized : bool or {"all", "lv", "nox"}, optional
        Standardise each draw by the implied SDs of all variables, of the factors, or of all but the covariates.
        True means "all". The effect of a product `x:z` is scaled by the SDs of `x` and `z`, so that it does not
        depend on where they have their zero. `:=` parameters are computed from the standardised values; one whose
        formula holds only in the variables' own units, such as a simple slope, is NaN.
    ci_prob : float, default 0.95
        The probability of the equal-tailed interval from `lower` to `upper`.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.DataFrame
        Columns `lhs op rhs group level label free mean sd lower upper prior median pd`. `pd` is the probability of
        the more likely sign. `attrs["notes"]` names any definition that is NaN, or that has no stable mean.
    """
    fitted = require_fitted(idata, model, takes_pooled=True)
    frame, solution = table_frame(fitted.sem), find_solution(fitted, standardized)
    frame[SUMMARY] = solution.figures(ci_prob).T
    frame.attrs["notes"] = texts(solution.notes())
    return frame[["lhs", "op", "rhs", "group", "level", "label", "free", *SUMMARY[:4], "prior", *SUMMARY[4:]]]


def standardization(standardized: Any) -> str | None:
    """The kind that `standardized=` asks for. True means "all", as in lavaan."""
    choice = bool(standardized) if isinstance(standardized, np.bool_) else standardized
    require_choice("standardized", choice, (None, True, False, "all", "lv", "nox"))
    return choice if isinstance(choice, str) else "all" if choice else None


@dataclass(frozen=True, eq=False)
class Solution:
    """`draws` has every row of `table` and then its definitions; those at the places in `unit_bound` are NaN."""

    table: Table
    draws: Array
    unit_bound: list[int]

    @cached_property
    def unstable(self) -> list[int]:
        """The places of the definitions that have no stable mean."""
        return unstable(self.table, self.draws)

    def figures(self, ci_prob: float) -> Array:
        """The `SUMMARY` of each column. A definition is summarised over the draws in which it is finite."""
        table, figures = self.table, summary_figures(self.draws, ci_prob)
        skipped = {len(table.rows) + place for place in self.unit_bound}
        if undefined := [i for i in np.flatnonzero(~np.isfinite(figures[0])) if i not in skipped]:
            names = [row.name for row in table.rows] + [definition.name for definition in table.definitions]
            shares = (f"{names[i]} ({np.mean(~np.isfinite(self.draws[:, i])):.1%})" for i in undefined)
            warn(
                "definition_not_finite",
                f"Some definitions have no finite value in a share of the draws: {listing(shares)}. They are "
                "summarised over the other draws. Look for a root or logarithm of something that can be negative.",
            )
        for column in undefined:
            finite = self.draws[np.isfinite(self.draws[:, column]), column, None]
            figures[:, column] = summary_figures(finite, ci_prob)[:, 0] if len(finite) else np.nan
        return figures

    def notes(self, places: Container[int] | None = None) -> Iterator[Finding]:
        """On all the definitions, or on those at some places."""
        bound, ratios = (
            listing(self.table.definitions[i].name for i in found if places is None or i in places)
            for found in (self.unit_bound, self.unstable)
        )
        if bound:
            yield note(
                "definition_not_standardized",
                f"The standardised value of {bound} is NaN, since its formula holds only in the variables' own units. "
                "Read it from the raw estimates. For a simple slope, effects(fit, x, y, standardized=True) gives the "
                "standardised one.",
            )
        if ratios:
            yield note(
                "unstable_mean",
                f"The mean and SD of {ratios} change with the seed, as those of a ratio do when its denominator can be "
                "near 0. Report its median and interval.",
            )


def find_solution(fitted: Fitted, standardized: Any = None, table: Table | None = None) -> Solution:
    """`table` can give the fit's rows other labels and definitions."""
    kind, table, values, bound = standardization(standardized), table or fitted.table, fitted.values, []
    if kind:
        raise_warnings(check_standardization(fitted) if kind != "lv" else ())
        values = fitted.stacked(lambda part: standardize(part.sem.likelihood, part.values, kind))
        bound = unit_bound(fitted.sem, table, kind, thinned(fitted.values, 8), thinned(values, 8))
    defined = table.defined_values(values)
    defined[:, bound] = np.nan
    return Solution(table, np.vstack([values.T, defined.T]).T, bound)


def parameter_draws(fitted: Fitted, standardized: str | None = None) -> dict[str, Array]:
    """Draws of the free and the defined parameters, by name."""
    table, draws = fitted.table, find_solution(fitted, standardized).draws
    free = {row.name: draws[:, position] for position, row in enumerate(table.rows) if row.free}
    return free | {d.name: draws[:, i] for i, d in enumerate(table.definitions, start=len(table.rows))}


def summarize(draws: Array, ci_prob: float) -> Array:
    """The mean, SD and interval ends of each column."""
    return summary_figures(draws, ci_prob)[:4]


def summary_figures(draws: Array, ci_prob: float) -> Array:
    """The `SUMMARY` of each column."""
    if not (isinstance(ci_prob, Real) and 0 < ci_prob < 1):
        raise SemError(f"ci_prob must lie between 0 and 1, such as 0.95, not {ci_prob!r}.")
    parts = [draws.T[part] for part in chunks(draws.shape[1], _PART_ELEMENTS // len(draws))]
    return np.hstack([np.empty((len(SUMMARY), 0)), *map_in_threads(partial(_summarize_rows, ci_prob=ci_prob), parts)])


def _summarize_rows(draws: Array, ci_prob: float) -> Array:
    ordered = np.array(draws, order="C")
    ordered.sort()
    places = np.array([1 - ci_prob, 1 + ci_prob, 1]) / 2 * (draws.shape[1] - 1)
    signed = np.maximum(np.count_nonzero(ordered > 0, axis=1), np.count_nonzero(ordered < 0, axis=1))
    with np.errstate(invalid="ignore"):
        below, above = ordered.T[np.floor(places).astype(int)], ordered.T[np.ceil(places).astype(int)]
        ends = below + places[:, None] % 1 * (above - below)  # np.quantile, which is far slower on many columns
        ordered -= draws[:, :1]  # so that a fixed value comes out exactly, with an SD of 0
        shift = ordered.mean(axis=1)
        ordered -= shift[:, None]
        sd = np.sqrt(np.vecdot(ordered, ordered) / max(draws.shape[1] - 1, 1))
        return np.vstack([draws[:, 0] + shift, sd, ends, np.where(signed, signed / draws.shape[1], np.nan)])

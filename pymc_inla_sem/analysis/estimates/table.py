"""The table of posterior estimates."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.estimates.product_terms import check_standardization
from pymc_inla_sem.analysis.estimates.standardization import standardize
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, listing, require_choice
from pymc_inla_sem.findings import raise_warnings, warn
from pymc_inla_sem.model.inspection import table_frame
from pymc_inla_sem.runtime.threads import map_in_threads

_PART_ELEMENTS = 2**14


def parameter_estimates(
    idata: InferenceResult, *, standardized: str | None = None, ci_prob: float = 0.95, model: Any = None
) -> pd.DataFrame:
    """Summarise the posterior of every row of the parameter table.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    standardized : {None, "all", "lv", "nox"}
        Standardise each draw by the implied SDs of all variables, of the factors, or of all but the covariates.
        `:=` parameters are then computed from the standardised values. The effect of a product `x:z` is scaled by
        the SDs of `x` and `z`, so that it does not depend on where they have their zero.
    ci_prob : float, default 0.95
        The probability of the equal-tailed interval from `lower` to `upper`.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.DataFrame
        Columns `lhs op rhs group level label free mean sd lower upper prior`.
    """
    fitted = require_fitted(idata, model)
    frame = table_frame(fitted.sem)
    frame[["mean", "sd", "lower", "upper"]] = estimate_figures(fitted, standardized, ci_prob).T
    return frame[["lhs", "op", "rhs", "group", "level", "label", "free", "mean", "sd", "lower", "upper", "prior"]]


def standardization(standardized: Any) -> str | None:
    """The kind that `standardized=` asks for. True means "all", as in lavaan."""
    choice = bool(standardized) if isinstance(standardized, np.bool_) else standardized
    require_choice("standardized", choice, (None, True, False, "all", "lv", "nox"))
    return choice if isinstance(choice, str) else "all" if choice else None


def row_draws(fitted: Fitted, standardized: str | None = None) -> Array:
    """Draws of every row of the table, and after them of the `:=` parameters."""
    require_choice("standardized", standardized, (None, "all", "lv", "nox"))
    raise_warnings(check_standardization(fitted) if standardized in ("all", "nox") else ())
    values = standardize(fitted.sem.likelihood, fitted.values, standardized) if standardized else fitted.values
    return np.vstack([values.T, fitted.table.defined_values(values).T]).T


def parameter_draws(fitted: Fitted, standardized: str | None = None) -> dict[str, Array]:
    """Draws of the free and the defined parameters, by name."""
    table, draws = fitted.table, row_draws(fitted, standardized)
    free = {row.name: draws[:, position] for position, row in enumerate(table.rows) if row.free}
    return free | {d.name: draws[:, i] for i, d in enumerate(table.definitions, start=len(table.rows))}


def estimate_figures(fitted: Fitted, standardized: str | None, ci_prob: float) -> Array:
    """The mean, SD and interval ends, each over the columns of `row_draws`."""
    if not (isinstance(ci_prob, Real) and 0 < ci_prob < 1):
        raise SemError(f"ci_prob must lie between 0 and 1, such as 0.95, not {ci_prob!r}.")
    table, draws = fitted.table, row_draws(fitted, standardized)
    figures = summarize(draws, ci_prob)
    if len(undefined := np.flatnonzero(~np.isfinite(figures[0]))):
        names = [row.name for row in table.rows] + [definition.name for definition in table.definitions]
        shares = (f"{names[i]} ({np.mean(~np.isfinite(draws[:, i])):.1%})" for i in undefined)
        warn(
            "definition_not_finite",
            f"Some definitions have no finite value in a share of the draws: {listing(shares)}. They are "
            "summarised over the other draws. Look for a root or logarithm of something that can be negative.",
        )
        for column in undefined:
            finite = draws[np.isfinite(draws[:, column]), column, None]
            figures[:, column] = summarize(finite, ci_prob)[:, 0] if len(finite) else np.nan
    return figures


def summarize(draws: Array, ci_prob: float) -> Array:
    """The mean, SD and interval ends of each column."""
    step = max(1, _PART_ELEMENTS // len(draws))
    parts = [draws.T[first : first + step] for first in range(0, draws.shape[1], step)]
    return np.hstack([np.empty((4, 0)), *map_in_threads(partial(_summarize_rows, ci_prob=ci_prob), parts)])


def _summarize_rows(draws: Array, ci_prob: float) -> Array:
    ordered = np.array(draws, order="C")
    ordered.sort()
    places = np.array([1 - ci_prob, 1 + ci_prob]) / 2 * (draws.shape[1] - 1)
    with np.errstate(invalid="ignore"):
        below, above = ordered.T[np.floor(places).astype(int)], ordered.T[np.ceil(places).astype(int)]
        ends = below + places[:, None] % 1 * (above - below)  # np.quantile, which is far slower on many columns
        ordered -= draws[:, :1]  # so that a fixed value comes out exactly, with an SD of 0
        shift = ordered.mean(axis=1)
        ordered -= shift[:, None]
        sd = np.sqrt(np.vecdot(ordered, ordered) / max(draws.shape[1] - 1, 1))
        return np.vstack([draws[:, 0] + shift, sd, ends])

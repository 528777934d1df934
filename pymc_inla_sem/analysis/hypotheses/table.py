"""`hypothesis`: what the posterior says of statements about the parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.estimates.table import SUMMARY, find_solution, standardization, summary_figures
from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.analysis.hypotheses.bayes_factors import Weighing
from pymc_inla_sem.analysis.hypotheses.statements import Statement, read_statements
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import texts, warn
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.runtime.threads import single_threaded_blas

_COLUMNS = [*SUMMARY, "probability", "log_bayes_factor", "in_rope"]


def hypothesis(
    idata: InferenceResult,
    statements: str | Sequence[str],
    *,
    standardized: bool | str | None = None,
    rope: float | tuple[float, float] | None = None,
    ci_prob: float = 0.95,
    random_seed: Any = 0,
    model: Any = None,
) -> pd.DataFrame:
    """Give the probability and the Bayes factor of statements such as `"a*b > 0"` or `"b1 == b2"`.

    A statement compares expressions by `<`, `>`, `<=`, `>=` or `==`, and can join comparisons by `&`. It may use
    labels, definitions and the arithmetic of `:=`. A parameter without a label goes in backticks: `` `y~x` ``, or
    `` `y~x.g2` `` in the second group.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem`, `pool` or `pm.sample`.
    statements : str or sequence of str
        Each gets a row.
    standardized : bool or {"all", "lv", "nox"}, optional
        Take the statements to be about standardised values, as in `parameter_estimates`. True means "all".
    rope : float or (float, float), optional
        The region of practical equivalence for left minus right. One number `r` means from `-r` to `r`.
    ci_prob : float, default 0.95
        The probability of the equal-tailed interval from `lower` to `upper`.
    random_seed : int or numpy.random.Generator, default 0
        For the draws from the prior, and for the refits.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.DataFrame
        Indexed by statement. `mean sd lower upper median pd` describe left minus right, and are NaN for several
        comparisons at once. `probability` is the share of the draws in which the statement holds, and is NaN for an
        equality. A `log_bayes_factor` above 0 favours the statement over its negation. `in_rope` is the probability
        that left minus right lies in the `rope`, in every comparison. `attrs["notes"]` says why a figure is NaN or
        rough, and whether a Bayes factor rests on a wide default prior.

    Notes
    -----
    A linear equality is imposed in a refit, so its Bayes factor is right however far in the tail it lies. The
    restricted model has the prior of the whole one given the equality.
    """
    fitted, kind = require_fitted(idata, model, takes_pooled=True), standardization(standardized)
    found, region, rng = read_statements(fitted.table, statements), _region(rope), generator(random_seed)
    solution = find_solution(fitted, kind, found[0].table)
    defined, rows = solution.draws[:, len(fitted.table.rows) :], []
    notes = list(solution.notes({side for statement in found for side in statement.sides}))
    for statement in found:
        row = dict.fromkeys(_COLUMNS, np.nan)
        if not statement.sides & {*solution.unit_bound} and len(own := _finite(statement, defined)):
            weighing = Weighing(fitted.as_fitted, statement, kind, own, rng)
            row |= _from_draws(statement, own, region, ci_prob)
            with single_threaded_blas():
                row["log_bayes_factor"] = weighing.log_bayes_factor()
            notes += weighing.notes
        rows.append(row)
    frame = pd.DataFrame(rows, pd.Index([statement.text for statement in found], name="statement"))
    frame.attrs["notes"] = texts(notes)
    return frame


def _region(rope: Any) -> Array | None:
    if rope is None:
        return None
    try:
        ends = np.asarray(rope, dtype=float) * ([-1, 1] if np.ndim(rope) == 0 else 1)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if isinstance(rope, bool) or ends.shape != (2,) or not ends[0] < ends[1]:
        raise SemError(
            f"rope must be a positive number or a lower and an upper end, such as (-0.1, 0.1), not {rope!r}."
        )
    return ends


def _finite(statement: Statement, defined: Array) -> Array:
    is_finite = np.isfinite(defined[:, list(statement.sides)]).all(axis=1)
    if not is_finite.all():
        warn(
            "definition_not_finite",
            f"The statement {statement.text!r} has no finite value in {1 - is_finite.mean():.1%} of the draws, and is "
            "judged by the others. Look for a root or logarithm of something that can be negative.",
        )
    return np.asarray(defined[is_finite])


def _from_draws(statement: Statement, defined: Array, region: Array | None, ci_prob: float) -> dict[str, float]:
    gaps = np.column_stack([comparison.gap(defined) for comparison in statement.comparisons])
    figures = summary_figures(gaps, ci_prob)
    found = dict(zip(SUMMARY, figures[:, 0], strict=True)) if gaps.shape[1] == 1 else {}
    if not statement.equalities:
        found["probability"] = statement.holds(defined).mean()
    if region is not None:
        found["in_rope"] = ((gaps >= region[0]) & (gaps <= region[1])).all(axis=1).mean()
    return found

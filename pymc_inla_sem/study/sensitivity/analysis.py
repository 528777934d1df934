"""`prior_sensitivity`: a table of how far each estimate moves, and a sentence for a paper."""

from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.estimates.table import find_solution, standardization
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import Finding, note, raise_warnings, texts
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.model.inspection import table_frame
from pymc_inla_sem.runtime.progress import progress_bar
from pymc_inla_sem.runtime.threads import single_threaded_blas
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.study.noted import WideFrame, estimated_rows, naming_columns
from pymc_inla_sem.study.sensitivity.alternatives import named_alternatives, widened, with_priors, with_stated
from pymc_inla_sem.study.sensitivity.posteriors import Original, Posterior
from pymc_inla_sem.table.priors.strings import Prior

_FIGURES = ("mean", "sd", "lower", "upper")
_KEYS = ("lhs", "op", "rhs", "group", "level", "label")
_OF_THE_DRAWS = ("unsettled", "second_peak", "poor_stand_in")  # warnings that put a refit's own figures in doubt


def prior_sensitivity(
    idata: InferenceResult,
    *,
    priors: Any = None,
    factor: float | None = None,
    standardized: bool | str | None = None,
    random_seed: Any = 0,
    progressbar: bool = True,
    model: Any = None,
) -> pd.DataFrame:
    """Find how far the estimates and the evidence move under narrower and wider priors, or under your own.

    The fit's draws are reweighted where that is reliable. Elsewhere the model is fitted again.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    priors : "moderate", dict, or several of these, optional
        Alternatives, in place of the narrower and the wider priors. Each is written as in `sem`, and changes only the
        priors that it names. Several go in a list, or in a dict by the names that their columns are to have.
    factor : float, default 3
        How many times narrower and wider every prior is made. It keeps its peak.
    standardized : bool or {"all", "lv", "nox"}, optional
        Judge the standardised solution, as in `parameter_estimates`. True means "all".
    random_seed : int or numpy.random.Generator, default 0
        For the refits. The default makes the result the same at every call.
    progressbar : bool, default True
        Show progress.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.DataFrame
        A row for each free or defined parameter, with `lhs op rhs group level label` and the fit's own `mean sd lower
        upper`. The columns `narrower` and `wider`, or one for each alternative, hold the move of the posterior mean, in
        the fit's posterior SDs. For a ratio without a stable mean, the median and the interval stand in for these.
        Further columns, such as `wider_mean` and `wider_lower`, give the estimates under each alternative.
        `attrs["sentence"]` sums it up for a paper. `attrs["log_evidence_change"]` and `attrs["method"]` are by
        alternative, and `attrs["notes"]` is what `print` shows below the table.
    """
    fitted, kind = require_fitted(idata, model), standardization(standardized)
    _require_own_priors(fitted)
    solution = find_solution(fitted, kind)
    original = Original(fitted, kind, solution.draws, generator(random_seed))
    alternatives, words = _alternatives(original.sem, priors, factor)
    found = {}
    with progress_bar("Other priors", len(alternatives), progressbar) as update, single_threaded_blas():
        for name, sem in alternatives.items():
            found[name] = original.under(sem)
            update(advance=1)

    table, frame = fitted.table, table_frame(fitted.sem)
    is_ratio = np.isin(np.arange(len(frame)) - len(table.rows), solution.unstable)
    columns = dict(zip(_FIGURES, original.figures, strict=False))
    columns |= {name: _moves(original.figures, one.figures, is_ratio) for name, one in found.items()}
    columns |= {f"{name}_{what}": one.figures[i] for name, one in found.items() for i, what in enumerate(_FIGURES)}
    names = pd.Series([row.name for row in table.rows] + [definition.name for definition in table.definitions])
    frame = frame[list(_KEYS)].assign(**columns)[estimated_rows(table)]
    sentence = _sentence(frame.set_index(names[frame.index]), found, words, "standardised " * bool(kind))
    return WideFrame(frame.reset_index(drop=True)).showing(
        [*naming_columns(frame), "mean", "sd", *found],
        sentence=sentence,
        log_evidence_change={name: one.evidence_change for name, one in found.items()},
        method={name: one.method for name, one in found.items()},
        notes=[*texts([*solution.notes(), *raise_warnings(_notes(found, fitted))]), sentence],
    )


def _require_own_priors(fitted: Fitted) -> None:
    items = fitted.embedded.sem.coordinates.items
    if not items:
        raise SemError("This model has no free parameter, and so no prior.")
    if not fitted.embedded.can_mirror or not all(isinstance(item.prior, Prior) for item in items):
        raise SemError(
            "Parts of your own in the PyMC model bear on the parameters, so their priors cannot be changed here. State "
            "the priors as strings, such as 'normal(0, 0.5)'; or fit it under each set, and compare the estimates."
        )


def _alternatives(sem: Sem, priors: Any, factor: Any) -> tuple[dict[str, Sem], str]:
    """By name, with the words for them all."""
    if priors is None:
        factor = 3 if factor is None else factor
        if not (isinstance(factor, Real) and 1 < float(factor) <= 100):
            raise SemError(f"factor must be a number above 1 and up to 100, such as 3, not {factor!r}.")
        factors = {"narrower": 1 / float(factor), "wider": float(factor)}
        found = {name: with_priors(sem, partial(widened, factor=times)) for name, times in factors.items()}
        return found, f"priors {factor:g} times narrower and {factor:g} times wider"
    if factor is not None:
        raise SemError("factor= is for the narrower and wider priors, which priors= replaces. Pass one of the two.")
    named = named_alternatives(priors)
    if taken := [name for name in named if name in (*_KEYS, *_FIGURES)]:
        raise SemError(f"An alternative cannot be named {taken[0]!r}, as another column is. Rename it.")
    found = {name: with_priors(with_stated(sem, name, one)) for name, one in named.items()}
    words = "other priors" if len(named) == 1 else f"{len(named)} other sets of priors"
    return found, f"{words} ({'; '.join(map(_described, named.values()))})"


def _described(priors: Mapping[str, Any]) -> str:
    return ", ".join(
        "weakly informative ones"
        if key == "default" and prior == "moderate"
        else f"{prior if isinstance(prior, str) else 'a PyMC distribution'} for {key}"
        for key, prior in priors.items()
    )


def _moves(old: Array, new: Array, is_ratio: Array) -> Array:
    gaps = np.where(is_ratio, new[4] - old[4], new[0] - old[0])
    sds = np.where(is_ratio, (old[3] - old[2]) / 3.92, old[1])
    return np.asarray(gaps / np.where(sds > 1e-10 * np.abs(old[0]), sds, np.nan))  # some standardised values are fixed


def _sentence(frame: pd.DataFrame, found: Mapping[str, Posterior], words: str, kind: str) -> str:
    frame = frame.dropna(subset=list(found))
    moves = frame[list(found)].abs().max(axis=1)
    ends = [(frame[f"{name}_lower"], frame[f"{name}_upper"]) for name in found]
    widths = max(((upper - lower) / (frame.upper - frame.lower) - 1).abs().max() for lower, upper in ends)
    sides = [(lower > 0).astype(int) - (upper < 0) for lower, upper in [(frame.lower, frame.upper), *ends]]
    changed = frame.index[np.ptp(sides, axis=0) > 0]
    zero = (
        f"whether the interval excluded zero depended on the priors for {listing(changed)}"
        if len(changed)
        else "the same intervals excluded zero"
    )
    changes = [f"{one.evidence_change:+.1f}" for one in found.values()]
    evidence = "" if "+nan" in changes else f"; the log marginal likelihood changed by {' and '.join(changes)}"
    return (
        f"Under {words}, the {kind}estimates moved by at most {np.ceil(100 * moves.max()) / 100:.2f} posterior "
        f"standard deviations ({moves.idxmax()}), the widths of their 95% credible intervals changed by at most "
        f"{np.ceil(100 * widths):.0f}%, and {zero}{evidence}."
    )


def _notes(found: Mapping[str, Posterior], fitted: Fitted) -> Iterator[Finding]:
    known = {finding.code for finding in fitted.findings}
    for name, one in found.items():
        for finding in one.findings:
            if finding.code in _OF_THE_DRAWS:
                yield finding.after(f"Under the priors {name!r}: ")
        if codes := [f.code for f in one.findings if f.code not in (*known, *_OF_THE_DRAWS, "priors_move_peak")]:
            yield note("sensitivity_method", f"The refit {name!r} also warns of {listing(dict.fromkeys(codes))}.")
    ways = (f"{name!r} was {one.method} ({max(one.noise, 0.001):.3f})" for name, one in found.items())
    yield note("sensitivity_method", f"With the simulation error of a move in brackets, {listing(ways)}.")

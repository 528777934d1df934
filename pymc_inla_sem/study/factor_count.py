"""`count_factors`: parallel analysis, beside the evidence and the fit of each number of factors."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_inla_sem.analysis.comparison.marginal_likelihood import find_evidence
from pymc_inla_sem.analysis.fit_indices.indices import find_indices
from pymc_inla_sem.analysis.fit_indices.srmr import correlations
from pymc_inla_sem.analysis.fitted import fit_apart
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import Finding, collected_warnings, note, texts
from pymc_inla_sem.fit.keywords import generator, whole_number
from pymc_inla_sem.runtime.progress import progress_bar
from pymc_inla_sem.runtime.threads import single_threaded_blas
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.specification.calls import describe
from pymc_inla_sem.specification.description import Sem, revised
from pymc_inla_sem.specification.names import exploratory_items, exploratory_syntax
from pymc_inla_sem.storage.stored_method import read_record
from pymc_inla_sem.study.noted import NotedFrame
from pymc_inla_sem.table.exploratory import most_factors

_PERMUTATIONS, _MOST_CELLS = 100, 5e6
_BEYOND = 2  # factors past the best so far, and past the count of parallel analysis
_DRAWS = 500
_CLOSE = 3.0  # in log evidence: a number that is this near the best gets a corrected fit, unless the plain one is sound


def count_factors(
    data: Any = None,
    *,
    ov_names: Any = None,
    max_factors: int | None = None,
    random_seed: Any = 0,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Say how many factors the items have, by the evidence and by parallel analysis.

    Parameters
    ----------
    data, ov_names, **options
        As in `efa`, such as `ordered=True`, `missing="ml"` or `sample_cov=`. Count each group's factors apart.
    max_factors : int, optional
        The most that are fitted. By default two more than either method chooses, if the items can identify so many.
    random_seed : int or numpy.random.Generator, default 0
        The default makes the result the same at every call.
    progressbar : bool, default True
        Show progress.

    Returns
    -------
    pandas.DataFrame
        Indexed by `nfactors`. `eigenvalue` is that of the items' correlations, which for ordinal items are polychoric,
        and `parallel` is its 95% point in unrelated items. Parallel analysis keeps the factors up to the first whose
        eigenvalue is below that. `log_evidence` gives the `probability` of each number, if all that are listed were
        equally probable before. `brmsea` and `bcfi` are as in `fit_measures`. `attrs["by_evidence"]` and
        `attrs["by_parallel"]` are the two counts. `attrs["notes"]` says what they show, and so does `print`.
    """
    if options.get("group") is not None or isinstance(options.get("sample_cov"), dict | list | tuple):
        raise SemError("count_factors() takes one group. Call it on the rows of each group in turn.")
    (data, items), rng = exploratory_items(data, ov_names, options), generator(random_seed)
    limit = most_factors(len(items))
    if max_factors is not None and whole_number("max_factors", max_factors) > limit:
        raise SemError(f"{len(items)} items can identify at most {limit} factors. Pass max_factors={limit} or less.")
    with single_threaded_blas():
        sem = describe("sem", exploratory_syntax(items, 1), data, options.pop("priors", None), options)
        eigenvalues, parallel = _parallel_analysis(sem.reported, rng)
    kept = int(np.argmin(np.append(eigenvalues > parallel, False)))
    frame, findings = _fits(sem, items, max_factors or limit, None if max_factors else kept, rng, progressbar)
    frame.insert(0, "eigenvalue", eigenvalues[: len(frame)])
    frame.insert(1, "parallel", parallel[: len(frame)])
    frame.insert(3, "probability", scipy.special.softmax(frame["log_evidence"].to_numpy()))
    best = int(frame["log_evidence"].idxmax()) if frame["log_evidence"].notna().any() else None
    notes = texts([*_verdicts(best, kept, len(frame), limit), *findings])
    return NotedFrame(frame).with_attrs(by_evidence=best, by_parallel=kept, notes=notes)


def _parallel_analysis(sem: Sem, rng: np.random.Generator) -> tuple[Array, Array]:
    """Horn's, with each item's answers shuffled. That keeps their distributions and the missing values."""
    observations, (block,), (data,) = sem.observations, sem.table.blocks, sem.observations.groups
    size, point = len(block.observed), sem.coordinates.start_values[None, sem.table.free_rows]

    def unrelated() -> Array:
        if not sem.has_rows:
            pivots = np.diag(np.sqrt(rng.chisquare(np.maximum(data.count - 1 - np.arange(size), 1))))
            root = np.tril(rng.standard_normal((size, size)), -1) + pivots
            return np.asarray(root @ root.T)
        values = data.rows.values.copy(order="F")
        for column, is_seen in zip(values.T, data.rows.observed.T, strict=True):
            column[is_seen] = rng.permutation(column[is_seen])
        shuffled: GroupData = type(data)(replace(data.rows, values=values))
        return replace(observations, groups=(shuffled,)).descriptives(block).covariance

    count = int(np.clip(_MOST_CELLS / max(data.rows.values.size, 1), 20, _PERMUTATIONS))
    chance = np.linalg.eigvalsh(correlations(np.array([unrelated() for _ in range(count)])))
    own = np.linalg.eigvalsh(correlations(sem.likelihood.residual_moments(point)[0][0].covariance[0]))
    return own[::-1], np.quantile(chance, 0.95, axis=0)[::-1]


def _fits(
    sem: Sem, items: list[str], most: int, kept: int | None, rng: np.random.Generator, progressbar: bool
) -> tuple[pd.DataFrame, list[Finding]]:
    """Up to the `most` factors; or with the count `kept` of parallel analysis, until both methods are well past."""
    rows: dict[int, dict[str, float]] = {}
    sems: dict[int, Sem] = {}
    findings: list[Finding] = []
    rough: set[int] = set()
    call = replace(sem.call, options=replace(sem.call.options, anchors=()))
    with progress_bar("Fitting", None if kept is not None else most, progressbar) as update:
        for count in range(1, most + 1):
            update(description=f"Fitting {count} factor{'s' * (count > 1)}")
            with collected_warnings():  # they were given for one factor
                sems[count] = revised(sem, replace(call, syntax=exploratory_syntax(items, count)))
            rows[count], is_rough, found = _figures(sems[count], False, rng)
            findings, rough = findings + found, rough | ({count} if is_rough else set())
            update(advance=1)
            if kept is not None and count >= max(kept, _best(rows)) + _BEYOND:
                break
        while close := [n for n in sorted(rough) if _is_contested(rows, n)]:
            update(description=f"Correcting the fit of {close[0]} factors")
            rows[close[0]] = _figures(sems[close[0]], "auto", rng)[0]
            rough.remove(close[0])
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("nfactors"), findings


def _best(rows: dict[int, dict[str, float]]) -> int:
    return max(rows, key=lambda count: np.nan_to_num(rows[count]["log_evidence"], nan=-np.inf))


def _is_contested(rows: dict[int, dict[str, float]], count: int) -> bool:
    others = [row["log_evidence"] for other, row in rows.items() if other != count]
    return bool(others) and abs(rows[count]["log_evidence"] - max(others)) < _CLOSE


def _figures(sem: Sem, refine: Any, rng: np.random.Generator) -> tuple[dict[str, float], bool, list[Finding]]:
    """The figures of one fit, whether its evidence is rough, and the notes on any that is NaN."""
    fitted = fit_apart(sem, _DRAWS, rng, refine=refine, compute_convergence_checks=False)
    with single_threaded_blas():
        (evidence, notes), indices = find_evidence(fitted, rng), find_indices(fitted, rng)
    figures = {"log_evidence": evidence["log_evidence"]} | {n: indices.draws[n].mean() for n in ("brmsea", "bcfi")}
    if reason := indices.reasons.get("brmsea"):
        notes.append(reason.after(f"With {len(sem.call.options.anchors)} factors: "))
    return figures, not read_record(fitted.groups, "overall")["pareto_k"] < 0.7, notes


def _verdicts(best: int | None, kept: int, fitted: int, limit: int) -> Iterator[Finding]:
    factors = f"{kept or 'no'} factor{'s' * (kept != 1)}"
    if best in (None, kept):
        methods = "The evidence and parallel analysis both find" if best else "Parallel analysis finds"
        yield note("factor_count", f"{methods} {factors}.")
    elif best is not None:
        reason = (
            "In a large sample the evidence also finds minor factors, such as those of similar wording. Parallel "
            "analysis passes over these, and over factors that correlate strongly"
            if best > kept
            else "The evidence asks more of a weak factor, and is only weighed for one factor or more"
        )
        yield note(
            "factor_counts_disagree",
            f"The methods disagree: the evidence prefers {best}, and parallel analysis finds {factors}. {reason}. "
            "Fit both, and keep the factors that have a meaning and three or more clear loadings.",
        )
    if best == fitted < limit:
        yield note("factor_count", f"The evidence is still rising at {fitted} factors. Raise max_factors to see more.")

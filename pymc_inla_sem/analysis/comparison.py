"""`compare`: several models of the same data, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_inla_sem.analysis.comparability import have_same_units, require_same_data, require_same_means
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.analysis.indices import INDICES, find_indices
from pymc_inla_sem.analysis.marginal_likelihood import evidence_figures, truncation_loss, truncation_message
from pymc_inla_sem.analysis.measures import absolute_measures
from pymc_inla_sem.errors import SemError, listing, require_choice, warn
from pymc_inla_sem.fit.draw_groups import unit_log_likelihood
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.inference.evidence import pareto_smoothed
from pymc_inla_sem.stacks import InferenceResult
from pymc_inla_sem.threads import single_threaded_blas

_RELIABLE_K = 0.7
_NOTABLE_SHIFT = 0.5


def compare(
    fits: Mapping[str, InferenceResult],
    *,
    indices: Sequence[str] = (),
    evidence: bool = True,
    random_seed: Any = 0,
    progressbar: bool = True,
    model: Any = None,
) -> pd.DataFrame:
    """Compare models of the same data.

    Parameters
    ----------
    fits : dict
        Draws from `fit_inla_sem` or `pm.sample`, by name.
    indices : sequence of str, optional
        Any of the `fit_indices`, whose posterior means are added.
    evidence : bool, default True
        With False, leave out the evidence and DIC, and rank by LOO. Models with and without a mean structure
        can be compared only so.
    random_seed : int or numpy.random.Generator, default 0
        For replicated data, baselines and bridge sampling.
    progressbar : bool, default True
        Show progress if the work is long.
    model : dict or pymc.Model, optional
        The models of draws from `pm.sample`, under the same names; or one model for them all.

    Returns
    -------
    pandas.DataFrame
        The best model first. `log_bayes_factor` is against that model. Higher is better for `log_evidence`,
        `elpd_loo` and `elpd_waic`; lower for `dic`. LOO and WAIC leave out a row, or a cluster in two-level
        models; they are NaN if the models differ in that, or were given summary statistics. `pareto_k_bad`
        counts the units for which LOO is unreliable.

    Raises
    ------
    SemError
        If the models describe other rows or variables, or treat the means or covariates differently.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise SemError("compare() takes a dict of fits by name, such as {'one factor': a, 'two factors': b}.")
    indices = [indices] if isinstance(indices, str) else list(indices)
    for index in indices:
        require_choice("An entry of indices", index, INDICES)
    found = {
        name: require_fitted(idata, model.get(name) if isinstance(model, Mapping) else model)
        for name, idata in fits.items()
    }
    quoted = {repr(name): fitted for name, fitted in found.items()}
    require_same_data(quoted)
    if evidence:
        require_same_means(quoted, " Or pass evidence=False to compare them by LOO.")
    pointwise = have_same_units(quoted)
    if not (evidence or pointwise):
        raise SemError("These fits have no common rows or clusters to leave out, so they need evidence=True.")

    rng = generator(random_seed)
    with single_threaded_blas():
        rows = {name: _row(fitted, indices, evidence, pointwise, rng, progressbar) for name, fitted in found.items()}
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    frame = frame.sort_values("log_evidence" if evidence else "elpd_loo", ascending=False)
    if evidence:
        frame.insert(3, "log_bayes_factor", frame["log_evidence"] - frame["log_evidence"].max())
        _note_truncation(frame, found)
    return frame


def _row(
    fitted: Fitted, indices: list[str], evidence: bool, pointwise: bool, rng: np.random.Generator, progressbar: bool
) -> dict[str, Any]:
    row: dict[str, Any] = evidence_figures(fitted, rng) if evidence else {"npar": len(fitted.sem.coordinates.items)}
    row.pop("log_evidence_laplace", None)
    deviance, absolute = absolute_measures(fitted, rng, progressbar)
    row |= absolute if evidence else {"ppp": absolute["ppp"]}
    names = ("elpd_loo", "elpd_loo_se", "p_loo", "pareto_k_bad", "elpd_waic", "p_waic")
    row.update(zip(names, _cross_validation(fitted) if pointwise else [np.nan] * len(names), strict=True))
    draws = find_indices(fitted, rng, deviance=deviance).draws if indices else {}
    return row | {index: draws[index].mean() for index in indices}


def _cross_validation(fitted: Fitted) -> tuple[float, ...]:
    """PSIS-LOO and WAIC (Vehtari, Gelman and Gabry 2017); ArviZ 1 has no WAIC."""
    terms = np.ascontiguousarray(unit_log_likelihood(fitted.sem, fitted.points).T)
    smoothed, shapes = zip(*(pareto_smoothed(-unit) for unit in terms), strict=True)
    loo = scipy.special.logsumexp(terms + scipy.special.log_softmax(smoothed, axis=1), axis=1)
    fit, penalty = ((scipy.special.logsumexp(terms, axis=1) - np.log(terms.shape[1])).sum(), terms.var(axis=1).sum())
    unreliable = sum(shape > _RELIABLE_K for shape in shapes)
    return loo.sum(), loo.std() * len(loo) ** 0.5, fit - loo.sum(), unreliable, fit - penalty, penalty


def _note_truncation(frame: pd.DataFrame, fits: Mapping[str, Fitted]) -> None:
    """Truncation that all models share cancels from the Bayes factors."""
    losses = {name: truncation_loss(fitted.sem) for name, fitted in fits.items()}
    notes = {name: note for name, loss in losses.items() if (note := truncation_message(loss))}
    frame.attrs["notes"] = [f"{name}: {note}" for name, note in notes.items()]
    if max(losses.values()) - min(losses.values()) > _NOTABLE_SHIFT:
        worst = max(losses, key=losses.__getitem__)
        warn(f"The Bayes factors are shifted against {listing(map(repr, notes))}. In {worst!r}: {notes[worst]}")

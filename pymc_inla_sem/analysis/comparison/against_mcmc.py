"""`compare_mcmc`: the approximation beside MCMC draws of the same model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_inla_sem.analysis.estimates.table import parameter_draws
from pymc_inla_sem.analysis.fitted import Fitted, Groups, find_fitted, flat_draws, read_groups
from pymc_inla_sem.analysis.provenance import check_sampled, same_sem, same_values
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.storage.saved import read_sem_group
from pymc_inla_sem.table.rows import KINDS

_GRID = 512
_SEM_STEMS = (*KINDS, "defined", "correlation", "partial_correlation", "constrained", "difference")


def compare_mcmc(approx: InferenceResult, mcmc: InferenceResult, *, model: Any = None) -> pd.DataFrame:
    """Compare each parameter's approximate posterior with MCMC draws.

    Chains that sit in a mirror image of the approximation's mode are turned to match it first.

    Parameters
    ----------
    approx, mcmc : InferenceData or DataTree
        Draws of one model, from `fit_inla_sem` and from `pm.sample`.
    model : pymc.Model, optional
        Found in `approx` by default.

    Returns
    -------
    pandas.DataFrame
        For each free or defined parameter: `mean`, `mcmc_mean`, `sd`, `mcmc_sd`; `mean_error`, `sd_error`,
        `lower_error` and `upper_error` (of the 95% interval), in MCMC SDs; and `similarity`, which is
        100 (1 - JSD / ln 2) for the Jensen-Shannon divergence of the two smoothed marginals.
    """
    rows = {name: _compared(*pair) for name, pair in paired_draws(approx, mcmc, model).items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def paired_draws(approx: InferenceResult, mcmc: InferenceResult, model: Any) -> dict[str, tuple[Array, Array]]:
    """The finite draws of each parameter that both results hold and that varies."""
    fitted, theirs = find_fitted(approx, model), read_groups(mcmc)
    ours = read_groups(approx)
    _require_same_observations(ours, theirs)
    first, second = named_draws(ours, fitted), named_draws(theirs, fitted and _turned(fitted, theirs))
    if fitted is not None and fitted.sem.call.options.robust:  # only the SEM's parameters have the spread in both
        first = parameter_draws(fitted)
    pairs = {
        name: (a[np.isfinite(a)], b[np.isfinite(b)]) for name, a in first.items() if (b := second.get(name)) is not None
    }
    pairs = {name: pair for name, pair in pairs.items() if all(len(draws) > 1 and np.ptp(draws) > 0 for draws in pair)}
    if not pairs:
        raise SemError("The two results have no parameter in common. Pass draws of the same model.")
    return pairs


def _turned(fitted: Fitted, theirs: Groups) -> Fitted:
    """The other draws under the same SEM, facing the same way."""
    model = fitted.require_model("compare_mcmc()") if fitted.embedded.is_pure else fitted.model
    if "sem" not in theirs:
        check_sampled(theirs, fitted.embedded, model)
    elif not same_sem(fitted.embedded, read_sem_group(theirs["sem"])):
        warn(
            "different_models", "The two results are of different models: their syntax, options, priors or data differ."
        )
    return replace(fitted, groups=theirs, model=model, direction=fitted.values.mean(axis=0))


def _require_same_observations(ours: Groups, theirs: Groups) -> None:
    for group in ("observed_data", "constant_data"):
        if group not in ours or group not in theirs:
            continue
        first, second = ours[group].data_vars, theirs[group].data_vars
        names = first.keys() | second.keys() if group == "observed_data" else first.keys() & second.keys()
        if differing := sorted(str(name) for name in names if not same_values(first.get(name), second.get(name))):
            raise SemError(
                f"The two results were fitted to different data, in {listing(differing)}. Pass draws of the same model."
            )


def named_draws(groups: Groups, fitted: Fitted | None) -> dict[str, Array]:
    """An SEM's parameters by lavaan's names, and each element of any other variable by ArviZ's."""
    named = {} if fitted is None else parameter_draws(fitted)
    for name, variable in groups["posterior"].data_vars.items():
        own = fitted is not None and name.removeprefix(fitted.embedded.prefix).startswith(_SEM_STEMS)
        if not (own and f"{name}_name" in variable.dims) and not name.endswith("__"):
            draws = flat_draws(variable)
            axes = [variable[d].values for d in variable.dims if d not in ("chain", "draw")]
            for cell in np.ndindex(draws.shape[1:]):
                labels = ", ".join(str(axis[i]) for axis, i in zip(axes, cell, strict=True))
                named[f"{name}[{labels}]" if cell else name] = draws[:, *cell].astype(float)
    return named


def _compared(ours: Array, theirs: Array) -> dict[str, float]:
    sd, reference = ours.std(ddof=1), theirs.std(ddof=1)
    lower, upper = (np.quantile(ours, [0.025, 0.975]) - np.quantile(theirs, [0.025, 0.975])) / reference
    return {
        "mean": ours.mean(),
        "mcmc_mean": theirs.mean(),
        "sd": sd,
        "mcmc_sd": reference,
        "mean_error": (ours.mean() - theirs.mean()) / reference,
        "sd_error": sd / reference - 1,
        "lower_error": lower,
        "upper_error": upper,
        "similarity": similarity(ours, theirs),
    }


def similarity(first: Array, second: Array) -> float:
    """100 (1 - JSD / ln 2). JSD is the same on any monotone scale, so smooth on one that has no long tails."""
    ranks = scipy.stats.rankdata(np.concatenate([first, second]))
    scores = np.split(scipy.special.ndtri(ranks / (len(ranks) + 1)), [len(first)])
    shares = []
    for part in scores:
        counts = np.histogram(part.clip(-5, 5), _GRID, (-5, 5))[0].astype(float)
        width = 0.6 * part.std() * len(part) ** -0.2 * _GRID / 10
        # Ranks close any gap between the samples, so neither may spill beyond its own range.
        inside = slice(counts.nonzero()[0][0], counts.nonzero()[0][-1] + 1)
        counts[inside] = scipy.ndimage.gaussian_filter1d(counts[inside], max(width, 0.1))
        shares.append(counts)
    return float(100 * (1 - scipy.spatial.distance.jensenshannon(*shares, base=2) ** 2))

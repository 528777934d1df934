"""`resample`: more draws from a stored approximation."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_inla_sem.analysis.fitted import Groups, find_fitted, read_groups
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import as_records, raise_warnings, warn
from pymc_inla_sem.fit import keywords
from pymc_inla_sem.fit.fitting import seeded_generator
from pymc_inla_sem.fit.outcome import find_outcome
from pymc_inla_sem.fit.stages import staged
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.sampling import Treatment
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.storage.saved import finished
from pymc_inla_sem.storage.stored_method import (
    diagnostics_group,
    read_copula,
    read_findings,
    read_record,
    require_approximation,
    with_records,
)


def resample(
    idata: InferenceResult,
    draws: int = 1000,
    *,
    chains: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: Any = None,
) -> InferenceResult:
    """Draw again from a fit, with no new search for the mode.

    The new draws are corrected in the same way as the fit's own.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit_inla_sem`. It is not changed.
    draws : int, default 1000
        Draws in each chain.
    chains : int, optional
        By default as many as in `idata`.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.
    progressbar : bool, default True
        Show progress while the draws are corrected.
    model : pymc.Model, optional
        Needed if the model has PyMC parts of your own, unless it is in context.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        A new result like `idata`. Groups that were added to that, such as `posterior_predictive`, are left out.
    """
    groups = read_groups(idata)
    require_approximation(groups, "resample()")
    chains = keywords.whole_number("chains", groups["posterior"].sizes["chain"] if chains is None else chains)
    count, overall = keywords.whole_number("draws", draws) * chains, read_record(groups, "overall")
    laplace, copula = read_copula(groups)
    joint = _joint(idata, model, laplace)
    keywords.require_memory(draws, chains, joint.density.size)
    treatment: Treatment = "auto" if overall.get("refine") == "auto" else "thorough" if overall["refined"] else "plain"
    rng, seed = seeded_generator(random_seed)
    with staged(2, progressbar and overall["refined"]) as stage:
        sampled = joint.stand_ins.route(joint.problem(laplace), treatment).sample(copula, count, rng, stage)
        outcome = find_outcome(joint, laplace, sampled, chains, _output_like(groups), False, rng)
    raise_warnings(outcome.findings)
    fresh = outcome.groups
    if lost := [str(name) for name in groups["posterior"] if name not in fresh["posterior"]]:
        warn(
            "variables_lost", f"The new draws lack {listing(lost)}. If your PyMC model defines them, pass it as model=."
        )
    fresh["posterior"].attrs = {**groups["posterior"].attrs, **fresh["posterior"].attrs}
    figures = overall | outcome.figures | {"resample_seed": seed}
    figures |= outcome.robust_figures if overall.get("robust") else {}
    checked = groups["diagnostics"]
    if overall["refined"]:
        checked = diagnostics_group(outcome.sampled, outcome.names, {}).assign_attrs(checked.attrs)
    else:  # new draws from the same copula have the errors that its check found
        figures["error_max"] = overall["error_max"]
    records = as_records([*read_findings(groups), *outcome.findings])
    kept = {name: group for name, group in groups.items() if name in {"fit", "marginals", "sem"}}
    return finished({**fresh, **kept, "diagnostics": with_records(checked, overall=figures, **records)})


def _joint(idata: InferenceResult, model: Any, laplace: Laplace) -> JointPosterior:
    if "sem" in read_groups(idata) and (fitted := find_fitted(idata, model)) is not None:
        model = fitted.require_model("resample()")
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if model is None:
        raise SemError("resample() needs the PyMC model of this fit. Pass it as model=.")
    joint = JointPosterior(model)
    if len(joint.names) == len(laplace.mode):
        joint.stand_ins.fit_near(laplace)
        slack = 1.0 if joint.stand_ins.are_used else 1e-4  # a stand-in is fitted anew, about a slightly other point
        if np.isclose(joint.density(laplace.mode[None])[0][0], laplace.value, rtol=1e-8, atol=slack):
            return joint
    raise SemError("The model's posterior is not the one that was fitted. Pass the original as model=, or refit.")


def _output_like(groups: Groups) -> keywords.Output:
    names = tuple(map(str, groups["posterior"].data_vars))
    likelihood, prior = (list(groups.get(name, ())) for name in ("log_likelihood", "log_prior"))
    return keywords.Output(names, likelihood, prior, include_transformed=any(name.endswith("__") for name in names))

"""`fit_inla_sem`: from a PyMC model to ArviZ data."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.checks.convergence import check_search
from pymc_inla_sem.checks.schedule import AT_THE_MODE, OF_THE_DRAWS, OF_THE_MODEL, Check, Checks
from pymc_inla_sem.compat.stacks import InferenceResult, compile_keywords
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import as_records
from pymc_inla_sem.fit import keywords
from pymc_inla_sem.fit.figures import mode_figures, versions
from pymc_inla_sem.fit.outcome import find_outcome, finish_draws
from pymc_inla_sem.fit.stages import STAGES, staged
from pymc_inla_sem.inference.approximation import Approximation, Method
from pymc_inla_sem.inference.sampling import Sampled, Treatment
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.runtime.overheads import paused_collection
from pymc_inla_sem.runtime.progress import Stages, quietly
from pymc_inla_sem.storage.saved import finished, sem_group
from pymc_inla_sem.storage.stored_method import approximation_groups, diagnostics_group


@dataclass(frozen=True)
class _Request:
    draws: int
    chains: int
    treatment: Treatment
    check: bool
    method: Method
    initvals: Mapping[str, Any]
    output: keywords.Output


def fit_inla_sem(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    refine: bool | Literal["auto"] = "auto",
    chains: int | None = None,
    vb_correction: bool = True,
    volume_correction: bool = True,
    marginal: str = "skew_normal",
    grid_points: int = 21,
    grid_width: float = 4.0,
    var_names: Sequence[str] | None = None,
    initvals: Any = None,
    progressbar: bool | str = True,
    progressbar_theme: Any = None,
    quiet: bool = False,
    idata_kwargs: Mapping[str, Any] | None = None,
    compute_convergence_checks: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
    backend: str | None = None,
    **sampler_keywords: Any,
) -> InferenceResult:
    """Draw from the posterior of a PyMC model, in place of `pm.sample` and in a fraction of its time.

    The draws start from the approximation of Jamil and Rue (2026, arXiv:2604.00671): a Laplace approximation,
    skew-normal marginals from volume-corrected scans, and a Gaussian copula. Hamiltonian Monte Carlo then corrects
    them as far as this posterior needs. The model may be any with continuous free variables.

    Parameters
    ----------
    draws : int, default 1000
        Draws in each chain, as in `pm.sample`.
    model : pymc.Model, optional
        By default the model in context.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.
    refine : "auto" or bool, default "auto"
        "auto" corrects the draws until they have arrived at the posterior. True goes on for longer, under stricter
        tests. False gives the paper's approximation as it is, and warns where that is poor.
    chains : int, default 2
        The draws are close to independent, and are dealt into chains only for ArviZ's sake.
    vb_correction : bool, default True
        Find the variational shift of the mean. It centres Gaussian marginals, and is otherwise a diagnostic.
    volume_correction : bool, default True
        Tilt each scan for the changing spread of the other parameters.
    marginal : {"skew_normal", "gaussian"}
        The family of the marginals, on the unconstrained scale.
    grid_points, grid_width : int and float, default 21 and 4
        The points in each scan, and how many posterior SDs it reaches to each side.
    var_names : sequence of str, optional
        The variables to keep in `posterior`; by default all.
    initvals : dict, optional
        A start for the search for the main peak, by variable name. Others are tried too, and its peak is kept
        unless another is clearly better.
    progressbar, progressbar_theme, quiet
        As in `pm.sample`.
    idata_kwargs : dict, optional
        With the keys `log_likelihood`, `log_prior`, `include_transformed`, `coords` and `dims`.
    compute_convergence_checks : bool, default True
        False silences the warnings, and with `refine=False` skips the check. It changes no draw.
    compile_kwargs, backend
        Have PyTensor compile the log posterior as these say. By default only a model with operations
        beyond the fast path is compiled.
    **sampler_keywords
        `tune`, `cores`, `target_accept` and the other keywords that only tune a sampler are accepted and have no
        effect. `step`, `trace`, `callback` and `return_inferencedata=False` are refused.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        What `pm.sample` returns, with the further groups `fit`, `marginals`, `diagnostics` and `sem`.

    Raises
    ------
    SemError
        If the model has discrete free variables, or its posterior has no proper mode.

    Warns
    -----
    SemWarning
        If the posterior could not be reached, or the data and the priors leave a parameter in trouble.
    """
    keywords.refuse_positional_model(draws)
    keywords.check_sampler_keywords(sampler_keywords, list(inspect.signature(fit_inla_sem).parameters))
    model = model_in_use(model)
    request = _Request(
        keywords.whole_number("draws", draws),
        keywords.whole_number("chains", 2 if chains is None else chains),
        _treatment(keywords.checked_refine(refine), bool(compute_convergence_checks)),
        bool(compute_convergence_checks),
        keywords.checked_method(Method(vb_correction, volume_correction, grid_points, grid_width, marginal)),
        keywords.checked_initvals(model, initvals),
        keywords.checked_output(model, var_names, idata_kwargs),
    )
    stage_count = len(STAGES) - 2 + (request.treatment != "plain")
    with quietly(quiet):
        joint = JointPosterior(model, compile_keywords(backend, compile_kwargs))
        keywords.require_memory(request.draws, request.chains, joint.density.size)
        with staged(stage_count, bool(progressbar) and not quiet, progressbar_theme) as stage:
            groups = _fit(joint, request, random_seed, stage)
    return finished(groups)


def _treatment(refine: Any, check: bool) -> Treatment:
    if refine == "auto":
        return "auto"
    return "thorough" if refine else "check" if check else "plain"


def seeded_generator(random_seed: Any) -> tuple[np.random.Generator, int | None]:
    """The generator, and the number that gives it again: one is drawn if none was given, so that a report has it."""
    if random_seed is None:
        random_seed = int(np.random.default_rng().integers(2**31))
    return keywords.generator(random_seed), int(random_seed) if isinstance(random_seed, Integral) else None


def model_in_use(model: Any) -> Any:
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not hasattr(model, "free_RVs"):
        raise SemError("There is no PyMC model to fit. Call this inside `with model:`, or pass model=.")
    return model


def fit_rows(model: Any, random_seed: Any, draws: int = 1000, skipped: Sequence[Check] = ()) -> Array:
    """Oriented draws of every row of the table of a model's one SEM, for studies that fit it very many times.

    The search, the correction and the warnings are those of the default fit. The evidence, the diagnostics and the
    labelled groups are left out, and fewer draws take fewer chains. `skipped` are checks that the caller has made.
    """
    joint, rng = JointPosterior(model), keywords.generator(random_seed)
    assert joint.single is not None
    checks = Checks(joint, are_wanted=True, skipped=skipped)
    with quietly(True), staged(0, progressbar=False) as stage, paused_collection():
        found, sampled = _sample(joint, checks, draws, "brief", Method(vb_correction=False), {}, rng, stage)
        final = finish_draws(joint, found.laplace, sampled, True, rng, wants_figures=False)
        checks.add(final.findings)
        return joint.row_values(joint.single, final.robust.draws.points)


def _sample(
    joint: JointPosterior,
    checks: Checks,
    count: int,
    treatment: Treatment,
    method: Method,
    initvals: Mapping[str, Any],
    rng: np.random.Generator,
    stage: Stages,
) -> tuple[Approximation, Sampled]:
    with stage("compile"), paused_collection():
        joint.density.prepare()
        checks.run(OF_THE_MODEL)
    with stage("mode"), paused_collection():
        laplace = joint.find_laplace(initvals, int(rng.integers(2**31)))
        checks.add(check_search(joint, laplace) if treatment in ("check", "plain") else ())
        checks.run(AT_THE_MODE, laplace)
    route = joint.stand_ins.route(joint.problem(laplace), treatment)
    found = route.approximate(method, stage)
    sampled = route.sample(found.copula, count, rng, stage)
    with stage("result"):
        checks.run(OF_THE_DRAWS, laplace, sampled.draws.points)
    return found, sampled


def _fit(joint: JointPosterior, request: _Request, random_seed: Any, stage: Stages) -> dict[str, xr.Dataset]:
    rng, seed = seeded_generator(random_seed)
    if request.output.log_likelihood and joint.single:
        joint.single.sem.require_rows("The pointwise log-likelihood")
    checks, count = Checks(joint, request.check), request.draws * request.chains
    found, sampled = _sample(joint, checks, count, request.treatment, request.method, request.initvals, rng, stage)
    laplace = found.laplace
    with stage("result"), paused_collection():
        outcome = find_outcome(joint, laplace, sampled, request.chains, request.output, request.check, rng)
        checks.add(outcome.findings)
        groups = outcome.groups | approximation_groups(found, joint.names)
        overall = mode_figures(joint, found) | outcome.figures | outcome.robust_figures
        if joint.single:
            groups["sem"] = sem_group(joint.single)
    overall |= {"random_seed": seed, "versions": versions()}
    records = {"overall": overall, "seconds": _seconds(stage, request.treatment), **as_records(checks.findings)}
    groups["posterior"].attrs |= {"sampling_time": sum(stage.seconds.values()), "tuning_steps": 0}
    return {**groups, "diagnostics": diagnostics_group(outcome.sampled, outcome.names, records)}


def _seconds(stage: Stages, treatment: Treatment) -> dict[str, float]:
    """The default's correction is its own check, but programs may read that key."""
    seconds = stage.seconds | ({"check": 0.0} if treatment == "auto" else {})
    return {name: seconds[name] for name in STAGES if name in seconds}

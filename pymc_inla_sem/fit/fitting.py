"""`fit_inla_sem`: from a PyMC model to ArviZ data."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_inla_sem.errors import SemError, warn
from pymc_inla_sem.fit import keywords
from pymc_inla_sem.fit.cautions import draw_cautions, mode_cautions, model_cautions
from pymc_inla_sem.fit.draw_groups import draw_groups
from pymc_inla_sem.fit.figures import draw_figures, mode_figures
from pymc_inla_sem.fit.sampling import sample
from pymc_inla_sem.fit.saved import embed, finished, sem_group
from pymc_inla_sem.fit.stages import STAGES, staged
from pymc_inla_sem.fit.stored_method import approximation_groups, diagnostics_group
from pymc_inla_sem.fit.subject import Subject
from pymc_inla_sem.inference.approximation import Method, approximate
from pymc_inla_sem.overheads import paused_collection
from pymc_inla_sem.progress import Stages
from pymc_inla_sem.stacks import InferenceResult, compile_keywords


@dataclass(frozen=True)
class _Request:
    draws: int
    chains: int
    refine: bool
    check: bool
    method: Method
    initvals: Mapping[str, Any]
    output: keywords.Output


def fit_inla_sem(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    refine: bool = False,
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
    """Approximate the posterior of a PyMC model, where `pm.sample` would sample it.

    The method is that of Jamil and Rue (2026, arXiv:2604.00671): a Laplace approximation, skew-normal marginals
    from volume-corrected scans, and a Gaussian copula. The model may be any with continuous free variables.

    Parameters
    ----------
    draws : int, default 1000
        Draws in each chain, as in `pm.sample`.
    model : pymc.Model, optional
        By default the model in context.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.
    refine : bool, default False
        Move the draws by Hamiltonian Monte Carlo until they stop drifting, which removes the error of the
        approximation. Use it when a fit warns, and for final results from small samples.
    chains : int, default 2
        The draws are independent, and are dealt into chains only for ArviZ's sake.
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
        Where the search for the mode starts, by variable name.
    progressbar, progressbar_theme, quiet
        As in `pm.sample`.
    idata_kwargs : dict, optional
        With the keys `log_likelihood`, `log_prior`, `include_transformed`, `coords` and `dims`.
    compute_convergence_checks : bool, default True
        Estimate each parameter's error against the real posterior, and warn of any fault.
    compile_kwargs, backend
        Have PyTensor compile the log posterior as these say. The default needs no compilation and is faster.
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
        If the approximation is poor, or the data and the priors leave a parameter in trouble.
    """
    keywords.check_sampler_keywords(sampler_keywords, list(inspect.signature(fit_inla_sem).parameters))
    model = model_in_use(model)
    request = _Request(
        keywords.whole_number("draws", draws),
        keywords.whole_number("chains", 2 if chains is None else chains),
        bool(refine),
        bool(compute_convergence_checks),
        keywords.checked_method(Method(vb_correction, volume_correction, grid_points, grid_width, marginal)),
        keywords.checked_initvals(model, initvals),
        keywords.checked_output(model, var_names, idata_kwargs),
    )
    subject, rng = Subject(model, compile_keywords(backend, compile_kwargs)), keywords.generator(random_seed)
    stage_count = len(STAGES) - 2 + (request.refine or request.check)
    with staged(stage_count, bool(progressbar), progressbar_theme, quiet) as stage:
        groups = _fit(subject, request, rng, stage)
    return finished(groups)


def model_in_use(model: Any) -> Any:
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not hasattr(model, "free_RVs"):
        raise SemError("There is no PyMC model to fit. Call this inside `with model:`, or pass model=.")
    return model


def _fit(subject: Subject, request: _Request, rng: np.random.Generator, stage: Stages) -> dict[str, xr.Dataset]:
    cautions: list[str] = []

    def caution(messages: Any) -> None:
        """At once, so that a cause is seen even if a later stage fails of it."""
        for message in messages if request.check else ():
            cautions.append(message)
            warn(message)

    with stage("compile"), paused_collection():
        if request.output.log_likelihood and subject.binding:
            subject.binding.sem.require_rows("The pointwise log-likelihood")
        subject.posterior.prepare()
        messages, loose = model_cautions(subject.binding.sem) if subject.binding and request.check else ([], [])
        caution(messages)
    with stage("mode"):
        laplace = subject.find_laplace(request.initvals, int(rng.integers(2**31)))
        caution(mode_cautions(subject, laplace, loose))
    found = approximate(subject.posterior, laplace, request.method, stage)
    mode = "refine" if request.refine else "check" if request.check else "plain"
    sampled = sample(subject.problem(laplace), found.copula, request.draws * request.chains, mode, rng, stage)
    with stage("result"), paused_collection():
        names = subject.report_names(laplace.mode)
        caution(draw_cautions(sampled, names))
        groups = draw_groups(subject, sampled.draws, request.chains, request.output)
        groups |= approximation_groups(found, subject.names)
        overall = {**mode_figures(subject, found), **draw_figures(subject, sampled)}
        if subject.binding is not None:
            groups["sem"] = sem_group(embed(subject.model, subject.binding))
    records = {"overall": overall, "seconds": stage.seconds, "warnings": cautions}
    groups["posterior"].attrs |= {"sampling_time": sum(stage.seconds.values()), "tuning_steps": 0}
    return {**groups, "diagnostics": diagnostics_group(sampled, names, records)}

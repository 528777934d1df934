"""The groups that `pm.sample` would return, from points on the unconstrained scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.pymc_internals import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc_inla_sem.compat.stacks import make_dataset, observed_array, observed_variables
from pymc_inla_sem.errors import require_choice
from pymc_inla_sem.findings import warn
from pymc_inla_sem.fit.keywords import Output
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.model.embedded import potential_names
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.runtime.overheads import untraced
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.version import __version__


def draw_groups(joint: JointPosterior, draws: Draws, chains: int, output: Output) -> dict[str, xr.Dataset]:
    """The draws are independent; they are dealt into chains so that R-hat is defined."""
    model, posterior, points = joint.model, joint.density, draws.points
    coords, dims = coords_and_dims_for_inferencedata(model)
    coords, dims = {**coords, **(output.coords or {})}, {**dims, **(output.dims or {})}

    def labelled(values: Mapping[str, Array], dims: Mapping[str, Any] = dims) -> xr.Dataset:
        by_chain = {
            name: np.array(v, order="C").reshape(chains, len(v) // chains, *v.shape[1:]) for name, v in values.items()
        }
        return make_dataset(by_chain, coords, dims)

    wanted = [v for v in joint.variables if output.var_names is None or v.name in output.var_names]
    values = posterior.evaluator(wanted)(points)
    if output.include_transformed:
        lines = zip(model.free_RVs, posterior.split(points), strict=True)
        values |= {model.rvs_to_values[rv].name: line for rv, line in lines if model.rvs_to_transforms[rv]}
    groups = {"posterior": labelled(values), "sample_stats": labelled({"lp": draws.values})}
    groups["posterior"].attrs |= {"inference_library": "pymc_inla_sem", "inference_library_version": __version__}
    groups["posterior"].attrs |= {"potentials": potential_names(model)} if model.potentials else {}
    groups["posterior"].attrs |= {"replaced_data": 1} if joint.parts and not joint.sems else {}

    if observed := _chosen("log_likelihood", output.log_likelihood, observed_variables(model)):
        terms, units = _log_likelihood(joint, observed, points)
        coords |= dict(units.values())
        groups["log_likelihood"] = labelled(terms, {**dims, **{name: [dim] for name, (dim, _) in units.items()}})
    if free := _chosen("log_prior", output.log_prior, model.free_RVs):
        groups["log_prior"] = labelled(posterior.terms(free, points))
    return groups | _data_groups(model, coords, dims)


def _data_groups(model: Any, coords: Mapping[str, Any], dims: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    with untraced():
        observed = {name: observed_array(value) for name, value in find_observations(model).items()}
    found = {"observed_data": observed, "constant_data": find_constants(model)}
    return {name: make_dataset(data, coords, dims, has_draws=False) for name, data in found.items() if data}


def _chosen(option: str, choice: Any, variables: list[Any]) -> list[Any]:
    if not isinstance(choice, list | tuple):
        return list(variables) if choice else []
    for name in choice:
        require_choice(f"An entry of {option}", name, [variable.name for variable in variables])
    return [variable for variable in variables if variable.name in choice]


def _log_likelihood(
    joint: JointPosterior, observed: list[Any], points: Array
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The terms of each variable; and for those of SEMs, the name and labels of their units."""
    ours = {part.variable: part for part in joint.sems if part.variable in observed}
    others = [rv for rv in observed if rv not in ours]
    terms, units = joint.density.terms(others, points) if others else {}, {}
    for rv, part in ours.items():
        if part.sem.call.options.robust:
            warn(
                "robust_log_likelihood",
                "az.loo and az.waic assume draws without sandwich spread, and are too pessimistic for a robust fit. "
                "Use compare().",
            )
        terms[rv.name] = case_log_likelihood(part.sem, joint.free_rows(part, points))
        dim, labels = part.sem.observations.cases
        units[rv.name] = part.prefix + dim, np.asarray(labels)
    return terms, units


def case_log_likelihood(sem: Sem, points: Array) -> Array:
    """Of each row or cluster at each point, as LOO and WAIC need it."""
    sem.require_rows("The pointwise log-likelihood")
    size = sem.sample.values.size + len(sem.sample.variables) ** 2
    return np.concatenate(
        over_draws(lambda part: sem.likelihood.pointwise(points[part], leave_out=True), len(points), size)
    )

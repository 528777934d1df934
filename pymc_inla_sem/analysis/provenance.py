"""Whether draws came from the model that is offered for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior, flat_draws
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.storage.pooled import refuse_pooled
from pymc_inla_sem.storage.saved import as_saved
from pymc_inla_sem.table.rows import KINDS

_REMEDY = "Pass the model that they came from as model=."
_PROBES = 3  # draws at which the sampler's log density is checked


def same_values(first: Any, second: Any) -> bool:
    """Either may be None. Holes are equal to each other."""
    if first is None or second is None:
        return first is second
    first, second = np.atleast_1d(first), np.atleast_1d(second)
    return bool(np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f"))


def same_sem(first: EmbeddedSem, second: EmbeddedSem, priors: bool = True) -> bool:
    one, other = first.sem, second.sem
    if (first.prefix, first.is_pure) != (second.prefix, second.is_pure):
        return False
    return one.token == other.token or (
        [(row.key, row.free) for row in one.table.rows] == [(row.key, row.free) for row in other.table.rows]
        and np.allclose(one.table.fixed_values, other.table.fixed_values, equal_nan=True)
        and (not priors or one.coordinates.prior_texts == other.coordinates.prior_texts)
        and one.call.options.robust == other.call.options.robust
        and all(map(same_values, _data(one), _data(other)))
    )


def differs_only_by_default_scaling(stored: EmbeddedSem, offered: EmbeddedSem) -> bool:
    """Whether `offered` scaled its priors without being asked, and is otherwise the same call on the same data."""
    old, new = stored.sem.call, offered.sem.call
    is_rescaled = new.chose_scaling and bool(new.options.scale_priors) and not old.options.scale_priors
    is_rescaled |= new.options.standardized_priors and bool(old.options.scale_priors) and old.default_priors == "scaled"
    same_priors = old.syntax == new.syntax and as_saved(old.priors) == as_saved(new.priors)
    return is_rescaled and same_priors and same_sem(stored, offered, priors=False)


def _data(sem: Sem) -> list[Any]:
    """The outcomes, and all else about the rows that the posterior depends on."""
    sample = sem.sample
    if not sem.has_rows:
        return [sem.observations.values, [data.count for data in sem.observations.groups]]
    by_row = (sample.values, sample.groups, sample.weights, sample.clusters, sample.design_clusters)
    return [sem.observations.values, *(None if values is None else values[sample.used] for values in by_row)]


def check_observations(groups: Mapping[str, xr.Dataset], embedded: EmbeddedSem, model: Any) -> None:
    """As far as the draws say what was observed."""
    if (observed := groups.get("observed_data")) is None:
        return
    name = embedded.prefix + "observed"
    if name not in observed or not same_values(observed[name].values, embedded.sem.observations.values):
        raise SemError(f"These draws were made from other data than the model's. {_REMEDY}")
    if unshared := set(map(str, observed.data_vars)) ^ {rv.name for rv in model.root.observed_RVs}:
        warn(
            "different_models",
            f"Only one of the draws and the model observes {listing(sorted(unshared))}, so their posteriors differ. "
            + _REMEDY,
        )


def check_sampled(groups: Mapping[str, xr.Dataset], embedded: EmbeddedSem, model: Any) -> None:
    """For another sampler's draws, which do not store their SEM. `model` may be None."""
    refuse_pooled(groups)
    names = [embedded.prefix + kind for kind in KINDS if kind not in embedded.sem.table.free_by_kind]
    posterior = groups["posterior"]
    if extra := [name for name in names if name in posterior and f"{name}_name" in posterior[name].dims]:
        raise SemError(f"These draws have parameters that the model lacks, in {listing(extra)}. {_REMEDY}")
    if model is not None and embedded.is_pure and model.root is model and not _has_its_density(groups, model):
        warn(
            "different_models",
            "The log density that the sampler recorded is not this model's, so the draws seem to be of another: one "
            f"with other priors, fixed values, covariates, groups or clusters. {_REMEDY}",
        )


def _has_its_density(groups: Mapping[str, xr.Dataset], model: Any) -> bool:
    """True also if that cannot be told. Samplers differ in the name and the sign of what they record."""
    posterior, statistics = groups["posterior"], groups.get("sample_stats", xr.Dataset())
    recorded = next((statistics[name] for name in ("lp", "logp") if name in statistics), None)
    variables = {rv.name: posterior[rv.name] for rv in model.free_RVs if rv.name in posterior}
    if recorded is None or len(variables) < len(model.free_RVs):
        return True
    recorded = recorded.reindex(chain=posterior["chain"][:1], draw=posterior["draw"][-_PROBES:]).values.ravel()
    draws = {name: v.isel(chain=[0], draw=slice(-_PROBES, None)) for name, v in variables.items()}
    if any(flat_draws(draws[rv.name]).shape[1:] != rv.type.shape for rv in model.free_RVs):
        return False
    joint = JointPosterior(model)
    gaps = np.abs(np.abs(joint.accurate(joint.points_of(draws))[0]) - np.abs(recorded))
    return not (gaps > 1e-3 + 1e-7 * np.abs(recorded)).all()

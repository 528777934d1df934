"""`pm.sample`'s keywords: those we honour, those that mean nothing here, and those we refuse."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_inla_sem.errors import SemError, require_choice, suggestion
from pymc_inla_sem.inference.approximation import Method

# They tune a Markov chain or its processes, and the draws' distribution does not depend on them.
_IGNORED = frozenset(
    {"tune", "cores", "init", "n_init", "jitter_max_retries", "discard_tuned_samples", "keep_warning_stat"}
    | {"nuts_sampler", "nuts_sampler_kwargs", "mp_ctx", "blas_cores", "target_accept", "nuts"}
)
_REFUSED = {
    "step": "there is no step method",
    "trace": "there is no trace to continue",
    "callback": "draws are not made one by one",
}


def check_sampler_keywords(keywords: Mapping[str, Any], own_names: list[str]) -> None:
    for name, value in keywords.items():
        if name == "return_inferencedata":
            if not value:
                raise SemError("return_inferencedata=False is not supported. Leave it out, and use idata.posterior.")
        elif name in _REFUSED:
            if value is not None:
                raise SemError(f"{name}= cannot be applied: {_REFUSED[name]}. Leave it out, or use pm.sample().")
        elif name not in _IGNORED:
            raise SemError(f"{name!r} is not a keyword of fit_inla_sem.{suggestion(name, [*own_names, *_IGNORED])}")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SemError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked_method(method: Method) -> Method:
    require_choice("marginal", method.marginal, ("skew_normal", "gaussian"))
    if not (isinstance(method.grid_width, Real) and 1 <= method.grid_width <= 10):
        raise SemError(f"grid_width is in posterior SDs and must be from 1 to 10, not {method.grid_width!r}.")
    points = whole_number("grid_points", method.grid_points, 5)
    switches = bool(method.vb_correction), bool(method.volume_correction)
    return Method(*switches, points, float(method.grid_width), method.marginal)


def generator(random_seed: Any) -> np.random.Generator:
    """From any seed that `pm.sample` takes."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise SemError(f"random_seed must be a non-negative integer or a Generator ({error}).") from None


@dataclass(frozen=True)
class Output:
    """What goes into the result: `var_names`, and the keys of `idata_kwargs`."""

    var_names: tuple[str, ...] | None = None
    log_likelihood: Any = False
    log_prior: Any = False
    include_transformed: bool = False
    coords: Mapping[str, Any] | None = None
    dims: Mapping[str, Any] | None = None


def checked_output(model: Any, var_names: Any, idata_kwargs: Mapping[str, Any] | None) -> Output:
    for key in idata_kwargs or {}:
        require_choice(
            "A key of idata_kwargs", key, ("log_likelihood", "log_prior", "include_transformed", "coords", "dims")
        )
    names = None if var_names is None else (var_names,) if isinstance(var_names, str) else tuple(var_names)
    for name in names or ():
        require_choice("An entry of var_names", name, [v.name for v in model.free_RVs + model.deterministics])
    return Output(names, **(idata_kwargs or {}))


def checked_initvals(model: Any, initvals: Any) -> dict[str, Any]:
    """By name. There is one search for the mode, so of one dict for each chain the first is used."""
    first = initvals[0] if isinstance(initvals, list | tuple) and initvals else initvals
    if not isinstance(first, Mapping | None):
        raise SemError(f"initvals must be a dict from variables to values, not {type(first).__name__}.")
    named = {str(getattr(key, "name", key)): value for key, value in (first or {}).items()}
    for name in named:
        require_choice("A key of initvals", name, dict.fromkeys(v.name for v in model.free_RVs + model.value_vars))
    return named

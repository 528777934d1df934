"""`pm.sample`'s keywords: those we honour, those that mean nothing here, and those we refuse."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from pymc_inla_sem.errors import SemError, require_choice, suggestion
from pymc_inla_sem.inference.approximation import Method
from pymc_inla_sem.runtime.memory import usable_memory

# They tune a Markov chain or its processes, and the draws' distribution does not depend on them.
_IGNORED = frozenset(
    {"tune", "cores", "init", "n_init", "jitter_max_retries", "discard_tuned_samples", "keep_warning_stat"}
    | {"nuts_sampler", "nuts_sampler_kwargs", "mp_ctx", "blas_cores", "target_accept"}
    | {"nuts", "hmc", "slice", "metropolis", "DEMetropolis", "DEMetropolisZ"}
    | {"binary_metropolis", "binary_gibbs_metropolis", "categorical_gibbs_metropolis"}
    | {"max_treedepth", "early_max_treedepth", "step_scale", "adapt_step_size", "step_rand", "Emax", "gamma", "k", "t0"}
    | {"scaling", "is_cov", "potential", "path_length", "max_steps", "maxdepth", "low_rank_modified_mass_matrix"}
    | {"nuts_kwargs", "jitter", "chain_method", "postprocessing_backend", "postprocessing_vectorize"}
)
_REFUSED = {
    "step": "there is no step method",
    "trace": "there is no trace to continue",
    "callback": "draws are not made one by one",
}
_COPIES = 4  # of each draw, at the least: its point and gradient, its variables, and those in the result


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


def refuse_positional_model(draws: Any) -> None:
    if hasattr(draws, "free_RVs"):
        raise SemError(
            "The first argument is the number of draws, as in pm.sample. The model goes in model=: "
            "write fit_inla_sem(model=model), or call fit_inla_sem() inside `with model:`."
        )
    if isinstance(draws, str) and any(operator in draws for operator in "~|"):
        raise SemError("Build the model first, and pass it in model=: fit_inla_sem(model=sem(syntax, data)).")


def checked_refine(refine: Any) -> bool | Literal["auto"]:
    if not isinstance(refine, str):
        return bool(refine)
    require_choice("refine", refine, ("auto", True, False))
    return "auto"


def require_memory(draws: int, chains: int, parameters: int) -> None:
    """Refuse at once what would otherwise end, much later, with the process being killed."""
    needed, usable = draws * chains * 8 * _COPIES * (parameters + 1), usable_memory()
    if needed > usable:
        raise SemError(
            f"draws={draws:,} with chains={chains:,} would need at least {needed // 10**6:,} MB of memory, and this "
            f"process can have {usable // 10**6:,} MB. Ask for fewer draws: a few thousand suit most purposes."
        )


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
    if not isinstance(idata_kwargs, Mapping | None):
        raise SemError(f"idata_kwargs must be a dict, such as {{'log_likelihood': True}}, not {idata_kwargs!r}.")
    idata_kwargs = {key: v for key, v in (idata_kwargs or {}).items() if key != "save_warmup" or v}  # there is none
    for key in idata_kwargs:
        require_choice(
            "A key of idata_kwargs", key, ("log_likelihood", "log_prior", "include_transformed", "coords", "dims")
        )
    names = None if var_names is None else (var_names,) if isinstance(var_names, str) else tuple(var_names)
    for name in names or ():
        require_choice("An entry of var_names", name, [v.name for v in model.free_RVs + model.deterministics])
    return Output(names, **idata_kwargs)


def checked_initvals(model: Any, initvals: Any) -> dict[str, Any]:
    """By name. There is one search for the mode, so of one dict for each chain the first is used."""
    first = initvals[0] if isinstance(initvals, list | tuple) and initvals else initvals
    if not isinstance(first, Mapping | None):
        raise SemError(f"initvals must be a dict from variables to values, not {type(first).__name__}.")
    named = {str(getattr(key, "name", key)): value for key, value in (first or {}).items()}
    shapes = {variable.name: variable.type.shape for variable in model.free_RVs + model.value_vars}
    for name in [name for name in named if name not in shapes and name.endswith(("loading", "loading_free"))]:
        named = _spread_loadings(model, name, named)
    for name, value in named.items():
        require_choice("A key of initvals", name, shapes)
        given = np.shape(value) if isinstance(value, list | tuple | np.ndarray) else ()
        if any(size not in (1, own) and own for size, own in zip(given[::-1], shapes[name][::-1], strict=False)):
            raise SemError(f"initvals gives {name!r} the shape {given}. Give it the shape {shapes[name]}.")
    return named


def _spread_loadings(model: Any, name: str, named: dict[str, Any]) -> dict[str, Any]:
    """Loadings with different kinds of prior are several variables. One vector of starts still serves them all."""
    stem = name.removesuffix("_free")
    parts = {
        rv.name: model.coords.get(f"{rv.name}_name", ()) for rv in model.free_RVs if rv.name.startswith(stem + "_")
    }
    labels = [label for label in model.coords.get(f"{stem}_name", ()) if any(label in own for own in parts.values())]
    if not labels:
        return named
    if np.shape(named[name]) not in ((), (1,), (len(labels),)):
        raise SemError(f"initvals gives {name!r} the shape {np.shape(named[name])}. Give it {len(labels)} values.")
    starts = dict(zip(labels, np.broadcast_to(named[name], len(labels)), strict=True))
    spread = {part: np.array([starts[label] for label in own], dtype=float) for part, own in parts.items() if own}
    return spread | {key: value for key, value in named.items() if key != name}

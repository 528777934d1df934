"""Everything that differs between PyMC 5 (with ArviZ 0) and PyMC 6 (with ArviZ 1)."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import pymc as pm
import xarray as xr

from pymc_inla_sem.arrays import Array

IS_PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
InferenceResult: TypeAlias = Any  # `xarray.DataTree` on PyMC 6, `arviz.InferenceData` on PyMC 5


def make_result(groups: Mapping[str, xr.Dataset]) -> InferenceResult:
    """What `pm.sample` returns."""
    if IS_PYMC_6:
        return xr.DataTree.from_dict(dict(groups))
    import arviz as az

    return az.InferenceData(**groups)


def result_groups(result: InferenceResult) -> dict[str, xr.Dataset] | None:
    """The groups of either kind of result, or None if this is neither."""
    if isinstance(result, xr.DataTree):
        return {name: child.to_dataset() for name, child in result.children.items()}
    if type(result).__name__ == "InferenceData":
        return {name: result[name] for name in result.groups()}
    return None


def make_dataset(
    variables: Mapping[str, Array], coords: Mapping[str, Any], dims: Mapping[str, Any], has_draws: bool = True
) -> xr.Dataset:
    """A group as `pm.sample` would label it. Axes of `dims` that a variable lacks are left out."""
    from pymc.backends.arviz import dict_to_dataset

    if IS_PYMC_6:
        keywords: dict[str, Any] = {"inference_library": pm, "sample_dims": ["chain", "draw"] if has_draws else []}
    else:
        keywords = {"library": pm, "default_dims": None if has_draws else []}
    own = {name: list(dims[name])[: value.ndim - 2 * has_draws] for name, value in variables.items() if name in dims}
    used = {dim: coords[dim] for names in own.values() for dim in names if dim in coords}
    return dict_to_dataset(dict(variables), coords=used, dims=own, **keywords)


def compile_keywords(backend: str | None, compile_kwargs: Mapping[str, Any] | None) -> dict[str, Any]:
    """`backend=` and `compile_kwargs=` as keywords of `pytensor.function`."""
    from pymc import pytensorf

    if hasattr(pytensorf, "resolve_backend_compile_kwargs"):
        return dict(pytensorf.resolve_backend_compile_kwargs(backend, dict(compile_kwargs or {})))
    mode = {"c": "FAST_RUN"}.get(backend, backend.upper()) if backend else None
    return {**({"mode": mode} if mode else {}), **(compile_kwargs or {})}


def drop_repeated_observations(model: Any) -> None:
    """PyMC 5's `sample_posterior_predictive` lists a model's observed variables in it a second time.

    Left so, the data would count twice in our fit, and PyMC's own `model.logp()` would fail.
    """
    if len(unique := list(dict.fromkeys(model.observed_RVs))) < len(model.observed_RVs):
        list.__setitem__(model.observed_RVs, slice(None), unique)

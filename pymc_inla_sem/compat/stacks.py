"""Everything that differs between PyMC 5 (with ArviZ 0) and PyMC 6 (with ArviZ 1)."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.traversal import graph_inputs
from xarray.indexes import PandasIndex

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError

IS_PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
InferenceResult: TypeAlias = Any  # `xarray.DataTree` on PyMC 6, `arviz.InferenceData` on PyMC 5


def make_result(groups: Mapping[str, xr.Dataset], root: xr.Dataset | None = None) -> InferenceResult:
    """What `pm.sample` returns, with the attributes of `root`."""
    if IS_PYMC_6 and any("/" in name for name in groups):
        return xr.DataTree.from_dict({"/": root, **groups})
    if IS_PYMC_6:
        tree = xr.DataTree(root)  # `from_dict` copies each group twice more
        tree.children = {name: xr.DataTree(group) for name, group in groups.items()}
        return tree
    import arviz as az

    return az.InferenceData(attrs=None if root is None else root.attrs, **groups)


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
    """A group as `pm.sample` would label it, in a fraction of ArviZ's time."""
    leading, labelled = ["chain", "draw"] * has_draws, {}
    labels: dict[str, Any] = {}
    for name, value in variables.items():
        value = np.asarray(value)
        given = [*dims.get(name, ()), *[None] * value.ndim][: value.ndim - len(leading)]
        axes = leading + [f"{name}_dim_{axis}" if dim is None else dim for axis, dim in enumerate(given)]
        labels |= {dim: _labels(coords.get(dim), size) for dim, size in zip(axes, value.shape, strict=True)}
        labelled[name] = (axes, value)
    attributes = {"sample_dims": leading} if IS_PYMC_6 else {}
    return quick_dataset(labelled, labels, {**attributes, "created_at": datetime.now(UTC).isoformat()})


def quick_dataset(
    variables: Mapping[str, tuple[Any, Any]], coords: Mapping[str, Any], attrs: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """`xr.Dataset`, without its inspection of plain arrays, for which it imports Dask in a fifth of a second."""
    given = {
        name: xr.Variable(dims, values, fastpath=True) if _is_plain(values) else (dims, values)
        for name, (dims, values) in variables.items()
    }
    axes = {dim: np.asarray(labels) if type(labels) in (list, range) else labels for dim, labels in coords.items()}
    if not all(_is_plain(labels) and labels.ndim == 1 for labels in axes.values()):
        return xr.Dataset(given, coords, attrs)
    indexes = {dim: PandasIndex(pd.Index(labels), dim, labels.dtype) for dim, labels in axes.items()}
    labelled = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
    is_simple = all(isinstance(one, xr.Variable) for one in given.values()) and given.keys().isdisjoint(axes)
    if is_simple and (direct := getattr(xr.Dataset, "_construct_direct", None)):  # private, and five times quicker
        return direct(given | labelled, set(labelled), attrs=dict(attrs or {}), indexes=indexes)
    return xr.Dataset(given, xr.Coordinates(labelled, indexes), attrs)


def _is_plain(values: Any) -> bool:
    return type(values) is np.ndarray and values.dtype.kind in "biufU"


def observed_array(value: Any) -> Array:
    """ArviZ 0 gives one observed number an axis."""
    return np.asarray(value) if IS_PYMC_6 else np.atleast_1d(value)


def _labels(given: Any, size: int) -> Any:
    return np.arange(size) if given is None else list(given) if isinstance(given, tuple) else given


def compile_keywords(backend: str | None, compile_kwargs: Mapping[str, Any] | None) -> dict[str, Any]:
    """`backend=` and `compile_kwargs=` as keywords of `pytensor.function`."""
    keywords = dict(compile_kwargs or {})
    if backend is None:
        return keywords
    if "mode" in keywords:
        raise SemError("backend= and compile_kwargs['mode'] both choose how to compile. Give only one of them.")
    try:
        return {**keywords, "mode": get_mode({"c": "CVM"}.get(backend, backend).upper())}
    except Exception:  # PyTensor's error is of no fixed class
        raise SemError(f"backend cannot be {backend!r}. Choose from 'numba', 'c' and 'jax', or leave it out.") from None


def copied_graphs(graphs: Sequence[Any]) -> list[Any]:
    """Rewrites work in place, on PyMC 5 even inside a Scan, and must not reach the user's model."""
    inner = {} if IS_PYMC_6 else {"clone_inner_graphs": True}
    copies = clone_get_equiv(list(graph_inputs(graphs)), graphs, copy_inputs=False, copy_orphans=False, **inner)
    return [copies[graph] for graph in graphs]


def observed_variables(model: Any) -> list[Any]:
    """Each once. PyMC 5's `sample_posterior_predictive` lists them in the model again, and data would count twice."""
    return list(dict.fromkeys(model.observed_RVs))

"""PyTensor nodes as NumPy functions of whole batches.

Every value carries the points along an extra *last* axis, of length 1 if it is the same for all. NumPy's inner
loops then run over the many points, not over the few elements of a parameter vector.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor, get_constant_idx

from pymc_inla_sem.arrays import Array

Step: TypeAlias = Callable[..., Sequence[Any]]


def _of_many(function: Callable[..., Any], *terms: Array) -> Any:
    return reduce(function, terms)


def _unchanged(value: Array) -> Array:
    return value


def _second(like: Array, value: Array) -> Array:
    return np.broadcast_arrays(like, value)[1]


def _sigmoid(value: Array) -> Array:
    """Several times quicker than SciPy's."""
    return np.asarray(1 / (1 + np.exp(-value)))


_ELEMENTWISE: dict[type, Callable[..., Any]] = {
    ps.Add: partial(_of_many, np.add),
    ps.Mul: partial(_of_many, np.multiply),
    ps.Identity: _unchanged,
    ps.Cast: _unchanged,
    ps.Second: _second,
    ps.Softplus: partial(np.logaddexp, 0),
    ps.Sigmoid: _sigmoid,
}
# How many inputs come before the indices. By name, since the set of these Ops differs between releases.
_INDEXING = {
    f"{advanced}{update}Subtensor{vector}": 1 + bool(update)
    for advanced, vector in (("", ""), ("Advanced", ""), ("Advanced", "1"))
    for update in ("", "Inc")
}


def as_batch(variable: Any, value: Any) -> Any:
    """A value that is the same for all points."""
    return np.asarray(value)[..., None] if isinstance(variable, pt.TensorVariable) else value


def _as_single(variable: Any, value: Any) -> Any:
    return value[..., 0] if isinstance(variable, pt.TensorVariable) else value


def gives_shape(node: Any) -> bool:
    return isinstance(node.op, Shape | Shape_i)


def batch_function(node: Any, varies: Sequence[bool]) -> tuple[Step, bool]:
    """A function from the values of a node's inputs to those of its outputs; and whether threads can share it."""
    op = node.op
    if isinstance(op, Elemwise) and len(node.outputs) == 1 and (function := _ufunc(op.scalar_op)) is not None:
        return _elementwise(function, node), True
    if isinstance(op, DimShuffle):
        return partial(_shuffle, (*op.shuffle, -1, *op.drop), len(op.shuffle) + 1, op.augment), True
    if isinstance(op, SpecifyShape | ViewOp):
        return lambda value, *shape: (value,), True
    if not any(varies) or gives_shape(node):
        return partial(_once, node), gives_shape(node)
    if isinstance(op, Sum):
        axes = tuple(range(node.inputs[0].ndim)) if op.axis is None else op.axis
        return lambda value: (value.sum(axis=axes, dtype=node.outputs[0].dtype),), True
    if isinstance(op, Dot) and not all(varies):
        return _right_product if varies[0] else _left_product, True
    if (data_inputs := _INDEXING.get(type(op).__name__)) and not any(varies[data_inputs:]):
        return _slicing(node) or partial(_indexing, node, data_inputs), True
    if isinstance(op, MakeVector):
        return lambda *values: (np.stack(np.broadcast_arrays(*values), dtype=op.dtype),), True
    if hasattr(op, "perform_batch"):
        return op.perform_batch, True
    return _vectorized(node, varies)


def _ufunc(scalar_op: Any) -> Callable[..., Any] | None:
    name = (getattr(scalar_op, "nfunc_spec", None) or [""])[0]
    module = scipy.special if name.startswith("scipy.special.") else np
    return _ELEMENTWISE.get(type(scalar_op)) or getattr(module, name.rpartition(".")[2], None)


def _elementwise(function: Callable[..., Any], node: Any) -> Step:
    dtype = np.dtype(node.outputs[0].dtype)
    if dtype.kind == "f" and function is not np.where and any(v.dtype != dtype for v in node.inputs):
        # NumPy would take the logarithm of a small integer in half precision.
        return lambda *values: (function(*(np.asarray(value, dtype) for value in values)),)
    return lambda *values: (np.asarray(function(*values), dtype),)


def _shuffle(order: Sequence[int], kept: int, new_axes: Sequence[int], value: Array) -> tuple[Array]:
    moved = value.transpose(order)
    shape = list(moved.shape[:kept])
    for axis in new_axes:
        shape.insert(axis, 1)
    return (moved.reshape(shape),)


def _left_product(fixed: Array, batch: Array) -> tuple[Array]:
    product = fixed[..., 0] @ batch.reshape(len(batch), -1)
    return (product.reshape(len(fixed), *batch.shape[1:]),)


def _right_product(batch: Array, fixed: Array) -> tuple[Array]:
    return (fixed[..., 0].T @ batch,)


def _perform(node: Any, values: Sequence[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(values), storage)
    return [cell[0] for cell in storage]


def _slicing(node: Any) -> Step | None:
    """The commonest indexing, by constant slices, without the overhead of the general case."""
    if not (isinstance(node.op, Subtensor) and all(isinstance(index, Constant) for index in node.inputs[1:])):
        return None
    indices = get_constant_idx(node.op.idx_list, node.inputs)
    return lambda value, *known: (value[*indices],)


def _indexing(node: Any, data_inputs: int, *values: Any) -> list[Any]:
    """Indices count from the first axis, so they leave that of the points alone."""
    count = max(value.shape[-1] for value in values[:data_inputs])
    data = [np.broadcast_to(value, (*value.shape[:-1], count)) for value in values[:data_inputs]]
    indices = [_as_single(*pair) for pair in zip(node.inputs[data_inputs:], values[data_inputs:], strict=True)]
    return _perform(node, [*data, *indices])


def _once(node: Any, *values: Any) -> list[Any]:
    results = _perform(node, [_as_single(*pair) for pair in zip(node.inputs, values, strict=True)])
    return [as_batch(*pair) for pair in zip(node.outputs, results, strict=True)]


def _point_by_point(node: Any, varies: Sequence[bool], *values: Any) -> list[Any]:
    def at(point: int) -> list[Any]:
        return [v[..., point % v.shape[-1], None] if vary else v for v, vary in zip(values, varies, strict=True)]

    count = max(value.shape[-1] for value, vary in zip(values, varies, strict=True) if vary)
    return [np.concatenate(parts, axis=-1) for parts in zip(*(_once(node, *at(i)) for i in range(count)), strict=True)]


def _vectorized(node: Any, varies: Sequence[bool]) -> tuple[Step, bool]:
    """Any other node, as PyTensor vectorises it. Where that is a loop, ours needs no C compiler."""
    if not all(isinstance(variable, pt.TensorVariable) for variable in node.outputs):
        raise NotImplementedError(f"{node.op} does not give tensors.")
    singles = [variable if isinstance(variable, Constant) else variable.type() for variable in node.inputs]
    batches = [
        pt.tensor(dtype=single.dtype, shape=(None, *single.type.shape)) if vary else single
        for single, vary in zip(singles, varies, strict=True)
    ]
    replacements = {single: batch for single, batch in zip(singles, batches, strict=True) if batch is not single}
    outputs = vectorize_graph(node.clone_with_new_inputs(singles).outputs, replacements)
    nodes = list(toposort(outputs))
    if any(isinstance(n.op, Blockwise) and not getattr(n.op.core_op, "gufunc_spec", None) for n in nodes):
        return partial(_point_by_point, node, varies), False

    def run(*values: Any) -> list[Any]:
        known = {v: v.data for n in nodes for v in n.inputs if isinstance(v, Constant)}
        for variable, value, vary in zip(batches, values, varies, strict=True):
            known[variable] = np.moveaxis(value, -1, 0) if vary else _as_single(variable, value)
        for inner in nodes:
            known.update(zip(inner.outputs, _perform(inner, [known[v] for v in inner.inputs]), strict=True))
        pairs = zip(outputs, node.outputs, strict=True)
        return [np.moveaxis(known[new], 0, -1) if new.ndim > old.ndim else known[new][..., None] for new, old in pairs]

    return run, False

"""The fast path: a PyTensor graph as a tape, if it is made only of proven operations."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.formulas import formula, log_add_exp, maximum, minimum, sigmoid
from pymc_inla_sem.density.reference import Space
from pymc_inla_sem.density.tape import Cell, Tape, apply, record
from pymc_inla_sem.kernels.plan import Plan


class Unproven(Exception):
    """The graph is one for PyTensor to compile."""


def _varies(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _cells(value: Any) -> Array:
    value = np.asarray(value)
    return value if _varies(value) else value.astype(float).astype(object)


def _perform(node: Any, *values: Any) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(values), storage)
    return [cell[0] for cell in storage]


def _scalar_function(node: Any) -> Callable[..., Any]:
    if (function := formula(node.op.scalar_op, node.inputs[0].dtype, node.outputs[0].dtype)) is None:
        raise Unproven(str(node.op))
    return function


def _elementwise(node: Any, *values: Any) -> Any:
    return np.frompyfunc(_scalar_function(node), len(values), 1)(*map(_cells, values))


def _over_axes(function: Callable[..., Any], axes: Any, value: Array) -> Any:
    ordered = sorted(range(value.ndim) if axes is None else np.atleast_1d(axes) % value.ndim)
    return reduce(np.frompyfunc(function, 2, 1).reduce, ordered[::-1], value)


def _reduced(node: Any, value: Array) -> Any:
    if node.outputs[0].dtype == "bool" and node.inputs[0].dtype != "bool":
        raise Unproven(str(node.op))
    return _over_axes(_scalar_function(node), node.op.axis, value)


def _log_total(node: Any, value: Array) -> Array:
    return np.asarray(_over_axes(log_add_exp, node.op.axis, value), dtype=object)


def _log_shares(node: Any, value: Array) -> Array:
    axes = tuple(range(value.ndim)) if node.op.axis is None else node.op.axis
    return np.asarray(value - np.expand_dims(_log_total(node, value), axes))


def _shares(node: Any, value: Any) -> Any:
    return CellMath.exp(_log_shares(node, value))


def _shuffled(node: Any, value: Array) -> Array:
    order = [axis for axis in node.op.new_order if axis != "x"]
    shape = [1 if axis == "x" else value.shape[axis] for axis in node.op.new_order]
    return value.transpose(*order, *node.op.drop).reshape(shape) if value.ndim else value.reshape(shape)


def _product(node: Any, left: Array, right: Array) -> Array:
    """Without the zeros, since the builder gathers by products with sparse constants."""
    if not _varies(left):
        return _product(node, right.T, left.T).T
    (inner, columns), result = np.nonzero(right), np.full((right.shape[1], len(left)), 0.0, dtype=object)
    np.add.at(result, columns, (left[:, inner] * _cells(right[inner, columns])).T)
    return result.T


def _rearranged(data_inputs: int, node: Any, *values: Any) -> Any:
    """The Op's own code moves cells as it would move numbers."""
    if any(map(_varies, values[data_inputs:])):
        raise Unproven(f"{node.op} at places that vary")
    return _perform(node, *map(_cells, values[:data_inputs]), *values[data_inputs:])[0]


def _unchanged(node: Any, value: Array, *shape: Any) -> Array:
    return value


def _joined(node: Any, *values: Any) -> Array:
    axis, parts = (node.op.axis, values) if hasattr(node.op, "axis") else (int(values[0]), values[1:])
    return np.concatenate([_cells(part) for part in parts], axis)


class CellMath:
    """The functions of `pytensor.tensor` that our own laws and transforms use, for arrays of cells.

    With these they go on a tape directly. To make their graph and trace that would take ten times as long.
    """

    exp, log, log1p, sqrt, sigmoid = (
        np.frompyfunc(partial(apply, function), 1, 1) for function in (np.exp, np.log, np.log1p, np.sqrt, sigmoid)
    )
    maximum, minimum = np.frompyfunc(maximum, 2, 1), np.frompyfunc(minimum, 2, 1)
    square, stack, sum, as_tensor = np.square, np.stack, np.sum, _cells  # the class itself is the namespace

    @staticmethod
    def zeros_like(value: Any) -> Array:
        return _cells(np.zeros(np.shape(value)))

    @staticmethod
    def dot(vector: Array, matrix: Array) -> Array:
        return np.asarray(_product(None, vector[None], matrix)[0])

    @staticmethod
    def kernel_value(plan: Plan, vectors: Sequence[Any]) -> Cell:
        return Cell(plan, np.concatenate([_cells(vector) for vector in vectors]).tolist())


# By name, since the set of Ops and their modules differ between releases; a subclass may mean something else.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Elemwise": _elementwise,
    "DimShuffle": _shuffled,
    "Dot": _product,
    "Join": _joined,
    "MakeVector": lambda node, *values: np.stack([_cells(value) for value in values]),
    "Alloc": lambda node, value, *shape: np.broadcast_to(value, tuple(map(int, shape))),
    "LogSumExp": _log_total,
    "LogSoftmax": _log_shares,
    "Softmax": _shares,
    "TotalLogLikelihood": lambda node, *vectors: CellMath.kernel_value(node.op.plan, vectors),
    **dict.fromkeys(("Sum", "Max", "Min", "All", "Any"), _reduced),
    **dict.fromkeys(("SpecifyShape", "ViewOp"), _unchanged),
    **dict.fromkeys(
        ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "CumOp"), partial(_rearranged, 1)
    ),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), partial(_rearranged, 2)),
}


def _work(node: Any, values: Sequence[Any]) -> int:
    """About how many steps a node adds to the tape."""
    if isinstance(node.op, Elemwise | CAReduce):
        return prod(np.broadcast_shapes(*map(np.shape, values)))
    is_product = type(getattr(node.op, "core_op", node.op)).__name__ == "Dot"
    return 2 * values[0].size * values[1].shape[-1] if is_product else 0


class Tracer:
    """Reads variables as arrays of cells. Those of `space` are the inputs."""

    math = CellMath

    def __init__(self, space: Space, most_steps: float = np.inf) -> None:
        shapes = zip(space.variables, space.shapes, strict=True)
        self._known = {v: np.array([Cell() for _ in range(prod(s))], dtype=object).reshape(s) for v, s in shapes}
        self._inputs = [cell for cells in self._known.values() for cell in cells.flat]
        self._steps_left = most_steps

    def __contains__(self, variable: Any) -> bool:
        return variable in self._known

    def bind(self, variable: Any, value: Any) -> None:
        self._known[variable] = _cells(value)

    def read(self, graphs: Sequence[Any]) -> list[Any]:
        for node in toposort(graphs, blockers=self._known):
            self._known.update(zip(node.outputs, self._results(node), strict=False))
        return [self._value(variable) for variable in graphs]

    def tape(self, program: Callable[["Tracer"], Sequence[Any]]) -> tuple[Tape, list[tuple[int, ...]]]:
        """Of a program's outputs, flattened and end to end; and their shapes."""
        with np.errstate(all="ignore"):
            values = [_cells(value) for value in program(self)]
        return record(self._inputs, [cell for value in values for cell in value.flat]), [v.shape for v in values]

    def _value(self, variable: Any) -> Any:
        if variable in self._known:
            return self._known[variable]
        if isinstance(variable.type, RandomType) or not isinstance(variable, Constant | SharedVariable):
            raise Unproven(str(variable))
        return variable.data if isinstance(variable, Constant) else variable.get_value()

    def _results(self, node: Any) -> list[Any]:
        values, name = [self._value(variable) for variable in node.inputs], type(node.op).__name__
        is_known = name in ("Shape", "Shape_i") or not any(map(_varies, values))
        if is_known and not isinstance(node.op, HasInnerGraph):  # whose own code would compile it
            results = _perform(node.clone(), *values)  # an Op may leave notes on its node that cannot be pickled
            pairs = zip(node.outputs, results, strict=True)
            return [np.asarray(result) if isinstance(v, pt.TensorVariable) else result for v, result in pairs]
        if name == "Blockwise" and type(node.op.core_op).__name__ == "Dot" and node.outputs[0].ndim == 2:
            name = "Dot"
        self._steps_left -= _work(node, values)
        if name not in _OPERATIONS or self._steps_left < 0:
            raise Unproven(str(node.op) if self._steps_left >= 0 else "so much data")
        return [np.asarray(_OPERATIONS[name](node, *values), dtype=object)]

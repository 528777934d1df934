"""The likelihood as PyTensor Ops: one value for each unit, rewritten to the compiled kernel when summed."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize, register_stabilize

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.likelihood.kernels.plan import Plan
from pymc_inla_sem.likelihood.kernels.runner import run_plan


@cache
def _register_backends() -> None:
    from pymc_inla_sem.model import numba_backend

    numba_backend.register(TotalLogLikelihood, NumpyCall)


class _SemOp(Op):
    """An Op with outputs of known shape."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "_SemOp":
        # Here rather than at import, which it would slow; and unpickling in a new process comes this way too.
        _register_backends()
        return super().__new__(cls)

    def infer_shape(self, *args: Any) -> list[tuple[int, ...]]:
        return [output.type.shape for output in args[-2].outputs]


def _slices(gradient: Any, vectors: Sequence[Any]) -> list[Any]:
    ends = np.cumsum([vector.type.shape[0] for vector in vectors])
    return [gradient[int(end) - vector.type.shape[0] : int(end)] for end, vector in zip(ends, vectors, strict=True)]


class NumpyCall(_SemOp):
    """A NumPy function of the inputs, for work outside the inner loop of inference."""

    def __init__(self, function: Callable[..., Array], shape: tuple[int, ...]) -> None:
        self.function, self.shape = function, shape

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.ascontiguousarray(self.function(*inputs), dtype=np.float64)


class UnitLogLikelihood(NumpyCall):
    """The log-likelihood of each row or cluster, given the vectors of free rows."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(self._values, (len(likelihood.unit[1]),))
        self.likelihood = likelihood

    def _values(self, *vectors: Array) -> Array:
        return np.asarray(self.likelihood.pointwise(np.concatenate(vectors)[None])[0])

    def _gradient(self, weights: Array, *vectors: Array) -> Array:
        return np.asarray(self.likelihood.weighted_gradient(np.concatenate(vectors)[None], weights)[0])

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        size = sum(vector.type.shape[0] for vector in inputs)
        return _slices(NumpyCall(self._gradient, (size,))(cotangents[0], *inputs), inputs)

    L_op = pullback


class TotalLogLikelihood(_SemOp):
    """The log-likelihood of all the data and its gradient, from sufficient statistics."""

    def __init__(self, plan: Plan, vectors: int) -> None:
        self.plan, self.vectors = plan, vectors
        self.gufunc_signature = ",".join(f"(n{position})" for position in range(vectors)) + "->(),(m)"

    def make_node(self, *vectors: Any) -> Apply:
        size = sum(vector.type.shape[0] for vector in vectors)
        return Apply(self, list(vectors), [pt.dscalar(), pt.tensor(dtype="float64", shape=(size,))])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        value, gradient = run_plan(self.plan, np.concatenate(inputs)[None])
        outputs[0][0], outputs[1][0] = value.reshape(()), gradient[0]

    def standing_in(self, stand_ins: Mapping[Plan, Plan]) -> "TotalLogLikelihood":
        return TotalLogLikelihood(stand_ins.get(self.plan, self.plan), self.vectors)

    def perform_batch(self, *vectors: Array) -> tuple[Array, Array]:
        """All points in one call of the kernel; they run along the last axis, unless all are the same."""
        count = max(vector.shape[1] for vector in vectors)
        points = np.concatenate([v if v.shape[1] == count else v.repeat(count, axis=1) for v in vectors])
        value, gradient = run_plan(self.plan, points.T)
        return value, np.ascontiguousarray(gradient.T)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, i, v, "no second derivatives") for i, v in enumerate(inputs)]
        return _slices(cotangents[0] * outputs[1], inputs)

    L_op = pullback


def total_log_likelihood(likelihood: Likelihood, vectors: Sequence[Any]) -> Any:
    return TotalLogLikelihood(likelihood.plan, len(vectors))(*vectors)[0]


@register_canonicalize
@register_stabilize
@register_specialize
@node_rewriter([Sum])
def sum_by_sufficient_statistics(fgraph: Any, node: Apply) -> list[Any] | None:
    """Samplers run this before they take gradients, so their cost does not grow with the rows."""
    units = node.inputs[0].owner
    if units is None or not isinstance(units.op, UnitLogLikelihood) or node.outputs[0].ndim:
        return None
    return [total_log_likelihood(units.op.likelihood, units.inputs)]

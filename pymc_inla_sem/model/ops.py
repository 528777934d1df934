"""The likelihood as PyTensor Ops: one value for each unit, rewritten to the compiled kernel when summed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import GraphRewriter, node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize, register_stabilize

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.interface import Likelihood

_loaded_backends: set[str] = set()


def _load_backend(name: str) -> None:
    """The module registers our Ops as it is imported."""
    import_module(f"pymc_inla_sem.model.{name}_backend")
    _loaded_backends.add(name)


class _BackendLoader(GraphRewriter):
    """Changes no graph. As a backend's first rewrite, it spares all who do not use that backend a slow import."""

    def __init__(self, backend: str) -> None:
        self.backend = backend

    def apply(self, fgraph: Any) -> None:
        _load_backend(self.backend)


for _backend in ("numba", "jax"):
    optdb.register(f"pymc_inla_sem_{_backend}", _BackendLoader(_backend), _backend, position=0, overwrite_existing=True)


class _SemOp(Op):
    """An Op with outputs of known shape."""

    def __getstate__(self) -> tuple[dict[str, Any], list[str]]:
        """A compiled function that is sent to another process is linked there again, with no rewriting."""
        return self.__dict__, sorted(_loaded_backends)

    def __setstate__(self, state: tuple[dict[str, Any], list[str]]) -> None:
        self.__dict__.update(state[0])
        for name in state[1]:
            with suppress(ImportError):  # a worker may lack JAX, and not need it
                _load_backend(name)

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


class CaseLogLikelihood(NumpyCall):
    """The log-likelihood of each row or cluster, given the vectors of free rows."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(self._values, (len(likelihood.observations.cases[1]),))
        self.likelihood = likelihood

    def _values(self, *vectors: Array) -> Array:
        return np.asarray(self.likelihood.pointwise(np.concatenate(vectors)[None])[0])

    def gradient(self, weights: Array, *vectors: Array) -> Array:
        return self.likelihood.weighted_gradient(np.concatenate(vectors), weights)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        size = sum(vector.type.shape[0] for vector in inputs)
        return _slices(NumpyCall(self.gradient, (size,))(cotangents[0], *inputs), inputs)

    L_op = pullback


class TotalLogLikelihood(_SemOp):
    """The log-likelihood of all the data and its gradient, from sufficient statistics."""

    def __init__(self, plan: Plan, vectors: int) -> None:
        self.plan = plan
        self.gufunc_signature = ",".join(f"(n{position})" for position in range(vectors)) + "->(),(m)"

    def make_node(self, *vectors: Any) -> Apply:
        size = sum(vector.type.shape[0] for vector in vectors)
        return Apply(self, list(vectors), [pt.dscalar(), pt.tensor(dtype="float64", shape=(size,))])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        value, gradient = run_plan(self.plan, np.concatenate(inputs)[None])
        outputs[0][0], outputs[1][0] = value.reshape(()), gradient[0]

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
    cases = node.inputs[0].owner
    if cases is None or not isinstance(cases.op, CaseLogLikelihood) or node.outputs[0].ndim:
        return None
    return [total_log_likelihood(cases.op.likelihood, cases.inputs)]

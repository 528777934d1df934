"""Our Ops on PyTensor's JAX backend, which NumPyro and BlackJAX use: calls back to the host, with our own gradients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.model.ops import CaseLogLikelihood, NumpyCall, TotalLogLikelihood


def _on_host(function: Callable[..., Array], shape: tuple[int, ...], *inputs: Any, batches: str = "sequential") -> Any:
    def run(*values: Any) -> Array:
        return np.asarray(function(*map(np.asarray, values)), dtype=np.float64)

    return jax.pure_callback(run, jax.ShapeDtypeStruct(shape, jnp.float64), *inputs, vmap_method=batches)


@jax_funcify.register(TotalLogLikelihood)
def _call_kernel(op: Any, **kwargs: Any) -> Any:
    def kernel(points: Array) -> Array:
        """Vectorised chains come as one batch."""
        values, gradients = run_plan(op.plan, points.reshape(int(np.prod(points.shape[:-1])), points.shape[-1]))
        return np.column_stack([values, gradients]).reshape(*points.shape[:-1], -1)

    @jax.custom_jvp
    def with_slope(point: Any, value: Any, gradient: Any) -> Any:
        return value

    @with_slope.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        return with_slope(*primals), primals[2] @ tangents[0]

    def total(*vectors: Any) -> tuple[Any, Any]:
        point = jnp.concatenate(vectors)
        result = _on_host(kernel, (len(point) + 1,), jax.lax.stop_gradient(point), batches="expand_dims")
        return with_slope(point, result[0], result[1:]), result[1:]

    return total


@jax_funcify.register(NumpyCall)
def _call_python(op: Any, **kwargs: Any) -> Any:
    return lambda *inputs: _on_host(op.function, op.shape, *inputs)


@jax_funcify.register(CaseLogLikelihood)
def _call_units(op: Any, **kwargs: Any) -> Any:
    units = jax.custom_vjp(lambda point: _on_host(op.function, op.shape, point))
    units.defvjp(
        lambda point: (units(point), point),
        lambda point, weights: (_on_host(op.gradient, point.shape, weights, point),),
    )
    return lambda *vectors: units(jnp.concatenate(vectors))

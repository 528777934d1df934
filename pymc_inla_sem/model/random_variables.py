"""The common ground of our PyMC distributions: a log density in PyTensor, and forward draws in NumPy."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pytensor.tensor.random.basic import IntegersRV

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.pymc_internals import register_log_density, register_support_point
from pymc_inla_sem.model.ops import NumpyCall


class SemVariable(SymbolicRandomVariable):
    """A variable of fixed shape. Its `law` rides on the Op, the one place that survives copying a model.

    A law has `start`, `log_density(value, *parameters)` and `draw(rng, *parameters)`.
    """

    law: Any

    def summed_logp(self, value: Any, *inputs: Any) -> Any:
        """The total log density, ready to differentiate without PyMC's or PyTensor's rewrites."""
        return self.law.summed_log_density(value, *inputs[1:])


def _seeded(draw: Callable[..., Array], seed: Array, *parameters: Array) -> Array:
    return draw(np.random.default_rng(int(seed)), *parameters)


@cache
def _seeding() -> tuple[Any, Any, Any]:
    """A generator, its next state and a seed drawn from it. Each Op makes its own copy of this graph."""
    rng = pytensor.shared(np.random.default_rng()).type()
    return rng, *IntegersRV().make_node(rng, None, pt.constant(0, dtype="int64"), pt.constant(2**62)).outputs


def make_variable(law: Any, title: str, event_axes: int, parameters: Sequence[Any] = ()) -> Any:
    """An unnamed random variable with this law, of vector parameters."""
    rng = pytensor.shared(np.random.default_rng())
    (inner_rng, next_rng, seed), inner = _seeding(), [parameter.type() for parameter in parameters]
    draws = NumpyCall(partial(_seeded, law.draw), law.start.shape)(seed, *inner)
    inputs = "".join(f",(p{position})" for position in range(len(parameters)))
    event = ",".join(f"e{axis}" for axis in range(event_axes))
    op = SemVariable([inner_rng, *inner], [next_rng, draws], extended_signature=f"[rng]{inputs}->[rng],({event})")
    op.law, op._print_name = law, (title, rf"\operatorname{{{title}}}")
    return op(rng, *parameters)


@register_log_density(SemVariable)
def _log_density(op: SemVariable, values: Sequence[Any], rng: Any, *parameters: Any, **kwargs: Any) -> Any:
    return op.law.log_density(values[0], *parameters)


@register_support_point(SemVariable)
def _start(op: SemVariable, variable: Any, *inputs: Any) -> Any:
    """Data-based starts come this way, because `initval=` would break `model.copy()`."""
    return pt.constant(np.nan_to_num(op.law.start))

"""Our PyMC distributions, and the observed one: a log density in PyTensor, and forward draws in NumPy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import IntegersRV

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.pymc_internals import register_log_density, register_support_point
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.model.ops import CaseLogLikelihood, NumpyCall, total_log_likelihood
from pymc_inla_sem.specification.description import Sem


class SemVariable(SymbolicRandomVariable):
    """A variable of fixed shape. Its `law` rides on the Op, the one place that survives copying a model.

    A law has `start`, `log_density(value, *parameters)` and `draw(rng, *parameters)`. Its `summed_log_density` is the
    total for a value in range, and takes as `math` the functions to use: PyTensor's, or those that write on a tape.
    """

    law: Any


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


@dataclass(frozen=True, eq=False)
class SemLaw:
    """The law of an SEM's observed variable. Riding on its Op, the SEM survives `model.copy()`.

    `layout` gives, for each free variable that was added, its coordinates and their starting values.
    """

    sem: Sem
    prefix: str
    layout: dict[str, tuple[Array, Array]]
    _latest: list[tuple[Any, Likelihood]] = field(default_factory=list, repr=False)

    @property
    def start(self) -> Array:
        return self.sem.observations.values

    @property
    def reported(self) -> list[str]:
        """The names of the vectors that the builder adds for users to read."""
        table = self.sem.table
        return [self.prefix + kind for kind in [*table.free_by_kind, *["defined"] * bool(table.definitions)]]

    def likelihood(self, value: Any) -> Likelihood:
        """The same object for the same value, since plans are known by their identity."""
        for seen, likelihood in self._latest:
            if seen is value:
                return likelihood
        self._latest[:] = [(value, likelihood := self._observing(value))]
        return likelihood

    def _observing(self, value: Any) -> Likelihood:
        if isinstance(value, Constant):
            return self.sem.likelihood.observing(value.data)
        if not all(isinstance(root, Constant) for root in ancestors([value]) if root.owner is None):
            raise SemError("The data of an SEM are condensed once, so they must be constant. Build a new model.")
        return self.sem.likelihood.observing(value.eval(mode="FAST_COMPILE"))

    def log_density(self, value: Any, *vectors: Any) -> Any:
        return CaseLogLikelihood(self.likelihood(value))(*vectors)

    def summed_log_density(self, value: Any, *vectors: Any, math: Any = pt) -> Any:
        likelihood = self.likelihood(value)
        return total_log_likelihood(likelihood, vectors) if math is pt else math.kernel_value(likelihood.plan, vectors)

    def draw(self, rng: np.random.Generator, *vectors: Array) -> Array:
        return self.sem.likelihood.simulate(np.concatenate(vectors), rng)

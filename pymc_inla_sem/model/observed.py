"""The observed variable of an SEM."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.model.ops import CaseLogLikelihood, total_log_likelihood
from pymc_inla_sem.specification.description import Sem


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

    def summed_log_density(self, value: Any, *vectors: Any) -> Any:
        return total_log_likelihood(self.likelihood(value), vectors)

    def draw(self, rng: np.random.Generator, *vectors: Array) -> Array:
        return self.sem.likelihood.simulate(np.concatenate(vectors), rng)

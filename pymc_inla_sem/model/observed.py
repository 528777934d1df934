"""The observed variable, and finding an SEM again in a model that holds one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import observed_variables
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.model.ops import UnitLogLikelihood, total_log_likelihood
from pymc_inla_sem.specification.description import Sem


@dataclass(frozen=True, eq=False)
class Binding:
    """An SEM as a part of a PyMC model; also the law of its observed variable.

    `layout` gives, for each free variable that was added, its coordinates and their starting values.
    """

    sem: Sem
    prefix: str
    layout: dict[str, tuple[Array, Array]]
    _latest: list[tuple[Any, Likelihood]] = field(default_factory=list, repr=False)

    @property
    def start(self) -> Array:
        return self.sem.likelihood.observed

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
        return UnitLogLikelihood(self.likelihood(value))(*vectors)

    def summed_log_density(self, value: Any, *vectors: Any) -> Any:
        return total_log_likelihood(self.likelihood(value), vectors)

    def draw(self, rng: np.random.Generator, *vectors: Array) -> Array:
        return self.sem.likelihood.simulate(np.concatenate(vectors), rng)


def sem_variables(model: Any) -> list[Any]:
    """The observed variables of the SEMs in a model, as long as they observe the data they were built on."""
    found = [rv for rv in observed_variables(model) if isinstance(getattr(rv.owner.op, "law", None), Binding)]
    return [rv for rv in found if rv.owner.op.law.likelihood(model.rvs_to_values[rv]) is rv.owner.op.law.sem.likelihood]


def find_binding(model: Any) -> Binding | None:
    """The SEM of a model, if it holds exactly one."""
    found = sem_variables(model)
    return found[0].owner.op.law if len(found) == 1 else None


def require_binding(model: Any) -> Binding:
    if not hasattr(model, "observed_RVs"):
        raise SemError(f"Expected a PyMC model from sem(), cfa(), growth() or lavaan(), not {type(model).__name__}.")
    if (binding := find_binding(model)) is not None:
        return binding
    if sem_variables(model):
        raise SemError("This model holds several SEMs. Pass the named pm.Model of the one you mean as model=.")
    raise SemError("This model holds no SEM with its original data. Build one with sem(), cfa() or growth().")


def is_pure(model: Any, binding: Binding) -> bool:
    """Whether the model's posterior follows from the call alone, with no PyMC parts of the user's own."""
    only_strings = all(isinstance(prior, str) for prior in binding.sem.call.priors.values())
    same_variables = {rv.name for rv in model.free_RVs} == binding.layout.keys()
    return only_strings and same_variables and len(observed_variables(model)) == 1 and not model.potentials


def potential_names(model: Any) -> str:
    return ", ".join(sorted(potential.name for potential in model.root.potentials))


def can_mirror(model: Any, binding: Binding) -> bool:
    """Whether the sign symmetries of the SEM survive: no term of the user's own depends on its parameters."""
    ours = {rv for rv in model.free_RVs if rv.name in binding.layout}
    others = [rv for rv in model.basic_RVs if rv not in ours and getattr(rv.owner.op, "law", None) is not binding]
    return len(ours) == len(binding.layout) and ours.isdisjoint(ancestors(others + list(model.potentials)))

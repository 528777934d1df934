"""An SEM within a PyMC model, and finding it there."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import observed_variables
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.model.pymc_laws import unnormalised_priors
from pymc_inla_sem.model.random_variables import SemLaw
from pymc_inla_sem.specification.description import Sem

REPLACED_DATA = (
    "pm.observe replaced the data that this SEM was built on. The draws are right for the new data, but the SEM's "
    "table, priors and sample describe the old. Build the SEM on the new data, with sem(), cfa() or growth()."
)
_NO_SEM = "This model holds no SEM with its original data. Build one with sem(), cfa() or growth()."


@dataclass(frozen=True, eq=False)
class EmbeddedSem:
    """An SEM, and what is known of the PyMC model around it. One from a saved fit has no `model` or `variable`.

    `is_pure` says that the posterior follows from the call alone, with no PyMC parts of the user's own. `can_mirror`
    says that the SEM's sign symmetries survive, since no term of the user's depends on its parameters. `layout` gives,
    for each free variable that the SEM added, its coordinates and their starting values. `unnormalised` names the
    model's free variables whose prior has no known normalising constant, which leaves the evidence arbitrary.
    """

    sem: Sem
    prefix: str
    is_pure: bool
    can_mirror: bool
    unnormalised: tuple[str, ...] = ()
    layout: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    model: Any = None
    variable: Any = None

    @property
    def likelihood(self) -> Likelihood:
        """With the data that the model observes, which `pm.observe` may have replaced."""
        law: SemLaw = self.variable.owner.op.law
        return law.likelihood(self.model.rvs_to_values[self.variable])

    @property
    def has_own_data(self) -> bool:
        return self.likelihood is self.sem.likelihood

    @cached_property
    def vectors(self) -> list[Any]:
        """The model's vectors of free rows, in the order of a point of the likelihood."""
        return [self.model.root.named_vars[self.prefix + kind] for kind in self.sem.table.free_by_kind]


def embedded_sems(model: Any) -> list[EmbeddedSem]:
    """Every SEM that a model observes."""
    return [_embedded(model, rv) for rv in observed_variables(model) if isinstance(_law(rv), SemLaw)]


def _law(variable: Any) -> Any:
    return getattr(variable.owner.op, "law", None)


def _embedded(model: Any, variable: Any) -> EmbeddedSem:
    law = _law(variable)
    ours = {rv for rv in model.free_RVs if rv.name in law.layout}
    others = [rv for rv in model.basic_RVs if rv not in ours and _law(rv) is not law] + list(model.potentials)
    is_whole, only_strings = len(ours) == len(law.layout), all(isinstance(p, str) for p in law.sem.call.priors.values())
    is_pure, can_mirror = is_whole and only_strings and not others, is_whole and ours.isdisjoint(ancestors(others))
    unnormalised = unnormalised_priors(model.root)
    return EmbeddedSem(law.sem, law.prefix, is_pure, can_mirror, unnormalised, law.layout, model, variable)


def find_embedded(model: Any) -> EmbeddedSem | None:
    """The SEM of a model, if it holds exactly one with the data that it was built on."""
    found = [part for part in embedded_sems(model) if part.has_own_data] if hasattr(model, "observed_RVs") else []
    return found[0] if len(found) == 1 else None


def require_embedded(model: Any) -> EmbeddedSem:
    if not hasattr(model, "observed_RVs"):
        raise SemError(f"Expected a PyMC model from sem(), cfa(), growth() or lavaan(), not {type(model).__name__}.")
    if (found := find_embedded(model)) is not None:
        return found
    if any(part.has_own_data for part in embedded_sems(model)):
        raise SemError("This model holds several SEMs. Pass the named pm.Model of the one you mean as model=.")
    raise SemError(REPLACED_DATA if embedded_sems(model) else _NO_SEM)


def potential_names(model: Any) -> str:
    return ", ".join(sorted(potential.name for potential in model.root.potentials))

"""The law of thresholds: independent priors, restricted to their order and normalised."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.model.prior_laws import RestrictedPriors, kernel, kernel_constant, require_mass, stacked
from pymc_inla_sem.table.coordinates.cones import Cone, inequality_matrix
from pymc_inla_sem.table.coordinates.constraints import Region
from pymc_inla_sem.table.priors.strings import Prior


@dataclass(frozen=True, eq=False)
class _Chain:
    """Values with one prior that rise between two fixed ends. Sorted independent draws have just this law."""

    places: list[int]
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class OrderedPriors:
    """Priors of one family on the members of a cone."""

    priors: tuple[Prior, ...]
    cone: Cone
    start: Array
    names: list[str]

    @cached_property
    def _prior(self) -> Prior:
        return stacked(self.priors)

    @cached_property
    def _parts(self) -> tuple[list[_Chain], list[tuple[list[int], RestrictedPriors]]]:
        """The regions that are plain chains, and the others with their places."""
        place = {member: position for position, member in enumerate(self.cone.members)}
        chains, others = [], []
        alike: dict[Hashable, RestrictedPriors] = {}  # normalising is dear, and the same for items of one pattern
        for region in self.cone.regions:
            places = [place[member] for member in region.members]
            priors = tuple(self.priors[i] for i in places)
            ends = _chain_ends(region) if len({prior.arguments for prior in priors}) == 1 else None
            if ends is None:
                names = [self.names[i] for i in places]
                pattern = (priors, inequality_matrix(region).tobytes(), *(f.constant for f in region.inequalities))
                law = RestrictedPriors(priors, region, self.start[places], names, is_order=True)
                others.append((places, alike.setdefault(pattern, law)))
            else:
                chains.append(_Chain(sorted(places, key=self.start.__getitem__), *ends))
        return chains, others

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        lower, upper = np.full(len(self.start), -np.inf), np.full(len(self.start), np.inf)
        for chain in self._parts[0]:
            lower[chain.places], upper[chain.places] = chain.lower, chain.upper
        return lower, upper

    @cached_property
    def constant(self) -> float:
        chains, others = self._parts
        masses = self._prior.mass(*self._ends)
        require_mass(masses, self.names)
        orders = sum(math.lgamma(len(chain.places) + 1) for chain in chains)
        restricted = np.log(masses).sum() + sum(part.log_mass for _, part in others)
        return float(kernel_constant(self._prior, self.start).sum() + orders - restricted)

    def summed_log_density(self, value: Any) -> Any:
        return kernel(self._prior, value, pt).sum(axis=-1) + self.constant

    def log_density(self, value: Any) -> Any:
        cone = self.cone
        gaps = pt.dot(value, cone.matrix[cone.is_gap].T) + cone.offsets[cone.is_gap]
        return pt.switch(pt.all(gaps > 0, axis=-1), self.summed_log_density(value), -np.inf)

    def draw(self, rng: np.random.Generator) -> Array:
        values = np.asarray(self._prior.quantile(rng.uniform(size=len(self.start)), *self._ends))
        chains, others = self._parts
        for chain in chains:
            values[chain.places] = np.sort(values[chain.places])
        for places, part in others:
            values[places] = part.draw(rng)
        return values


def _chain_ends(region: Region) -> tuple[float, float] | None:
    """The fixed ends of a region that only says "each member is below the next"; else None."""
    above: dict[int | str, int | str] = {}
    ends = {"lower": -np.inf, "upper": np.inf}
    for form in region.inequalities:
        high, low = ([member for member, weight in form.weights.items() if weight == sign] for sign in (1, -1))
        if len(high) > 1 or len(low) > 1 or len(high + low) < len(form.weights) or (high and low and form.constant):
            return None
        above[low[0] if low else "lower"] = high[0] if high else "upper"
        if not (high and low):
            ends["lower" if high else "upper"] = -form.constant if high else form.constant
    return (ends["lower"], ends["upper"]) if _is_path(above, len(region.inequalities)) else None


def _is_path(above: dict[int | str, int | str], links: int) -> bool:
    """The links are connected and have no cycle, so they are a path unless one forks."""
    return len(above) == len(set(above.values())) == links

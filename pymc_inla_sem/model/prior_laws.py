"""Prior strings as the laws of PyMC variables: on the parameter's own scale, and truncated to its range."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import lgamma
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.model.transforms import region_bounds
from pymc_inla_sem.table.coordinates.constraints import Cone, Region, inequality_matrix
from pymc_inla_sem.table.priors.strings import Prior


def _weighted(weight: Any, function: Callable[[Any], Any], value: Any) -> list[Any]:
    """No term at all for a weight of zero, as the default priors have."""
    return [function(value) * weight] if np.any(weight) else []


# The terms of log densities less their constants, which come from SciPy. PyMC's own make graphs several times the
# size, and the time to differentiate and vectorise those would be most of a small model's fit.
_KERNELS: dict[str, Callable[..., Any]] = {
    "normal": lambda m, x, mean, sd: [m.square(x - mean if np.any(mean) else x) * (-0.5 / np.square(sd))],
    "student_t": lambda m, x, df, centre, scale: [m.log1p(m.square((x - centre) / scale) / df) * (-(df + 1) / 2)],
    "cauchy": lambda m, x, centre, scale: [-m.log1p(m.square((x - centre) / scale))],
    "gamma": lambda m, x, shape, rate: [x * -rate, *_weighted(shape - 1, m.log, x)],
    "inv_gamma": lambda m, x, shape, scale: [m.log(x) * (-shape - 1), -scale / x],
    "lognormal": lambda m, x, mean, sd: [m.square((m.log(x) - mean) / sd) * -0.5, -m.log(x)],
    "exponential": lambda m, x, rate: [x * -rate],
    "half_normal": lambda m, x, sd: [m.square(x / sd) * -0.5],
    "beta": lambda m, x, a, b: [*_weighted(a - 1, m.log, x), *_weighted(b - 1, lambda v: m.log1p(-v), x)],
    "uniform": lambda m, x, lower, upper: [],
    "lkj": lambda m, x, eta: _weighted(eta - 1, lambda v: m.log(v * (1 - v)), x),
}
_PARTICLES = 4096


def kernel(prior: Prior, value: Any, math: Any) -> Any:
    """`math` is NumPy, `pytensor.tensor` or the like."""
    scale, described = prior.scale, value
    if scale.power != 1:
        described = math.sqrt(value) if scale.power == 0.5 else 1 / value if scale.power < 0 else math.square(value)
    if scale.factor != 1:
        described = described * scale.factor + scale.shift
    terms = _KERNELS[prior.family](math, described, *prior.arguments) + _weighted(scale.power - 1, math.log, value)
    return sum(terms[1:], terms[0]) if terms else math.zeros_like(value)


def kernel_constant(prior: Prior, inside: Any) -> Any:
    """What makes `kernel` a density, found at any point of its support."""
    return prior.log_density(inside) - kernel(prior, inside, np)


def stacked(priors: Sequence[Prior]) -> Prior:
    """Priors of one family as one, whose arguments are arrays."""
    return replace(priors[0], arguments=tuple(np.array([prior.arguments for prior in priors]).T))


def require_mass(mass: Any, names: Any) -> None:
    if not np.all(mass > 0):
        name = np.atleast_1d(names)[np.argmin(np.nan_to_num(mass))]
        raise SemError(f"The prior of {name} gives no probability to the values that it may take. Widen the prior.")


@dataclass(frozen=True, eq=False)
class IndependentPriors:
    """Priors of one family, whose arguments are arrays."""

    prior: Prior
    lower: Array
    upper: Array
    start: Array
    names: list[str]

    @cached_property
    def constant(self) -> Array:
        mass = self.prior.mass(self.lower, self.upper)
        require_mass(mass, self.names)
        return np.asarray(kernel_constant(self.prior, self.start) - np.log(mass))

    def log_density(self, value: Any) -> Any:
        density = kernel(self.prior, value, pt) + self.constant
        if np.isinf(self.lower).all() and np.isinf(self.upper).all():
            return density
        return pt.switch((value > self.lower) & (value < self.upper), density, -np.inf)

    def summed_log_density(self, value: Any, math: Any = pt) -> Any:
        return kernel(self.prior, value, math).sum() + self.constant.sum()

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(self.prior.quantile(rng.uniform(size=len(self.start)), self.lower, self.upper))


@dataclass(frozen=True, eq=False)
class RestrictedPriors:
    """Independent priors, restricted to a region and normalised over it."""

    priors: tuple[Prior, ...]
    region: Region
    start: Array
    names: list[str]
    is_order: bool = False  # of thresholds

    @cached_property
    def _crowding(self) -> list[tuple[int, int]]:
        """For each member, how many later ones with its prior must fit below it, and how many above."""
        members = self.region.members
        is_below = np.zeros((len(members), len(members)), dtype=bool)
        for form in self.region.inequalities if self.is_order else ():
            if not form.constant and sorted(form.weights.values()) == [-1, 1]:
                low, high = (members.index(member) for member in sorted(form.weights, key=form.weights.__getitem__))
                is_below[low, high] = self.priors[low].arguments == self.priors[high].arguments
        counts = []
        for position in reversed(range(len(members))):  # Warshall's closure, over later members only
            later = is_below[position:, position:]
            counts.append((int(later[:, 0].sum()), int(later[0].sum())))
            is_below |= np.outer(is_below[:, position], is_below[position])
        return counts[::-1]

    def _particles(self, shares: Array) -> tuple[Array, Array]:
        """Each member from its prior truncated by those before it; the weights undo that order (GHK).

        A member that must leave room for others is drawn as an order statistic, which keeps the weights even.
        """
        known: dict[int, Array] = {}
        weights = np.ones(len(shares))
        for position, (member, prior) in enumerate(zip(self.region.members, self.priors, strict=True)):
            lower, upper = region_bounds(self.region, position, known, np.maximum, np.minimum)
            ends = (-np.inf if lower is None else lower, np.inf if upper is None else upper)
            share, (below, above) = shares[:, position], self._crowding[position]
            if below or above:
                share = scipy.special.betaincinv(below + 1, above + 1, share)
                weights *= scipy.special.beta(below + 1, above + 1) / (share**below * (1 - share) ** above)
            known[member] = prior.quantile(share, *ends, rising=self.is_order)
            weights *= prior.mass(*ends)
        return np.column_stack(list(known.values())), np.nan_to_num(weights)

    @cached_property
    def log_mass(self) -> float:
        """The log probability of the region under the independent priors."""
        shares = scipy.stats.qmc.Sobol(len(self.priors), rng=0).random(_PARTICLES)
        mass = self._particles(shares)[1].mean()
        require_mass(mass, self.names)
        return float(np.log(mass))

    @cached_property
    def constant(self) -> float:
        return float(sum(map(kernel_constant, self.priors, self.start)) - self.log_mass)

    def summed_log_density(self, value: Any, math: Any = pt) -> Any:
        return sum((kernel(prior, value[..., i], math) for i, prior in enumerate(self.priors)), self.constant)

    def log_density(self, value: Any) -> Any:
        known = {member: value[..., i] for i, member in enumerate(self.region.members)}
        gaps = [known[m] - b.at(known) for m, side in zip(known, self.region.lower, strict=True) for b in side]
        gaps += [b.at(known) - known[m] for m, side in zip(known, self.region.upper, strict=True) for b in side]
        return pt.switch(pt.all(pt.stack(gaps) > 0, axis=0), self.summed_log_density(value), -np.inf)

    def draw(self, rng: np.random.Generator) -> Array:
        particles, weights = self._particles(rng.uniform(size=(_PARTICLES // 8, len(self.priors))))
        return np.asarray(particles[rng.choice(len(weights), p=weights / weights.sum())])


@dataclass(frozen=True, eq=False)
class _Chain:
    """Values with one prior that rise between two fixed ends. Sorted independent draws have just this law."""

    places: list[int]
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class OrderedPriors:
    """The law of thresholds: priors of one family on the members of a cone, restricted to their order."""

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
        orders = sum(lgamma(len(chain.places) + 1) for chain in chains)
        restricted = np.log(masses).sum() + sum(part.log_mass for _, part in others)
        return float(kernel_constant(self._prior, self.start).sum() + orders - restricted)

    def summed_log_density(self, value: Any, math: Any = pt) -> Any:
        return kernel(self._prior, value, math).sum(axis=-1) + self.constant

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

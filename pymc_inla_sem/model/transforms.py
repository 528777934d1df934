"""Maps from the real line to a parameter's range.

Each has a *step*: how far the parameter moves for one unit on the line. Samplers jitter their starts by up to
one unit, which a small step keeps from changing a sign or breaking positive definiteness, in any units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.coordinates.constraints import Cone, Region

_BEND = 5.0  # how many steps from an end `Standardized` turns from a line into a logarithm


def _from_line(line: Any, lower: Any, upper: Any, math: Any) -> tuple[Any, Any]:
    """The value and its log derivative. A missing bound is None."""
    if lower is None:
        return (line, math.zeros_like(line)) if upper is None else (upper - math.exp(-line), -line)
    if upper is None:
        return lower + math.exp(line), line
    share = math.sigmoid(line)
    return lower + (upper - lower) * share, math.log((upper - lower) * share * math.sigmoid(-line))


def _to_line(value: Any, lower: Any, upper: Any, math: Any) -> Any:
    if lower is None:
        return value if upper is None else -math.log(upper - value)
    return math.log(value - lower) if upper is None else math.log((value - lower) / (upper - value))


class _Joined(Transform):
    """A transform whose value and log Jacobian come from one `backward_with_jacobian`.

    That and `forward` take as `math` the functions to use: PyTensor's, or those that write on a tape.
    """

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.backward_with_jacobian(value)[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.backward_with_jacobian(value)[1]


class Bounded(_Joined):
    """Elementwise: the identity, a logarithm or a logit, as the bounds require."""

    ndim_supp = 0

    def __init__(self, lower: Array | None, upper: Array | None, step: Array) -> None:
        self.lower, self.upper, self.step = lower, upper, step
        self.name = ("scaled", "log", "interval")[(lower is not None) + (upper is not None)]

    def forward(self, value: Any, *inputs: Any, math: Any = pt) -> Any:
        return _to_line(math.as_tensor(value), self.lower, self.upper, math) / self.step

    def backward_with_jacobian(self, value: Any, *inputs: Any, math: Any = pt) -> tuple[Any, Any]:
        result, slope = _from_line(math.as_tensor(value) * self.step, self.lower, self.upper, math)
        return result, slope + np.log(self.step)


def region_bounds(
    region: Region, position: int, values: Any, largest: Callable[..., Any], least: Callable[..., Any]
) -> tuple[Any, Any]:
    """The bounds on one member, given `values[coordinate]` of those before it; None where there is none."""
    lower, upper = ([bound.at(values) for bound in side[position]] for side in (region.lower, region.upper))
    return reduce(largest, lower) if lower else None, reduce(least, upper) if upper else None


class Nested(_Joined):
    """Each member of a region, between bounds that the members before it set."""

    name = "nested"
    ndim_supp = 1

    def __init__(self, region: Region, steps: Sequence[float]) -> None:
        self.region, self.steps = region, steps

    def forward(self, value: Any, *inputs: Any, math: Any = pt) -> Any:
        known = {member: math.as_tensor(value)[..., i] for i, member in enumerate(self.region.members)}
        bounds = [region_bounds(self.region, i, known, math.maximum, math.minimum) for i in range(len(known))]
        lines = [_to_line(x, low, high, math) for x, (low, high) in zip(known.values(), bounds, strict=True)]
        return math.stack(lines, axis=-1) / np.array(self.steps)

    def backward_with_jacobian(self, value: Any, *inputs: Any, math: Any = pt) -> tuple[Any, Any]:
        known: dict[int, Any] = {}
        total = 0.0
        for i, (member, step) in enumerate(zip(self.region.members, self.steps, strict=True)):
            lower, upper = region_bounds(self.region, i, known, math.maximum, math.minimum)
            known[member], slope = _from_line(math.as_tensor(value)[..., i] * step, lower, upper, math)
            total += slope + np.log(step)
        return math.stack(list(known.values()), axis=-1), total


class Ordered(_Joined):
    """The members of a cone: its anchors as they are, and its gaps by their logarithms."""

    name = "ordered"
    ndim_supp = 1

    def __init__(self, cone: Cone, step: Array) -> None:
        self.cone, self.step = cone, step
        self.gaps, self.inverse = cone.is_gap.astype(float), np.linalg.inv(cone.matrix)
        self.log_slope = float(np.log(step).sum() - np.linalg.slogdet(cone.matrix)[1])

    def forward(self, value: Any, *inputs: Any, math: Any = pt) -> Any:
        parts, anchors = math.dot(math.as_tensor(value), self.cone.matrix.T) + self.cone.offsets, 1 - self.gaps
        return (parts * anchors + math.log(parts * self.gaps + anchors)) / self.step

    def backward_with_jacobian(self, value: Any, *inputs: Any, math: Any = pt) -> tuple[Any, Any]:
        line, anchors = math.as_tensor(value), 1 - self.gaps
        log_gaps = line * (self.step * self.gaps)  # 0 at an anchor, whose exp(0) is taken off again
        parts = math.exp(log_gaps) + line * (self.step * anchors) - (anchors + self.cone.offsets)
        return math.dot(parts, self.inverse.T), log_gaps.sum(axis=-1) + self.log_slope


class Range(NamedTuple):
    """For each element of a variable: its ends, a start between them, and a rough standard error."""

    lower: Array
    upper: Array
    start: Array
    error: Array


@dataclass(frozen=True, eq=False)
class Standardized(Transform):
    """For a prior from PyMC: the distance from its location in rough conditional posterior SDs, bent at any ends.

    With a learnt scale the plain joint density has no mode, since it is unbounded as the scale goes to zero.
    This is the non-centred form where the prior is tighter than the data, and the centred form elsewhere.

    The location is the variable's input at `place`, with the scale after it; without one, the start stands in. `law` is
    the Op of a distribution that the ends cut. The Jacobian then also divides by the mass that is left.
    """

    within: Range
    place: int | None
    is_log: bool
    law: Any
    is_normalised: bool
    name = "standardized"
    ndim_supp = 0

    @cached_property
    def _line(self) -> Range:
        """The range on the scale of the location."""
        lower, upper, start, error = self.within
        with np.errstate(divide="ignore"):
            return Range(np.log(lower), np.log(upper), np.log(start), error / start) if self.is_log else self.within

    def _ends(self) -> list[tuple[Array, Array]]:
        """Each end, made finite; and 1 where it exists."""
        return [(np.where(np.isfinite(end), end, self._line.start), np.isfinite(end) * 1.0) for end in self._line[:2]]

    def _centre_and_step(self, inputs: Sequence[Any]) -> tuple[Any, Any]:
        if self.place is None:
            return self._line.start, self._line.error
        return inputs[self.place], 1 / pt.sqrt(1 / inputs[self.place + 1] ** 2 + 1 / self._line.error**2)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """A value out of range, as PyMC's initial point can be, is taken for the start."""
        (centre, step), within = self._centre_and_step(inputs), self.within
        value = pt.switch((value > within.lower) & (value < within.upper), value, within.start)
        line = bent = pt.log(value) if self.is_log else value
        for (end, exists), inward in zip(self._ends(), (1, -1), strict=True):
            if exists.any():
                distance = exists * inward * (bent - end) / (_BEND * step) + (1 - exists)
                line = line + exists * inward * _BEND * step * pt.log1mexp(-distance)
        return (line - centre) / step

    def _bent(self, value: Any, inputs: Sequence[Any]) -> tuple[Any, Any]:
        """By a softplus at each end, which is straight far from it and exponential near it; and the log slope."""
        centre, step = self._centre_and_step(inputs)
        (lower, has_lower), (upper, has_upper), width = *self._ends(), _BEND * step
        line = bent = centre + value * step
        slope = pt.log(step) + pt.zeros_like(value)
        if has_lower.any():
            bent = has_lower * (lower + width * pt.softplus((line - lower) / width)) + (1 - has_lower) * line
            slope -= has_lower * pt.softplus((lower - line) / width)
        if has_upper.any():
            beyond = has_upper * pt.softplus((line - upper) / width)
            bent, slope = bent - width * beyond, slope - beyond
        if (has_both := has_lower * has_upper).any():
            slope += has_both * pt.log1mexp(np.where(has_both, lower - upper, -1.0) / width)
        return (pt.exp(bent), slope + bent) if self.is_log else (bent, slope)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._bent(value, inputs)[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        slope = self._bent(value, inputs)[1]
        return slope if self.law is None else slope - self._log_mass(self.law.make_node(*inputs).default_output())

    def _log_mass(self, variable: Any) -> Any:
        lower, upper, start, _ = self.within
        low, high = (pm.logcdf(variable, np.where(np.isinf(end), start, end), warn_rvs=False) for end in (lower, upper))
        high = high * np.isfinite(upper) if np.isfinite(upper).any() else 0.0
        if np.isinf(lower).all():
            return high
        has_lower = np.isfinite(lower) * 1.0
        return high + has_lower * pt.log1mexp(has_lower * (low - high) - (1 - has_lower))

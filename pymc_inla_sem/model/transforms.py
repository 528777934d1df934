"""Maps from the real line to a parameter's range.

Each has a *step*: how far the parameter moves for one unit on the line. Samplers jitter their starts by up to
one unit, which a small step keeps from changing a sign or breaking positive definiteness, in any units.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.coordinates.constraints import Cone, Region


def _from_line(line: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The value and its log derivative. A missing bound is None."""
    if lower is None:
        return (line, pt.zeros_like(line)) if upper is None else (upper - pt.exp(-line), -line)
    if upper is None:
        return lower + pt.exp(line), line
    share = pt.sigmoid(line)
    return lower + (upper - lower) * share, pt.log((upper - lower) * share * pt.sigmoid(-line))


def _to_line(value: Any, lower: Any, upper: Any) -> Any:
    if lower is None:
        return value if upper is None else -pt.log(upper - value)
    return pt.log(value - lower) if upper is None else pt.log((value - lower) / (upper - value))


class _Joined(Transform):
    """A transform whose value and log Jacobian come from one `backward_with_jacobian`."""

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

    def forward(self, value: Any, *inputs: Any) -> Any:
        return _to_line(pt.as_tensor(value), self.lower, self.upper) / self.step

    def backward_with_jacobian(self, value: Any, *inputs: Any) -> tuple[Any, Any]:
        result, slope = _from_line(pt.as_tensor(value) * self.step, self.lower, self.upper)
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

    def forward(self, value: Any, *inputs: Any) -> Any:
        known = {member: pt.as_tensor(value)[..., i] for i, member in enumerate(self.region.members)}
        bounds = [region_bounds(self.region, i, known, pt.maximum, pt.minimum) for i in range(len(known))]
        lines = [_to_line(x, *ends) / step for x, ends, step in zip(known.values(), bounds, self.steps, strict=True)]
        return pt.stack(lines, axis=-1)

    def backward_with_jacobian(self, value: Any, *inputs: Any) -> tuple[Any, Any]:
        known: dict[int, Any] = {}
        total = 0.0
        for i, (member, step) in enumerate(zip(self.region.members, self.steps, strict=True)):
            bounds = region_bounds(self.region, i, known, pt.maximum, pt.minimum)
            known[member], slope = _from_line(pt.as_tensor(value)[..., i] * step, *bounds)
            total += slope + pt.log(step)
        return pt.stack(list(known.values()), axis=-1), total


class Ordered(_Joined):
    """The members of a cone: its anchors as they are, and its gaps by their logarithms."""

    name = "ordered"
    ndim_supp = 1

    def __init__(self, cone: Cone, step: Array) -> None:
        self.cone, self.step = cone, step
        self.gaps, self.inverse = cone.is_gap.astype(float), np.linalg.inv(cone.matrix)
        self.log_slope = float(np.log(step).sum() - np.linalg.slogdet(cone.matrix)[1])

    def forward(self, value: Any, *inputs: Any) -> Any:
        parts, anchors = pt.dot(pt.as_tensor(value), self.cone.matrix.T) + self.cone.offsets, 1 - self.gaps
        return (parts * anchors + pt.log(parts * self.gaps + anchors)) / self.step

    def backward_with_jacobian(self, value: Any, *inputs: Any) -> tuple[Any, Any]:
        line, anchors = pt.as_tensor(value), 1 - self.gaps
        log_gaps = line * (self.step * self.gaps)  # 0 at an anchor, whose exp(0) is taken off again
        parts = pt.exp(log_gaps) + line * (self.step * anchors) - (anchors + self.cone.offsets)
        return pt.dot(parts, self.inverse.T), log_gaps.sum(axis=-1) + self.log_slope


class Standardized(Transform):
    """For a location-scale prior: the distance from its location, in rough conditional posterior SDs.

    With a learnt scale the plain joint density has no mode, since it is unbounded as the scale goes to zero.
    This is the non-centred form where the prior is tighter than the data, and the centred form elsewhere.
    """

    name = "standardized"
    ndim_supp = 0

    def __init__(self, standard_errors: Array) -> None:
        self.standard_errors = standard_errors

    def _step(self, inputs: Sequence[Any]) -> Any:
        return 1 / pt.sqrt(1 / inputs[-1] ** 2 + 1 / self.standard_errors**2)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / self._step(inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + value * self._step(inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._step(inputs)) + pt.zeros_like(value)

"""Coordinates without the funnels that regressions on a variable of uncertain variance have.

As the variance that a predictor has of its own nears 0, its slope widens like one over that SD, until the prior stops
it. Direct effects beside the predictor then follow the slope, since the data fix only the total effects. So the chains
move in the slope over its width, and in the total effects. Any such change leaves the posterior as it is.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.specification.starts import prior_spread
from pymc_inla_sem.table.rows import Block, Row

_UNCERTAIN = 0.35  # the SD of a log variance, from which a funnel slows the chains
_MEAN = ""  # as a cause, it stands for the constant whose path is an intercept


class Element(NamedTuple):
    """A coordinate's place in a point. One unit there is a `step` of its value, or of the log of a variance."""

    place: int
    step: float


@dataclass(frozen=True)
class _Widened:
    """A slope about its `centre`, times its width. The prior has `floor` of its precision where the width is 1."""

    slope: int
    variance: Element
    at_mode: float
    centre: float
    floor: float

    def __call__(self, point: list[Any], math: Any, way: int) -> Any:
        ratio = math.exp((point[self.variance.place] - self.at_mode) * self.variance.step)
        log_width = -0.5 * way * math.log(ratio * (1 - self.floor) + self.floor)
        point[self.slope] = (point[self.slope] - self.centre) * math.exp(log_width) + self.centre
        return log_width


@dataclass(frozen=True)
class _Direct:
    """A direct effect from the total one. The mode stays in its place."""

    direct: int
    first: int
    second: int
    weight: float
    at_mode: float

    def __call__(self, point: list[Any], math: Any, way: int) -> Any:
        indirect = (point[self.first] * point[self.second] - self.at_mode) * self.weight
        point[self.direct] = point[self.direct] - way * indirect
        return 0.0


# Each changes a point in place and gives the log of the Jacobian. With `way` -1 it undoes that.
Step: TypeAlias = _Widened | _Direct


@dataclass(frozen=True)
class Steps:
    """A `Change`."""

    steps: Sequence[Step]

    def __call__(self, point: Sequence[Any], math: Any) -> tuple[list[Any], Any]:
        point = list(point)
        return point, sum(step(point, math, 1) for step in self.steps)

    def inverse(self, point: Sequence[Any]) -> list[Any]:
        point = list(point)
        for step in reversed(self.steps):
            step(point, np, -1)
        return point


def funnel_steps(sem: Sem, elements: Mapping[int, Element], laplace: Laplace) -> list[Step]:
    """`elements` are the coordinates that may be changed or read."""
    items, forms = sem.coordinates.items, sem.coordinates.forms
    own = {
        items[index].row: (element, index)
        for index, element in elements.items()
        if sem.coordinates.uses[index] == 1 and forms[items[index].row].weights == {index: 1.0}
    }
    return [step for block in sem.table.blocks for step in _block_steps(sem, block, own, laplace)]


def _block_steps(sem: Sem, block: Block, own: Mapping[int, tuple[Element, int]], laplace: Laplace) -> Iterator[Step]:
    rows = sem.table.rows_of(block)
    causes: dict[str, dict[str, int]] = {name: {} for name in block.variables}
    for position, row in rows:
        if row.is_path or (row.op == "~1" and row.value != 0):
            causes.setdefault(row.effect, {})[row.cause if row.is_path else _MEAN] = position
    slopes = [(position, row) for position, row in rows if row.op == "~" and position in own]
    # A cause of the predictor is a cause of its outcome too, so this order runs along the paths.
    for position, row in sorted(slopes, key=lambda slope: len(causes.get(slope[1].cause, ()))):
        variance = (
            own.get(sem.table.variance_of(row.cause, block)) if row.cause in block.observed + block.latent else None
        )
        if variance is None or variance[0].step * laplace.sd[variance[0].place] < _UNCERTAIN:
            continue
        slope, index = own[position]
        if (totals := _totals(sem, row, slope, causes, own, laplace)) is not None:
            yield _widened(slope, variance[0], prior_spread(sem.coordinates.items[index])[1], laplace)
            yield from totals


def _totals(
    sem: Sem,
    row: Row,
    slope: Element,
    causes: Mapping[str, Mapping[str, int]],
    own: Mapping[int, tuple[Element, int]],
    laplace: Laplace,
) -> list[Step] | None:
    """None if a cause of the predictor has no free path to the outcome: like an instrument, it holds the slope."""
    steps: list[Step] = []
    for cause, inward in causes[row.cause].items():
        if (beside := causes[row.effect].get(cause)) is None or not sem.table.rows[beside].free:
            return None
        if inward in own and beside in own:
            first, direct = own[inward][0], own[beside][0]
            at_mode = float(laplace.mode[first.place] * laplace.mode[slope.place])
            steps.append(
                _Direct(direct.place, first.place, slope.place, first.step * slope.step / direct.step, at_mode)
            )
    return steps


def _widened(slope: Element, variance: Element, prior_sd: float, laplace: Laplace) -> Step:
    """The centre is the one about which the widening explains the slope's correlation with the variance."""
    b, v, covariance = slope.place, variance.place, laplace.covariance
    floor = float(np.clip(covariance[b, b] * (slope.step / prior_sd) ** 2, 1e-6, 0.9))
    centre = laplace.mode[b] + 2 * covariance[b, v] / covariance[v, v] / (variance.step * (1 - floor))
    return _Widened(b, variance, float(laplace.mode[v]), float(centre), floor)

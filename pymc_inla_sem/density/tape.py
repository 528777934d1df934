"""Arithmetic on single numbers, recorded as a flat list of steps.

`pytensor.function` takes seconds for each new model. A tape is ready in a millisecond, and is data to a kernel
that is compiled once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from operator import attrgetter
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array

_serials = count()
_LEAST_POINTS, _MOST_ELEMENTS = 64, 2**22  # in memory during one pass of NumPy


class Cell:
    """A number that depends on the point. NumPy arrays of cells and floats index, broadcast and add up as any do."""

    __slots__ = ("arguments", "function", "serial")

    def __init__(self, function: Any = None, arguments: Sequence[Any] = ()) -> None:
        self.function, self.arguments, self.serial = function, arguments, next(_serials)

    def __add__(self, other: Any) -> Any:
        return self if type(other) is not Cell and other == 0 else Cell(np.add, (self, other))

    def __mul__(self, other: Any) -> Any:
        if type(other) is not Cell and other in (0, 1):
            return self if other else 0.0
        return Cell(np.multiply, (self, other))

    def __sub__(self, other: Any) -> Any:
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> Any:
        return -1.0 * self + other

    def __neg__(self) -> Any:
        return -1.0 * self

    def __truediv__(self, other: Any) -> Any:
        return Cell(np.divide, (self, other)) if type(other) is Cell else self * float(np.reciprocal(float(other)))

    def __rtruediv__(self, other: Any) -> Any:
        return Cell(np.divide, (other, self))

    __radd__, __rmul__ = __add__, __mul__


def apply(function: Any, *arguments: Any) -> Any:
    """A NumPy function of one or two numbers; at once, if they are known."""
    if Cell not in map(type, arguments):
        return float(function(*arguments))
    if function is np.log and arguments[0].function is np.exp:
        return arguments[0].arguments[0]
    return Cell(function, arguments)


@dataclass(frozen=True, eq=False)
class Tape:
    """The slots hold the constants, of which the first is zero; then a point; then the result of each step."""

    constants: list[float]
    size: int
    steps: list[tuple[Any, tuple[int, ...]]]
    outputs: list[int]

    def values(self, points: Array) -> Array:
        """The outputs at each point, by NumPy."""
        results = np.empty((len(self.outputs), len(points)))
        most = max(_LEAST_POINTS, _MOST_ELEMENTS // (self.size + len(self.steps) + 1))
        for first in range(0, len(points), most):
            slots = [*self.constants, *np.ascontiguousarray(points[first : first + most].T)]
            with np.errstate(all="ignore"):
                for function, arguments in self.steps:
                    slots.append(function(*[slots[slot] for slot in arguments]).astype(float, copy=False))
            for result, slot in zip(results[:, first : first + most], self.outputs, strict=True):
                result[:] = slots[slot]
        return results.T


def record(inputs: Sequence[Cell], outputs: Sequence[Any]) -> Tape:
    """The steps that the outputs need, each only once."""
    cells, constants, waiting = set(inputs), {0.0: 0}, list(outputs)
    while waiting:
        if type(item := waiting.pop()) is not Cell:
            constants.setdefault(item, len(constants))
        elif item not in cells:
            cells.add(item)
            waiting += item.arguments
    slots: dict[Any, int] = constants | {cell: slot for slot, cell in enumerate(inputs, len(constants))}
    first_step, steps = len(slots), dict[Any, int]()
    for cell in sorted(cells.difference(inputs), key=attrgetter("serial")):
        step = cell.function, tuple([slots[argument] for argument in cell.arguments])
        slots[cell] = steps.setdefault(step, first_step + len(steps))
    return Tape(list(constants), len(inputs), list(steps), [slots[output] for output in outputs])

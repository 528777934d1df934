"""A tape as a plan for the machine, and leapfrog trajectories that run on such a plan with no lock held."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.formulas import masked, sigmoid
from pymc_inla_sem.density.kernels import codes
from pymc_inla_sem.density.tape import Cell, Tape, record
from pymc_inla_sem.density.tracing import CellMath, Unproven
from pymc_inla_sem.kernels.plan import Plan, integers, joined, reals
from pymc_inla_sem.kernels.runner import kernel_address, run_outputs, run_plan

_MACHINE = "pymc_inla_sem.density.kernels.machine"
_TRAJECTORY = "pymc_inla_sem.density.kernels.trajectory"
_FLOPS_EACH = 8  # the time of a step, in those of a likelihood's kernel
_CODES = {
    "add": codes.ADD,
    "multiply": codes.MULTIPLY,
    "divide": codes.DIVIDE,
    "sqrt": codes.SQRT,
    "exp": codes.EXP,
    "log": codes.LOG,
    "less": codes.LESS,
    "less_equal": codes.AT_MOST,
    "equal": codes.EQUAL,
    "log1p": codes.LOG1P,
    "expm1": codes.EXPM1,
    "power": codes.POWER,
    "gammaln": codes.LOG_GAMMA,
    "erfc": codes.ERFC,
    sigmoid.__name__: codes.SIGMOID,
    masked.__name__: codes.MASKED,
}


@dataclass(frozen=True, eq=False)
class _CallingPlan(Plan):
    """Its buffer holds the addresses of other plans, which it therefore keeps alive."""

    called: tuple[Plan, ...] = ()


class _Operand(NamedTuple):
    """`scale` times a slot, plus `shift`. Most arithmetic with constants needs no step of its own."""

    slot: int = 0
    scale: float = 1.0
    shift: float = 0.0


_ZERO = _Operand()


class Instructions:
    """Slot 0 holds zero, the next ones a point, and each of the rest the result of a step; the last are the outputs."""

    def __init__(self, tape: Tape) -> None:
        self._size = tape.size
        self._steps = [(0, 0, 0, 0)] * (1 + tape.size)
        self._factors = [(0.0, 0.0, 0.0, 0.0)] * (1 + tape.size)
        self._calls: list[tuple[Plan, int]] = []
        known = [_Operand(shift=c) for c in tape.constants] + [_Operand(1 + i) for i in range(tape.size)]
        for function, arguments in tape.steps:
            known.append(self._translated(function, *[known[slot] for slot in arguments]))
        for output in tape.outputs:
            self._step(codes.ADD, known[output])
        self._outputs = len(tape.outputs)

    def _step(self, code: int, a: _Operand, b: _Operand = _ZERO, call: int = 0) -> _Operand:
        self._steps.append((code, a.slot, b.slot, call))
        self._factors.append((a.scale, a.shift, b.scale, b.shift))
        return _Operand(len(self._steps) - 1)

    def _translated(self, function: Any, *operands: _Operand) -> _Operand:
        if isinstance(function, Plan):
            previous = _ZERO
            for operand in operands:
                previous = self._step(codes.ARGUMENT, operand, previous)
            self._calls.append((function, len(operands)))
            return self._step(codes.CALL, _ZERO, previous, len(self._calls) - 1)
        if (code := _CODES.get(function.__name__)) is None:
            raise Unproven(function.__name__)
        a, b = operands[0], operands[-1]
        if code in (codes.ADD, codes.MULTIPLY) and not (b.slot or a.shift) and math.isfinite(b.shift):
            return _Operand(a.slot, a.scale, b.shift) if code == codes.ADD else _Operand(a.slot, a.scale * b.shift)
        return self._step(code, a, b if len(operands) > 1 else _ZERO)

    def evaluator(self) -> Callable[[Array], Array]:
        """Like `Tape.values`, and several times quicker."""
        return partial(run_outputs, self.plan(np.nan, {}, self._outputs), self._outputs)

    def plan(self, failure: float, stand_ins: Mapping[Plan, Plan], outputs: int = 0) -> Plan:
        """Where the value or the gradient is not finite, it gives zeros and `failure`; but -inf stays -inf.

        With a number of `outputs`, it gives those as they are, and no gradient.
        """
        calls = [(stand_ins.get(plan, plan), size) for plan, size in self._calls]
        addresses = [(kernel_address(plan.kernel), plan.buffer.ctypes.data, size) for plan, size in calls]
        header = [integers([self._size, outputs]), reals([failure]), integers(addresses, 3)]
        buffer = joined([*header, integers(self._steps, 4), reals(self._factors, 4)])
        scratch = 4 * len(self._steps) + max((plan.scratch + 2 * size + 2 for plan, size in calls), default=0)
        flops = _FLOPS_EACH * len(self._steps) + sum(plan.flops for plan, _ in calls)
        return _CallingPlan(_MACHINE, buffer, scratch, flops, called=tuple(plan for plan, _ in calls))


@dataclass(frozen=True, eq=False)
class ChangedDensity:
    """A compiled log density in other coordinates."""

    plan: Plan

    @classmethod
    def of(cls, density: Plan, size: int, change: Callable[..., tuple[list[Any], Any]]) -> "ChangedDensity":
        """`change` gives the density's own point and the log of the Jacobian, from a new point and `math`."""
        cells = [Cell() for _ in range(size)]
        point, jacobian = change(cells, CellMath)
        return cls(Instructions(record(cells, [Cell(density, point) + jacobian])).plan(-np.inf, {}))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        return run_plan(self.plan, points)

    def leapfrog_steps(self, *arguments: Any) -> tuple[Array, Array]:
        return leapfrog_steps(self.plan, *arguments)


def leapfrog_steps(
    density: Plan, centre: Array, width: Array, root: Array, blocks: Sequence[Array], rows: Array, leaps: int
) -> tuple[Array, Array]:
    """The values and the rows at the ends, as `kernels.trajectory` lays them out.

    Each of the `blocks` of the root's rows has entries in the columns of the first block, and in a lower triangle.
    """
    size, spans = len(root), [blocks[0], *(np.concatenate([blocks[0], block]) for block in blocks[1:])]
    panels = [(own, span, root[own][:, span]) for own, span in zip(blocks, spans, strict=True) if len(own)]
    tables = [integers([kernel_address(density.kernel), density.buffer.ctypes.data, leaps, len(panels)])]
    tables.append(reals(np.column_stack([centre, width]), 2))
    for own, span, panel in panels:
        tables += [integers(span), integers(own), reals(panel.T, len(own))]
    for own, span, panel in panels:
        tables += [integers(own), integers(span), reals(panel, len(span))]
    flops = leaps * (density.flops + 100 * size) + (2 * leaps + 1) * sum(panel.size for _, _, panel in panels)
    return run_plan(Plan(_TRAJECTORY, joined(tables), density.scratch + 7 * size + 6, flops), rows)

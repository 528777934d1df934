"""A tape as a plan for the machine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.formulas import masked, sigmoid
from pymc_inla_sem.density.kernels import codes
from pymc_inla_sem.density.tape import Tape
from pymc_inla_sem.density.tracing import Unproven
from pymc_inla_sem.likelihood.kernels.plan import Plan, integers, joined, reals
from pymc_inla_sem.likelihood.kernels.runner import kernel_address

_MACHINE = "pymc_inla_sem.density.kernels.machine"
_FLOPS_EACH = 6  # the time of a step, in those of a likelihood's kernel
_CODES = {
    "add": codes.ADD,
    "subtract": codes.SUBTRACT,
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


@dataclass(frozen=True, eq=False)
class Instructions:
    """Each step has a code, two slots and, for a call, its place in `calls`: a plan and its number of arguments."""

    tape: Tape
    steps: Array
    output: int
    calls: list[tuple[Plan, int]]

    def plan(self, failure: float, stand_ins: Mapping[Plan, Plan]) -> Plan:
        """Where the value or the gradient is not finite, it gives zeros and `failure`; but -inf stays -inf."""
        calls = [(stand_ins.get(plan, plan), size) for plan, size in self.calls]
        addresses = [(kernel_address(plan.kernel), plan.buffer.ctypes.data, size) for plan, size in calls]
        header = [integers([self.tape.size, self.output]), reals([failure]), integers(addresses, 3)]
        buffer = joined([*header, reals(self.tape.constants), integers(self.steps, 4)])
        borrowed = max((plan.scratch + 2 * size + 2 for plan, size in calls), default=0)
        scratch = 4 * (self.tape.first_step + len(self.steps)) + borrowed
        flops = _FLOPS_EACH * (len(self.steps) + 1) + sum(plan.flops for plan, _ in calls)
        return _CallingPlan(_MACHINE, buffer, scratch, flops, called=tuple(plan for plan, _ in calls))


def assemble(tape: Tape) -> Instructions:
    """A call takes a step for each of its arguments, so the slots after it move up."""
    moved, steps, calls = list(range(tape.first_step)), list[Any](), list[tuple[Plan, int]]()
    for function, arguments in tape.steps:
        if isinstance(function, Plan):
            previous = 0
            for argument in arguments:
                steps.append((codes.ARGUMENT, moved[argument], previous, 0))
                previous = tape.first_step + len(steps) - 1
            steps.append((codes.CALL, 0, previous, len(calls)))
            calls.append((function, len(arguments)))
        elif function.__name__ in _CODES:
            steps.append((_CODES[function.__name__], moved[arguments[0]], moved[(*arguments, 0)[1]], 0))
        else:
            raise Unproven(function.__name__)
        moved.append(tape.first_step + len(steps) - 1)
    return Instructions(tape, np.array(steps, dtype=np.int64), moved[tape.outputs[0]], calls)

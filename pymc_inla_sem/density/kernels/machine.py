"""A tape's one output and its gradient, for a batch of points in lanes.

The forward pass keeps each step's value and its slopes in its two arguments; the backward pass is then the chain
rule alone. A step that nothing depends on passes nothing back, so a NaN in the branch not taken does no harm.
"""

import math
from typing import Any

from pymc_inla_sem.density.kernels import codes
from pymc_inla_sem.density.kernels.primitives import at_most, call_kernel, equal, exp, less, masked
from pymc_inla_sem.likelihood.kernels.lanes import kernel, log, spread, sqrt
from pymc_inla_sem.likelihood.kernels.plan import WIDTH
from pymc_inla_sem.likelihood.kernels.views import by_lane, empty, open_stream, read_integers, read_reals, reshaped

VALUE, PULL, LEFT, RIGHT = range(4)  # the columns of a slot; PULL is the output's derivative in it


@kernel
def _digamma(x: float) -> float:
    """For positive x: up by the recurrence, and then the asymptotic series."""
    total = 0.0 if x > 0 else math.nan
    while 0 < x < 12:
        total -= 1 / x
        x += 1
    s = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))


@kernel
def _library_function(code: int, x: float, y: float) -> tuple[float, float, float]:
    if code == codes.LOG1P:
        return math.log1p(x), 1 / (1 + x), 0.0
    if code == codes.EXPM1:
        return math.expm1(x), math.exp(x), 0.0
    if code == codes.POWER:
        return x**y, y * x ** (y - 1), x**y * math.log(x)
    if code == codes.LOG_GAMMA:
        return math.lgamma(x), _digamma(x), 0.0
    return math.erfc(x), -2 / math.sqrt(math.pi) * math.exp(-x * x), 0.0


@kernel
def _step(code: int, x: Any, y: Any) -> tuple[Any, Any, Any]:
    zero, one = spread(0.0), spread(1.0)
    if code == codes.MULTIPLY:
        return x * y, y, x
    if code == codes.ADD:
        return x + y, one, one
    if code == codes.SUBTRACT:
        return x - y, one, zero - one
    if code == codes.DIVIDE:
        return x / y, one / y, zero - x / y / y
    if code == codes.SQRT:
        root = sqrt(x)
        return root, spread(0.5) / root, zero
    if code == codes.LOG:
        return log(x), one / x, zero
    if code == codes.EXP:
        power = exp(x)
        return power, power, zero
    if code == codes.SIGMOID:
        share = one / (one + exp(zero - x))
        return share, share * (one - share), zero
    if code == codes.MASKED:
        return masked(x, y), zero, masked(x, one)
    if code == codes.ARGUMENT:
        return x, zero, one
    return less(x, y) if code == codes.LESS else at_most(x, y) if code == codes.AT_MOST else equal(x, y), zero, zero


@kernel
def _call(calls: Any, call: int, numbers: Any, slot: int, count: int, work: Any) -> None:
    """The arguments are the slots before this one. Each gets its slope, and passes the pull on to the one before."""
    size, mark = calls[call, 2], work[0]
    empty(work, size, 1)
    results = work[0]
    empty(work, size + 1, 1)
    for lane in range(count):
        for i in range(size):
            mark[lane * size + i] = numbers[4 * (slot - size + i) + VALUE, lane]
    call_kernel(calls[call, 0], calls[call, 1], work[0], mark, count, results)
    for lane in range(WIDTH):
        source = min(lane, count - 1)
        value = results[source * (size + 1) + size]
        for i in range(size):
            numbers[4 * (slot - size + i) + LEFT, lane] = results[source * (size + 1) + i]
        if not math.isfinite(value):  # the likelihood's verdict stands only on proper arguments
            for i in range(size):
                value += 0 * mark[source * size + i]
        numbers[4 * slot + VALUE, lane], numbers[4 * slot + RIGHT, lane] = value, 1.0
    work[0] = mark


@kernel
def _run(plan_start: Any, work_start: Any, points: Any, count: int, results: Any) -> None:
    plan, work = open_stream(plan_start), open_stream(work_start)
    shape, failure, calls = read_integers(plan), read_reals(plan)[0], read_integers(plan)
    constants, steps = read_reals(plan), read_integers(plan)
    size, output, first_input = shape[0], shape[1], constants.rows
    first_step = first_input + size
    memory = empty(work, 4 * (first_step + steps.rows), 1)
    slots, numbers = reshaped(memory, 0, first_step + steps.rows, 4), by_lane(memory, WIDTH)
    for slot in range(first_input):
        slots[slot, VALUE] = constants[slot]

    for tile in range((count + WIDTH - 1) // WIDTH):
        first = tile * WIDTH
        used = min(WIDTH, count - first)
        for i in range(size):
            slots[first_input + i, PULL] = 0.0
            for lane in range(WIDTH):  # spare lanes repeat the last point
                numbers[4 * (first_input + i) + VALUE, lane] = points[(first + min(lane, used - 1)) * size + i]

        for step in range(steps.rows):
            code, left, right, slot = steps[step, 0], steps[step, 1], steps[step, 2], first_step + step
            slots[slot, PULL] = 0.0
            if code < codes.CALL:
                value, by_left, by_right = _step(code, slots[left, VALUE], slots[right, VALUE])
                slots[slot, VALUE], slots[slot, LEFT], slots[slot, RIGHT] = value, by_left, by_right
            elif code == codes.CALL:
                _call(calls, steps[step, 3], numbers, slot, used, work)
            else:
                for lane in range(WIDTH):
                    found = _library_function(code, numbers[4 * left, lane], numbers[4 * right, lane])
                    numbers[4 * slot, lane], numbers[4 * slot + LEFT, lane], numbers[4 * slot + RIGHT, lane] = found

        slots[output, PULL] = 1.0
        for back in range(steps.rows):
            step = steps.rows - 1 - back
            left, right, slot = steps[step, 1], steps[step, 2], first_step + step
            pull = slots[slot, PULL]
            if left >= first_input:
                slots[left, PULL] += masked(pull, pull * slots[slot, LEFT])
            if right >= first_input:
                slots[right, PULL] += masked(pull, pull * slots[slot, RIGHT])

        check = slots[output, VALUE]
        for i in range(size):
            check += slots[first_input + i, PULL] * spread(0.0)
        slots[0, PULL] = check
        for lane in range(used):
            start, total = (first + lane) * (size + 1), numbers[4 * output + VALUE, lane]
            is_finite = math.isfinite(numbers[PULL, lane])
            for i in range(size):
                results[start + i] = numbers[4 * (first_input + i) + PULL, lane] if is_finite else 0.0
            results[start + size] = total if is_finite or total == -math.inf else failure


def entry_point(fingerprint: int) -> Any:
    def entry(plan: Any, work: Any, points: Any, count: int, results: Any) -> None:
        if fingerprint:
            _run(plan, work, points, count, results)

    return entry

"""A tape's last value and its gradient, or else its last few values, for a batch of points in lanes.

Each slot has two `cells`, its value and its *pull*, which is the output's derivative in it; and two `slopes`, its own
derivatives in its arguments. Sums and products leave their slopes unwritten, which keeps a tape in the nearest cache.
A step with no pull passes nothing back, so a NaN in the branch not taken does no harm.
"""

import math
from typing import Any

from pymc_inla_sem.density.kernels import codes
from pymc_inla_sem.density.kernels.primitives import at_most, call_kernel, equal, less, masked
from pymc_inla_sem.kernels.elementary import exp, log
from pymc_inla_sem.kernels.lanes import kernel, spread, sqrt
from pymc_inla_sem.kernels.plan import WIDTH
from pymc_inla_sem.kernels.views import by_lane, empty, open_stream, read_integers, read_reals

PULL = 1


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
def _library_function(code: int, slot: int, count: int, cells: Any, slopes: Any) -> None:
    """The arguments wait in the places of the slopes."""
    for lane in range(count):
        x, y, right = slopes[2 * slot, lane], slopes[2 * slot + 1, lane], 0.0
        if code == codes.LOG1P:
            value, left = math.log1p(x), 1 / (1 + x)
        elif code == codes.EXPM1:
            value, left = math.expm1(x), math.exp(x)
        elif code == codes.POWER:
            value, left, right = x**y, y * x ** (y - 1), x**y * math.log(x)
        elif code == codes.LOG_GAMMA:
            value, left = math.lgamma(x), _digamma(x)
        else:
            value, left = math.erfc(x), -2 / math.sqrt(math.pi) * math.exp(-x * x)
        cells[2 * slot, lane], slopes[2 * slot, lane], slopes[2 * slot + 1, lane] = value, left, right


@kernel
def _forward(steps: Any, factors: Any, slot: int, cells: Any, slopes: Any) -> int:
    """The steps from this slot on, up to the first that calls out of the machine, whose slot it gives."""
    zero, one = spread(0.0), spread(1.0)
    while slot < steps.rows:
        code = steps[slot, 0]
        x = cells[2 * steps[slot, 1]] * spread(factors[slot, 0]) + spread(factors[slot, 1])
        y = cells[2 * steps[slot, 2]] * spread(factors[slot, 2]) + spread(factors[slot, 3])
        cells[2 * slot + PULL] = zero
        if code == codes.ADD:
            value = x + y
        elif code == codes.MULTIPLY:
            value = x * y
        else:
            value, left, right = x, zero, zero
            if code == codes.ARGUMENT:
                right = one
            elif code == codes.DIVIDE:
                value, left, right = x / y, one / y, zero - x / y / y
            elif code == codes.SQRT:
                value = sqrt(x)
                left = spread(0.5) / value
            elif code == codes.LOG:
                value, left = log(x), one / x
            elif code == codes.EXP:
                value = left = exp(x)
            elif code == codes.SIGMOID:
                value = one / (one + exp(zero - x))
                left = value * (one - value)
            elif code == codes.MASKED:
                value, right = masked(x, y), masked(x, one)
            elif code < codes.CALL:
                value = less(x, y) if code == codes.LESS else at_most(x, y) if code == codes.AT_MOST else equal(x, y)
            else:
                slopes[2 * slot], slopes[2 * slot + 1] = x, y
                break
            slopes[2 * slot], slopes[2 * slot + 1] = left, right
        cells[2 * slot] = value
        slot += 1
    return slot


@kernel
def _backward(steps: Any, factors: Any, first_step: int, cells: Any, slopes: Any) -> None:
    slot = steps.rows - 1
    while slot >= first_step:
        code, a, b, pull = steps[slot, 0], steps[slot, 1], steps[slot, 2], cells[2 * slot + PULL]
        left, right = pull * spread(factors[slot, 0]), pull * spread(factors[slot, 2])
        if code == codes.MULTIPLY:
            left = left * (cells[2 * b] * spread(factors[slot, 2]) + spread(factors[slot, 3]))
            right = right * (cells[2 * a] * spread(factors[slot, 0]) + spread(factors[slot, 1]))
        elif code != codes.ADD:
            left, right = left * slopes[2 * slot], right * slopes[2 * slot + 1]
        if a:
            cells[2 * a + PULL] = cells[2 * a + PULL] + masked(pull, left)
        if b:
            cells[2 * b + PULL] = cells[2 * b + PULL] + masked(pull, right)
        slot -= 1


@kernel
def _call(calls: Any, call: int, slot: int, count: int, cells: Any, slopes: Any, work: Any) -> None:
    """The arguments are the slots before this one. Each gets its slope, and passes the pull on to the one before."""
    size, points = calls[call, 2], work[0]
    empty(work, size, 1)
    results = work[0]
    empty(work, size + 1, 1)
    for lane in range(count):
        for i in range(size):
            points[lane * size + i] = cells[2 * (slot - size + i), lane]
    call_kernel(calls[call, 0], calls[call, 1], work[0], points, count, results)
    for lane in range(count):
        value = results[lane * (size + 1) + size]
        for i in range(size):
            slopes[2 * (slot - size + i), lane] = results[lane * (size + 1) + i]
            if not math.isfinite(points[lane * size + i]):  # the likelihood's verdict stands only on proper arguments
                value = math.nan
        cells[2 * slot, lane], slopes[2 * slot + 1, lane] = value, 1.0
    work[0] = points


def entry_point(fingerprint: int) -> Any:
    def run(plan_start: Any, work_start: Any, points: Any, count: int, results: Any) -> None:
        plan, work = open_stream(plan_start), open_stream(work_start)
        sizes, failure, calls = read_integers(plan), read_reals(plan)[0], read_integers(plan)
        size, outputs = sizes[0], sizes[1]
        steps, factors = read_integers(plan), read_reals(plan)
        cells, slopes = empty(work, 2 * steps.rows, 1), empty(work, 2 * steps.rows, 1)
        lane_cells, lane_slopes, output = by_lane(cells, WIDTH), by_lane(slopes, WIDTH), 2 * (steps.rows - 1)
        first = 0
        while first < count and fingerprint:
            used = min(WIDTH, count - first)
            for i in range(2 * (size + 1)):
                cells[i] = 0.0
            for lane in range(used):
                for i in range(size):
                    lane_cells[2 * (i + 1), lane] = points[(first + lane) * size + i]

            slot = _forward(steps, factors, size + 1, cells, slopes)
            while slot < steps.rows:
                if steps[slot, 0] == codes.CALL:
                    _call(calls, steps[slot, 3], slot, used, lane_cells, lane_slopes, work)
                else:
                    _library_function(steps[slot, 0], slot, used, lane_cells, lane_slopes)
                slot = _forward(steps, factors, slot + 1, cells, slopes)
            if outputs:
                for i in range(outputs):
                    for lane in range(used):
                        results[i * count + first + lane] = lane_cells[2 * (steps.rows - outputs + i), lane]
                first += WIDTH
                continue
            cells[output + PULL] = 1.0
            _backward(steps, factors, size + 1, cells, slopes)

            check = cells[output]
            for i in range(size):
                check = check + cells[2 * (i + 1) + PULL] * spread(0.0)
            cells[PULL] = check
            for lane in range(used):
                start, total = (first + lane) * (size + 1), lane_cells[output, lane]
                is_finite = math.isfinite(lane_cells[PULL, lane])
                for i in range(size):
                    results[start + i] = lane_cells[2 * (i + 1) + PULL, lane] if is_finite else 0.0
                results[start + size] = total if is_finite or total == -math.inf else failure
            first += WIDTH

    return run

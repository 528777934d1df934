"""Whole leapfrog trajectories, for chains in lanes: the same steps as `inference.leapfrog` takes in NumPy.

A row holds a chain's position, momentum and force, all warped, and then the lengths of its drifts and kicks. Its
result holds the first three at the end, and last the warped log density there.
"""

from collections import namedtuple
from typing import Any

from pymc_inla_sem.density.kernels.primitives import call_kernel
from pymc_inla_sem.kernels.elementary import exp
from pymc_inla_sem.kernels.lanes import kernel, spread
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream, sum_of_logs
from pymc_inla_sem.kernels.plan import WIDTH
from pymc_inla_sem.kernels.views import by_lane, empty, open_stream, read_integers, read_reals, window

Tile = namedtuple("Tile", "position momentum force value slopes plain")


@kernel
def _add_product(target: Matrix, factor: Lanes, plan: Stream, panels: int, is_lower: bool, column: Matrix) -> None:
    """`target += factor * matrix @ column`, four rows at a time. The plan has the matrix as panels, each with the
    places of its rows and of its columns. A panel is a triangle, with any further columns before it or rows above."""
    for _ in range(panels):
        rows, columns, panel = read_integers(plan), read_integers(plan), read_reals(plan)
        last, further, i = rows.rows - 1, columns.rows - rows.rows, 0
        while i <= last:
            i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a0 = a1 = a2 = a3 = spread(0.0)
            for k in range(0 if is_lower else max(i + further, 0), i3 + further + 1 if is_lower else columns.rows):
                x = column[columns[k]]
                a0, a1 = a0 + panel[i, k] * x, a1 + panel[i1, k] * x
                a2, a3 = a2 + panel[i2, k] * x, a3 + panel[i3, k] * x
            r0, r1, r2, r3 = rows[i], rows[i1], rows[i2], rows[i3]
            a0, a1 = target[r0] + factor * a0, target[r1] + factor * a1
            a2, a3 = target[r2] + factor * a2, target[r3] + factor * a3
            target[r0], target[r1], target[r2], target[r3] = a0, a1, a2, a3
            i += 4


@kernel
def _evaluate(header: Matrix, warp: Matrix, tile: Tile, used: int, work: Stream) -> None:
    """Set the force at the position, the slopes of the warp, and the plain log density."""
    size, points = warp.rows, work[0]
    for i in range(size):
        rising = exp(tile.position[i])
        falling = 1.0 / rising
        tile.plain[i] = warp[i, 0] + 0.5 * warp[i, 1] * (rising - falling)
        tile.slopes[i] = 0.5 * warp[i, 1] * (rising + falling)
        tile.force[i] = (rising - falling) / (rising + falling)
    empty(work, size, 1)
    results, plain = work[0], by_lane(tile.plain, WIDTH)
    empty(work, size + 1, 1)
    for lane in range(used):
        for i in range(size):
            points[lane * size + i] = plain[i, lane]
    call_kernel(header[0], header[1], work[0], points, used, results)
    for lane in range(used):
        for i in range(size + 1):
            plain[i, lane] = results[lane * (size + 1) + i]
    for i in range(size):
        tile.force[i] += tile.plain[i] * tile.slopes[i]
    tile.value[0] = tile.plain[size]
    work[0] = points


def entry_point(fingerprint: int) -> Any:
    def run(plan_start: Any, work_start: Any, rows: Any, count: int, results: Any) -> None:
        plan, work = open_stream(plan_start), open_stream(work_start)
        header, warp = read_integers(plan), read_reals(plan)
        panels, matrices = header[3], plan[0]  # the root's transpose, and then the root
        size, leaps, width = warp.rows, header[2], 3 * warp.rows + 2
        state, slopes, plain = empty(work, width + 1, 1), empty(work, size, 1), empty(work, size + 1, 1)
        position, momentum = window(state, 0, size, 1), window(state, size, size, 1)
        tile = Tile(position, momentum, window(state, 2 * size, size, 1), window(state, width, 1, 1), slopes, plain)
        lanes, first = by_lane(state, WIDTH), 0
        while first < count and fingerprint:
            used = min(WIDTH, count - first)
            for lane in range(WIDTH):  # spare lanes repeat the last chain
                for i in range(width):
                    lanes[i, lane] = rows[(first + min(lane, used - 1)) * width + i]
            drift, kick = state[width - 2], state[width - 1]
            for leap in range(leaps + 1):
                plan[0] = matrices
                _add_product(momentum, kick + kick if 0 < leap < leaps else kick, plan, panels, False, tile.force)
                if leap < leaps:
                    _add_product(position, drift, plan, panels, True, momentum)
                    _evaluate(header, warp, tile, used, work)
            tile.value[0] += sum_of_logs(slopes)
            for lane in range(used):
                for i in range(width + 1):
                    results[(first + lane) * (width + 1) + i] = lanes[i, lane]
            first += WIDTH

    return run

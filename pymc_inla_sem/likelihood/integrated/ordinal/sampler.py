"""A Gibbs sampler of the responses behind observed categories, compiled once per installation.

Updating one response at a time is slow where a row only bounds a factor from one side, as when no symptom is
endorsed. So each sweep also slides all responses along some `directions`, as far as their categories allow.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from pymc_inla_sem.kernels.compiling import cached

# Each row's chain runs through the posterior draws. These differ far less than a row's own responses do, so a few
# sweeps carry it from one draw's conditional distribution to the next.
_FIRST_SWEEPS, _SWEEPS = 20, 4
_helper = register_jitable(error_model="numpy", _nrt=False)  # counting references would cost more than the work


@_helper
def _truncated(rng: Any, lower: float, upper: float) -> float:
    """A standard normal draw between two walls, by rejection from the envelope that suits them (Robert 1995)."""
    if not lower < upper:
        return lower
    sign, a, b = (-1.0, -upper, -lower) if lower + upper < 0 else (1.0, lower, upper)
    peak = max(a, 0.0)
    while b * b - peak * peak < 2.5:
        z = a + (b - a) * rng.random()
        if 2 * rng.standard_exponential() > z * z - peak * peak:
            return float(sign * z)
    while a < 0.5:
        z = rng.standard_normal() if a < 0 else abs(rng.standard_normal())
        if a <= z <= b:
            return float(sign * z)
    rate = a / 2 + math.hypot(a / 2, 1.0)
    while True:
        z = a + rng.standard_exponential() / rate
        if z <= b and 2 * rng.standard_exponential() > (z - rate) ** 2:
            return float(sign * z)


@_helper
def _multiply(matrix: Any, vector: Any, result: Any) -> None:
    for j in range(len(vector)):
        result[j] = 0.0
    for i in range(len(vector)):
        if vector[i] != 0:
            for j in range(len(vector)):
                result[j] += vector[i] * matrix[i, j]


@_helper
def _without_holes(whole: Any, row: Any, precision: Any) -> None:
    """The precision of what a row observes, with zeros in its holes."""
    size = len(row)
    for i in range(size):
        for j in range(size):
            precision[i, j] = whole[i, j]
    for hole in range(size):
        if math.isnan(row[hole]):
            for i in range(size):
                if i != hole:
                    slope = precision[i, hole] / precision[hole, hole]
                    for j in range(size):
                        precision[i, j] -= slope * precision[hole, j]
            for i in range(size):
                precision[i, hole] = precision[hole, i] = 0.0


@_helper
def _prepare_moves(directions: Any, is_boxed: Any, precision: Any, moves: Any, pulls: Any, sds: Any) -> None:
    """For each move: the part of it that the row allows, its effect on the scores, and the SD of a step along it."""
    for m in range(len(moves)):
        for j in range(len(is_boxed)):
            moves[m, j] = directions[m, j] if is_boxed[j] else 0.0
        _multiply(precision, moves[m], pulls[m])
        curvature = 0.0
        for j in range(len(is_boxed)):
            curvature += moves[m, j] * pulls[m, j]
        sds[m] = 1 / math.sqrt(curvature) if curvature > 0 else 0.0


@_helper
def _redraw_each(rng: Any, is_boxed: Any, precision: Any, lower: Any, upper: Any, state: Any, scores: Any) -> None:
    for j in range(len(state)):
        if is_boxed[j]:
            root, centre = math.sqrt(precision[j, j]), state[j] - scores[j] / precision[j, j]
            step = centre + _truncated(rng, (lower[j] - centre) * root, (upper[j] - centre) * root) / root - state[j]
            state[j] += step
            for i in range(len(state)):
                scores[i] += step * precision[j, i]


@_helper
def _slide(rng: Any, move: Any, pull: Any, sd: float, lower: Any, upper: Any, state: Any, scores: Any) -> None:
    least, most, centre = -math.inf, math.inf, 0.0
    for j in range(len(state)):
        if move[j] != 0:
            down, up = (lower[j] - state[j]) / move[j], (upper[j] - state[j]) / move[j]
            least, most = max(least, min(down, up)), min(most, max(down, up))
            centre -= move[j] * scores[j] * sd * sd
    step = centre + sd * _truncated(rng, (least - centre) / sd, (most - centre) / sd)
    for j in range(len(state)):
        state[j] += step * move[j]
        scores[j] += step * pull[j]


def _run(
    rng: Any, mean: Any, sd: Any, whole: Any, walls: Any, directions: Any, values: Any, is_ordinal: Any, noise: Any
) -> None:
    """Overwrite `noise` (draw, row, variable) with the precision times the drawn residuals less that noise.

    `whole` is each draw's precision, and `walls` (draw, variable, wall) bounds the categories. Rows with the same
    holes should stand together.
    """
    rows, size = values.shape
    count = directions.shape[1]
    precision, moves, pulls = np.empty((size, size)), np.empty((count, size)), np.empty((count, size))
    lower, upper, scores, sds = np.empty(size), np.empty(size), np.empty(size), np.empty(count)
    states, is_boxed = np.zeros((rows, size)), np.empty(size, np.bool_)
    for draw in range(len(mean)):
        for i in range(rows):
            row, state, is_new = values[i], states[i], i == 0
            for j in range(size):
                is_new |= math.isnan(row[j]) != math.isnan(values[i - 1, j])
                is_boxed[j] = is_ordinal[j] and not math.isnan(row[j])
                if is_boxed[j]:
                    lower[j] = walls[draw, j, int(row[j])] - mean[draw, j]
                    upper[j] = walls[draw, j, int(row[j]) + 1] - mean[draw, j]
                    state[j] = min(max(state[j] * sd[draw, j] / sd[max(draw - 1, 0), j], lower[j]), upper[j])
                elif not math.isnan(row[j]):
                    state[j] = row[j] - mean[draw, j]
            if is_new:
                _without_holes(whole[draw], row, precision)
                _prepare_moves(directions[draw], is_boxed, precision, moves, pulls, sds)
            _multiply(precision, state, scores)
            for _ in range(_SWEEPS if draw else _FIRST_SWEEPS):
                _redraw_each(rng, is_boxed, precision, lower, upper, state, scores)
                for m in range(count):
                    if sds[m] > 0:
                        _slide(rng, moves[m], pulls[m], sds[m], lower, upper, state, scores)
            _multiply(precision, noise[draw, i], lower)
            for j in range(size):
                noise[draw, i, j] = scores[j] - lower[j]


@cache
def compiled_sampler() -> Any:
    tables = [numba.types.Array(numba.float64, dimensions, "C") for dimensions in (2, 2, 3, 3, 3, 2, 3)]
    signature = (numba.typeof(np.random.default_rng(0)), *tables[:-1], numba.boolean[::1], tables[-1])
    return cached(lambda cache: numba.njit(signature, cache=cache, nogil=True, error_model="numpy")(_run), _run)

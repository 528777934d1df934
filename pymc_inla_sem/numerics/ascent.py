"""L-BFGS for a function that is scaled to a curvature near 1.

Importing `scipy.optimize` would take longer than a whole fit with its report.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_inla_sem.arrays import Array

_MEMORY, _MOST_STEPS, _LEAST_GAIN = 20, 2000, 1e-9


def maximum(function: Callable[[Array], tuple[float, Array]], start: Array) -> tuple[Array, float, Array]:
    """The point where `function` stops rising, with its value and gradient there."""
    point, (value, gradient) = start, function(start)
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    for _ in range(_MOST_STEPS):
        step = _direction(gradient, history)
        if not gradient @ step > _LEAST_GAIN:
            break
        for length in 0.3 ** np.arange(20):
            new_value, new_gradient = function(point + length * step)
            if new_value > value + 1e-4 * length * (gradient @ step):
                break
        else:
            break
        if (bend := length * step @ (gradient - new_gradient)) > 0:
            history.append((length * step, gradient - new_gradient, bend))
        point, value, gradient = point + length * step, new_value, new_gradient
    return point, value, gradient


def _direction(gradient: Array, history: deque[tuple[Array, Array, float]]) -> Array:
    """The two-loop recursion (Nocedal and Wright 2006, algorithm 7.4)."""
    step, shares = gradient.copy(), []
    for move, change, bend in reversed(history):
        shares.append(move @ step / bend)
        step -= shares[-1] * change
    step *= history[-1][2] / (history[-1][1] @ history[-1][1]) if history else 0.5
    for (move, change, bend), share in zip(history, reversed(shares), strict=True):
        step += (share - change @ step / bend) * move
    return step

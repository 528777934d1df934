"""The maximum of a smooth function: by Newton's method if its curvature is known, and else by L-BFGS.

Importing `scipy.optimize` would take longer than a whole fit with its report.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array

# Its value and gradient, and perhaps its curvature. Without that it should be scaled to a curvature near 1.
Objective: TypeAlias = Callable[[Array], tuple[Any, ...]]
_MEMORY, _MOST_STEPS = 20, 2000


def maximum(function: Objective, start: Array, least_gain: float = 1e-9) -> tuple[Array, float, Array]:
    """The point where `function` stops rising, with its value and gradient there."""
    point, (value, gradient, *curvature) = start, function(start)
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    for _ in range(_MOST_STEPS):
        if curvature:
            step = np.linalg.solve(curvature[0] + 1e-9 * np.eye(len(point)), gradient)
            step /= max(np.abs(step).max(), 1.0)
        else:
            step = _direction(gradient, history)
        if not gradient @ step > least_gain:
            break
        for length in 0.3 ** np.arange(20):
            new_value, new_gradient, *curvature = function(point + length * step)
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

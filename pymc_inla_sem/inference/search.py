"""The peaks of a posterior, from many starts.

Newton's method finds the first. The other starts then climb together by L-BFGS, at one batch of gradients a step. If
all come to that peak the search is over. If not, it goes on with new starts until a round finds nothing higher.
"""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.inference.mode import Laplace, find_laplace, local_root
from pymc_inla_sem.inference.target import LogDensity

NEARLY = 3.0  # in the log: a peak with a twentieth of another's mass is nearly as good
_LOW = 10.0  # and one that is so far below the highest is not worth climbing
_MOST_ROUNDS, _MOST_CLIMBS, _MOST_STEPS = 8, 3, 100
_MEMORY = 6
_FIRST_STEP, _ARRIVED = 10.0, 2.0  # in posterior SDs: the longest first step, and the distance from a peak
_WINDOW, _HOPE = 6, 5.0  # a climber may yet gain so many times what it gained in its last so many steps


def find_peaks(
    density: LogDensity, firsts: Array, propose: Callable[[Laplace, int], Array], names: Sequence[str]
) -> list[Laplace]:
    """In the order in which they were found, and with no two that are mirror images.

    `propose` gives the starts of a round, from the highest peak so far and the round's number.
    """
    peaks = [_first_peak(density, firsts, names)]
    for number in range(_MOST_ROUNDS):
        best = max(peaks, key=lambda peak: peak.value)
        if not len(starts := propose(best, number)):
            break
        # A peak that some starts miss may be an odd one, whose curvature would mislead the climbers.
        root = local_root(density, starts[0]) if number else best.root
        points, values = _strays(density, starts, root, best)
        has_strays = _climb_highest(density, points, values, peaks, names, is_thorough=number > 0)
        if max(peak.value for peak in peaks) < best.value + 0.1 and (number or not has_strays):
            break
    return peaks


def _first_peak(density: LogDensity, starts: Array, names: Sequence[str]) -> Laplace:
    """From the first start that leads to one. If none does, the first error tells why."""
    try:
        return find_laplace(density, starts[0], names)
    except SemError:
        for start in starts[1:_MOST_CLIMBS]:
            with suppress(SemError):
                return find_laplace(density, start, names)
        raise


def _climb_highest(
    density: LogDensity, points: Array, values: Array, peaks: list[Laplace], names: Sequence[str], is_thorough: bool
) -> bool:
    """Add the peaks of the highest new points, and tell whether any was new. `is_thorough` tries one however low."""
    climbs = 0
    for index in np.argsort(-values):
        if _is_known(points[index], values[index], peaks):
            continue
        is_low = values[index] < max(peak.value for peak in peaks) - _LOW
        if climbs == _MOST_CLIMBS or (is_low and (climbs or not is_thorough)):
            return True
        climbs += 1
        with suppress(SemError):
            if not _is_known((peak := find_laplace(density, points[index], names)).mode, peak.value, peaks):
                peaks.append(peak)
    return climbs > 0


def _is_known(point: Array, value: float, peaks: Sequence[Laplace]) -> bool:
    """Whether this is at one of the peaks or at its mirror image: as high, and the same but for signs."""
    return any(
        -1 < value - peak.value < 0.01 and (np.abs(np.abs(point) - np.abs(peak.mode)) < peak.sd).all() for peak in peaks
    )


def _strays(density: LogDensity, starts: Array, root: Array, peak: Laplace) -> tuple[Array, Array]:
    """Climb from all starts at once, along the columns of `root`. Gives the ends that are not at this peak, and
    their heights. A climber stops when it has arrived, has settled, or has no hope of coming near the peak's height."""
    points, (values, gradients) = starts.copy(), density(starts)
    slopes, is_stray, is_climbing = gradients @ root, np.isfinite(values), np.isfinite(values)
    scales, lengths = np.minimum(1, _FIRST_STEP / (np.linalg.norm(slopes, axis=1) + 1e-300)), np.ones(len(points))
    history: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)
    heights = deque(np.full((_WINDOW, len(points)), -np.inf), maxlen=_WINDOW)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            if not is_climbing.any():
                break
            moves = lengths[:, None] * _directions(slopes, history, scales)
            tried, new_values, new_gradients = points + moves @ root.T, values.copy(), gradients.copy()
            new_values[is_climbing], new_gradients[is_climbing] = density(tried[is_climbing])
            rose, earlier = new_values > values, slopes
            points[rose], values[rose], gradients[rose] = tried[rose], new_values[rose], new_gradients[rose]
            slopes = gradients @ root

            changes = earlier - slopes
            is_bent = (bends := np.vecdot(moves, changes)) > 1e-12
            history.append((moves * rose[:, None], changes, np.where(is_bent, 1 / bends, 0.0)))
            scales = np.where(is_bent, bends / np.vecdot(changes, changes), scales)
            lengths = np.where(rose, np.where(is_bent, 1.0, 3 * lengths), lengths / 5)

            landings = ((points - peak.mode) @ peak.precision + gradients) @ peak.root  # of a step of Newton's
            is_stray &= ~(np.vecdot(landings, landings) < _ARRIVED**2)
            gains = values - heights[0]
            is_climbing &= is_stray & (gains > 0.01) & (values + _HOPE * gains > peak.value - _LOW)
            heights.append(values.copy())
    return points[is_stray], values[is_stray]


def _directions(slopes: Array, history: Sequence[tuple[Array, Array, Array]], scales: Array) -> Array:
    """The two-loop recursion of L-BFGS, for each row."""
    steps, shares = slopes.copy(), []
    for moves, changes, weights in reversed(history):
        shares.append(np.vecdot(moves, steps) * weights)
        steps -= shares[-1][:, None] * changes
    steps *= scales[:, None]
    for (moves, changes, weights), share in zip(history, reversed(shares), strict=True):
        steps += (share - np.vecdot(changes, steps) * weights)[:, None] * moves
    return steps

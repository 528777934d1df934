"""Each parameter's log marginal density, scanned along the path of the others' conditional means."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import LogDensity, gradients_either_side

_STEP = 0.01  # in posterior SDs
_KNOTS = np.array([-1.0, -0.5, 0.5, 1.0])  # as shares of a scan's reach
_DEGREE = 2 * len(_KNOTS) + 1
_LEAST_FLOPS = 2e8  # some hundredths of a second: scans that cost less are evaluated at every point
_MOST_MISS = 0.015  # in the curvature at the mode
_BATCH_ELEMENTS = 2**22  # bounds the points that are in memory at one time


def scan_directions(laplace: Laplace) -> Array:
    """Row j moves parameter j by one SD."""
    return laplace.covariance / laplace.sd[:, None]


def scan(density: LogDensity, laplace: Laplace, grid: Array, flops: float = 0.0) -> Array:
    """The log density, less that at the mode, for each parameter at each number of SDs in `grid`.

    Where the `flops` of one gradient make that dear, the smooth scans are interpolated.
    """
    directions = scan_directions(laplace)
    profiles = np.full((len(directions), len(grid)), np.nan)
    if profiles.size * flops > _LEAST_FLOPS and len(grid) > 2 * len(_KNOTS):
        profiles = _interpolated(density, laplace, directions, grid)
    rough = np.isnan(profiles).any(axis=1)
    profiles[rough] = _along(density, laplace, directions[rough], grid)[0]
    return profiles


def _along(density: LogDensity, laplace: Laplace, directions: Array, steps: Array) -> tuple[Array, Array]:
    """The heights above the mode and the slopes, at each of the steps along each direction."""
    size, (values, slopes) = len(laplace.mode), np.empty((2, len(directions), len(steps)))
    most = max(1, _BATCH_ELEMENTS // (size * len(steps)))
    for part in (slice(first, first + most) for first in range(0, len(directions), most)):
        points = laplace.mode + directions[part, None] * steps[:, None]
        found, gradients = density(points.reshape(-1, size))
        values[part] = found.reshape(-1, len(steps))
        slopes[part] = np.vecdot(gradients.reshape(points.shape), directions[part, None])
    return values - laplace.value, slopes


def _interpolated(density: LogDensity, laplace: Laplace, directions: Array, grid: Array) -> Array:
    """The polynomial with the heights and slopes at the mode and the knots.

    It is not told that the curvature at the mode is -1. A scan for which it misses that is NaN.
    """
    reach, powers, knots = np.abs(grid).max(), np.arange(_DEGREE + 1), np.r_[0.0, _KNOTS][:, None]
    values, slopes = _along(density, laplace, directions, reach * _KNOTS)
    known = np.column_stack([np.zeros(len(values)), values, reach * directions @ laplace.gradient, reach * slopes])
    design = np.vstack([knots**powers, powers * knots ** (powers - 1).clip(0)])
    with np.errstate(all="ignore"):
        coefficients = known @ np.linalg.inv(design).T
        is_smooth = np.abs(2 * coefficients[:, 2] / reach**2 + 1) < _MOST_MISS
        return np.where(is_smooth[:, None], coefficients @ (grid / reach) ** powers[:, None], np.nan)


def volume_tilts(density: LogDensity, laplace: Laplace) -> Array:
    """The slope along each scan of the log volume of the other parameters: -½ log|conditional Hessian|.

    It is linear in the direction v. With D(u) the second difference of the gradient along u, and t the sum of D
    over the columns of a covariance root, it is ½ v·t - ½ v·D(v): 4m gradients for all m parameters.
    """

    def second_differences(directions: Array) -> Array:
        ahead, behind, is_inside = gradients_either_side(density, laplace.mode, _STEP * directions)
        return np.asarray((ahead - 2 * laplace.gradient + behind) * is_inside[:, None] / _STEP**2)

    directions = scan_directions(laplace)
    trace = second_differences(laplace.root.T).sum(axis=0)
    return np.asarray(np.einsum("ij,ij->i", directions, trace - second_differences(directions)) / 2)

"""Each parameter's log marginal density, scanned along the path of the others' conditional means."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.target import LogDensity, batches, gradients_either_side

_STEP = 0.01  # in posterior SDs


def scan_directions(laplace: Laplace) -> Array:
    """Row j moves parameter j by one SD."""
    return laplace.covariance / laplace.sd[:, None]


def scan(density: LogDensity, laplace: Laplace, grid: Array) -> Array:
    """The log density, less that at the mode, for each parameter at each number of SDs in `grid`."""
    directions, size = scan_directions(laplace), len(laplace.mode)
    profiles = np.empty((size, len(grid)))
    for part in batches(size, size * len(grid)):
        points = laplace.mode + directions[part, None] * grid[:, None]
        profiles[part] = density(points.reshape(-1, size))[0].reshape(-1, len(grid))
    return profiles - laplace.value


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

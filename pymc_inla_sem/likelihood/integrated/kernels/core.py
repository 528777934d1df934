"""The normal part of a section: its continuous variables, and the core variables given those.

The *core* is what the items are independent given: the factors with items, and then one variable for each *tangled*
item. That is an item with a residual covariance or an effect of its own; its response is split into a core variable
and an independent error.
"""

from collections import namedtuple

from pymc_inla_sem.kernels.compiling import inlined, kernel
from pymc_inla_sem.kernels.lanes import spread, sqrt
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream, add_to, invert, product, zeros
from pymc_inla_sem.kernels.views import empty, transposed, window
from pymc_inla_sem.likelihood.kernels.algebra import Level, implied_covariance, pull_back, pull_back_dense

# `contrasts` takes all variables, the core first, to the core less its regression on the continuous ones.
# `by_mean`, `outer` and `information` are sums over the rows.
Core = namedtuple("Core", "mean covariance precision contrasts log_determinant by_mean outer information")


@kernel
def condition_core(level: Level, size: int, work: Stream) -> Core:
    joint = implied_covariance(level, work)
    seen = joint.rows - size
    precision, contrasts = empty(work, seen, seen), zeros(work, size, joint.rows)
    for i in range(seen):
        for j in range(seen):
            precision[i, j] = joint[size + i, size + j]
    log_determinant = invert(precision, work)
    for k in range(size):
        contrasts[k, k] = 1.0
        for i in range(seen):
            for j in range(seen):
                contrasts[k, size + i] -= precision[i, j] * joint[size + j, k]
    covariance = product(contrasts, window(joint, 0, joint.rows, size), work)
    for k in range(size):  # so that a factor may be a function of others, or have no variance
        covariance[k, k] += 1e-11 * joint[k, k] + 1e-40
    sums = zeros(work, joint.rows, 1), zeros(work, joint.rows, joint.rows), zeros(work, size, size)
    return Core(level.mean, covariance, precision, contrasts, log_determinant, sums[0], sums[1], sums[2])


@kernel
def untangle(covariance: Matrix, errors: Matrix, work: Stream) -> Lanes:
    """Move nearly as much variance as can be spared from the last core variables to their `errors`.

    With R their precision scaled to a unit diagonal, the absolute row sums of R⁸ bound R⁸, and their eighth roots
    bound R. The likelihood does not depend on the split, so it needs no derivative. Gives zero, or NaN if the
    covariance is not positive definite.
    """
    count, first = errors.rows, covariance.rows - errors.rows
    precision, power = zeros(work, covariance.rows, covariance.rows), empty(work, count, count)
    add_to(precision, 1.0, covariance)
    verdict = 0.0 * invert(precision, work)
    for i in range(count):
        for j in range(count):
            scale = sqrt(precision[first + i, first + i] * precision[first + j, first + j])
            power[i, j] = precision[first + i, first + j] / scale
    for _ in range(3):
        power = product(power, power, work)
    for i in range(count):
        bound = spread(0.0)
        for j in range(count):
            bound += sqrt(power[i, j] * power[i, j] + 1e-4)  # an absolute value with no kink
        errors[i] = 0.99 / (sqrt(sqrt(sqrt(bound))) * precision[first + i, first + i])
        covariance[first + i, first + i] -= errors[i]
    return verdict


@inlined
def condition_row(core: Core, values: Matrix, row: int, given: Matrix, pull: Matrix) -> Lanes:
    """Set `given` to the core's mean and then the row's values, and the end of `pull` to their precision-weighted
    residuals. Gives their log density, less its constant.
    """
    size, deviance = core.covariance.rows, core.log_determinant
    for k in range(size):
        given[k] = core.mean[k]
    for i in range(values.columns):
        given[size + i] = values[row, i]
        residual, weighted = values[row, i] - core.mean[size + i], spread(0.0)
        for j in range(values.columns):
            weighted += core.precision[i, j] * (values[row, j] - core.mean[size + j])
        pull[size + i] = weighted
        deviance += weighted * residual
        for k in range(size):
            given[k] -= core.contrasts[k, size + i] * residual
    return -0.5 * deviance


@inlined
def add_row_to_core(core: Core, weight: float, pull: Matrix, information: Matrix) -> None:
    """`pull` starts with the row's slope by the core's mean, and `information` is its negative curvature by that."""
    size = core.covariance.rows
    for k in range(size):
        for i in range(size, pull.rows):
            pull[i] += core.contrasts[k, i] * pull[k]
        for j in range(k + 1):
            core.information[k, j] += weight * information[k, j]
    for i in range(pull.rows):
        weighted = weight * pull[i]
        core.by_mean[i] += weighted
        for j in range(i + 1):
            core.outer[i, j] += weighted * pull[j]


@kernel
def pull_back_core(core: Core, level: Level, weight: float, gradient: Matrix, work: Stream) -> None:
    """By Price's theorem, the slope of a density by a covariance is half of its second derivative by the mean."""
    size, by_covariance = core.covariance.rows, core.outer
    for k in range(size):
        for j in range(k):
            core.information[j, k] = core.information[k, j]
    information = product(transposed(core.contrasts), product(core.information, core.contrasts, work), work)
    for i in range(by_covariance.rows):
        for j in range(i + 1):
            slope = by_covariance[i, j] - information[i, j]
            if j >= size:
                slope -= weight * core.precision[i - size, j - size]
            by_covariance[i, j] = by_covariance[j, i] = 0.5 * slope
    pull_back(level, pull_back_dense(level, by_covariance, work), core.by_mean, gradient, work)

"""The likelihood of one group of independent rows, with or without holes.

Σ is inverted once. A pattern of holes then costs only an inverse the size of its *missing* part: its rows are
completed by their conditional means, and the gradient is that of complete data (Fisher's identity).
"""

from typing import Any

from pymc_inla_sem.likelihood.kernels.algebra import Level, implied_covariance, pull_back, pull_back_dense, read_level
from pymc_inla_sem.likelihood.kernels.entry import batch_function
from pymc_inla_sem.likelihood.kernels.lanes import kernel, spread
from pymc_inla_sem.likelihood.kernels.linalg import (
    Lanes,
    Matrix,
    Stream,
    add_to,
    add_to_submatrix,
    inner,
    invert,
    product,
    submatrix,
    zeros,
)
from pymc_inla_sem.likelihood.kernels.views import empty, read_integers, read_reals
from pymc_inla_sem.likelihood.normal.kernels.low_rank import low_rank_group, low_rank_precision


@kernel
def group_likelihood(plan: Stream, point: Matrix, gradient: Matrix, work: Stream) -> Lanes:
    """Read one group from the plan, add to the gradient, and give the log-likelihood less its constant."""
    level = read_level(plan, point, work)
    switches, counts, scatter = read_integers(plan), read_reals(plan), read_reals(plan)
    if switches[0]:
        precision = low_rank_precision(level, work)
        if precision.is_accurate:
            return low_rank_group(level, precision, counts, scatter, gradient, work)
    return _dense_group(plan, switches[1], level, counts, scatter, gradient, work)


@kernel
def _dense_group(
    plan: Stream, patterns: int, level: Level, counts: Matrix, scatter: Matrix, gradient: Matrix, work: Stream
) -> Lanes:
    rows, weight, mean, size = counts[0], counts[1], level.mean, scatter.rows
    precision = implied_covariance(level, work)
    deviance = weight * invert(precision, work)
    pulled_mean = product(precision, mean, work)
    filled, sums = zeros(work, size, size), zeros(work, size, 1)
    for _ in range(patterns):
        deviance += _fill_pattern(plan, precision, pulled_mean, filled, sums, work)

    for i in range(size):  # the expected scatter about μ, in place of the filled-in part
        for j in range(i + 1):
            about_mean = (rows * mean[i] - sums[i]) * mean[j] - mean[i] * sums[j]
            filled[i, j] = filled[j, i] = scatter[i, j] + filled[i, j] + filled[j, i] + about_mean
    deviance += inner(precision, filled)
    by_covariance = product(product(precision, filled, work), precision, work)
    for i in range(size):
        for j in range(size):
            by_covariance[i, j] = 0.5 * (by_covariance[i, j] - weight * precision[i, j])
    by_mean = product(precision, sums, work)
    add_to(by_mean, -rows, pulled_mean)
    pull_back(level, pull_back_dense(level, by_covariance, work), by_mean, gradient, work)
    return -0.5 * deviance


@kernel
def _fill_pattern(
    plan: Stream, precision: Matrix, pulled_mean: Matrix, filled: Matrix, sums: Matrix, work: Stream
) -> Lanes:
    """Add what one pattern's holes contribute: to `sums`, and to `filled`, a matrix yet to be symmetrised.

    Each row of `data` is a condensed row with zeros in the holes, and last the weight of the mean in it.
    """
    missing, count, data = read_integers(plan), read_reals(plan)[0], read_reals(plan)
    holes, size, mark = missing.rows, precision.rows, work[0]
    conditional = submatrix(precision, missing, work)
    deviance = count * (invert(conditional, work) - holes)
    add_to_submatrix(filled, missing, 0.5 * count, conditional)
    pulls, values = empty(work, holes, 1), empty(work, holes, 1)
    for row in range(data.rows):
        for a in range(holes):
            hole = missing[a]
            pull = data[row, size] * pulled_mean[hole]
            for j in range(size):
                pull -= precision[hole, j] * data[row, j]
            pulls[a] = pull
        for a in range(holes):
            value = spread(0.0)
            for b in range(holes):
                value += conditional[a, b] * pulls[b]
            values[a] = value
        for a in range(holes):
            hole, value = missing[a], values[a]
            sums[hole] += data[row, size] * value
            for j in range(size):
                filled[hole, j] += value * data[row, j]
            for b in range(holes):
                filled[hole, missing[b]] += 0.5 * value * values[b]
    work[0] = mark
    return deviance


_run = batch_function(group_likelihood)


def entry_point(fingerprint: int) -> Any:
    def entry(plan: Any, work: Any, points: Any, count: int, results: Any) -> None:
        if fingerprint:
            _run(plan, work, points, count, results)

    return entry

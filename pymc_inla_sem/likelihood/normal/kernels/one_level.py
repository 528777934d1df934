"""The likelihood of one group of independent rows, with or without holes.

Σ is inverted once. A pattern of holes then costs only an inverse the size of its *missing* part: its rows are
completed by their conditional means, and the gradient is that of complete data (Fisher's identity).
"""

from typing import Any

from pymc_inla_sem.kernels.entry import batch_function
from pymc_inla_sem.kernels.lanes import kernel
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream, add_to, inner, invert, product, submatrix, zeros
from pymc_inla_sem.kernels.views import empty, read_integers, read_reals, transposed, window
from pymc_inla_sem.likelihood.kernels.algebra import Level, implied_covariance, pull_back, pull_back_dense, read_level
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

    `data` has a column for each condensed row: its observed values, and last the weight of the mean in it. Columns
    of zeros make them a multiple of four, and four at a time cost little more than one.
    """
    missing, seen, count, data = read_integers(plan), read_integers(plan), read_reals(plan)[0], read_reals(plan)
    holes, last, mark = missing.rows, seen.rows, work[0]
    conditional = submatrix(precision, missing, work)
    deviance = count * (invert(conditional, work) - holes)
    for a in range(holes):
        for b in range(a + 1):
            filled[missing[a], missing[b]] += (count if b < a else 0.5 * count) * conditional[a, b]
    pulls = empty(work, holes, 4)
    rest = work[0]
    for block in range(data.columns // 4):
        x = transposed(window(transposed(data), 4 * block, 4, data.rows))
        for a in range(holes):
            pull = pulled_mean[missing[a]]
            p0, p1, p2, p3 = x[last, 0] * pull, x[last, 1] * pull, x[last, 2] * pull, x[last, 3] * pull
            for j in range(last):
                k = precision[missing[a], seen[j]]
                p0, p1, p2, p3 = p0 - k * x[j, 0], p1 - k * x[j, 1], p2 - k * x[j, 2], p3 - k * x[j, 3]
            pulls[a, 0], pulls[a, 1], pulls[a, 2], pulls[a, 3] = p0, p1, p2, p3
        _add_values(product(conditional, pulls, work), x, missing, seen, filled, sums)
        work[0] = rest
    work[0] = mark
    return deviance


@kernel
def _add_values(values: Matrix, x: Matrix, missing: Matrix, seen: Matrix, filled: Matrix, sums: Matrix) -> None:
    """The sums and products of four rows' conditional means, with each other and with what was observed."""
    last = seen.rows
    for a in range(missing.rows):
        hole, v0, v1, v2, v3 = missing[a], values[a, 0], values[a, 1], values[a, 2], values[a, 3]
        sums[hole] += v0 * x[last, 0] + v1 * x[last, 1] + v2 * x[last, 2] + v3 * x[last, 3]
        for j in range(last):
            filled[hole, seen[j]] += v0 * x[j, 0] + v1 * x[j, 1] + v2 * x[j, 2] + v3 * x[j, 3]
        for b in range(a):
            filled[hole, missing[b]] += v0 * values[b, 0] + v1 * values[b, 1] + v2 * values[b, 2] + v3 * values[b, 3]
        filled[hole, hole] += 0.5 * (v0 * v0 + v1 * v1 + v2 * v2 + v3 * v3)


_run = batch_function(group_likelihood)


def entry_point(fingerprint: int) -> Any:
    def entry(plan: Any, work: Any, points: Any, count: int, results: Any) -> None:
        if fingerprint:
            _run(plan, work, points, count, results)

    return entry

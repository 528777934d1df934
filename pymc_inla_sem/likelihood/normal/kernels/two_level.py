"""The likelihood of one group of clusters, with or without holes, at a cost free of cluster size.

A cluster's rows, with precisions K, measure its random effect b as A⁻¹h, where A = ΣK and h = ΣKr. That
measurement and the between-only variables form a vector u with covariance M = Σ_between + A⁻¹, which gives the
between part. The within gradient is that of rows with b removed, averaged over the posterior of b.
Clusters with the same number of rows of each pattern are of one *kind*, and share A and M.
The posterior covariance of b is Σ - Σ M⁻¹ Σ with the between Σ, so M⁻¹ is summed over the kinds and multiplied once.
"""

from collections import namedtuple
from typing import Any

from pymc_inla_sem.kernels.entry import batch_function
from pymc_inla_sem.kernels.lanes import kernel, spread, sqrt
from pymc_inla_sem.kernels.linalg import (
    Lanes,
    Matrix,
    Stream,
    add_half_to_submatrix,
    add_to,
    add_to_submatrix,
    inner,
    invert,
    product,
    submatrix,
    symmetrize,
    zeros,
)
from pymc_inla_sem.kernels.views import empty, read_integers, read_reals, reshaped, transposed, window
from pymc_inla_sem.likelihood.kernels.algebra import implied_covariance, pull_back, pull_back_dense, read_level

# Precisions and scatters of all patterns stand one below the other; `sums` has a row for each.
# So do `weights`, the sums of M⁻¹ over each pattern's rows. Symmetric sums are kept as halves until they are used.
Within = namedtuple("Within", "mean precisions scatters sums")
Between = namedtuple("Between", "mean covariance by_mean by_covariance weights noise")
# `cells` holds (pattern, rows); `seen` the between variables, first those that are `split`, at these within places.
Kind = namedtuple("Kind", "cells seen split noise precision")
_WORST_CONDITION = 1e12


@kernel
def group_likelihood(plan: Stream, point: Matrix, gradient: Matrix, work: Stream) -> Lanes:
    """Read one group from the plan, add to the gradient, and give the log-likelihood less its constant."""
    lower, upper = read_level(plan, point, work), read_level(plan, point, work)
    kinds, counts, pairs = read_integers(plan)[0], read_reals(plan), read_integers(plan)
    size, patterns, above = lower.mean.rows, counts.rows, upper.mean.rows
    stacked = patterns * size
    within = Within(lower.mean, zeros(work, stacked, size), zeros(work, stacked, size), zeros(work, patterns, size))
    slopes, weights = (zeros(work, above, 1), zeros(work, above, above)), zeros(work, patterns * above, above)
    noise = empty(work, above * above + 1, 1)
    between = Between(upper.mean, implied_covariance(upper, work), slopes[0], slopes[1], weights, noise)

    covariance, deviance = implied_covariance(lower, work), spread(0.0)
    for pattern in range(patterns):
        deviance += _read_pattern(plan, pattern, counts[pattern], covariance, within, work)
    for _ in range(kinds):
        deviance += _read_kind(plan, within, between, work)

    by_covariance, by_mean = zeros(work, size, size), zeros(work, size, 1)
    for pattern in range(patterns):
        _add_uncertainty(pattern, counts[pattern], pairs, within, between, work)
        _add_within_slopes(pattern, counts[pattern], within, by_covariance, by_mean, work)
    symmetrize(between.by_covariance)
    pull_back(lower, pull_back_dense(lower, by_covariance, work), by_mean, gradient, work)
    pull_back(upper, pull_back_dense(upper, between.by_covariance, work), between.by_mean, gradient, work)
    return -0.5 * deviance


@kernel
def _of_pattern(stack: Matrix, pattern: int) -> Matrix:
    return window(stack, pattern * stack.columns, stack.columns, stack.columns)


@kernel
def _read_pattern(plan: Stream, pattern: int, rows: float, covariance: Matrix, within: Within, work: Stream) -> Lanes:
    """Set a pattern's precision, padded with zeros, and its scatter about each cluster's own mean."""
    observed, scatter, mark = read_integers(plan), read_reals(plan), work[0]
    inverse = submatrix(covariance, observed, work)
    log_determinant = invert(inverse, work)
    precision, total = _of_pattern(within.precisions, pattern), _of_pattern(within.scatters, pattern)
    add_to_submatrix(precision, observed, 1.0, inverse)
    add_to(total, 1.0, scatter)
    deviance = rows * log_determinant + inner(precision, total) + _verdict(covariance, precision)
    for i in range(total.rows):
        for j in range(i):
            total[j, i] = 0.0
    work[0] = mark
    return deviance


@kernel
def _verdict(covariance: Matrix, precision: Matrix) -> Lanes:
    """Zero, or NaN if the covariance is singular but for rounding.

    A⁻¹ is the inverse of an inverse. It would then have no digit right, and could make a false peak of any height.
    """
    condition = spread(0.0)
    for i in range(precision.rows):
        condition += covariance[i, i] * precision[i, i]
    return 0.0 * sqrt(_WORST_CONDITION - condition)


@kernel
def _read_kind(plan: Stream, within: Within, between: Between, work: Stream) -> Lanes:
    """Add all clusters of one kind."""
    cells, seen, split = read_integers(plan), read_integers(plan), read_integers(plan)
    numbers, data, mark = read_reals(plan), read_reals(plan), work[0]
    clusters, noise = numbers[0], reshaped(between.noise, 1, split.rows, split.rows)
    if numbers[1]:  # A is a multiple of the last kind's, as it is for all complete clusters
        add_to(noise, numbers[1] - 1.0, noise)
        between.noise[0] += numbers[2]
    else:
        between.noise[0] = _set_noise(noise, cells, split, within, work)
    precision = submatrix(between.covariance, seen, work)
    add_to(precision, 1.0, noise)
    deviance = clusters * (between.noise[0] + invert(precision, work))
    add_half_to_submatrix(between.by_covariance, seen, -0.5 * clusters, precision)
    for cell in range(cells.rows):
        add_half_to_submatrix(_of_pattern(between.weights, cells[cell, 0]), seen, clusters * cells[cell, 1], precision)
    kind = Kind(cells, seen, split, noise, precision)
    for row in range(data.rows):
        deviance += _add_cluster(transposed(window(data, row, 1, data.columns)), kind, within, between, work)
    work[0] = mark
    return deviance


@kernel
def _set_noise(noise: Matrix, cells: Matrix, split: Matrix, within: Within, work: Stream) -> Lanes:
    """Fill in A⁻¹, and give log|A|."""
    for a in range(split.rows):
        for b in range(a + 1):
            total = spread(0.0)
            for cell in range(cells.rows):
                total += cells[cell, 1] * within.precisions[cells[cell, 0] * within.mean.rows + split[a], split[b]]
            noise[a, b] = total
    return invert(noise, work)


@kernel
def _add_cluster(data: Matrix, kind: Kind, within: Within, between: Between, work: Stream) -> Lanes:
    """Add one condensed cluster: the mean of each cell, the between-only values, the weight of the model's mean."""
    cells, seen, split, size, mark = kind.cells, kind.seen, kind.split, within.mean.rows, work[0]
    share, deviance = data[data.rows - 1], spread(0.0)
    residuals, pull = empty(work, cells.rows, size), zeros(work, split.rows, 1)
    for cell in range(cells.rows):
        for i in range(size):
            residuals[cell, i] = data[cell * size + i] - share * within.mean[i]
        residual = transposed(window(residuals, cell, 1, size))
        pulled = product(_of_pattern(within.precisions, cells[cell, 0]), residual, work)
        deviance += cells[cell, 1] * inner(pulled, residual)
        for a in range(split.rows):
            pull[a] += cells[cell, 1] * pulled[split[a]]

    effect, centred = product(kind.noise, pull, work), empty(work, seen.rows, 1)
    for a in range(seen.rows):
        centred[a] = effect[a] if a < split.rows else spread(data[cells.rows * size + a - split.rows])
        centred[a] -= share * between.mean[seen[a]]
    score = product(kind.precision, centred, work)
    deviance += inner(score, centred) - inner(pull, effect)
    for a in range(seen.rows):
        between.by_mean[seen[a]] += share * score[a]
        half = 0.5 * score[a]
        for b in range(a + 1):
            between.by_covariance[seen[a], seen[b]] += half * score[b]

    add_to(effect, -1.0, product(kind.noise, score, work))  # now the posterior mean of b
    for cell in range(cells.rows):
        for a in range(split.rows):
            residuals[cell, split[a]] -= effect[a]
        scatter = _of_pattern(within.scatters, cells[cell, 0])
        for i in range(size):
            weighted = cells[cell, 1] * residuals[cell, i]
            within.sums[cells[cell, 0], i] += share * weighted
            for j in range(i + 1):
                scatter[i, j] += weighted * residuals[cell, j]
    work[0] = mark
    return deviance


@kernel
def _add_uncertainty(pattern: int, rows: float, pairs: Matrix, within: Within, between: Between, work: Stream) -> None:
    """Complete a pattern's scatter with the posterior covariances of b. `pairs` places the split variables."""
    scatter, weights, mark = _of_pattern(within.scatters, pattern), _of_pattern(between.weights, pattern), work[0]
    symmetrize(scatter)
    symmetrize(weights)
    explained = product(product(between.covariance, weights, work), between.covariance, work)
    for a in range(pairs.rows):
        for b in range(pairs.rows):
            i, j = pairs[a, 1], pairs[b, 1]
            scatter[pairs[a, 0], pairs[b, 0]] += rows * between.covariance[i, j] - explained[i, j]
    work[0] = mark


@kernel
def _add_within_slopes(
    pattern: int, rows: float, within: Within, by_covariance: Matrix, by_mean: Matrix, work: Stream
) -> None:
    precision, mark = _of_pattern(within.precisions, pattern), work[0]
    sandwich = product(product(precision, _of_pattern(within.scatters, pattern), work), precision, work)
    add_to(by_covariance, 0.5, sandwich)
    add_to(by_covariance, -0.5 * rows, precision)
    add_to(by_mean, 1.0, product(precision, transposed(window(within.sums, pattern, 1, by_mean.rows)), work))
    work[0] = mark


_run = batch_function(group_likelihood)


def entry_point(fingerprint: int) -> Any:
    def entry(plan: Any, work: Any, points: Any, count: int, results: Any) -> None:
        if fingerprint:
            _run(plan, work, points, count, results)

    return entry

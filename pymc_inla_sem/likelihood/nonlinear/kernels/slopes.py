"""The likelihood of one group of clusters whose model has random slopes.

In the widened block of level 1 each slope times its predictor is one more variable, an *input*. Level 2 starts with
the *effects* θ: the between parts and the slopes. Where its predictor is known a slope moves a row's residuals
linearly, as a between part does, so the rows give hᵀθ - ½ θᵀAθ and θ is integrated exactly. Any other slope is a node.
A may be singular, and so may the covariance of θ, so neither is inverted.
"""

from collections import namedtuple
from typing import Any

from pymc_inla_sem.kernels.entry import batch_function
from pymc_inla_sem.kernels.lanes import kernel, spread
from pymc_inla_sem.kernels.linalg import (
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
from pymc_inla_sem.kernels.views import empty, read_integers, read_reals, reshaped, transposed, window
from pymc_inla_sem.likelihood.kernels.algebra import implied_covariance, pull_back, pull_back_dense, read_level
from pymc_inla_sem.likelihood.nonlinear.kernels.nodes import Rule, cholesky, node_sum, normal_slopes, read_rule

# A row of `terms` is a variable of level 1, the effect that moves it, and the column of the data that is its weight.
# A row of `bends` is an input, its predictor, and the node that is its slope. `precision` lacks the inputs' own.
Within = namedtuple("Within", "mean precision terms bends")
# `given` lists the known variables of level 2 and then the nodes; `gaps` are their residuals, and `precision` theirs.
# `slopes` is the regression of θ on them, and `root` is one of the covariance that is left.
Between = namedtuple("Between", "mean given gaps precision log_determinant slopes root")
# A *cell* is the rows that share a pattern of holes; `plan` reads them from `cells` on. `moments` holds the two
# gradients of level 2, and the sums and the scatter of level 1.
Cluster = namedtuple("Cluster", "plan cells count within between moments")
Effects = namedtuple("Effects", "mean covariance")


@kernel
def _bent(within: Within, node: Matrix, work: Stream) -> tuple[Matrix, Matrix]:
    """The precision and the mean, once each input that has a node is measured from its predictor's residual."""
    size = within.mean.rows
    precision, mean = zeros(work, size, size), zeros(work, size, 1)
    add_to(precision, 1.0, within.precision)
    add_to(mean, 1.0, within.mean)
    for k in range(within.bends.rows):
        source, target, slope = within.bends[k, 0], within.bends[k, 1], node[within.bends[k, 2]]
        mean[source] -= slope * mean[target]
        _add_across(precision, target, slope, source)
    return precision, mean


@kernel
def _add_across(matrix: Matrix, target: int, factor: Lanes, source: int) -> None:
    """Add a multiple of one row to another, and then the same for the columns."""
    for i in range(matrix.rows):
        matrix[target, i] += factor * matrix[source, i]
    for i in range(matrix.rows):
        matrix[i, target] += factor * matrix[i, source]


@kernel
def _completion(precision: Matrix, unknown: Matrix, work: Stream) -> tuple[Matrix, Matrix, Lanes]:
    """The covariance of the unknown residuals, what to take off them to complete a row, and a log determinant."""
    covariance, crossed = submatrix(precision, unknown, work), empty(work, unknown.rows, precision.rows)
    log_determinant = invert(covariance, work)
    for a in range(unknown.rows):
        for i in range(precision.rows):
            crossed[a, i] = precision[unknown[a], i]
    return covariance, product(covariance, crossed, work), log_determinant


@kernel
def _residuals(data: Matrix, mean: Matrix, work: Stream) -> Matrix:
    """A column for each condensed row, whose last element is the weight of the mean in it."""
    residuals = empty(work, mean.rows, data.rows)
    for i in range(mean.rows):
        for r in range(data.rows):
            residuals[i, r] = data[r, i] - data[r, mean.rows] * mean[i]
    return residuals


@kernel
def _measure(plan: Stream, terms: Matrix, precision: Matrix, mean: Matrix, h: Matrix, a: Matrix, work: Stream) -> Lanes:
    """Add one cell to h and A, and give its deviance if θ is 0."""
    unknown, count, data, design = read_integers(plan), read_reals(plan)[0], read_reals(plan), read_reals(plan)
    size, mark = mean.rows, work[0]
    _, gain, log_determinant = _completion(precision, unknown, work)
    marginal = zeros(work, size, size)
    for i in range(size):
        for j in range(i + 1):
            total = precision[i, j]
            for k in range(unknown.rows):
                total -= precision[i, unknown[k]] * gain[k, j]
            marginal[i, j] = marginal[j, i] = total
    residuals = _residuals(data, mean, work)
    pulls = product(marginal, residuals, work)
    for t in range(terms.rows):
        for r in range(data.rows):
            h[terms[t, 1]] -= data[r, terms[t, 2]] * pulls[terms[t, 0], r]
        for s in range(terms.rows):
            a[terms[t, 1], terms[s, 1]] += design[t, s] * marginal[terms[t, 0], terms[s, 0]]
    deviance = count * log_determinant + inner(residuals, pulls)
    work[0] = mark
    return deviance


@kernel
def _add_scatter(
    plan: Stream, terms: Matrix, precision: Matrix, mean: Matrix, effects: Effects, moments: Matrix, work: Stream
) -> None:
    """Add one cell's expected residuals to the first row of `moments`, and their scatter to the others."""
    unknown, count, data, design = read_integers(plan), read_reals(plan)[0], read_reals(plan), read_reals(plan)
    size, mark = mean.rows, work[0]
    covariance, gain, _ = _completion(precision, unknown, work)
    residuals = _residuals(data, mean, work)
    for t in range(terms.rows):
        for r in range(data.rows):
            residuals[terms[t, 0], r] += data[r, terms[t, 2]] * effects.mean[terms[t, 1]]
    own = zeros(work, size + 1, size)
    scatter = window(own, 1, size, size)
    add_to(scatter, 1.0, product(residuals, transposed(residuals), work))
    for i in range(size):
        for r in range(data.rows):
            own[0, i] += data[r, size] * residuals[i, r]
    for t in range(terms.rows):
        for s in range(terms.rows):
            scatter[terms[t, 0], terms[s, 0]] += design[t, s] * effects.covariance[terms[t, 1], terms[s, 1]]
    _complete(transposed(own), unknown, gain, work)
    _complete(scatter, unknown, gain, work)
    add_to_submatrix(scatter, unknown, count, covariance)
    add_to(moments, 1.0, own)
    work[0] = mark


@kernel
def _complete(columns: Matrix, unknown: Matrix, gain: Matrix, work: Stream) -> None:
    changes = product(gain, columns, work)
    for a in range(unknown.rows):
        for i in range(columns.columns):
            columns[unknown[a], i] -= changes[a, i]


@kernel
def _set_between_slopes(between: Between, pull: Matrix, information: Matrix, moments: Matrix, work: Stream) -> None:
    """Of the mean in the first row of `moments`, and of the covariance below; from those along the mean of θ."""
    size, given, count = between.mean.rows, between.given, pull.rows
    carry = zeros(work, size, count)
    for j in range(count):
        carry[j, j] = 1.0
        for a in range(given.rows):
            carry[given[a], j] -= between.slopes[j, a]
    score, own = product(carry, pull, work), product(between.precision, between.gaps, work)
    for a in range(given.rows):
        score[given[a]] += own[a]
    spent = product(product(carry, information, work), transposed(carry), work)
    add_to_submatrix(spent, given, 1.0, between.precision)
    for i in range(size):
        moments[0, i] = score[i]
        for j in range(size):
            moments[1 + i, j] = 0.5 * (score[i] * score[j] - spent[i, j])


@kernel
def _effects(between: Between, h: Matrix, a: Matrix, work: Stream) -> tuple[Effects, Lanes]:
    """The posterior of θ, and what it and the given variables add to the deviance."""
    root, gaps, mean = between.root, between.gaps, product(between.slopes, between.gaps, work)
    add_to(mean, 1.0, window(between.mean, 0, h.rows, 1))
    deviance = between.log_determinant + inner(gaps, product(between.precision, gaps, work)) - inner(mean, h)
    add_to(h, -1.0, product(a, mean, work))
    middle = product(transposed(root), product(a, root, work), work)
    for i in range(h.rows):
        middle[i, i] += 1.0
    deviance += invert(middle, work) - inner(mean, h)
    covariance = product(product(root, middle, work), transposed(root), work)
    step = product(covariance, h, work)
    deviance -= inner(step, h)
    add_to(mean, 1.0, step)
    add_to(h, -1.0, product(a, step, work))  # now the slope of the rows' density at that mean
    return Effects(mean, covariance), deviance


@kernel
def _integrand(cluster: Cluster, node: Matrix, wants_moments: bool, work: Stream) -> Lanes:
    plan, within, between, mark = cluster.plan, cluster.within, cluster.between, work[0]
    size, above, count, known = within.mean.rows, between.mean.rows, between.root.rows, between.given.rows - node.rows
    for i in range(node.rows):
        between.gaps[known + i] = node[i] - between.mean[between.given[known + i]]
    precision, mean = _bent(within, node, work)
    h, a, deviance = zeros(work, count, 1), zeros(work, count, count), spread(0.0)
    plan[0] = cluster.cells
    for _ in range(cluster.count):
        deviance += _measure(plan, within.terms, precision, mean, h, a, work)
    effects, more = _effects(between, h, a, work)
    if wants_moments:
        add_to(a, -1.0, product(a, product(effects.covariance, a, work), work))
        _set_between_slopes(between, h, a, reshaped(cluster.moments, 0, above + 1, above), work)
        moments = reshaped(cluster.moments, (above + 1) * above, size + 1, size)
        for i in range((above + 1) * above, cluster.moments.rows):
            cluster.moments[i] = 0.0
        plan[0] = cluster.cells
        for _ in range(cluster.count):
            _add_scatter(plan, within.terms, precision, mean, effects, moments, work)
        for k in range(within.bends.rows):
            target, source, slope = within.bends[k, 0], within.bends[k, 1], node[within.bends[k, 2]]
            moments[0, target] += slope * moments[0, source]
            _add_across(window(moments, 1, size, size), target, slope, source)
    work[0] = mark
    return -0.5 * (deviance + more)


_sum_over_nodes = node_sum(_integrand)


@kernel
def _read_between(plan: Stream, mean: Matrix, covariance: Matrix, count: int, work: Stream) -> Between:
    given, values = read_integers(plan), read_reals(plan)
    precision, crossed = submatrix(covariance, given, work), empty(work, count, given.rows)
    log_determinant, gaps = invert(precision, work), zeros(work, given.rows, 1)
    for a in range(given.rows):
        if a < values.rows:
            gaps[a] = values[a] - mean[given[a]]
        for j in range(count):
            crossed[j, a] = covariance[j, given[a]]
    slopes, left = product(crossed, precision, work), zeros(work, count, count)
    add_to(left, 1.0, window(covariance, 0, count, count))
    add_to(left, -1.0, product(slopes, transposed(crossed), work))
    return Between(mean, given, gaps, precision, log_determinant, slopes, cholesky(left, covariance, work))


@kernel
def _integral(cluster: Cluster, rule: Rule, expected: Matrix, work: Stream) -> Lanes:
    """The nodes start from their distribution given the known variables of level 2."""
    between, size = cluster.between, rule.nodes.columns - 1
    known = between.given.rows - size
    covariance, pulls = empty(work, size, size), product(between.precision, between.gaps, work)
    for i in range(size):
        for j in range(i + 1):
            covariance[i, j] = between.precision[known + i, known + j]
    invert(covariance, work)
    centre = product(covariance, window(pulls, known, size, 1), work)
    for i in range(size):
        centre[i] = between.mean[between.given[known + i]] - centre[i]
    return _sum_over_nodes(cluster, rule, centre, cholesky(covariance, covariance, work), expected, work)


@kernel
def group_likelihood(plan: Stream, point: Matrix, gradient: Matrix, work: Stream) -> Lanes:
    """Read one group from the plan, add to the gradient, and give the log-likelihood less its constant."""
    lower, upper = read_level(plan, point, work), read_level(plan, point, work)
    terms, bends, inputs, rule = read_integers(plan), read_integers(plan), read_reals(plan), read_rule(plan)
    numbers, size, above = read_integers(plan), lower.mean.rows, upper.mean.rows
    precision, covariance = implied_covariance(lower, work), implied_covariance(upper, work)
    shared, within = -0.5 * invert(precision, work), Within(lower.mean, zeros(work, size, size), terms, bends)
    add_to(within.precision, 1.0, precision)
    for k in range(inputs.rows):  # the inputs have no density of their own
        within.precision[size - inputs.rows + k, size - inputs.rows + k] -= inputs[k]
    length = (above + 1) * above + (size + 1) * size
    moments, expected, sums = empty(work, length, 1), empty(work, length, 1), zeros(work, length, 1)
    total, rows, mark = spread(0.0), 0, work[0]
    for _ in range(numbers[0]):
        between, own = _read_between(plan, upper.mean, covariance, numbers[1], work), read_integers(plan)
        value = own[1] * shared + _integral(
            Cluster(plan, plan[0], own[0], within, between, moments), rule, expected, work
        )
        add_to(sums, 1.0, expected)
        total, rows, work[0] = total + value, rows + own[1], mark
        if own[2]:
            gradient[own[2]] = value
            add_to(reshaped(gradient, own[2] + 1, numbers[2], 1), 1.0, window(expected, 0, numbers[2], 1))
    by_covariance = reshaped(sums, above, above, above)
    pull_back(upper, pull_back_dense(upper, by_covariance, work), reshaped(sums, 0, above, 1), gradient, work)
    by_covariance = normal_slopes(precision, reshaped(sums, length - size * size, size, size), rows, work)
    by_mean = product(precision, reshaped(sums, (above + 1) * above, size, 1), work)
    pull_back(lower, pull_back_dense(lower, by_covariance, work), by_mean, gradient, work)
    return total


_run = batch_function(group_likelihood)


def entry_point(fingerprint: int) -> Any:
    def entry(plan: Any, work: Any, points: Any, count: int, results: Any) -> None:
        if fingerprint:
            _run(plan, work, points, count, results)

    return entry

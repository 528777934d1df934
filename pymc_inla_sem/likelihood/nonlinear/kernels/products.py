"""The likelihood of one group of rows whose model has products with a factor.

The widened block is normal, and ends in w: the members of the products, and then the products. Given a row's data,
its log density is hᵀw - ½ wᵀQw and a constant. Of the unknown members some are nodes; given those, w is linear in the
others, which are integrated exactly. The gradient is that of complete rows, with their expected scatter.
"""

from collections import namedtuple
from typing import Any

from pymc_inla_sem.kernels.compiling import inlined
from pymc_inla_sem.kernels.elementary import log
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
from pymc_inla_sem.likelihood.nonlinear.kernels.nodes import cholesky, node_sum, normal_slopes, read_rule

# `parts` has a row for each product: its number of members, and their places in w. `unknown` lists the places of the
# unknown members, of which the first `linear` are no nodes. `moments` holds the mean of w, and half of its square.
Row = namedtuple("Row", "parts unknown linear q h w pull slopes spreads covariance step moments")
# `inputs` are the products' own precisions, and `rules` has one for each number of nodes.
Group = namedtuple("Group", "mean precision parts inputs rules scatter sums")
# `holes` are the missing values outside w; `fill` is their precision's inverse, and `moves` how each follows w.
# `soft` is the row as it would be if each product had an error of its own size, and `softening` gives its h.
Pattern = namedtuple("Pattern", "holes fill moves rule soft softening")


@kernel
def _set_products(row: Row, free: int) -> None:
    """Fill in the products, and their slopes along the first `free` unknown members."""
    parts, w, members = row.parts, row.w, row.w.rows - row.parts.rows
    for k in range(parts.rows):
        value = w[parts[k, 1]]
        for a in range(free):
            row.slopes[k, a] = 1.0 if parts[k, 1] == row.unknown[a] else 0.0
        for i in range(2, 1 + parts[k, 0]):
            factor = w[parts[k, i]]
            for a in range(free):
                slope = row.slopes[k, a] * factor
                row.slopes[k, a] = slope + value if parts[k, i] == row.unknown[a] else slope
            value *= factor
        w[members + k] = value


@inlined
def _along(row: Row, vector: Matrix, a: int) -> Lanes:
    """The inner product of a vector with the slope of w along one unknown member."""
    total, members = vector[row.unknown[a]], row.w.rows - row.parts.rows
    for k in range(row.parts.rows):
        total += row.slopes[k, a] * vector[members + k]
    return total


@kernel
def _linearized(row: Row, free: int, work: Stream) -> Lanes:
    """Integrate the first `free` unknown members out along the tangent of w, and set their step and covariance."""
    q, w, size, value = row.q, row.w, row.w.rows, spread(0.0)
    _set_products(row, free)
    for i in range(size):
        pull = row.h[i]
        for j in range(size):
            pull -= q[i, j] * w[j]
        row.pull[i] = pull
        value += w[i] * (row.h[i] + pull)
    if not free:
        return 0.5 * value
    covariance, column, pulls = window(row.covariance, 0, free, free), row.spreads, row.moments
    for a in range(free):
        for i in range(size):
            column[i] = _along(row, transposed(window(q, i, 1, size)), a)
        for b in range(a + 1):
            covariance[a, b] = _along(row, column, b)
        pulls[a] = _along(row, row.pull, a)
    if free == 1:  # the usual case, which needs no root
        value, covariance[0, 0] = value - log(covariance[0, 0]), 1.0 / covariance[0, 0]
    else:
        value -= invert(covariance, work)
    for a in range(free):
        step = spread(0.0)
        for b in range(free):
            step += covariance[a, b] * pulls[b]
        row.step[a] = step
        value += step * pulls[a]
    return 0.5 * value


@kernel
def _set_moments(row: Row) -> None:
    size, free, moments = row.w.rows, row.linear, row.moments
    members, spreads = size - row.parts.rows, row.spreads  # the covariances of w with the linear members
    for i in range(members):
        moments[i] = row.w[i]
        for a in range(free):
            spreads[i, a] = 0.0
    for a in range(free):
        moments[row.unknown[a]] += row.step[a]
        for b in range(free):
            spreads[row.unknown[a], b] = row.covariance[a, b]
    for k in range(row.parts.rows):
        mean = row.w[members + k]
        for a in range(free):
            mean += row.slopes[k, a] * row.step[a]
            total = spread(0.0)
            for b in range(free):
                total += row.slopes[k, b] * row.covariance[a, b]
            spreads[members + k, a] = total
        moments[members + k] = mean
    cell = size
    for i in range(size):
        for j in range(i + 1):
            total = moments[i] * moments[j]
            for a in range(free):
                if i >= members:
                    total += row.slopes[i - members, a] * spreads[j, a]
                elif row.unknown[a] == i:
                    total += spreads[j, a]
            moments[cell] = total
            cell += 1


@kernel
def _integrand(row: Row, node: Matrix, wants_moments: bool, work: Stream) -> Lanes:
    for i in range(node.rows):
        row.w[row.unknown[row.linear + i]] = node[i]
    value = _linearized(row, row.linear, work)
    if wants_moments:
        _set_moments(row)
    return value


_sum_over_nodes = node_sum(_integrand)


@kernel
def _step(row: Row, work: Stream) -> None:
    _linearized(row, row.unknown.rows, work)
    for a in range(row.unknown.rows):
        row.w[row.unknown[a]] += row.step[a]


@kernel
def _integral(row: Row, pattern: Pattern, expected: Matrix, work: Stream) -> Lanes:
    """The nodes start from the conditional normal of a linear model: the tangent at the members' means, with errors
    that stand for what the products add to it. That spans every peak. The tangent at its mean is closer to one."""
    rule, size, mark = pattern.rule, row.unknown.rows - row.linear, work[0]
    if size:
        count, inputs = row.w.rows, row.parts.rows
        for i in range(count):
            pattern.soft.h[i] = row.h[i]
            for k in range(inputs):
                pattern.soft.h[i] -= pattern.softening[i, k] * row.h[count - inputs + k]
        _step(pattern.soft, work)
        if rule.needs_peak:
            _step(row, work)
    centre, covariance = empty(work, size, 1), empty(work, size, size)
    for i in range(size):
        centre[i] = row.w[row.unknown[row.linear + i]]
        for j in range(i + 1):
            covariance[i, j] = row.covariance[row.linear + i, row.linear + j]
    value = _sum_over_nodes(row, rule, centre, cholesky(covariance, covariance, work), expected, work)
    work[0] = mark
    return value


@kernel
def _set_row(data: Matrix, group: Group, pattern: Pattern, row: Row, work: Stream) -> tuple[Matrix, Lanes]:
    """Set h and the members. Gives the row's residuals, completed as if w were 0, and their quadratic form."""
    size, holes, first = group.mean.rows, pattern.holes, group.mean.rows - row.w.rows
    residuals = empty(work, size, 1)
    for i in range(size):
        residuals[i] = (data[i] if i < first else 0.0) - group.mean[i]
    pull = product(group.precision, residuals, work)
    quadratic = inner(pull, residuals)
    for i in range(row.w.rows):
        row.h[i], row.w[i] = 0.0 - pull[first + i], spread(data[first + i])
    for a in range(holes.rows):
        change = spread(0.0)
        for b in range(holes.rows):
            change -= pattern.fill[a, b] * pull[holes[b]]
        residuals[holes[a]] += change
        quadratic += change * pull[holes[a]]
        for i in range(row.w.rows):
            row.h[i] -= group.precision[holes[a], first + i] * change
    for a in range(row.unknown.rows):
        row.w[row.unknown[a]] = group.mean[first + row.unknown[a]]
    return residuals, quadratic


@kernel
def _add_row(
    data: Matrix, weight: float, group: Group, pattern: Pattern, row: Row, uncertainty: Matrix, work: Stream
) -> Lanes:
    """Add the row's expected residuals to the group, and the covariance of its w to `uncertainty`."""
    size, count, mark = group.mean.rows, row.w.rows, work[0]
    residuals, quadratic = _set_row(data, group, pattern, row, work)
    expected = empty(work, row.moments.rows, 1)
    value, cell = _integral(row, pattern, expected, work) - 0.5 * quadratic, count
    for i in range(count):
        residuals[size - count + i] += expected[i]
        for a in range(pattern.holes.rows):
            residuals[pattern.holes[a]] += pattern.moves[pattern.holes[a], i] * expected[i]
        for j in range(i + 1):
            row.moments[cell] = expected[cell] - expected[i] * expected[j]
            uncertainty[i, j] += weight * row.moments[cell]
            cell += 1
        row.moments[i] = expected[i]
    for i in range(size):
        weighted = weight * residuals[i]
        group.sums[i] += weighted
        for j in range(i + 1):
            group.scatter[i, j] += weighted * residuals[j]
    work[0] = mark
    return value


@kernel
def _new_row(parts: Matrix, unknown: Matrix, linear: int, q: Matrix, work: Stream) -> Row:
    size, count = q.rows, unknown.rows
    h, w, pull, step = empty(work, size, 1), empty(work, size, 1), empty(work, size, 1), empty(work, count, 1)
    slopes, spreads = empty(work, parts.rows, count), empty(work, size, count + 1)
    moments = empty(work, size + size * (size + 1) // 2, 1)
    return Row(parts, unknown, linear, q, h, w, pull, slopes, spreads, empty(work, count, count), step, moments)


@kernel
def _softened(row: Row, inputs: Matrix, work: Stream) -> tuple[Row, Matrix]:
    """Take the products' own density out of Q. Gives a row that shares all but Q and h, and the `softening`."""
    size, first, errors = row.q.rows, row.q.rows - inputs.rows, empty(work, inputs.rows, inputs.rows)
    for k in range(inputs.rows):
        for j in range(k + 1):
            errors[k, j] = row.q[first + k, first + j]
        row.q[first + k, first + k] -= inputs[k]
    invert(errors, work)
    crossed = window(row.q, first, inputs.rows, size)
    softening, q = product(transposed(crossed), errors, work), zeros(work, size, size)
    add_to(q, 1.0, row.q)
    add_to(q, -1.0, product(softening, crossed, work))
    shared = (row.w, row.pull, row.slopes, row.spreads, row.covariance, row.step, row.moments)
    return Row(row.parts, row.unknown, row.linear, q, empty(work, size, 1), *shared), softening


@kernel
def _hole_moves(precision: Matrix, holes: Matrix, fill: Matrix, count: int, work: Stream) -> Matrix:
    """The slopes on w of all the completed residuals."""
    moves, first = zeros(work, precision.rows, count), precision.rows - count
    for i in range(count):
        moves[first + i, i] = 1.0
        for a in range(holes.rows):
            for b in range(holes.rows):
                moves[holes[a], i] -= fill[a, b] * precision[holes[b], first + i]
    return moves


@kernel
def _add_pattern(plan: Stream, group: Group, shared: Lanes, results: Matrix, work: Stream) -> Lanes:
    """Add the rows that have one pattern of holes. `shared` is the term that all rows have."""
    holes, unknown, numbers = read_integers(plan), read_integers(plan), read_integers(plan)
    data, weights, outputs, mark = read_reals(plan), read_reals(plan), read_integers(plan), work[0]
    size, count, fill = group.mean.rows, numbers[1], submatrix(group.precision, holes, work)
    shared -= 0.5 * invert(fill, work)
    moves, uncertainty = _hole_moves(group.precision, holes, fill, count, work), zeros(work, count, count)
    q = product(window(group.precision, size - count, count, size), moves, work)
    row = _new_row(group.parts, unknown, numbers[0], q, work)
    soft, softening = _softened(row, group.inputs, work)
    pattern = Pattern(holes, fill, moves, group.rules[unknown.rows - numbers[0]], soft, softening)
    total, rows = spread(0.0), 0.0
    for r in range(data.rows):
        values = transposed(window(data, r, 1, size))
        value = shared + _add_row(values, weights[r], group, pattern, row, uncertainty, work)
        total, rows = total + weights[r] * value, rows + weights[r]
        if outputs.rows:
            results[outputs[r]] = value
            add_to(reshaped(results, outputs[r] + 1, numbers[2], 1), 1.0, window(row.moments, 0, numbers[2], 1))
    for i in range(count):
        for j in range(i):
            uncertainty[j, i] = uncertainty[i, j]
    add_to(group.scatter, 1.0, product(product(pattern.moves, uncertainty, work), transposed(pattern.moves), work))
    add_to_submatrix(group.scatter, holes, rows, fill)
    work[0] = mark
    return total


@kernel
def group_likelihood(plan: Stream, point: Matrix, gradient: Matrix, work: Stream) -> Lanes:
    """Read one group from the plan, add to the gradient, and give the log-likelihood less its constant."""
    level = read_level(plan, point, work)
    parts, inputs, patterns, rows = read_integers(plan), read_reals(plan), read_integers(plan)[0], read_reals(plan)[0]
    rules = (read_rule(plan), read_rule(plan), read_rule(plan), read_rule(plan))
    size, precision = level.mean.rows, implied_covariance(level, work)
    shared, total = -0.5 * invert(precision, work), spread(0.0)
    group = Group(level.mean, precision, parts, inputs, rules, zeros(work, size, size), zeros(work, size, 1))
    for _ in range(patterns):
        total += _add_pattern(plan, group, shared, gradient, work)
    for i in range(size):
        for j in range(i):
            group.scatter[j, i] = group.scatter[i, j]
    projected = pull_back_dense(level, normal_slopes(precision, group.scatter, rows, work), work)
    pull_back(level, projected, product(precision, group.sums, work), gradient, work)
    return total


_run = batch_function(group_likelihood)


def entry_point(fingerprint: int) -> Any:
    def entry(plan: Any, work: Any, points: Any, count: int, results: Any) -> None:
        if fingerprint:
            _run(plan, work, points, count, results)

    return entry

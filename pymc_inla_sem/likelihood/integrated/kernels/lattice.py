"""A row's integral by a shifted lattice rule, placed by the normal approximation that propagation found.

Here the lanes hold nodes, and the points take turns. Derivatives are the same rule's means of those of the integrand.
"""

from collections import namedtuple

from pymc_inla_sem.kernels.compiling import inlined, kernel
from pymc_inla_sem.kernels.elementary import log
from pymc_inla_sem.kernels.lanes import spread, sqrt
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream, zeros
from pymc_inla_sem.kernels.plan import WIDTH
from pymc_inla_sem.kernels.views import by_lane, empty, reshaped, window
from pymc_inla_sem.likelihood.integrated.kernels.items import CORE_END, FIRST_TERM, Items, is_open
from pymc_inla_sem.likelihood.integrated.kernels.propagation import Row
from pymc_inla_sem.likelihood.integrated.kernels.special import (
    SAFE_FACTORS,
    counting_from,
    exp,
    fraction,
    if_below,
    interval,
    larger,
    sum_of_lanes,
)

# Parts of one column: the weight; the slope by the core, and its outer product; by each item's walls and its
# curvature; and by each term.
Sums = namedtuple("Sums", "flat pull outer ends by_term")


@kernel
def lay_nodes(count: int, steps: Matrix, shifts: Matrix, stretch: Matrix, work: Stream) -> Matrix:
    """Nodes for a standard normal, and in the last column their weights, which add up to 1.

    The map from the unit cube is Pólya's approximation to the normal quantile, with longer tails. So the integrand
    fades at the faces of the cube, as a lattice rule needs, even if its own tails are longer than the normal's.
    """
    size, total = steps.rows, spread(0.0)
    nodes = empty(work, count // WIDTH, size + 1)
    for block in range(nodes.rows):
        weight, squares = spread(1.0), spread(0.0)
        for k in range(size):
            side = 2.0 * fraction(counting_from(block * WIDTH) * steps[k] + shifts[k]) - 1.0
            room = 1.0 - side * side
            depth = 0.0 - log(room)
            node = sqrt(depth * (stretch[0] + stretch[1] * depth))
            nodes[block, k] = node = if_below(side, 0.0, 0.0 - node, node)
            weight *= (stretch[0] + 2.0 * stretch[1] * depth) * side / (node * room)
            squares += node * node
        nodes[block, size] = weight = weight * exp(-0.5 * squares)
        total += weight
    share = 1.0 / sum_of_lanes(total)
    for block in range(nodes.rows):
        nodes[block, size] *= share
    _match_moments(nodes)
    return nodes


@inlined
def _match_moments(nodes: Matrix) -> None:
    """Make the means 0 and the covariance the identity, by Gram and Schmidt. The derivatives are near to quadratics."""
    size = nodes.columns - 1
    for k in range(size):
        for j in range(-1, k + 1):  # the constant, the earlier columns, and the column itself
            total = spread(0.0)
            for block in range(nodes.rows):
                total += nodes[block, size] * nodes[block, k] * (nodes[block, j] if j >= 0 else spread(1.0))
            moment = spread(sum_of_lanes(total))
            moment = moment if j < k else 1.0 - 1.0 / sqrt(moment)
            for block in range(nodes.rows):
                nodes[block, k] -= moment * (nodes[block, j] if j >= 0 else spread(1.0))


@inlined
def _new_sums(size: int, items: Items, work: Stream) -> Sums:
    count, terms, ends = items.spans.rows, items.variables.rows, 1 + size + size * size
    flat = zeros(work, ends + 3 * count + terms, 1)
    pull, outer = window(flat, 1, size, 1), reshaped(flat, 1 + size, size, size)
    return Sums(flat, pull, outer, reshaped(flat, ends, count, 3), window(flat, ends + 3 * count, terms, 1))


@kernel
def integrate(
    row: Row, items: Items, links: Matrix, answers: Matrix, nodes: Matrix, heights: Lanes, is_new: Matrix, work: Stream
) -> Lanes:
    """Replace the row's results, and give the log of the ratio of its integral to propagation's."""
    size, spans = row.mean.rows, items.spans
    inputs = _standardize(row, items, links, answers, heights, work)
    sums, means = _new_sums(size, items, work), _new_sums(size, items, work)
    own = empty(work, inputs.rows, 1)
    for lane in range(WIDTH):
        if by_lane(is_new, WIDTH)[0, lane]:
            for i in range(inputs.rows):
                own[i] = by_lane(inputs, WIDTH)[i, lane]
            _sum_nodes(own, items, links, answers, nodes, sums, work)
        for i in range(sums.flat.rows):
            by_lane(means.flat, WIDTH)[i, lane] = sum_of_lanes(sums.flat[i])
    share = 1.0 / means.flat[0]
    for k in range(size):
        row.pull[k] = means.pull[k] * share
        for j in range(k + 1):
            row.information[k, j] = row.pull[k] * row.pull[j] - means.outer[k, j] * share
    for item in range(spans.rows):
        scale, first, end = items.sharpness[item] * share, spans[item, FIRST_TERM], spans[item, CORE_END]
        row.lowers[item], row.uppers[item] = means.ends[item, 0] * scale, means.ends[item, 1] * scale
        for term in range(first, end):
            row.by_term[term] = means.by_term[term] * scale
            curvature = means.ends[item, 2] * scale * items.sharpness[item] * items.coefficients[term]
            for other in range(first, term + 1):
                row.information[items.variables[term], items.variables[other]] += curvature * items.coefficients[other]
    return log(means.flat[0])


@inlined
def _carve(inputs: Matrix, size: int, items: Items, links: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix, Matrix]:
    """After the heights: the root of the covariance; the mean and shift; the precision; the walls; the terms."""
    count, walls = items.spans.rows, 1 + size * (size + 2) + links.rows
    return (
        reshaped(inputs, 1, size, size),
        reshaped(inputs, 1 + size * size, size, 2),
        window(inputs, walls - links.rows, links.rows, 1),
        reshaped(inputs, walls, count, 2),
        window(inputs, walls + 2 * count, items.variables.rows, 1),
    )


@kernel
def _standardize(row: Row, items: Items, links: Matrix, answers: Matrix, heights: Lanes, work: Stream) -> Matrix:
    """All that the integrand depends on, in one column, with each item in units of its error."""
    size, spans = row.mean.rows, items.spans
    inputs = zeros(work, 1 + size * (size + 2) + links.rows + 2 * spans.rows + items.variables.rows, 1)
    root, centre, precision, walls, coefficients = _carve(inputs, size, items, links)
    inputs[0] = heights
    for k in range(size):
        centre[k, 0], centre[k, 1] = row.mean[k], row.shift[k]
        for j in range(k + 1):
            rest = row.covariance[k, j]
            for i in range(j):
                rest -= root[k, i] * root[j, i]
            root[k, j] = rest / root[j, j] if j < k else sqrt(larger(rest, 1e-12 * row.covariance[k, k]))
    for link in range(links.rows):
        precision[link] = 0.5 * row.precision[links[link, 0], links[link, 1]]
    for item in range(spans.rows):
        wall = max(answers[item], 0)
        for end in range(2):
            walls[item, end] = (items.walls[wall + end] - row.offsets[item]) * items.sharpness[item]
        for term in range(spans[item, FIRST_TERM], spans[item, CORE_END]):
            coefficients[term] = items.coefficients[term] * items.sharpness[item]
    return inputs


@inlined
def _sum_nodes(
    inputs: Matrix, items: Items, links: Matrix, answers: Matrix, nodes: Matrix, sums: Sums, work: Stream
) -> None:
    size, spans, variables, mark = nodes.columns - 1, items.spans, items.variables, work[0]
    root, centre, precision, walls, coefficients = _carve(inputs, size, items, links)
    core, pull, ends = empty(work, size, 1), empty(work, size, 1), empty(work, spans.rows, 3)
    for i in range(sums.flat.rows):
        sums.flat[i] = 0.0
    for block in range(nodes.rows):
        exponent, weight = 0.0 - inputs[0], spread(1.0)
        for k in range(size):
            value = centre[k, 0]
            for j in range(k + 1):
                value += root[k, j] * nodes[block, j]
            core[k], pull[k] = value, 0.0
            exponent -= centre[k, 1] * value
        for link in range(links.rows):
            exponent += precision[link] * core[links[link, 0]] * core[links[link, 1]]
        for item in range(spans.rows):
            if answers[item] >= 0:
                value = spread(0.0)
                for term in range(spans[item, FIRST_TERM], spans[item, CORE_END]):
                    value += coefficients[term] * core[variables[term]]
                lower, upper = walls[item, 0] - value, walls[item, 1] - value
                mass, depth, at_lower, at_upper = interval(lower, upper, is_open(items, item, answers[item]))
                weight, exponent = weight * mass, exponent - depth
                ends[item, 0], ends[item, 1], ends[item, 2] = at_lower, at_upper, upper * at_upper - lower * at_lower
            if item % SAFE_FACTORS == SAFE_FACTORS - 1:
                weight, exponent = spread(1.0), exponent + log(weight)
        weight *= exp(exponent) * nodes[block, size]
        sums.flat[0] += weight
        for item in range(spans.rows):
            if answers[item] >= 0:
                slope = ends[item, 0] - ends[item, 1]
                sums.ends[item, 0] += weight * ends[item, 0]
                sums.ends[item, 1] += weight * ends[item, 1]
                sums.ends[item, 2] += weight * (ends[item, 2] + slope * slope)
                for term in range(spans[item, FIRST_TERM], spans[item, CORE_END]):
                    sums.by_term[term] += weight * slope * core[variables[term]]
                    pull[variables[term]] += slope * coefficients[term]
        for k in range(size):
            value = weight * pull[k]
            sums.pull[k] += value
            for j in range(k + 1):
                sums.outer[k, j] += value * pull[j]
    work[0] = mark

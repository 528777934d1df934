"""A sum over nodes that are placed anew for each case, a row or a cluster.

An *integrand* is a kernel of a case, a node, a switch and the workspace. It gives the log density of the case's data
with the node and, if the switch is on, leaves in `case.moments` what the gradient needs given that node.
"""

import math
from collections import namedtuple
from typing import Any

from pymc_inla_sem.kernels.compiling import inlined
from pymc_inla_sem.kernels.elementary import log
from pymc_inla_sem.kernels.lanes import all_below, kernel, spread, sqrt
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream, add_to, invert, product, sum_of_logs, zeros
from pymc_inla_sem.kernels.views import empty, read_integers, read_reals
from pymc_inla_sem.likelihood.integrated.kernels.special import absolute, exp, if_below, larger, smaller

# Each row of `nodes` is a log weight and a place, and `ends` has the end of each stage. See `rules.py`.
Rule = namedtuple("Rule", "nodes ends tolerance rounds scan needs_peak")
_REACH = math.sqrt(3)  # of the parabolas, in SDs
_LEAST_CURVATURE = 0.25  # so the width at most doubles in a round


@kernel
def read_rule(plan: Stream) -> Rule:
    nodes, ends, numbers = read_reals(plan), read_integers(plan), read_reals(plan)
    return Rule(nodes, ends, numbers[0], int(numbers[1]), int(numbers[2]), numbers[3] > 0)


@kernel
def cholesky(matrix: Matrix, sizes: Matrix, work: Stream) -> Matrix:
    """A lower root, also of a singular matrix: a negligible share of the diagonal of `sizes` is added to it."""
    root = zeros(work, matrix.rows, matrix.rows)
    for i in range(matrix.rows):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = rest / root[j, j] if j < i else sqrt(rest + 1e-12 * sizes[i, i] + 1e-200)
    return root


@kernel
def normal_slopes(precision: Matrix, scatter: Matrix, count: float, work: Stream) -> Matrix:
    """∂ℓ/∂Σ of `count` normal rows with this expected scatter about their mean (Fisher's identity)."""
    slopes = product(product(precision, scatter, work), precision, work)
    add_to(slopes, -count, precision)
    add_to(slopes, -0.5, slopes)
    return slopes


@kernel
def _narrow(centre: Matrix, root: Matrix, slope: Matrix, curvature: Matrix, work: Stream) -> None:
    """Move to the top of a parabola, given in the coordinates of `root`. Where it is not concave, step warily."""
    size = centre.rows
    for i in range(size):
        curvature[i, i] = larger(_LEAST_CURVATURE, curvature[i, i])
        limit = curvature[i, i] * (3.0 + 100.0 * (curvature[i, i] - _LEAST_CURVATURE))
        slope[i] = larger(0.0 - limit, smaller(limit, slope[i]))
        for j in range(i):  # small enough to keep the matrix positive definite
            limit = 0.9 / (size - 1) * sqrt(curvature[i, i] * curvature[j, j])
            curvature[i, j] = larger(0.0 - limit, smaller(limit, curvature[i, j]))
    invert(curvature, work)
    add_to(centre, 1.0, product(root, product(curvature, slope, work), work))
    narrowed = product(root, cholesky(curvature, curvature, work), work)
    add_to(root, -1.0, root)
    add_to(root, 1.0, narrowed)


@inlined
def _set_node(node: Matrix, centre: Matrix, root: Matrix, nodes: Matrix, k: int) -> None:
    for i in range(node.rows):
        position = centre[i]
        for j in range(i + 1):
            position += nodes[k, 1 + j] * root[i, j]
        node[i] = position


def node_sum(integrand: Any) -> Any:
    """A kernel that gives the log of the integral, and sets `expected` to the posterior mean of `case.moments`.

    `centre` and `root` are a normal guess at the posterior of the node. A factor of 2π for each dimension is left out.
    """

    def beside(case: Any, centre: Matrix, root: Matrix, i: int, j: int, step: float, work: Stream) -> Lanes:
        """At a step along axis `i`, and along `j` if that is another."""
        mark, node = work[0], empty(work, centre.rows, 1)
        for k in range(centre.rows):
            node[k] = centre[k] + step * (root[k, i] if j == i else root[k, i] + root[k, j])
        value = integrand(case, node, False, work)
        work[0] = mark
        return value

    def scan(case: Any, centre: Matrix, root: Matrix, steps: int, work: Stream) -> None:
        """Go to the highest whole step along each axis, so that the first parabola has the peak between its ends."""
        for i in range(centre.rows):
            top, best = spread(-1e300), spread(0.0)
            for step in range(-steps, steps + 1):
                value = value_beside(case, centre, root, i, i, float(step), work)
                top, best = larger(top, value), if_below(top, value, float(step), best)
            for k in range(centre.rows):
                centre[k] += best * root[k, i]
                root[k, i] /= _REACH

    def place(case: Any, centre: Matrix, root: Matrix, work: Stream) -> None:
        size, mark = centre.rows, work[0]
        ahead, slope, curvature = empty(work, size, 1), empty(work, size, 1), empty(work, size, size)
        middle = value_beside(case, centre, root, 0, 0, 0.0, work)
        for i in range(size):
            ahead[i] = value_beside(case, centre, root, i, i, _REACH, work) - middle
            behind = value_beside(case, centre, root, i, i, -_REACH, work) - middle
            slope[i], curvature[i, i] = (ahead[i] - behind) / (2 * _REACH), (ahead[i] + behind) / -(_REACH**2)
            for j in range(i):
                both = value_beside(case, centre, root, i, j, _REACH, work) - middle
                curvature[i, j] = (ahead[i] + ahead[j] - both) / _REACH**2
        _narrow(centre, root, slope, curvature, work)
        work[0] = mark

    def total(case: Any, rule: Rule, centre: Matrix, root: Matrix, expected: Matrix, work: Stream) -> Lanes:
        size, nodes, mark = centre.rows, rule.nodes, work[0]
        if rule.scan:
            scan_axes(case, centre, root, rule.scan, work)
        for _ in range(rule.rounds):
            place_nodes(case, centre, root, work)
        node, top, mass, first, cell = empty(work, size, 1), spread(-1e300), spread(0.0), 0, 1.0
        for i in range(expected.rows):
            expected[i] = 0.0
        for stage in range(rule.ends.rows):
            earlier = mass
            for k in range(first, rule.ends[stage]):
                _set_node(node, centre, root, nodes, k)
                value = integrand(case, node, True, work) + nodes[k, 0]
                ratio = exp(0.0 - absolute(value - top))  # sums are kept relative to the highest value yet
                kept, weight = if_below(value, top, 1.0, ratio), if_below(value, top, ratio, 1.0)
                top, mass, earlier = larger(top, value), kept * mass + weight, kept * earlier
                for i in range(expected.rows):
                    expected[i] = kept * expected[i] + weight * case.moments[i]
            first, cell = rule.ends[stage], 1.0 / (1 << (stage * size))
            change = absolute(earlier * (1 << size) - mass)
            if stage and all_below(if_below(rule.tolerance * mass, change, 1.0, 0.0), 0.5):
                break
        share = 1.0 / mass
        for i in range(expected.rows):
            expected[i] *= share
        for i in range(size):
            node[i] = root[i, i]
        value = top + log(mass * cell) + sum_of_logs(node)
        work[0] = mark
        return value

    for function in (beside, scan, place, total):  # see `batch_function`
        function.__qualname__ += f".{integrand.__module__}"
    value_beside, scan_axes, place_nodes = kernel(beside), kernel(scan), kernel(place)
    return kernel(total)

"""Bundles: items that depend on one factor and on nothing else, tabulated on an even grid of that factor.

Φ is then needed for each category and node, and a row costs only look-ups. The trapezoid rule's error falls as
exp(-2π² SD² / spacing²), so the spacing follows the narrowest posterior that a row can have.
"""

import math
from collections import namedtuple

from pymc_inla_sem.kernels.compiling import inlined, kernel
from pymc_inla_sem.kernels.elementary import log
from pymc_inla_sem.kernels.lanes import all_below, spread, sqrt
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream
from pymc_inla_sem.kernels.views import empty, window
from pymc_inla_sem.likelihood.integrated.kernels.items import FIRST_TERM, FIRST_WALL, LAST_WALL, Items, is_open
from pymc_inla_sem.likelihood.integrated.kernels.special import (
    SAFE_FACTORS,
    absolute,
    exp,
    if_below,
    interval,
    larger,
    largest_lane,
    smaller,
)

# `layout` has the columns below for each bundle; the last two, and `shapes`, are those of the row at hand.
# `chances`, `lowers`, `uppers` and `counts` are tables by lower wall and node; the two in the middle as of `interval`.
Grids = namedtuple("Grids", "layout chances lowers uppers counts shapes posterior")
START, SPACING, REACH, NODES, LOW, HIGH = range(6)
# The columns of `sites`, in which the bundles come first. A site's terms give the direction that it depends on.
SITE_TERM, SITE_TERM_END, SITE_ITEM, SITE_ITEM_END = range(4)
_LONG, _DEPTH = 12, 24.0  # the most items of a short bundle; and how far the log of a posterior is followed down
_NOTHING = -1e300  # the log of a product that underflowed
_RUN = 16  # nodes over which a normal density is carried by products, before it could come back from an underflow


@inlined
def _whole(value: Lanes, most: int) -> int:
    """The largest lane, rounded down, from 0 to `most` whatever it is."""
    return int(largest_lane(smaller(larger(value, 0.0), most)))


@kernel
def lay_grids(items: Items, sites: Matrix, layout: Matrix, most: int, work: Stream) -> Grids:
    """Fill the tables. `NODES` comes in as a fraction; lanes that need fewer than others give the rest no weight."""
    widest, walls = 0, items.walls.rows
    for bundle in range(layout.rows):
        nodes = _whole(layout[bundle, NODES] + 1.0, most)
        layout[bundle, NODES], widest = nodes, max(widest, nodes)
    chances, lowers = empty(work, walls + 1, widest), empty(work, walls, widest)
    chances = window(chances, 1, walls, widest)
    for node in range(widest):
        chances[-1, node] = 1.0  # of a hole
    uppers, counts = empty(work, walls, widest), empty(work, walls, widest)
    for bundle in range(layout.rows):
        for item in range(sites[bundle, SITE_ITEM], sites[bundle, SITE_ITEM_END]):
            sharpness, loading = items.sharpness[item], items.coefficients[items.spans[item, FIRST_TERM]]
            first, step = items.cells[item] + loading * layout[bundle, START], loading * layout[bundle, SPACING]
            for wall in range(items.spans[item, FIRST_WALL], items.spans[item, LAST_WALL]):
                lower, upper = (items.walls[wall] - first) * sharpness, (items.walls[wall + 1] - first) * sharpness
                for node in range(_whole(layout[bundle, NODES], most)):
                    shift = node * step * sharpness
                    found = interval(lower - shift, upper - shift, is_open(items, item, wall))
                    mass, depth, lowers[wall, node], uppers[wall, node] = found
                    chances[wall, node], counts[wall, node] = mass * exp(0.0 - depth), 0.0
    return Grids(layout, chances, lowers, uppers, counts, empty(work, layout.rows, widest), empty(work, widest, 1))


@inlined
def _nodes_in_reach(grids: Grids, bundle: int) -> tuple[int, int]:
    return int(largest_lane(grids.layout[bundle, LOW])), int(largest_lane(grids.layout[bundle, HIGH]))


@inlined
def shape_bundle(grids: Grids, sites: Matrix, bundle: int, answers: Matrix, centre: Lanes, variance: Lanes) -> Lanes:
    """The probability of a row's answers at the nodes within reach of the factor's mean, fading out at the ends.

    Gives the log of what it was divided by, lest it underflow.
    """
    layout, shapes, chances = grids.layout, grids.shapes, grids.chances
    middle, reach = (centre - layout[bundle, START]) / layout[bundle, SPACING], layout[bundle, REACH]
    nodes = int(largest_lane(layout[bundle, NODES]))
    low, high = nodes - _whole(nodes - (middle - reach), nodes), _whole(middle + reach + 1.0, nodes)
    layout[bundle, LOW], layout[bundle, HIGH] = low, high
    for node in range(low, high):
        shapes[bundle, node] = smaller(larger(reach - absolute(node - middle), 0.0), 1.0)
    first, end = sites[bundle, SITE_ITEM], sites[bundle, SITE_ITEM_END]
    if end - first > _LONG:
        return _shape_peak(grids, bundle, window(answers, first, end - first, 1), middle, variance)
    for four in range((end - first + 3) // 4):  # at a time, since stores cost more than products
        item = first + 4 * four
        a, b = answers[item], answers[item + 1] if item + 1 < end else -1
        c, d = answers[item + 2] if item + 2 < end else -1, answers[item + 3] if item + 3 < end else -1
        for node in range(low, high):
            shapes[bundle, node] *= chances[a, node] * chances[b, node] * (chances[c, node] * chances[d, node])
    return spread(0.0)


@kernel
def _shape_peak(grids: Grids, bundle: int, answers: Matrix, middle: Lanes, variance: Lanes) -> Lanes:
    """Many answers leave few nodes that count. The posterior is log-concave, so each way from the middle can end
    where it has fallen far below its highest value so far."""
    (low, high), logs, shapes, chances = _nodes_in_reach(grids, bundle), grids.posterior, grids.shapes, grids.chances
    steepness = 0.5 * grids.layout[bundle, SPACING] * grids.layout[bundle, SPACING] / variance
    top, node, step = spread(_NOTHING), (low + high) // 2, 1
    while node >= low and low < high:
        total, item = spread(0.0), 0
        while item < answers.rows:
            even = odd = spread(1.0)
            end = min(item + SAFE_FACTORS, answers.rows)
            while item < end:
                even *= chances[answers[item], node]
                odd *= chances[answers[item + 1] if item + 1 < end else -1, node]
                item += 2
            total += log(even * odd)
        logs[node] = total = larger(total, _NOTHING) - steepness * (node - middle) * (node - middle)
        top = larger(if_below(0.0, shapes[bundle, node], total, top), top)
        is_past = all_below(total - top, -_DEPTH)
        if step > 0 and (is_past or node + 1 == high):
            node, step, high = (low + high) // 2, -1, node + 1
        elif is_past:
            low = node
        node += step
    grids.layout[bundle, LOW], grids.layout[bundle, HIGH] = low, high
    for node in range(low, high):
        height = shapes[bundle, node] * exp(logs[node] - top + steepness * (node - middle) * (node - middle))
        shapes[bundle, node] = if_below(logs[node] - top, -_DEPTH, 0.0, height)
    return top


@inlined
def weigh_bundle(grids: Grids, bundle: int, mean: Lanes, variance: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Integrate a shape against a normal density, and leave the integrand in `posterior`.

    Gives the integral, the slope and negative curvature of its log by the mean, and one over the sum of `posterior`.
    """
    (low, high), spacing = _nodes_in_reach(grids, bundle), grids.layout[bundle, SPACING]
    inverse = 1.0 / variance
    middle, steepness = (mean - grids.layout[bundle, START]) / spacing, spacing * spacing * inverse
    total = once = twice = spread(0.0)  # running sums of running sums give the moments without a product
    bend = exp(0.0 - steepness)
    for run in range((high - low + _RUN - 1) // _RUN):
        first = low + run * _RUN
        distance = first - middle
        density, ratio = exp(-0.5 * steepness * distance * distance), exp(steepness * (-0.5 - distance))
        for node in range(first, min(first + _RUN, high)):
            height = density * grids.shapes[bundle, node]
            grids.posterior[node] = height
            total += height
            once += total
            twice += once
            density *= ratio
            ratio *= bend
    share = 1.0 / total
    back = once * share
    spread_in_nodes = larger(2.0 * twice * share - back * (back + 1.0), 0.01)
    slope, curvature = (high - back - middle) * spacing * inverse, (1.0 - spread_in_nodes * steepness) * inverse
    return total * sqrt(steepness * (0.5 / math.pi)), slope, curvature, share


@inlined
def count_bundle(grids: Grids, sites: Matrix, bundle: int, answers: Matrix, weight: Lanes) -> None:
    """Add `posterior` to the expected counts of the row's categories."""
    (low, high), counts, posterior = _nodes_in_reach(grids, bundle), grids.counts, grids.posterior
    for item in range(sites[bundle, SITE_ITEM], sites[bundle, SITE_ITEM_END]):
        wall = answers[item]
        if wall >= 0:
            for node in range(low, high):
                counts[wall, node] += weight * posterior[node]


@kernel
def pull_back_grids(grids: Grids, items: Items, sites: Matrix) -> None:
    layout = grids.layout
    for bundle in range(layout.rows):
        nodes = int(largest_lane(layout[bundle, NODES]))
        for item in range(sites[bundle, SITE_ITEM], sites[bundle, SITE_ITEM_END]):
            for wall in range(items.spans[item, FIRST_WALL], items.spans[item, LAST_WALL]):
                lower = upper = moment = spread(0.0)
                for node in range(nodes):
                    count = grids.counts[wall, node]
                    lower += count * grids.lowers[wall, node]
                    upper += count * grids.uppers[wall, node]
                    moment += count * node * (grids.lowers[wall, node] - grids.uppers[wall, node])
                moment = moment * layout[bundle, SPACING] + (lower - upper) * layout[bundle, START]
                items.by_wall[wall] -= lower * items.sharpness[item]
                items.by_wall[wall + 1] += upper * items.sharpness[item]
                items.by_coefficient[items.spans[item, FIRST_TERM]] += moment * items.sharpness[item]

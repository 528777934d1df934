"""The likelihood of one section: the rows of a group that have the same continuous variables.

A row's likelihood is the density of those (`core`), times an integral over the core variables of the probabilities of
its answers (`items`). `propagation` approximates the integral, with `grids` for the items of a single factor, and
`lattice` makes it accurate if the plan gives the row any nodes.
"""

from collections import namedtuple
from typing import Any

from pymc_inla_sem.kernels.compiling import inlined, kernel
from pymc_inla_sem.kernels.entry import batch_function
from pymc_inla_sem.kernels.lanes import spread, sqrt
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream, zeros
from pymc_inla_sem.kernels.plan import WIDTH
from pymc_inla_sem.kernels.views import by_lane, empty, read_integers, read_reals, transposed, window
from pymc_inla_sem.likelihood.integrated.kernels.core import (
    Core,
    add_row_to_core,
    condition_core,
    condition_row,
    pull_back_core,
    untangle,
)
from pymc_inla_sem.likelihood.integrated.kernels.grids import (
    NODES,
    REACH,
    SITE_ITEM,
    SITE_ITEM_END,
    SITE_TERM,
    SITE_TERM_END,
    SPACING,
    START,
    lay_grids,
    pull_back_grids,
    shape_bundle,
)
from pymc_inla_sem.likelihood.integrated.kernels.items import (
    CORE_END,
    FIRST_TERM,
    TERM_END,
    Items,
    pull_back_items,
    read_items,
    settle_items,
)
from pymc_inla_sem.likelihood.integrated.kernels.lattice import integrate, lay_nodes
from pymc_inla_sem.likelihood.integrated.kernels.propagation import (
    Row,
    absorb,
    differentiate_curves,
    new_row,
    project,
    propagate,
    restart,
)
from pymc_inla_sem.likelihood.integrated.kernels.special import larger, smaller
from pymc_inla_sem.likelihood.kernels.algebra import read_level

# The whole numbers that head a section. Its gradient starts at GRADIENT_PLACE, and its rows' values, if that is not
# negative, at VALUE_PLACE.
SIZE, TANGLED, BUNDLES, SWEEPS, MOST_NODES, ELEMENTS, GRADIENT_PLACE, VALUE_PLACE = range(8)
# For each row: its continuous values; the lower wall of each answer, or -1; its weight and its constant; which
# lattice it takes, or -1; and that lattice's shifts.
Data = namedtuple("Data", "values answers numbers lattices shifts")


@kernel
def section_likelihood(plan: Stream, point: Matrix, results: Matrix, work: Stream) -> Lanes:
    """Read one section from the plan, add to the gradient, and give the log-likelihood."""
    level, items = read_level(plan, point, work), read_items(plan, point, work)
    sites, links, head, fineness = read_integers(plan), read_integers(plan), read_integers(plan), read_reals(plan)
    counts, steps, stretch = read_integers(plan), read_reals(plan), read_reals(plan)
    data = Data(read_reals(plan), read_integers(plan), read_reals(plan), read_integers(plan), read_reals(plan))
    core, row = condition_core(level, head[SIZE], work), new_row(head[SIZE], data.values.columns, items, sites, work)
    total = untangle(core.covariance, window(items.variances, items.spans.rows - head[TANGLED], head[TANGLED], 1), work)
    total += settle_items(items)
    layout = _span_grids(core, row, items, sites, data, head, fineness, work)
    grids, is_new = lay_grids(items, sites, layout, head[MOST_NODES], work), _new_lanes(point, head[ELEMENTS], work)
    first_single = sites[layout.rows - 1, SITE_ITEM_END] if layout.rows else 0
    weights, mark = 0.0, work[0]
    for i in range(data.numbers.rows):
        answers, weight, lattice = _line(data.answers, i), data.numbers[i, 0], data.lattices[i]
        value = condition_row(core, data.values, i, row.given, row.pull) + data.numbers[i, 1]
        _offset_items(row, items, first_single if lattice < 0 else 0)
        scale = spread(0.0)
        for bundle in range(layout.rows):
            k = items.variables[sites[bundle, SITE_TERM]]
            scale += shape_bundle(grids, sites, bundle, answers, row.given[k], core.covariance[k, k])
        restart(row, core.covariance)
        curves, heights = propagate(row, items, sites, grids, answers, head[SWEEPS], weight if lattice < 0 else 0.0)
        value += curves + heights + scale
        if lattice < 0:
            differentiate_curves(row, links)
        else:
            nodes = lay_nodes(counts[lattice], _line(steps, lattice), _line(data.shifts, i), stretch, work)
            value += integrate(row, items, links, answers, nodes, heights + scale, is_new, work)
            work[0] = mark
        _add_row_to_items(row, items, answers, first_single if lattice < 0 else 0, weight)
        add_row_to_core(core, weight, row.pull, row.information)
        total, weights = total + weight * value, weights + weight
        if head[VALUE_PLACE] >= 0:
            results[head[VALUE_PLACE] + i] = value
    gradient = window(results, head[GRADIENT_PLACE], head[ELEMENTS], 1)
    pull_back_grids(grids, items, sites)
    pull_back_items(items, gradient)
    pull_back_core(core, level, weights, gradient, work)
    return total


@inlined
def _line(table: Matrix, row: int) -> Matrix:
    return transposed(window(table, row, 1, table.columns))


@kernel
def _new_lanes(point: Matrix, size: int, work: Stream) -> Matrix:
    """Which lanes differ from the one before. A batch is filled up with copies, which need no lattice of their own."""
    is_new, numbers = zeros(work, 1, 1), by_lane(point, WIDTH)
    flags = by_lane(is_new, WIDTH)
    flags[0, 0] = 1.0
    for i in range(size):
        for lane in range(1, WIDTH):
            if numbers[i, lane] != numbers[i, lane - 1]:
                flags[0, lane] = 1.0
    return is_new


@kernel
def _span_grids(
    core: Core, row: Row, items: Items, sites: Matrix, data: Data, head: Matrix, fineness: Matrix, work: Stream
) -> Matrix:
    """Each bundle's grid. `fineness` holds the nodes to an SD of the narrowest posterior, and the reach in SDs."""
    bundles, most = head[BUNDLES], head[MOST_NODES]
    layout, ends = zeros(work, bundles, 6), empty(work, bundles, 2)
    for i in range(data.numbers.rows if data.values.columns else 1):
        condition_row(core, data.values, i, row.given, row.pull)
        for bundle in range(bundles):
            mean = row.given[items.variables[sites[bundle, SITE_TERM]]]
            ends[bundle, 0] = smaller(ends[bundle, 0], mean) if i else mean
            ends[bundle, 1] = larger(ends[bundle, 1], mean) if i else mean
    for bundle in range(bundles):  # the most nodes must resolve the factor's spread about the mean of any row
        k, least = items.variables[sites[bundle, SITE_TERM]], (ends[bundle, 1] - ends[bundle, 0]) * 1.3 / most
        core.covariance[k, k] = larger(core.covariance[k, k], least * least)
    restart(row, core.covariance)
    for site in range(sites.rows):  # an answer tells no more than the response itself would
        precision = spread(0.0)
        for item in range(sites[site, SITE_ITEM], sites[site, SITE_ITEM_END]):
            loading = items.coefficients[items.spans[item, FIRST_TERM]] if site < bundles else spread(1.0)
            precision += loading * loading / items.variances[item]
        variance = project(row, items, sites[site, SITE_TERM], sites[site, SITE_TERM_END])[1]
        absorb(row, spread(0.0), precision / (1.0 + precision * variance))
        row.curves[site, 1] = precision
    for bundle in range(bundles):
        k = items.variables[sites[bundle, SITE_TERM]]
        reach, narrowest = fineness[1] * sqrt(core.covariance[k, k]), 1.0 / row.covariance[k, k]
        # The normal density alone needs more nodes to an SD, since its small changes are what is measured.
        density = larger(fineness[0] * fineness[0] * narrowest, 1.3 * (narrowest - row.curves[bundle, 1]))
        length = ends[bundle, 1] - ends[bundle, 0] + 2.0 * reach
        spacing = larger(1.0 / sqrt(density), length / (most - 1))
        layout[bundle, START], layout[bundle, SPACING] = ends[bundle, 0] - reach + 0.5 * spacing, spacing
        layout[bundle, REACH], layout[bundle, NODES] = reach / spacing + 0.5, length / spacing
    return layout


@inlined
def _offset_items(row: Row, items: Items, first: int) -> None:
    for item in range(first, items.spans.rows):
        offset = items.cells[item]
        for term in range(items.spans[item, FIRST_TERM], items.spans[item, TERM_END]):
            offset += items.coefficients[term] * row.given[items.variables[term]]
        row.offsets[item] = offset


@inlined
def _add_row_to_items(row: Row, items: Items, answers: Matrix, first: int, weight: float) -> None:
    for item in range(first, items.spans.rows):
        wall = answers[item]
        if wall >= 0:
            lower, upper = weight * row.lowers[item], weight * row.uppers[item]
            items.by_wall[wall] -= lower
            items.by_wall[wall + 1] += upper
            for term in range(items.spans[item, FIRST_TERM], items.spans[item, TERM_END]):
                items.by_coefficient[term] += (lower - upper) * row.given[items.variables[term]]
                if term < items.spans[item, CORE_END]:
                    items.by_coefficient[term] += weight * row.by_term[term]


_run = batch_function(section_likelihood)


def entry_point(fingerprint: int) -> Any:
    def entry(plan: Any, work: Any, points: Any, count: int, results: Any) -> None:
        if fingerprint:
            _run(plan, work, points, count, results)

    return entry

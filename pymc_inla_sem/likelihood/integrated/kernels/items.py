"""The ordinal items of a section, and the chain rule back to their parameters.

Item j is in category k when its intercept, plus its *terms*, plus a normal error lies between its *walls* k and k + 1.
A term is a coefficient times a core variable, or times a continuous variable that the rows have.
"""

import math
from collections import namedtuple

from pymc_inla_sem.kernels.compiling import inlined, kernel
from pymc_inla_sem.kernels.lanes import spread, sqrt
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream, zeros
from pymc_inla_sem.kernels.views import empty, read_integers, read_reals, window
from pymc_inla_sem.likelihood.integrated.kernels.special import if_below

# `cells` holds the intercepts, then `variances`, `coefficients` and `walls`; `slopes` the derivatives by the same.
# `variables` says what each term multiplies. `spans` has the columns below for each item.
Items = namedtuple(
    "Items", "spans variables entries cells variances coefficients walls slopes by_coefficient by_wall sharpness"
)
FIRST_TERM, CORE_END, TERM_END, FIRST_WALL, LAST_WALL = range(5)


@inlined
def read_items(plan: Stream, point: Matrix, work: Stream) -> Items:
    spans, variables, entries, fixed = read_integers(plan), read_integers(plan), read_integers(plan), read_reals(plan)
    cells, slopes = empty(work, fixed.rows, 1), zeros(work, fixed.rows, 1)
    for cell in range(fixed.rows):
        cells[cell] = fixed[cell]
    for entry in range(entries.rows):
        cells[entries[entry, 0]] = point[entries[entry, 1]]
    count, terms = spans.rows, variables.rows
    walls = fixed.rows - 2 * count - terms
    return Items(
        spans,
        variables,
        entries,
        cells,
        window(cells, count, count, 1),
        window(cells, 2 * count, terms, 1),
        window(cells, 2 * count + terms, walls, 1),
        slopes,
        window(slopes, 2 * count, terms, 1),
        window(slopes, 2 * count + terms, walls, 1),
        empty(work, count, 1),
    )


@inlined
def is_open(items: Items, item: int, wall: int) -> bool:
    """Whether the category above this wall is the item's first or last."""
    return bool((wall == items.spans[item, FIRST_WALL]) | (wall + 1 == items.spans[item, LAST_WALL]))


@kernel
def settle_items(items: Items) -> Lanes:
    """Set `sharpness` to one over each error's SD. Gives zero; or NaN for walls out of order or a variance under 0."""
    verdict = spread(0.0)
    for item in range(items.spans.rows):
        items.sharpness[item] = 1.0 / sqrt(items.variances[item])
        verdict += 0.0 * (items.sharpness[item] + items.cells[item])
        for wall in range(items.spans[item, FIRST_WALL], items.spans[item, LAST_WALL]):
            verdict += if_below(items.walls[wall], items.walls[wall + 1], 0.0, math.nan)
    return verdict


@kernel
def pull_back_items(items: Items, gradient: Matrix) -> None:
    """Shifting or stretching an item's scale changes nothing, which gives the slopes of its intercept and variance."""
    spans = items.spans
    for item in range(spans.rows):
        by_intercept = stretch = spread(0.0)
        for wall in range(spans[item, FIRST_WALL] + 1, spans[item, LAST_WALL]):
            by_intercept -= items.by_wall[wall]
            stretch += items.by_wall[wall] * (items.walls[wall] - items.cells[item])
        for term in range(spans[item, FIRST_TERM], spans[item, TERM_END]):
            stretch += items.by_coefficient[term] * items.coefficients[term]
        items.slopes[item], items.slopes[spans.rows + item] = by_intercept, -0.5 * stretch / items.variances[item]
    for entry in range(items.entries.rows):
        gradient[items.entries[entry, 1]] += items.slopes[items.entries[entry, 0]]

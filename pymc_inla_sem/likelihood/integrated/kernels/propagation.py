"""Expectation propagation (Minka 2001) for one row: a normal approximation to its core, and the row's probability.

A *site* is a bundle or a single item. In turn, each is replaced by the normal curve that gives the core the same mean
and variance along the site's direction. With one site that is exact. The core is measured from its mean.
"""

from collections import namedtuple

from pymc_inla_sem.kernels.compiling import inlined
from pymc_inla_sem.kernels.elementary import log
from pymc_inla_sem.kernels.lanes import spread, sqrt
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream
from pymc_inla_sem.kernels.views import empty
from pymc_inla_sem.likelihood.integrated.kernels.grids import (
    SITE_ITEM,
    SITE_TERM,
    SITE_TERM_END,
    Grids,
    count_bundle,
    weigh_bundle,
)
from pymc_inla_sem.likelihood.integrated.kernels.items import Items, is_open
from pymc_inla_sem.likelihood.integrated.kernels.special import interval, larger, smaller

# A site's curve is exp(shift u - precision u² / 2); `shift` and `precision` are their sums in the core's coordinates.
# `offsets` are the items' means at `given`. The row's results are `pull` and `information` for the core, and the
# slopes of its log probability by each item's two walls (`lowers` with the sign changed) and by each term.
Row = namedtuple(
    "Row", "given offsets mean covariance column curves shift precision spare pull information lowers uppers by_term"
)


@inlined
def new_row(size: int, seen: int, items: Items, sites: Matrix, work: Stream) -> Row:
    count = items.spans.rows
    return Row(
        empty(work, size + seen, 1),
        empty(work, count, 1),
        empty(work, size, 1),
        empty(work, size, size),
        empty(work, size, 1),
        empty(work, sites.rows, 2),
        empty(work, size, 1),
        empty(work, size, size),
        empty(work, size, size),
        empty(work, size + seen, 1),
        empty(work, size, size),
        empty(work, count, 1),
        empty(work, count, 1),
        empty(work, items.variables.rows, 1),
    )


@inlined
def restart(row: Row, covariance: Matrix) -> None:
    for k in range(covariance.rows):
        row.mean[k] = 0.0
        for j in range(covariance.rows):
            row.covariance[k, j] = covariance[k, j]
    for site in range(row.curves.rows):
        row.curves[site, 0] = row.curves[site, 1] = 0.0


@inlined
def project(row: Row, items: Items, first: int, end: int) -> tuple[Lanes, Lanes]:
    """The mean and variance of a sum of terms; its covariances with the core go to `column`."""
    for k in range(row.mean.rows):
        total = spread(0.0)
        for term in range(first, end):
            total += items.coefficients[term] * row.covariance[items.variables[term], k]
        row.column[k] = total
    mean = variance = spread(0.0)
    for term in range(first, end):
        mean += items.coefficients[term] * row.mean[items.variables[term]]
        variance += items.coefficients[term] * row.column[items.variables[term]]
    return mean, variance


@inlined
def absorb(row: Row, move: Lanes, narrowing: Lanes) -> None:
    """Change the mean and the covariance along `column`."""
    for k in range(row.mean.rows):
        row.mean[k] += move * row.column[k]
        scaled = narrowing * row.column[k]
        for j in range(row.mean.rows):
            row.covariance[k, j] -= scaled * row.column[j]


@inlined
def propagate(
    row: Row, items: Items, sites: Matrix, grids: Grids, answers: Matrix, sweeps: int, weight: float
) -> tuple[Lanes, Lanes]:
    """The logs of the integral of the curves, and of the heights that they are scaled by; their sum is the result.

    Bundles add their slopes to the grids with `weight`; single items leave theirs in the row.
    """
    heights, determinant, shrinkage = spread(0.0), spread(1.0), spread(1.0)
    for sweep in range(sweeps):
        for site in range(sites.rows):
            first, end, item = sites[site, SITE_TERM], sites[site, SITE_TERM_END], sites[site, SITE_ITEM]
            is_bundle, is_last, wall = site < grids.layout.rows, sweep == sweeps - 1, answers[item]
            if wall < 0 and not is_bundle:
                continue
            mean, variance = project(row, items, first, end)
            old_shift, old_precision = row.curves[site, 0], row.curves[site, 1]
            widening = 1.0 / (1.0 - old_precision * variance)
            centre, width = (mean - variance * old_shift) * widening, variance * widening  # without this site
            if is_bundle:
                depth, place = spread(0.0), row.given[items.variables[first]] + centre
                mass, slope, curvature, share = weigh_bundle(grids, site, place, width)
                if is_last and weight:
                    count_bundle(grids, sites, site, answers, weight * share)
            else:
                sharpness, place = 1.0 / sqrt(items.variances[item] + width), row.offsets[item] + centre
                lower, upper = (items.walls[wall] - place) * sharpness, (items.walls[wall + 1] - place) * sharpness
                mass, depth, at_lower, at_upper = interval(lower, upper, is_open(items, item, wall))
                row.lowers[item], row.uppers[item] = at_lower * sharpness, at_upper * sharpness
                slope = at_lower - at_upper
                curvature = smaller(larger(slope * slope - lower * at_lower + upper * at_upper, 0.0), 1.0)
                slope, curvature = slope * sharpness, curvature * sharpness * sharpness
            kept = 1.0 - curvature * width
            inverse, gain = 1.0 / kept, widening * kept
            shift, precision = (slope + curvature * centre) * inverse, curvature * inverse
            row.curves[site, 0], row.curves[site, 1] = shift, precision
            change = precision - old_precision
            absorb(row, (shift - old_shift - change * mean) * gain, change * gain)
            determinant *= gain
            if is_last:
                shrinkage *= kept
                heights += log(mass) - depth
                heights -= 0.5 * kept * (shift * (2.0 * centre + shift * width) - precision * centre * centre)
                for term in range(first, end):
                    k = items.variables[term]
                    row.by_term[term] = slope * row.mean[k] - curvature * widening * row.column[k]
    return 0.5 * (_sum_curves(row, items, sites) + log(determinant)), heights - 0.5 * log(shrinkage)


@inlined
def _sum_curves(row: Row, items: Items, sites: Matrix) -> Lanes:
    """Set `shift` and `precision`, and give the product of the first with the mean."""
    for k in range(row.mean.rows):
        row.shift[k] = 0.0
        for j in range(row.mean.rows):
            row.precision[k, j] = 0.0
    total = spread(0.0)
    for site in range(sites.rows):
        first, end = sites[site, SITE_TERM], sites[site, SITE_TERM_END]
        for term in range(first, end):
            k, coefficient = items.variables[term], items.coefficients[term]
            row.shift[k] += coefficient * row.curves[site, 0]
            total += coefficient * row.curves[site, 0] * row.mean[k]
            for other in range(first, end):
                row.precision[k, items.variables[other]] += (
                    coefficient * row.curves[site, 1] * items.coefficients[other]
                )
    return total


@inlined
def differentiate_curves(row: Row, links: Matrix) -> None:
    """With T the curves' precision, whose cells other than zero are `links`: `information` is T - T V T."""
    size = row.mean.rows
    for k in range(size):
        row.pull[k] = row.shift[k]
        for j in range(size):
            row.spare[k, j], row.information[k, j] = 0.0, row.precision[k, j]
    for link in range(links.rows):
        k, other = links[link, 0], links[link, 1]
        cell = row.precision[k, other]
        row.pull[k] -= cell * row.mean[other]
        for j in range(size):
            row.spare[k, j] += cell * row.covariance[other, j]
    for link in range(links.rows):
        k, other = links[link, 0], links[link, 1]
        cell = row.precision[k, other]
        for j in range(k + 1):
            row.information[k, j] -= cell * row.spare[j, other]

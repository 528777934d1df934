"""Complete data with diagonal residuals D and few factors: nothing of size p³, by Woodbury's identity.

With U = D⁻¹Λ and H = ΛᵀU, the precision is K = D⁻¹ - U N Uᵀ, where E = H⁻¹(Φ + H⁻¹)⁻¹ and N = (I - E) H⁻¹.
"""

from collections import namedtuple

from pymc_inla_sem.kernels.lanes import all_below, kernel, spread, sqrt
from pymc_inla_sem.kernels.linalg import Lanes, Matrix, Stream, add_to, inner, invert, product, sum_of_logs
from pymc_inla_sem.kernels.views import empty, transposed, window
from pymc_inla_sem.likelihood.kernels.algebra import Level, pull_back

Precision = namedtuple("Precision", "is_accurate log_determinant diagonal scaled shrinkage core")
_WORST_CONDITION, _NOTHING = 1e5, 1e-300


@kernel
def low_rank_precision(level: Level, work: Stream) -> Precision:
    """The pieces of K. They lose digits near a zero variance or collinear loadings, and then say so."""
    loadings = level.cells.loadings
    size, factors = loadings.rows, loadings.columns
    roots, diagonal, scaled = empty(work, size, 1), empty(work, size, 1), empty(work, size, factors)
    for i in range(size):
        roots[i] = sqrt(level.cells.theta[i])
        diagonal[i] = 1.0 / (roots[i] * roots[i])
        for k in range(factors):
            scaled[i, k] = loadings[i, k] * diagonal[i]
    information = product(transposed(loadings), scaled, work)
    noise, total = empty(work, factors, factors), empty(work, factors, factors)
    for k in range(factors):
        for j in range(factors):
            noise[k, j], total[k, j] = information[k, j], level.phi[k, j]
    log_determinant = 2.0 * sum_of_logs(roots) + invert(noise, work)
    add_to(total, 1.0, noise)
    condition = 0.0 * log_determinant  # NaN if either step failed
    for k in range(factors):
        condition += information[k, k] * total[k, k]
    log_determinant += invert(total, work)
    shrinkage = product(noise, total, work)
    add_to(noise, -1.0, product(shrinkage, noise, work))
    return Precision(all_below(condition, _WORST_CONDITION), log_determinant, diagonal, scaled, shrinkage, noise)


@kernel
def low_rank_group(
    level: Level, precision: Precision, counts: Matrix, scatter: Matrix, gradient: Matrix, work: Stream
) -> Lanes:
    """The log-likelihood less its constant, for the scatter C = W + n μμᵀ of centred data about μ."""
    rows, weight, mean = counts[0], counts[1], level.mean
    diagonal, scaled = precision.diagonal, precision.scaled
    mean_scores = product(transposed(mean), scaled, work)
    crossed = _times_sparse(scatter, scaled, work)  # C U, the one step of order p²
    add_to(crossed, rows, product(mean, mean_scores, work))
    inner_scatter = product(transposed(scaled), crossed, work)
    reduced = product(scaled, precision.core, work)  # U N
    explained = product(reduced, inner_scatter, work)
    by_mean = product(reduced, transposed(mean_scores), work)

    quadratic = spread(0.0) - inner(precision.core, inner_scatter)
    halves = empty(work, scaled.rows, scaled.columns)
    for i in range(scaled.rows):
        own = diagonal[i] * (scatter[i, i] + rows * mean[i] * mean[i])
        quadratic += own
        slope = diagonal[i] * (own - weight)
        for k in range(scaled.columns):
            direct = diagonal[i] * crossed[i, k]
            common = direct - explained[i, k] - weight * scaled[i, k]
            slope -= reduced[i, k] * (direct + common)
            halves[i, k] = 0.5 * common
        level.slopes.theta[i] = 0.5 * slope
        by_mean[i] = rows * (by_mean[i] - diagonal[i] * mean[i])
    pull_back(level, product(halves, precision.shrinkage, work), by_mean, gradient, work)
    return -0.5 * (weight * precision.log_determinant + quadratic)


@kernel
def _times_sparse(scatter: Matrix, scaled: Matrix, work: Stream) -> Matrix:
    """Each factor's items usually stand together, so the zeros before and after them are left out."""
    result = empty(work, scaled.rows, scaled.columns)
    for k in range(scaled.columns):
        first, end, mark = 0, scaled.rows, work[0]
        while first < end and all_below(scaled[first, k] * scaled[first, k], _NOTHING):
            first += 1
        while first < end and all_below(scaled[end - 1, k] * scaled[end - 1, k], _NOTHING):
            end -= 1
        items = window(transposed(window(scaled, first, end - first, scaled.columns)), k, 1, end - first)
        across = window(transposed(scatter), first, end - first, scaled.rows)
        column = product(transposed(across), transposed(items), work)
        for i in range(scaled.rows):
            result[i, k] = column[i]
        work[0] = mark
    return result

"""From parameters to the moments that one block implies, and the chain rule back.

With T = (I - B)⁻¹, Φ = T Ψ Tᵀ and m = T α, the moments are Σ = Λ Φ Λᵀ + Θ and μ = ν + Λ m.
Derivatives treat the two sides of a symmetric matrix as separate cells.
"""

from collections import namedtuple

from pymc_inla_sem.kernels.lanes import kernel
from pymc_inla_sem.kernels.linalg import Matrix, Stream, add_to, invert_paths, product, zeros
from pymc_inla_sem.kernels.views import empty, read_integers, read_reals, reshaped, transposed, window

# `theta` holds the diagonal of Θ, and then the cells that `Level.pairs` lists.
Cells = namedtuple("Cells", "flat loadings paths psi alpha nu theta")
Level = namedtuple("Level", "cells slopes entries pairs total_effects phi factor_means weighted mean")


@kernel
def _carve(flat: Matrix, shape: Matrix, pairs: int) -> Cells:
    """The matrices in the order of `Structure`."""
    p, q, r = shape[0], shape[1], shape[2]
    paths = p * r
    psi = paths + q * q
    alpha = psi + q * q
    return Cells(
        flat,
        reshaped(flat, 0, p, r),
        reshaped(flat, paths, q, q),
        reshaped(flat, psi, q, q),
        reshaped(flat, alpha, q, 1),
        reshaped(flat, alpha + q, p, 1),
        reshaped(flat, alpha + q + p, p + pairs, 1),
    )


@kernel
def read_level(plan: Stream, point: Matrix, work: Stream) -> Level:
    """Read a block's structure, fill in the point, and go as far as ΛΦ and μ, less the centre of the data."""
    shape, entries = read_integers(plan), read_integers(plan)
    pairs, fixed, centre = read_integers(plan), read_reals(plan), read_reals(plan)
    flat = empty(work, fixed.rows, 1)
    for cell in range(fixed.rows):
        flat[cell] = fixed[cell]
    for entry in range(entries.rows):
        flat[entries[entry, 0]] = point[entries[entry, 1]]
    cells = _carve(flat, shape, pairs.rows)

    measured = cells.loadings.columns
    total_effects = invert_paths(cells.paths, work)
    phi = product(product(total_effects, cells.psi, work), transposed(total_effects), work)
    factor_means = product(total_effects, cells.alpha, work)
    mean = product(cells.loadings, factor_means, work)
    for i in range(mean.rows):
        mean[i] += cells.nu[i] - centre[i]
    weighted = product(cells.loadings, window(phi, 0, measured, measured), work)
    slopes = _carve(zeros(work, fixed.rows, 1), shape, pairs.rows)
    return Level(cells, slopes, entries, pairs, total_effects, phi, factor_means, weighted, mean)


@kernel
def implied_covariance(level: Level, work: Stream) -> Matrix:
    covariance = product(level.weighted, transposed(level.cells.loadings), work)
    size, theta, pairs = covariance.rows, level.cells.theta, level.pairs
    for i in range(size):
        covariance[i, i] += theta[i]
    for pair in range(pairs.rows):
        covariance[pairs[pair, 0], pairs[pair, 1]] += theta[size + pair]
    return covariance


@kernel
def pull_back_dense(level: Level, by_covariance: Matrix, work: Stream) -> Matrix:
    """From G = ∂ℓ/∂Σ, set the slopes of Θ and give GΛ."""
    size, theta, pairs = by_covariance.rows, level.slopes.theta, level.pairs
    for i in range(size):
        theta[i] = by_covariance[i, i]
    for pair in range(pairs.rows):
        theta[size + pair] = by_covariance[pairs[pair, 0], pairs[pair, 1]]
    return product(by_covariance, level.cells.loadings, work)


@kernel
def pull_back(level: Level, projected: Matrix, by_mean: Matrix, gradient: Matrix, work: Stream) -> None:
    """From GΛ and ∂ℓ/∂μ, set the other slopes, and add them all to the gradient of the point."""
    slopes, loadings = level.slopes, level.cells.loadings
    measured, size = loadings.columns, level.phi.rows
    add_to(slopes.nu, 1.0, by_mean)
    add_to(slopes.loadings, 2.0, product(projected, window(level.phi, 0, measured, measured), work))
    add_to(slopes.loadings, 1.0, product(by_mean, transposed(window(level.factor_means, 0, measured, 1)), work))

    effects = window(level.total_effects, 0, measured, size)
    by_phi = product(transposed(effects), product(transposed(loadings), projected, work), work)
    add_to(slopes.psi, 1.0, product(by_phi, effects, work))
    add_to(slopes.alpha, 1.0, product(transposed(effects), product(transposed(loadings), by_mean, work), work))
    add_to(slopes.paths, 2.0, product(by_phi, window(level.phi, 0, measured, size), work))
    add_to(slopes.paths, 1.0, product(slopes.alpha, transposed(level.factor_means), work))
    for entry in range(level.entries.rows):
        gradient[level.entries[entry, 1]] += slopes.flat[level.entries[entry, 0]]

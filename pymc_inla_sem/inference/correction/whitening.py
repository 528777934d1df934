"""The linear map under which some draws look most like a standard normal."""

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.mode import Laplace


def whitening(draws: Draws, laplace: Laplace) -> Array:
    """A lower triangular root of the geometric mean of the draws' covariance and the inverse of their gradients'.

    For a normal the sampling errors of the two cancel, so a few hundred draws suffice even for many parameters.
    """
    size = draws.points.shape[1]
    guess = laplace.root * (draws.points.std(axis=0) / laplace.sd + 1e-300)[:, None]
    places = scipy.linalg.solve_triangular(guess, draws.points.T, check_finite=False)
    slopes = guess.T @ draws.gradients.T
    lengths = np.sqrt(np.einsum("ij,ij->j", slopes, slopes)) + 1e-300
    slopes *= np.minimum(1, 2 * np.median(lengths) / lengths)  # one draw in a funnel's neck would outweigh the rest
    spread, stiffness = (_scatter(columns) + size / 4 * np.eye(size) for columns in (places, slopes))
    factor = np.linalg.cholesky(spread)
    values, vectors = np.linalg.eigh(factor.T @ stiffness @ factor)
    root = guess @ (factor @ vectors * values**-0.25)
    return np.asarray(np.linalg.qr(root.T, mode="r")).T  # unlike Cholesky's, this does not square the condition


def _scatter(columns: Array) -> Array:
    centred = columns - columns.mean(axis=1, keepdims=True)
    return np.asarray(centred @ centred.T)

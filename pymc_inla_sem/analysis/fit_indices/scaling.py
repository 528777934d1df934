"""The correction of a robust model's chi-square, on which its fit indices and its PPP rest."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.specification.description import Sem


def scaling_factor(sem: Sem, point: Array) -> float:
    """The mean chi-square of a true model over its degrees of freedom, near `point`.

    It is 1 unless the model is robust, and NaN if there is no degree of freedom or no saturated fit.
    """
    if not sem.call.options.robust:
        return 1.0
    return sem.likelihood.misfit_scaling(point, sem.coordinates.weights[sem.table.free_rows].toarray().T)


def scaled_p_value(
    likelihood: Likelihood, chi_squares: Array, p_d: float, scale: float, rng: np.random.Generator
) -> float:
    """PPP from the chi-squares of model-based draws. Each is the least chi-square, which `scale` inflates, and more."""
    if not np.isfinite(chi_squares).all():
        return np.nan
    least = max(chi_squares.mean() - p_d, 0.0)
    corrected = chi_squares - least + least / scale if np.isfinite(scale) else chi_squares
    return float(np.mean(likelihood.replicated_chi_squares(len(chi_squares), rng) > corrected))

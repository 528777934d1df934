"""What categories can tell of the parameters: the responses' moments, less their unknown origins and scales."""

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.responses import Responses, implied_responses
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.table.rows import Table

_STEP = 1e-5


def visible_information(table: Table, structure: Structure, point: Array, steps: Array) -> Array | None:
    """The products of the derivatives of all that a group's data could show. None if it has no density at `point`."""
    size = len(structure.block.observed)
    try:
        centre = implied_responses(table, structure, point[None])
        np.linalg.cholesky(centre.moments.covariance)
    except np.linalg.LinAlgError:
        return None

    def slopes(part: slice) -> Array:
        ahead, behind = (implied_responses(table, structure, point + step * steps[part]) for step in (_STEP, -_STEP))
        return np.asarray((_visible(ahead, centre.sd) - _visible(behind, centre.sd)) / (2 * _STEP))

    found = np.concatenate(over_draws(slopes, len(steps), size * size + len(table.rows)))
    return np.asarray(found @ found.T)


def _visible(responses: Responses, units: Array) -> Array:
    """Standardised thresholds, correlations, and the means and SDs of continuous variables in these `units`."""
    mean, sd = responses.moments.mean, responses.sd
    first, second = np.triu_indices(sd.shape[1], 1)
    continuous = [j for j in range(sd.shape[1]) if j not in responses.thresholds]
    return np.hstack(
        [
            responses.moments.covariance[:, first, second] / sd[:, first] / sd[:, second],
            (mean / units)[:, continuous],
            (sd / units)[:, continuous],
            *((cuts - mean[:, j, None]) / sd[:, j, None] for j, cuts in responses.thresholds.items()),
        ]
    )

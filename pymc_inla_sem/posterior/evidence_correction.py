"""What the log evidence includes beyond the integral of the model's density about one mode."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.alignment import Alignment
from pymc_inla_sem.posterior.truncation import UnknownShareError, admissible_share
from pymc_inla_sem.table.coordinates.admissibility import is_inadmissible

_FEW_DRAWS = 10


def correction_figures(parts: Sequence[EmbeddedSem], row_values: Callable[[EmbeddedSem], Array]) -> dict[str, Any]:
    """For the record of a fit. `row_values` gives the posterior draws of an SEM's rows.

    The evidence is that of the prior restricted to valid Ψ and Θ, and normalised there. The density itself asks only
    that the covariance of the data be valid, so the share of the posterior that lies outside is taken off again.
    """
    total, variance, limit = 0.0, 0.0, ""
    for part in parts:
        total += len(Alignment(part).mirrors) * np.log(2)
        try:
            prior = admissible_share(part.sem.coordinates, part.model)
        except UnknownShareError:
            limit = "unknown"
            continue
        if prior.standard_error:  # else nothing is cut off
            is_outside = is_inadmissible(part.sem.table, row_values(part))
            kept = max(int((~is_outside).sum()), 1)
            total += np.log(kept / len(is_outside)) - prior.log_value
            variance += prior.standard_error**2 + is_outside.mean() / kept
            limit = "inadmissible" if kept < min(_FEW_DRAWS, int(is_outside.sum())) else limit
    return {"log_evidence_correction": float(total), "correction_se": float(variance**0.5), "correction_limit": limit}

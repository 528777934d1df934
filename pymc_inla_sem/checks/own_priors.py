"""Expressions from PyMC that stand for a variance or a correlation, which nothing but their author keeps in range."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.table.coordinates.coordinates import NATURAL_RANGES


def check_ranges(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, points: Array) -> Iterator[Finding]:
    coordinates = part.sem.coordinates
    own = {i: item for i, item in enumerate(coordinates.items) if item.own and item.kind in NATURAL_RANGES}
    values, shares = joint.row_values(part, points) if own else points, {}
    for index, item in own.items():
        draws = values[:, item.row]
        if item.kind == "covariance":  # the determinant of the pair
            draws = values[:, list(coordinates.variance_rows(index))].prod(axis=1) * (1 + 1e-9) - draws**2
        if share := np.mean(draws < 0):
            shares[coordinates.name(index)] = share
    if shares:
        yield warning(
            "prior_out_of_range",
            "Some draws have a negative variance or a correlation beyond 1: "
            f"{listing(f'{name} ({share:.1%})' for name, share in shares.items())}. Their prior is an expression "
            "from PyMC, which cannot be truncated for you. Keep it in range, with pm.math.exp for a variance or "
            "pm.math.tanh for a correlation.",
        )

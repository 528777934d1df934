"""Parameters that can move together without changing any implied moment."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.guesses import guesses
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.specification.starts import prior_spread
from pymc_inla_sem.table.coordinates.coordinates import Coordinate
from pymc_inla_sem.table.priors.strings import Prior

_FLAT = 3e-8
_ORDINAL_ADVICE = (
    " An ordinal variable has no origin or scale of its own: tie its thresholds across occasions or groups, or leave "
    "its intercept and variance fixed."
)


def unidentified(sem: Sem) -> list[int]:
    """The coordinates in the null space of the information matrix, among those that no tight prior holds."""
    coordinates, table = sem.coordinates, sem.table
    loose = [index for index, item in enumerate(coordinates.items) if not _is_held(sem, item)]
    sizes = sem.units.rows[[coordinates.items[index].row for index in loose]]
    steps = coordinates.weights[table.free_rows][:, loose].toarray().T * sizes[:, None]
    if not loose or (information := _information(sem, steps)) is None:
        return []
    scale = np.sqrt(np.maximum(np.diag(information), 1e-2))
    information /= np.outer(scale, scale)
    if not scipy.linalg.lapack.dpotrf(information - _FLAT * np.eye(len(loose)))[1]:
        return []
    values, vectors = np.linalg.eigh(information)
    return [loose[i] for i in np.flatnonzero(np.linalg.norm(vectors[:, values < _FLAT], axis=1) > 1e-3)]


def check_identification(joint: JointPosterior, part: EmbeddedSem) -> Iterator[Finding]:
    if not (coordinates := unidentified(sem := part.sem)):
        return
    has_thresholds = any(sem.table.rows[sem.coordinates.items[index].row].op == "|" for index in coordinates)
    advice = _ORDINAL_ADVICE * has_thresholds
    yield warning(
        "unidentified",
        f"The data do not identify {listing(map(sem.coordinates.name, coordinates), 12)}: other values of these "
        "fit exactly as well, so their posterior is the priors' doing. Give each factor a scale (a marker or "
        "std_lv=True) and three indicators or a link to others; or fix, tie or tighten some of them." + advice,
    )


def _is_held(sem: Sem, item: Coordinate) -> bool:
    if item.origin in ("default", "built in") or not isinstance(item.prior, Prior):
        return item.origin in ("class", "single")
    return prior_spread(item)[1] < (0.4 if item.kind == "covariance" else 1.5 * sem.units.rows[item.row])


def _generic_point(sem: Sem, centre: Array, boldness: float) -> Array:
    """Near `centre`, but with no path, covariance or mean at zero, which could hide what identifies the rest."""
    rng, values = np.random.default_rng(0), []
    for item, value in zip(sem.coordinates.items, centre, strict=True):
        least = boldness * {"covariance": 0.5, "variance": 0.0}.get(item.kind, sem.units.rows[item.row])
        size = least if item.kind == "intercept" else max(abs(value), least)
        values.append(np.copysign(size, value) * (1 + boldness * rng.uniform()))
    return sem.coordinates.row_values(np.array(values))[sem.table.free_rows]


def _information(sem: Sem, steps: Array) -> Array | None:
    """Along each row of `steps`, at the boldest generic point that is feasible."""
    # A covariate far from zero, such as a year, would make its slope and the intercept all but collinear.
    means = {i: sem.units.rows[i] for i, row in enumerate(sem.table.rows) if row.exo and row.op == "~1"}
    likelihood = replace(sem.likelihood, table=sem.table.with_values(means)) if means else sem.likelihood
    # The first start may be extreme, where much is all but unidentified. A plain guess never is.
    centres = [*guesses(sem)[:1], np.array([i.start for i in sem.coordinates.items])]
    for centre, boldness in product(centres, (0.3, 0.1, 0.01)):
        if (information := likelihood.information(_generic_point(sem, centre, boldness), steps)) is not None:
            return information
    return None

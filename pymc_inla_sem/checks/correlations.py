"""Correlations that the data alone would push to 1 or beyond, and sets of them that cannot occur together."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.coordinates.admissibility import is_inadmissible
from pymc_inla_sem.table.priors.strings import STRETCHED, Prior

# Under a flat prior, the gap to 1 has a mean of 1.32 SDs if the likelihood peaks at 1, and of 1.45 if it peaks half a
# standard error short of it. A correlation that the data leave vague has as low a ratio, but is not near 1.
_LEAST_GAP, _NEAR_ONE = 1.45, 0.9
_LEAST_DRAWS = 100


def check_correlations(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, points: Array) -> Iterator[Finding]:
    sem, table = part.sem, part.sem.table
    if not (rows := table.free_by_kind.get("covariance")) or len(points) < _LEAST_DRAWS:
        return
    values = joint.row_values(part, thinned(points, 1000))
    if pressed := _pressed(sem, values, rows):
        yield warning(
            "correlation_at_bound",
            f"The correlation {listing(table.rows[i].name for i in pressed)} is pressed against 1 or -1: the data "
            "alone would put it there or beyond, and holding it back can distort the other estimates. Two factors "
            "that correlate so are one, and should be merged. In a growth curve, put the time score 0 within "
            "the study. Otherwise look for a missing path or covariance." + _auxiliary_hint(sem, pressed),
        )
    elif (share := is_inadmissible(table, thinned(values, 250)).mean()) > 0.5:
        yield warning(
            "inadmissible_draws",
            f"In {share:.0%} of the draws the factors or residuals have correlations that cannot occur together, so "
            "the estimates describe no possible population. Merge factors that are nearly the same, or look for a "
            "missing path. For a full block of correlations, priors={'correlation': 'lkj(1)'} rules such draws out."
            + _auxiliary_hint(sem, rows),
        )


def _pressed(sem: Sem, values: Array, rows: list[int]) -> list[int]:
    table = sem.table
    ends = [[table.variance_of(name, row) for name in (row.lhs, row.rhs)] for row in (table.rows[i] for i in rows)]
    with np.errstate(all="ignore"):
        correlations = values[:, rows] / np.sqrt(values[:, ends].prod(axis=2))
    centres = np.median(correlations[:: len(values) // _LEAST_DRAWS], axis=0)
    gaps = {rows[i]: 1 - np.sign(centres[i]) * correlations[:, i] for i in np.flatnonzero(np.abs(centres) > _NEAR_ONE)}
    return [row for row, gap in gaps.items() if 0 < gap.std() * _LEAST_GAP * _repulsion(sem, row) > gap.mean()]


def _repulsion(sem: Sem, row: int) -> float:
    """How many times further a beta(a, a) prior keeps the gap than a flat one does: about the root of a."""
    priors = [item.prior for item in sem.coordinates.items if item.row == row and isinstance(item.prior, Prior)]
    return next((float(min(prior.arguments)) ** 0.5 for prior in priors if prior.scale == STRETCHED), 1.0)


def _auxiliary_hint(sem: Sem, rows: list[int]) -> str:
    """An observed variable with covariances and no path is there to inform the missing values."""
    table = sem.table
    linked = {name for row in table.rows if row.is_path for name in (row.lhs, row.rhs)}
    names = sorted({name for i in rows for name in (table.rows[i].lhs, table.rows[i].rhs)} - linked)
    if not names or not linked:
        return ""
    return f" If {listing(names)} only serves to inform missing values, remove it from the syntax and pass aux={names}."

"""Variances that the data alone would make zero or negative."""

from collections.abc import Iterator

from pymc_inla_sem.checks.prior_effects import released
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior

# With a prior flat in the SD, a Laplace SD of 1 for the log variance is where maximum likelihood reaches zero.
_BOUNDARY_LOG_SD = 1.0


def check_variances(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace) -> Iterator[Finding]:
    """Those that are at the boundary, and stay there when the priors are widened."""
    sem = part.sem
    rows = [i for i in sem.table.free_by_kind.get("variance", []) if sem.coordinates.forms[i].weights]

    def near_zero(found: Laplace) -> list[int]:
        values, sds = joint.row_sds(part, found)
        return [i for i in rows if sds[i] > _BOUNDARY_LOG_SD * values[i]]

    if (rows := near_zero(laplace)) and (rows := near_zero(released(joint, part, laplace, stated_too=True).laplace)):
        yield warning(
            "heywood_case",
            f"The variance {listing(sem.table.rows[i].name for i in rows)} is at the boundary: the data alone would "
            "make it zero or negative (a Heywood case), and its posterior leans on the prior. Check the model for a "
            "missing path or covariance; if zero is plausible, fix it there or give it an informative prior.",
        )

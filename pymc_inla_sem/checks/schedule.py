"""Which checks of an SEM run at which stage of a fit. A new check is a function, and its name in one list here."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pymc_inla_sem.checks.correlations import check_correlations
from pymc_inla_sem.checks.exploratory import check_rotation
from pymc_inla_sem.checks.funnels import check_funnels
from pymc_inla_sem.checks.identification import check_identification
from pymc_inla_sem.checks.nonlinear_terms import check_origins, check_skewed_members
from pymc_inla_sem.checks.ordinal_priors import check_ordinal_priors
from pymc_inla_sem.checks.orientation import check_orientation
from pymc_inla_sem.checks.own_priors import check_ranges
from pymc_inla_sem.checks.prior_effects import check_priors_at_peak, check_variances
from pymc_inla_sem.checks.second_peaks import check_peaks
from pymc_inla_sem.findings import Finding, raise_warnings
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior

# Each takes the joint posterior and one of its SEMs; then the Laplace approximation; then also the draws' points.
Check = Callable[..., Iterable[Finding]]
OF_THE_MODEL: tuple[Check, ...] = (check_identification, check_skewed_members, check_origins)
AT_THE_MODE: tuple[Check, ...] = (check_priors_at_peak, check_variances)
OF_THE_DRAWS: tuple[Check, ...] = (
    check_funnels,
    check_ordinal_priors,
    check_orientation,
    check_correlations,
    check_rotation,
    check_ranges,
    check_peaks,
)


class Checks:
    """The findings of a fit. Warnings are given at once, so that a cause is seen even if a later stage fails of it."""

    def __init__(self, joint: JointPosterior, are_wanted: bool, skipped: Sequence[Check] = ()) -> None:
        self.findings: list[Finding] = []
        self._joint, self._are_wanted, self._sems = joint, are_wanted, list(joint.sems)
        self._skipped = skipped

    def add(self, findings: Iterable[Finding]) -> None:
        self.findings += raise_warnings(findings) if self._are_wanted else []

    def run(self, checks: Sequence[Check], *arguments: Any) -> None:
        """An SEM that is not identified is checked no further, since all else would follow from that."""
        checks = [check for check in checks if check not in self._skipped]
        for part in tuple(self._sems) if self._are_wanted else ():
            found = [finding for check in checks for finding in check(self._joint, part, *arguments)]
            self.add(finding.after(self._place(part)) for finding in found)
            if any(finding.code == "unidentified" for finding in found):
                self._sems.remove(part)

    def _place(self, part: EmbeddedSem) -> str:
        """Several SEMs may use the same names."""
        name = part.prefix.removesuffix("::")
        return f"In the model {name!r}: " if name and not self._joint.single else ""

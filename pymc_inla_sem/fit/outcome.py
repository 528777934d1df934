"""From sampled draws to what the user gets of them. A fit and a resample share these steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.checks.convergence import check_arrival
from pymc_inla_sem.checks.far_draws import check_stretch
from pymc_inla_sem.findings import Finding
from pymc_inla_sem.fit import keywords
from pymc_inla_sem.fit.draw_groups import draw_groups
from pymc_inla_sem.fit.figures import draw_figures
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.sampling import Sampled
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.posterior.stand_in import Audit
from pymc_inla_sem.robust.robustness import Robustness, find_robustness


@dataclass(frozen=True, eq=False)
class Outcome:
    """`sampled` is before any sandwich spread, and `names` are those of the reported quantities."""

    sampled: Sampled
    names: list[str]
    groups: dict[str, xr.Dataset]
    figures: dict[str, Any]
    robust_figures: dict[str, Any]
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class FinalDraws:
    """Draws that were held to the accurate likelihood, and then given any sandwich spread."""

    audit: Audit
    robust: Robustness
    names: list[str]
    findings: list[Finding]


def finish_draws(
    joint: JointPosterior,
    laplace: Laplace,
    sampled: Sampled,
    check: bool,
    rng: np.random.Generator,
    wants_figures: bool,
) -> FinalDraws:
    """With `wants_figures`, an ordinary fit also finds out whether robust intervals would be wider."""
    audit, names = joint.stand_ins.audit(sampled, laplace, rng), joint.report_names(laplace.mode)
    robust = find_robustness(joint, laplace, audit.sampled.draws, wants_figures)
    findings = [*audit.findings, *check_arrival(joint, audit.sampled, names), *robust.findings]
    findings += check_stretch(joint, laplace, audit.sampled.draws.points, robust.draws.points) if check else ()
    return FinalDraws(audit, robust, names, findings)


def find_outcome(
    joint: JointPosterior,
    laplace: Laplace,
    sampled: Sampled,
    chains: int,
    output: keywords.Output,
    check: bool,
    rng: np.random.Generator,
) -> Outcome:
    final = finish_draws(joint, laplace, sampled, check, rng, wants_figures=check)
    audit, robust = final.audit, final.robust
    groups = robust.recorded(draw_groups(joint, robust.draws, chains, output))
    figures = draw_figures(joint, audit.sampled, robust.draws.points) | audit.figures
    return Outcome(audit.sampled, final.names, groups, figures, robust.figures, final.findings)

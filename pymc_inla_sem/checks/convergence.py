"""Whether the search reached the mode, and the draws the posterior."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.sampling import Sampled
from pymc_inla_sem.posterior.joint import JointPosterior


def check_search(joint: JointPosterior, laplace: Laplace) -> Iterator[Finding]:
    """For draws that will not be corrected. The correction needs no exact mode, and has its own check."""
    if not laplace.converged:
        worst = np.argsort(-np.abs(laplace.gradient) * laplace.sd)[:3]
        yield warning(
            "mode_stalled",
            f"The search for the mode stalled at {listing(joint.names[i] for i in worst)}, so the approximation "
            "may be far off. The density may have a kink or an edge there. Leave out refine=False, pass refine=True, "
            "or use pm.sample().",
        )


def check_arrival(joint: JointPosterior, sampled: Sampled, names: list[str]) -> Iterator[Finding]:
    if sampled.errors is None or not len(sampled.suspects):
        return
    suspects = listing(names[i] for i in sampled.suspects)
    if sampled.refine_gradients:
        sems = [part.sem for part in joint.sems]
        has_markers = any(block.latent for sem in sems if not sem.call.options.std_lv for block in sem.table.blocks)
        scaling = ", pass std_lv=True" if has_markers else ""
        yield warning(
            "unsettled",
            f"The draws did not settle on the posterior in {sampled.refine_gradients} gradients a chain: {suspects} "
            "were still changing, so their intervals cannot be trusted. The data say little about them. Simplify the "
            f"model{scaling} or give them more informative priors; or run pm.sample() for long.",
        )
    else:
        worst = np.nanmax(np.abs(sampled.errors.gaps[:, sampled.suspects]))
        yield warning(
            "poor_approximation",
            f"The approximation is poor for {suspects}: estimates or interval ends are off by {worst:.1f} "
            "posterior SDs or more. Leave out refine=False, or pass refine=True, to correct the draws.",
        )

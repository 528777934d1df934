"""The warnings of a fit. Each names what is wrong and what to do; a sound fit has none."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.errors import listing
from pymc_inla_sem.fit.funnels import funnel_messages
from pymc_inla_sem.fit.identification import identification_message, unidentified
from pymc_inla_sem.fit.sampling import Sampled
from pymc_inla_sem.fit.subject import Subject
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.specification.description import Sem

# With a prior flat in the SD, a Laplace SD of 1 for the log variance is where maximum likelihood reaches zero.
_BOUNDARY_LOG_SD = 1.0


def model_cautions(sem: Sem) -> tuple[list[str], list[int]]:
    """Those that are known before the fit, and the coordinates that the data do not identify."""
    loose = unidentified(sem)
    messages = [identification_message(sem, loose) if loose else None]
    return [message for message in messages if message], loose


def mode_cautions(subject: Subject, laplace: Laplace, loose: list[int], will_correct: bool) -> Iterator[str]:
    if not laplace.converged and not will_correct:  # the correction needs no exact mode, and has its own warning
        worst = np.argsort(-np.abs(laplace.gradient) * laplace.sd)[:3]
        yield (
            f"The search for the mode stalled at {listing(subject.names[i] for i in worst)}, so the approximation "
            "may be far off. The density may have a kink or an edge there. Leave out refine=False, pass refine=True, "
            "or use pm.sample()."
        )
    if subject.binding is None or loose:
        return
    sem = subject.binding.sem
    values = subject.row_values(laplace.mode + np.vstack([np.zeros(len(laplace.mode)), 1e-3 * laplace.root.T]))
    rows = [i for i in sem.table.free_by_kind.get("variance", []) if sem.coordinates.forms[i].weights]
    log_sds = np.linalg.norm(values[1:, rows] / values[0, rows] - 1, axis=0) / 1e-3
    if near_zero := [sem.table.rows[i].name for i, sd in zip(rows, log_sds, strict=True) if sd > _BOUNDARY_LOG_SD]:
        yield (
            f"The variance {listing(near_zero)} is at the boundary: the data alone would make it zero or negative "
            "(a Heywood case), and its posterior leans on the prior. Check the model for a missing path or "
            "covariance; if zero is plausible, fix it there or give it an informative prior."
        )
    yield from funnel_messages(sem, values[0])


def draw_cautions(sampled: Sampled, names: list[str]) -> Iterator[str]:
    if sampled.errors is None or not len(sampled.suspects):
        return
    suspects = listing(names[i] for i in sampled.suspects)
    if sampled.refine_gradients:
        yield (
            f"The draws did not settle on the posterior in {sampled.refine_gradients} gradients a chain: {suspects} "
            "were still changing, so their intervals cannot be trusted. The data say little about them. Simplify the "
            "model, pass std_lv=True or give them more informative priors; or run pm.sample() for long."
        )
    else:
        worst = np.nanmax(np.abs(sampled.errors.gaps[:, sampled.suspects]))
        yield (
            f"The approximation is poor for {suspects}: estimates or interval ends are off by {worst:.1f} "
            "posterior SDs or more. Leave out refine=False, or pass refine=True, to correct the draws."
        )

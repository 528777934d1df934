"""The warnings of a fit. Each names what is wrong and what to do; a sound fit has none."""

from collections.abc import Iterable, Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.checks.funnels import marker_messages
from pymc_inla_sem.checks.identification import identification_message, unidentified
from pymc_inla_sem.checks.orientation import orientation_messages
from pymc_inla_sem.checks.prior_effects import prior_messages, released
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.sampling import Sampled
from pymc_inla_sem.posterior.subject import Subject

# With a prior flat in the SD, a Laplace SD of 1 for the log variance is where maximum likelihood reaches zero.
_BOUNDARY_LOG_SD = 1.0


def model_cautions(subject: Subject) -> tuple[list[Finding], list[Subject]]:
    """Those that are known before the fit, and the SEMs that are identified, which the later ones are about."""
    messages, identified = [], []
    for part in subject.by_sem:
        assert part.binding is not None
        if loose := unidentified(part.binding.sem):
            messages += _placed(
                subject, part, [warning("unidentified", identification_message(part.binding.sem, loose))]
            )
        else:
            identified.append(part)
    return messages, identified


def _placed(subject: Subject, part: Subject, messages: Iterable[Finding]) -> list[Finding]:
    """Several SEMs may use the same names."""
    assert part.binding is not None
    name = part.binding.prefix.removesuffix("::")
    return [
        message if part is subject or not name else message.after(f"In the model {name!r}: ") for message in messages
    ]


def mode_cautions(subject: Subject, laplace: Laplace, parts: list[Subject], will_correct: bool) -> Iterator[Finding]:
    if not laplace.converged and not will_correct:  # the correction needs no exact mode, and has its own warning
        worst = np.argsort(-np.abs(laplace.gradient) * laplace.sd)[:3]
        yield warning(
            "mode_stalled",
            f"The search for the mode stalled at {listing(subject.names[i] for i in worst)}, so the approximation "
            "may be far off. The density may have a kink or an edge there. Leave out refine=False, pass refine=True, "
            "or use pm.sample().",
        )
    for part in parts:
        yield from _placed(subject, part, _prior_cautions(part, laplace))


def _prior_cautions(subject: Subject, laplace: Laplace) -> Iterator[Finding]:
    yield from prior_messages(subject, laplace, released(subject, laplace))
    if near_zero := _heywood_cases(subject, laplace):
        yield warning(
            "heywood_case",
            f"The variance {listing(near_zero)} is at the boundary: the data alone would make it zero or negative "
            "(a Heywood case), and its posterior leans on the prior. Check the model for a missing path or "
            "covariance; if zero is plausible, fix it there or give it an informative prior.",
        )


def _heywood_cases(subject: Subject, laplace: Laplace) -> list[str]:
    """Variances that are at the boundary, and stay there when the priors are widened."""
    assert subject.binding is not None
    sem = subject.binding.sem
    rows = [i for i in sem.table.free_by_kind.get("variance", []) if sem.coordinates.forms[i].weights]

    def near_zero(found: Laplace) -> list[int]:
        values, sds = subject.row_sds(found)
        return [i for i in rows if sds[i] > _BOUNDARY_LOG_SD * values[i]]

    if rows := near_zero(laplace):
        rows = near_zero(released(subject, laplace, stated_too=True).laplace)
    return [sem.table.rows[i].name for i in rows]


def factor_cautions(subject: Subject, laplace: Laplace, parts: list[Subject], points: Array) -> Iterator[Finding]:
    for part in parts:
        assert part.binding is not None
        values = part.row_values(np.vstack([laplace.mode, points[:: max(1, len(points) // 1000)]]))
        yield from _placed(subject, part, marker_messages(part.binding.sem, values[0], values[1:]))
        yield from _placed(subject, part, orientation_messages(part.binding.sem, part.mirrors, values[0], values[1:]))


def draw_cautions(subject: Subject, sampled: Sampled, names: list[str]) -> Iterator[Finding]:
    if sampled.errors is None or not len(sampled.suspects):
        return
    suspects = listing(names[i] for i in sampled.suspects)
    if sampled.refine_gradients:
        sems = [part.binding.sem for part in subject.by_sem if part.binding]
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

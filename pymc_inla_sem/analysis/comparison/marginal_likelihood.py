"""The log evidence of any draws, and the caveat that separate correlation priors put on it."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.inference.evidence import bridge_evidence
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.robust.notes import pseudo_likelihood_reason
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.storage.stored_method import read_record
from pymc_inla_sem.table.coordinates.admissibility import covarying_sets, is_inadmissible
from pymc_inla_sem.table.priors.strings import Prior

_FIGURES = ("npar", "log_evidence", "log_evidence_se", "log_evidence_laplace")
_PRIOR_DRAWS, _LEAST_DRAWS = 2000, 100


def evidence_figures(fitted: Fitted, rng: np.random.Generator) -> dict[str, Any]:
    """As stored by our fit; for MCMC draws, by bridge sampling."""
    if pseudo_likelihood_reason(fitted.sem):
        record = read_record(fitted.groups, "overall") or {"npar": len(fitted.sem.coordinates.items)}
        return dict.fromkeys(_FIGURES, np.nan) | {"npar": record["npar"]}
    if (overall := read_record(fitted.groups, "overall")) is not None:
        return {name: overall[name] for name in _FIGURES}
    joint = JointPosterior(fitted.require_model("The evidence of MCMC draws"))
    laplace, draws = joint.adopted(fitted.groups["posterior"])
    figures = [len(laplace.mode), np.nan, np.nan, laplace.log_evidence]
    if len(draws.points) >= _LEAST_DRAWS:
        evidence = bridge_evidence(joint.density, draws, laplace, rng)
        figures[1:3] = evidence.log_value, evidence.standard_error
    return dict(zip(_FIGURES, figures, strict=True))


def evidence_notes(sem: Sem) -> list[Finding]:
    return [reason] if (reason := pseudo_likelihood_reason(sem)) else list(truncation_notes(truncation_loss(sem)))


def truncation_loss(sem: Sem) -> float:
    """Minus the log of the share of the prior whose correlations make valid covariance matrices, by simulation."""
    table, coordinates = sem.table, sem.coordinates
    in_vines = {index for vine in sem.vines for index in vine.members}
    separate = {
        index: item.prior
        for index, item in enumerate(coordinates.items)
        if item.kind == "covariance" and index not in in_vines and isinstance(item.prior, Prior)
    }
    if not separate or all(len(s) < 3 for b in table.blocks for s in covarying_sets(table, b, b.variables)):
        return 0.0
    rng, values = (np.random.default_rng(0), np.tile([item.start for item in coordinates.items], (_PRIOR_DRAWS, 1)))
    ladder = cache(lambda prior, lower, upper: prior.quantile((np.arange(100) + 0.5) / 100, lower, upper))
    for index, prior in separate.items():
        item = coordinates.items[index]
        values[:, index] = rng.choice(ladder(prior, item.lower, item.upper), _PRIOR_DRAWS)
    kept = 1 - is_inadmissible(table, coordinates.row_values(values)).mean()
    return float(-np.log(max(kept, 1 / _PRIOR_DRAWS)))


def truncation_notes(loss: float) -> Iterator[Finding]:
    if loss < 0.01:
        return
    size = f"about {loss:.1f}" if loss < np.log(_PRIOR_DRAWS / 2) else f"{loss:.0f} or more"
    yield note(
        "truncated_priors",
        f"The separate priors on correlations are truncated by positive definiteness: {1 - np.exp(-loss):.0%} of "
        f"their mass gives no valid covariance matrix. They are not renormalised, which lowers the log evidence by "
        f"{size}. Use lkj() on full blocks, or tighter beta priors, when comparing models with other covariances.",
    )

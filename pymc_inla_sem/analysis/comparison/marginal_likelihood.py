"""The log evidence of any draws, as it is reported.

A fit stores the integral of its density about one mode. The correction is added on reading, and only here, so a fit
from any release gets it once.
"""

from typing import Any

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted, Groups
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.inference.evidence import bridge_evidence
from pymc_inla_sem.posterior.evidence_correction import correction_figures
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.robust.notes import pseudo_likelihood_reason
from pymc_inla_sem.storage.stored_method import read_record

_FIGURES = ("log_evidence", "log_evidence_se", "log_evidence_laplace", "log_evidence_correction")
_LEAST_DRAWS = 100
_LIMITS = {
    "unknown": note(
        "truncated_priors",
        "The log evidence may be too low. The priors on the correlations give some weight to invalid covariance "
        "matrices, and that could not be measured: a prior is a variable of your own, a correlation is fixed at 1, or "
        "covariances under lkj() are tied. Use separate prior strings on free correlations, or compare by LOO.",
    ),
    "inadmissible": note(
        "rough_evidence",
        "The log evidence is rough, and may be too high. It counts only valid covariance matrices, and almost no draw "
        "has one. Give the correlations an lkj() prior, or remove covariances until the draws are admissible.",
    ),
}


def overall_figures(groups: Groups, fitted: Fitted | None = None) -> tuple[dict[str, Any], list[Finding]]:
    """The record of a fit with its evidence corrected, and the notes on that. Both are empty for MCMC draws."""
    if (record := read_record(groups, "overall")) is None:
        return {}, []
    if "log_evidence_correction" not in record:  # formats 1 and 2
        parts = [fitted.embedded] if fitted else []
        record |= correction_figures(parts, lambda part: part.sem.table.row_values(fitted.model_points))  # type: ignore[union-attr]
        record["log_evidence_correction"] += 0.0 if fitted else float(np.log(float(record["mirror_modes"])))
    return _corrected(record, fitted)


def _corrected(record: dict[str, Any], fitted: Fitted | None) -> tuple[dict[str, Any], list[Finding]]:
    error, limit = record.pop("correction_se"), record.pop("correction_limit")
    if np.isnan(record["log_evidence_laplace"]):
        return record | {"log_evidence_correction": np.nan}, []
    for name in ("log_evidence", "log_evidence_laplace"):
        record[name] += record["log_evidence_correction"]
    record["log_evidence_se"] = float(np.hypot(record["log_evidence_se"], error))
    notes = [_LIMITS[limit]] if limit else []
    if fitted and (names := fitted.embedded.unnormalised):
        text = (
            f"The log evidence holds an arbitrary constant, because the prior of {listing(names)} is not normalised. "
            "For a Bayes factor, give it a proper prior."
        )
        notes.append(note("unnormalised_prior", text))
    return record, notes


def find_evidence(fitted: Fitted, rng: np.random.Generator) -> tuple[dict[str, Any], list[Finding]]:
    """`npar` and the figures of the evidence, with the notes on them. MCMC draws get it by bridge sampling."""
    record, notes = overall_figures(fitted.groups, fitted)
    if reason := pseudo_likelihood_reason(fitted.sem):
        return {"npar": record.get("npar", len(fitted.sem.coordinates.items))} | dict.fromkeys(_FIGURES, np.nan), [
            reason
        ]
    if not record:
        record, notes = _corrected(_bridged(fitted, rng), fitted)
    return {name: record[name] for name in ("npar", *_FIGURES)}, notes


def _bridged(fitted: Fitted, rng: np.random.Generator) -> dict[str, Any]:
    joint = JointPosterior(fitted.require_model("The evidence of MCMC draws"))
    laplace, draws = joint.adopted(fitted.groups["posterior"])
    record = dict.fromkeys(_FIGURES, np.nan) | {"npar": len(laplace.mode), "log_evidence_laplace": laplace.log_evidence}
    if len(draws.points) >= _LEAST_DRAWS:
        evidence = bridge_evidence(joint.density, draws, laplace, rng)
        record |= {"log_evidence": evidence.log_value, "log_evidence_se": evidence.standard_error}
    return record | correction_figures(joint.sems, lambda part: joint.row_values(part, draws.points))

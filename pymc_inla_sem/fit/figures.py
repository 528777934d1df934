"""The overall diagnostics of a fit."""

from typing import Any

import numpy as np

from pymc_inla_sem.fit.sampling import Sampled
from pymc_inla_sem.fit.subject import Subject
from pymc_inla_sem.inference.approximation import Approximation
from pymc_inla_sem.table.admissibility import is_inadmissible


def mode_figures(subject: Subject, found: Approximation) -> dict[str, Any]:
    laplace = found.laplace
    eigenvalues = np.linalg.eigvalsh(laplace.covariance / np.outer(laplace.sd, laplace.sd))
    divergences = (found.shift.delta / laplace.sd) ** 2 / 2
    return {
        "npar": len(laplace.mode),
        "converged": laplace.converged,
        "iterations": laplace.iterations,
        "grad_inf": float(np.abs(laplace.gradient * laplace.sd).max()),
        "hess_cond": float(eigenvalues[-1] / eigenvalues[0]),
        "vb_kld_global": found.shift.gain,
        "kld_max": float(divergences.max()),
        "nmad_max": float(found.nmad.max()),
        "nmad_mean": float(found.nmad.mean()),
        "mirror_modes": 2 ** len(subject.mirrors),
        "log_evidence_laplace": laplace.log_evidence,
    }


def draw_figures(subject: Subject, sampled: Sampled) -> dict[str, Any]:
    points, binding = sampled.draws.points, subject.binding
    inadmissible = is_inadmissible(binding.sem.table, subject.row_values(points)).sum() if binding else 0
    return {
        "log_evidence": sampled.evidence.log_value,
        "log_evidence_se": sampled.evidence.standard_error,
        "pareto_k": sampled.pareto_k,
        "error_max": np.nan if sampled.errors is None else float(np.nan_to_num(np.abs(sampled.errors.gaps)).max()),
        "draws": len(points),
        "inadmissible_draws": int(inadmissible),
        "impossible_share": sampled.impossible_share,
        "refined": sampled.refine_gradients > 0,
        "refine_gradients": sampled.refine_gradients,
    }

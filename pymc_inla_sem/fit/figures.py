"""The overall diagnostics of a fit."""

import platform
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.inference.approximation import Approximation
from pymc_inla_sem.inference.discrepancy import Discrepancy
from pymc_inla_sem.inference.sampling import Sampled
from pymc_inla_sem.posterior.alignment import Alignment
from pymc_inla_sem.posterior.evidence_correction import correction_figures
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.table.coordinates.admissibility import is_inadmissible
from pymc_inla_sem.version import __version__


def mode_figures(joint: JointPosterior, found: Approximation) -> dict[str, Any]:
    laplace = found.laplace
    correlation, (shared, *blocks) = laplace.covariance / np.outer(laplace.sd, laplace.sd), laplace.blocks
    parts = [correlation] if len(shared) else [correlation[np.ix_(block, block)] for block in blocks]
    eigenvalues = np.sort(np.concatenate([np.linalg.eigvalsh(part) for part in parts]))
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
        "mirror_modes": 2 ** sum(len(Alignment(part).mirrors) for part in joint.sems),
        "log_evidence_laplace": laplace.log_evidence,
    }


def draw_figures(joint: JointPosterior, sampled: Sampled, points: Array) -> dict[str, Any]:
    """`points` are the draws as the user gets them."""
    part = joint.single
    inadmissible = is_inadmissible(part.sem.table, joint.row_values(part, points)).sum() if part else 0
    is_refined = sampled.moved is not None
    return {
        "log_evidence": sampled.evidence.log_value,
        "log_evidence_se": sampled.evidence.standard_error,
        **correction_figures(joint.sems, lambda part: joint.row_values(part, sampled.draws.points)),
        "pareto_k": sampled.pareto_k,
        # The drift of draws that have arrived is all noise, which would read as an error.
        "error_max": _largest(sampled.errors, 2.0 if is_refined else 0.0),
        "draws": len(points),
        "inadmissible_draws": int(inadmissible),
        "impossible_share": sampled.impossible_share,
        "refined": is_refined,
        "refine": {"auto": "auto", "thorough": True}.get(sampled.treatment, False),
        "refine_gradients": sampled.refine_gradients,
        "moved_max": _largest(sampled.moved, 2.0) if is_refined else 0.0,
        "unsettled": len(sampled.suspects) if is_refined else 0,
    }


def _largest(found: Discrepancy | None, standard_errors: float) -> float:
    return np.nan if found is None else max(float(found.beyond_noise(standard_errors).max()), 0.0)


def versions() -> str:
    modules = {"pymc": pm, "pytensor": pytensor, "numpy": np, "scipy": scipy}
    named = [f"{name} {module.__version__}" for name, module in modules.items()]
    return ", ".join([f"pymc_inla_sem {__version__}", *named, f"Python {platform.python_version()}"])

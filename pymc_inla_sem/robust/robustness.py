"""A fit's robust stage: its draws with sandwich spread, and the model-based ones that are kept beside them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import Finding, raise_warnings, warn
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.robust.notes import check_design, pseudo_likelihood_reason, spread_figures
from pymc_inla_sem.robust.sandwich import find_sandwich, required_sandwich, spread_draws
from pymc_inla_sem.runtime.threads import single_threaded_blas
from pymc_inla_sem.specification.description import Sem

_GROUP, _MARK = "model_based", "sandwich_spread"
_EVIDENCE = ("log_evidence", "log_evidence_se", "log_evidence_laplace")


@dataclass(frozen=True, eq=False)
class Robustness:
    """`draws` are those to report. `model_points` has the free rows of each SEM before the spread, by its prefix."""

    draws: Draws
    model_points: dict[str, Array]
    figures: dict[str, Any]
    findings: list[Finding]

    def recorded(self, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """The groups that were made of `draws`, with the model-based draws beside them."""
        return with_model_points(groups, self.model_points) if self.model_points else dict(groups)


def with_model_points(groups: Mapping[str, xr.Dataset], by_prefix: Mapping[str, Array]) -> dict[str, xr.Dataset]:
    posterior = groups["posterior"].assign_attrs({_MARK: 1})
    coords, shape = {dim: posterior[dim] for dim in ("chain", "draw")}, (posterior.sizes["chain"], -1)
    variables = {
        f"{prefix}point": ((*coords, f"{prefix}free_row"), points.reshape(*shape, points.shape[1]))
        for prefix, points in by_prefix.items()
    }
    return {**groups, "posterior": posterior, _GROUP: xr.Dataset(variables, coords)}


def find_robustness(joint: JointPosterior, laplace: Laplace, draws: Draws, check: bool) -> Robustness:
    """Spread the draws if an SEM asks for it. Otherwise, with `check`, only see how much that would change."""
    parts = [part for part in joint.parts if part.vectors]
    if not (robust := [part for part in parts if part.sem.call.options.robust]):
        is_quick = check and joint.single is not None and len(parts) == 1 and parts[0].likelihood.has_quick_scores
        sandwich = find_sandwich(joint, parts[0], laplace) if is_quick else None
        figures = {} if sandwich is None else spread_figures(parts[0].sem, sandwich)
        return Robustness(draws, {}, {"robust": False, **figures}, [])
    found = {part.sem: required_sandwich(joint, part, laplace) for part in robust}
    figures = spread_figures(*next(iter(found.items()))) if len(found) == 1 else {}
    if any(map(pseudo_likelihood_reason, found)):
        figures |= dict.fromkeys(_EVIDENCE, np.nan)
    return Robustness(
        spread_draws(joint.density, laplace, np.sum([sandwich.matrix for sandwich in found.values()], axis=0), draws),
        {part.prefix: joint.free_rows(part, draws.points) for part in parts},
        {"robust": True, **figures},
        [message for sem, sandwich in found.items() for message in check_design(sem, sandwich.design)],
    )


def spread_and_model_points(
    groups: Mapping[str, xr.Dataset], sem: Sem, prefix: str, model: Any, points: Array
) -> tuple[Array, Array]:
    """An SEM's free rows with any sandwich spread, and without, given those of the `posterior` group.

    Another sampler's draws get their spread here, for which `model` is the PyMC model.
    """
    posterior = groups["posterior"]
    if _GROUP in groups:
        kept = groups[_GROUP][f"{prefix}point"].reindex(chain=posterior["chain"], draw=posterior["draw"])
        if not kept.isnull().any():
            return points, kept.transpose("chain", "draw", ...).values.reshape(points.shape)
    if _MARK in posterior.attrs:
        warn(
            "model_based_draws_lost",
            f"This robust fit has lost its group {_GROUP!r}, so its DIC, PPP, LOO and fit indices are too "
            "pessimistic. Its estimates are right. Pass the whole result of fit_inla_sem().",
        )
    elif sem.call.options.robust:
        try:
            return _spread_of_sampled(posterior, sem, model)
        except SemError as error:
            warn(
                "spread_not_applied",
                f"These draws could not be given sandwich spread, so their intervals are not robust. {error}",
            )
    return points, points


def _spread_of_sampled(posterior: xr.Dataset, sem: Sem, model: Any) -> tuple[Array, Array]:
    if model is None:
        raise SemError("Pass their PyMC model as model=.")
    joint = JointPosterior(model)
    with single_threaded_blas():
        found = find_robustness(joint, *joint.adopted(posterior), check=False)
    raise_warnings(found.findings)
    part = next(part for part in joint.parts if part.sem.token == sem.token)
    return joint.free_rows(part, found.draws.points), found.model_points[part.prefix]

"""A fit's robust stage: its draws with sandwich spread, and the model-based ones that are kept beside them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import Finding, raise_warnings, warn
from pymc_inla_sem.inference.approximation import Draws
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.posterior.subject import Subject
from pymc_inla_sem.robust.notes import design_cautions, pseudo_likelihood_reason, spread_figures
from pymc_inla_sem.robust.sandwich import find_excess, required_excess, sem_parts, spread_draws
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
    cautions: list[Finding]

    def recorded(self, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """The groups that were made of `draws`, with the model-based draws beside them."""
        if not self.model_points:
            return dict(groups)
        posterior = groups["posterior"].assign_attrs({_MARK: 1})
        coords, shape = {dim: posterior[dim] for dim in ("chain", "draw")}, (posterior.sizes["chain"], -1)
        variables = {
            f"{prefix}point": ((*coords, f"{prefix}free_row"), points.reshape(*shape, points.shape[1]))
            for prefix, points in self.model_points.items()
        }
        return {**groups, "posterior": posterior, _GROUP: xr.Dataset(variables, coords)}


def find_robustness(subject: Subject, laplace: Laplace, draws: Draws, check: bool) -> Robustness:
    """Spread the draws if an SEM asks for it. Otherwise, with `check`, only see how much that would change."""
    parts = list(sem_parts(subject))
    if not (robust := [part for part in parts if part.is_robust]):
        is_quick = check and subject.binding is not None and len(parts) == 1 and parts[0].likelihood.has_quick_scores
        excess = find_excess(parts[0], laplace) if is_quick else None
        figures = {} if excess is None else spread_figures(parts[0].binding.sem, excess)
        return Robustness(draws, {}, {"robust": False, **figures}, [])
    found = {part.binding.sem: required_excess(part, laplace) for part in robust}
    figures = spread_figures(*next(iter(found.items()))) if len(found) == 1 else {}
    if any(map(pseudo_likelihood_reason, found)):
        figures |= dict.fromkeys(_EVIDENCE, np.nan)
    return Robustness(
        spread_draws(subject.posterior, laplace, np.sum([excess.matrix for excess in found.values()], axis=0), draws),
        {part.binding.prefix: part.free_rows(draws.points) for part in parts},
        {"robust": True, **figures},
        [message for sem, excess in found.items() for message in design_cautions(sem, excess.design)],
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
    subject, names = Subject(model), [variable.name for variable in model.free_RVs]
    if absent := [name for name in names if name not in posterior]:
        raise SemError(f"That needs draws of {listing(absent)}. Keep all variables when sampling.")
    stacked = {name: posterior[name].transpose("chain", "draw", ...).values for name in names}
    points = subject.posterior.unconstrain({name: v.reshape(-1, *v.shape[2:]) for name, v in stacked.items()})
    with single_threaded_blas():
        laplace = subject.find_laplace({})
        draws = subject.problem(laplace).oriented(Draws(points, *subject.posterior(points)))
        found = find_robustness(subject, laplace, draws, check=False)
    raise_warnings(found.cautions)
    part = next(part for part in sem_parts(subject) if part.binding.sem.token == sem.token)
    return part.free_rows(found.draws.points), found.model_points[part.binding.prefix]

"""PyMC distributions and variables that the user gives as priors."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.pymc_internals import UNSET, MeasurableOp, default_transform
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.model.transforms import Standardized
from pymc_inla_sem.table.coordinates.coordinates import NATURAL_RANGES, Coordinate
from pymc_inla_sem.table.priors.assignment import OwnPrior
from pymc_inla_sem.table.priors.strings import VARIANCE_SCALES, Scale

_LOCATION_SCALE = ("normal", "laplace", "cauchy", "t", "studentt")


def _is_random(variable: Any) -> bool:
    return isinstance(variable, pt.TensorVariable) and isinstance(getattr(variable.owner, "op", None), MeasurableOp)


def is_distribution(source: Any, model: Any) -> bool:
    """Whether this came from `.dist()`, rather than being a variable of the model or a function of some."""
    return _is_random(source) and source.name is None and source not in model.root.basic_RVs


def scale_of(prior: OwnPrior) -> Scale:
    return VARIANCE_SCALES[prior.scale or "var"]


def check_own_prior(prior: OwnPrior, items: list[Coordinate], model: Any) -> None:
    source, subject = prior.source, f"The prior for {prior.key!r}"
    if not isinstance(source, pt.TensorVariable) or not source.dtype.startswith("float"):
        raise SemError(
            f"{subject} must be a string such as 'normal(0,1)', a continuous distribution such as "
            f"pm.Normal.dist(0, 1), or a variable of the model; not {source!r}."
        )
    parents = {v for v in ancestors([source], blockers=model.root.basic_RVs) if _is_random(v)}
    if any(v.name is not None and v not in model.root.basic_RVs for v in parents):
        raise SemError(f"{subject} uses a variable of another model. Call sem() inside that model's `with` block.")
    broadcasts = is_distribution(source, model) or len(items) == 1
    if source.ndim > 1 or (_length(source) != len(items) if source.ndim else not broadcasts):
        raise SemError(
            f"{subject} covers {len(items)} parameter(s), so it must be a vector of that length, in the order of "
            "parameter_table(), or a scalar distribution from .dist(), which is repeated for each."
        )
    if not is_distribution(source, model) and _is_narrowed(items[0]):
        raise SemError(f"{subject} is a variable, on which an inequality cannot be imposed. Truncate it yourself.")


def _length(vector: Any) -> int:
    return int(vector.type.shape[0] or vector.shape[0].eval(mode="FAST_COMPILE"))


def _is_narrowed(item: Coordinate) -> bool:
    return (item.lower, item.upper) != NATURAL_RANGES.get(item.kind, (-np.inf, np.inf))


def own_prior_variable(prior: OwnPrior, items: list[Coordinate], standard_errors: Array) -> tuple[Any, Any, Array]:
    """A fresh variable from a distribution, within the parameters' range; its transform and its start."""
    source, first = prior.source, items[0]
    natural = getattr(default_transform(source), "name", None)
    fits = {"variance": natural is not None, "covariance": natural in ("logodds", "interval")}.get(first.kind, True)
    if _is_narrowed(first) or not fits:
        with np.errstate(divide="ignore"):
            ends = np.sort(scale_of(prior).from_parameter(np.array([first.lower, first.upper])))
        try:
            source = pm.Truncated.dist(source, *(end if np.isfinite(end) else None for end in ends))
        except NotImplementedError as error:
            raise SemError(f"The prior for {prior.key!r} cannot be truncated to its range: {error}") from None
    variable = change_dist_size(source, () if source.ndim else (len(items),), expand=True)
    is_plain = getattr(variable.owner.op, "name", None) in _LOCATION_SCALE
    start = scale_of(prior).from_parameter(np.array([item.start for item in items]))
    return variable, Standardized(standard_errors) if is_plain else UNSET, start

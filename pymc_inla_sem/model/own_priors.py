"""PyMC distributions and variables that the user gives as priors, kept within their parameters' range."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.pymc_internals import UNSET, default_transform
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.model import pymc_laws as laws
from pymc_inla_sem.model.transforms import Range, Standardized
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.coordinates.coordinates import NATURAL_RANGES, Coordinate, by_own_prior
from pymc_inla_sem.table.coordinates.outlines import scale_of
from pymc_inla_sem.table.priors.assignment import OwnPrior


def is_distribution(source: Any) -> bool:
    """Whether this came from `.dist()`, rather than being a variable of the model or a function of some."""
    return laws.is_random(source) and source.name is None


def own_source(item: Coordinate) -> OwnPrior | None:
    """The PyMC prior that makes this coordinate's variable, or None if it is built as a string's.

    Of those that a string can state, a vector goes the string's way, which can split it; so does one from a saved fit.
    """
    is_scalar = item.own is not None and getattr(item.own.source, "ndim", None) == 0
    return item.own if is_scalar or isinstance(item.prior, OwnPrior) else None


def _sources(sem: Sem) -> dict[OwnPrior, list[int]]:
    items = sem.coordinates.items
    return {prior: members for prior, members in by_own_prior(items).items() if own_source(items[members[0]])}


def check_own_priors(sem: Sem, model: Any) -> None:
    for prior, members in _sources(sem).items():
        source, subject = prior.source, f"The prior for {prior.key!r}"
        if not isinstance(source, pt.TensorVariable) or not source.dtype.startswith("float"):
            raise SemError(
                f"{subject} must be a string such as 'normal(0,1)', a continuous distribution such as "
                f"pm.Normal.dist(0, 1), or a variable of the model; not {source!r}."
            )
        parents = {v for v in ancestors([source], blockers=model.root.basic_RVs) if laws.is_random(v)}
        if any(v.name is not None and v not in model.root.basic_RVs for v in parents):
            raise SemError(f"{subject} uses a variable of another model. Call sem() inside that model's `with` block.")
        broadcasts = is_distribution(source) or len(members) == 1
        if source.ndim > 1 or (laws.length(source) != len(members) if source.ndim else not broadcasts):
            raise SemError(
                f"{subject} covers {len(members)} parameter(s), so it must be a vector of that length, in the order "
                "of parameter_table(), or a scalar distribution from .dist(), which is repeated for each."
            )


def _described(prior: OwnPrior, values: Any) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(scale_of(prior).from_parameter(np.array(values, dtype=float)))


def _range(sem: Sem, prior: OwnPrior, items: Sequence[Coordinate]) -> Range:
    """On the scale that the prior describes."""
    rows = [sem.table.rows[item.row] for item in items]
    counts = [sem.observations.descriptives(sem.table.block(r.group, r.level)).pair_counts.max() for r in rows]
    lower, upper = np.sort(_described(prior, [(item.lower, item.upper) for item in items])).T
    start, units = _described(prior, [item.start for item in items]), sem.units.rows[[item.row for item in items]]
    sizes = {"variance": start, "covariance": np.ones(len(items))}.get(items[0].kind, units)
    return Range(lower, upper, start, sizes / np.sqrt(counts))


def _cuts(within: Range, variable: Any) -> bool:
    """Whether the range leaves out values of the variable. An end that is learnt is taken to be in range."""
    ends = zip((within.lower, within.upper), laws.support(variable), strict=True)
    return any(own is not None and not np.allclose(end, own, rtol=1e-12, atol=0) for end, own in ends)


def _has_inequality(prior: OwnPrior, items: Sequence[Coordinate], within: Range) -> bool:
    """Whether more narrows the range than the kind of parameter and the prior's own support."""
    lower, upper = np.sort(_described(prior, NATURAL_RANGES.get(items[0].kind, (-np.inf, np.inf))))
    low, high = laws.support(prior.source)
    natural = np.maximum(lower, -np.inf if low is None else low), np.minimum(upper, np.inf if high is None else high)
    return not (np.allclose(within.lower, natural[0], atol=0) and np.allclose(within.upper, natural[1], atol=0))


def _is_elementwise(variable: Any) -> bool:
    """Whether each element has fixed ends and a law of its own, so that it can be truncated by itself."""
    return variable.owner.op.ndim_supp == 0 and all(end is not None for end in laws.support(variable))


def _cannot_truncate(prior: OwnPrior, what: str) -> SemError:
    return SemError(
        f"The prior for {prior.key!r} is {what}, which cannot be truncated to the range of its parameters. Give each "
        "a distribution of one number with fixed ends, such as pm.Normal.dist(centre, scale); or drop the "
        "inequality, and keep the prior in range yourself."
    )


def own_prior_variable(sem: Sem, prior: OwnPrior, items: Sequence[Coordinate]) -> tuple[Any, Any, Array]:
    """A fresh variable from a distribution, within the parameters' range; its transform and its start."""
    source, within = prior.source, _range(sem, prior, items)
    is_cut = _cuts(within, source) or _has_inequality(prior, items, within)
    if is_cut and not _is_elementwise(source):
        if source.owner.op.ndim_supp:
            raise _cannot_truncate(prior, "multivariate")
        source, is_cut = _between_learnt_ends(source, within), False
    if is_cut and (truncated := _truncated(source, within)) is not None:
        source, is_cut = truncated, False
    variable = change_dist_size(source, () if source.ndim else (len(items),), expand=True)
    is_plain = laws.location_place(variable) is not None and default_transform(variable) is None
    is_needed = is_cut or is_plain or _has_learnt_scale(variable)
    return variable, _standardized(variable, within, is_cut) if is_needed else UNSET, within.start


def _between_learnt_ends(source: Any, within: Range) -> Any:
    lower, upper = laws.transform_range(default_transform(source), source)
    ends = [end if source.ndim else end[0] for end in (within.lower, within.upper)]
    return pm.Truncated.dist(source, pt.maximum(lower, ends[0]), pt.minimum(upper, ends[1]))


def _truncated(source: Any, within: Range) -> Any:
    """PyMC's own truncation, which prior predictive draws respect too; None where it has none."""
    if len(set(within.lower)) > 1 or len(set(within.upper)) > 1:
        return None
    ends = [float(end[0]) if np.isfinite(end[0]) else None for end in (within.lower, within.upper)]
    if laws.is_flat(source):
        return None if None in ends else pm.Uniform.dist(*ends, shape=source.shape if source.ndim else None)
    try:
        return pm.Truncated.dist(source, *ends) if _has_cdf(source) else None
    except NotImplementedError:  # a mixture, for one
        return None


def _has_cdf(variable: Any) -> bool:
    try:
        pm.logcdf(variable, pt.zeros_like(variable), warn_rvs=False)
    except NotImplementedError:
        return False
    return not laws.is_flat(variable)


def _has_learnt_scale(variable: Any) -> bool:
    place = laws.location_place(variable)
    return place is not None and _is_elementwise(variable) and laws.constant(variable.owner.inputs[place + 1]) is None


def _standardized(variable: Any, within: Range, is_cut: bool) -> Standardized:
    place = laws.location_place(variable) if not is_cut or _has_learnt_scale(variable) else None
    is_log = place is not None and laws.family(variable)[0] == "lognormal"
    law = variable.owner.op if is_cut and _has_cdf(variable) else None
    return Standardized(within, place, is_log, law, is_normalised=law is not None or not is_cut)


def variable_transforms(sem: Sem, model: Any) -> dict[Any, Standardized]:
    """For the model's variables that are parameters, where they would leave their range or have a learnt scale."""
    ranges: dict[Any, Range] = {}
    for prior, members in _sources(sem).items():
        if is_distribution(source := prior.source):
            continue
        items = [sem.coordinates.items[index] for index in members]
        within, transform = _range(sem, prior, items), model.root.rvs_to_transforms.get(source)
        if source in model.root.free_RVs and _is_elementwise(source) and not laws.has_own_transform(source, model):
            within = within if source.ndim else Range(*(part[0] for part in within))
            earlier = ranges.get(source, getattr(transform, "within", within))  # from another key, or another SEM
            ranges[source] = _shared(prior, within, earlier)
        elif _has_inequality(prior, items, within):
            raise _cannot_truncate(prior, "an expression, or a variable that is multivariate or has its own transform")
    cut = {variable: _cuts(within, variable) for variable, within in ranges.items()}
    return {v: _standardized(v, within, cut[v]) for v, within in ranges.items() if cut[v] or _has_learnt_scale(v)}


def _shared(prior: OwnPrior, within: Range, other: Range) -> Range:
    lower, upper = np.maximum(within.lower, other.lower), np.minimum(within.upper, other.upper)
    if not np.all(lower < upper):
        raise SemError(f"The variable for {prior.key!r} stands for parameters whose ranges do not meet. Use two.")
    inner = np.where(np.isfinite(lower), lower + np.minimum(within.error, (upper - lower) / 2), upper - within.error)
    start = np.where((lower < within.start) & (within.start < upper), within.start, inner)
    return Range(lower, upper, start, within.error)


def set_transforms(model: Any, transforms: dict[Any, Standardized]) -> None:
    for variable, transform in transforms.items():
        model.root.values_to_rvs.pop(model.root.rvs_to_values[variable], None)
        model.create_value_var(variable, default_transform=transform, transform=UNSET)

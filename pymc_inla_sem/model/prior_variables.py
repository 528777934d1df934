"""The free variables of an SEM: one vector for each class of parameter and family of prior."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.model.own_priors import is_distribution, own_source
from pymc_inla_sem.model.prior_laws import IndependentPriors, OrderedPriors, RestrictedPriors, stacked
from pymc_inla_sem.model.random_variables import make_variable
from pymc_inla_sem.model.transforms import Bounded, Nested, Ordered
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.specification.starts import prior_spread
from pymc_inla_sem.table.coordinates.constraints import Cone, Region, is_cone, join_cones
from pymc_inla_sem.table.coordinates.coordinates import Coordinate
from pymc_inla_sem.table.priors.lkj import Vine
from pymc_inla_sem.table.priors.strings import VARIANCE_SCALES, Prior

_STEP = 0.2  # of a parameter's unit, or on the log or logit scale, for one unit on the real line
_SUFFIXES = {scale: f"[{name}]" for name, scale in VARIANCE_SCALES.items()}


@dataclass(frozen=True, eq=False)
class Batch:
    """Coordinates that make one PyMC variable. Its name is `stem`, with `detail` if that is needed."""

    stem: str
    detail: str
    members: Sequence[int]
    joint: Region | Vine | Cone | None = None


def find_batches(sem: Sem) -> Iterator[Batch]:
    coordinates = sem.coordinates
    cones = _threshold_cones(sem)
    taken = {index for cone in cones for index in cone.members}
    joints: list[Region | Vine] = [*(r for r in coordinates.regions if r.members[0] not in taken), *sem.vines]
    taken |= {index for joint in joints for index in joint.members}
    for joint in joints:
        _require_strings(sem, joint.members)
    alike: dict[Hashable, list[int]] = {}
    for index, item in enumerate(coordinates.items):
        if index not in taken:
            alike.setdefault((item.kind, index in sem.relations.loadings, _form(item)), []).append(index)
    for members in alike.values():
        item = coordinates.items[members[0]]
        stem = "correlation" if item.kind == "covariance" else item.kind
        yield Batch(stem, item.prior.family if isinstance(item.prior, Prior) and not item.own else "own", members)
    for cone in cones:
        yield Batch("threshold", "ordered", cone.members, cone)
    for joint in joints:
        yield Batch(
            "constrained" if isinstance(joint, Region) else "partial_correlation", "block", joint.members, joint
        )


def _require_strings(sem: Sem, members: Sequence[int]) -> None:
    if not all(isinstance(sem.coordinates.items[index].prior, Prior) for index in members):
        rule = "The order of" if all(_is_threshold(sem, index) for index in members) else "An inequality among"
        raise SemError(
            f"{rule} {', '.join(map(sem.coordinates.name, members))} cannot be imposed on this PyMC prior. Use prior "
            "strings for these, or distributions of their families with constant arguments, such as "
            "pm.Normal.dist(0, 2)."
        )


def _is_threshold(sem: Sem, index: int) -> bool:
    return sem.table.rows[sem.coordinates.items[index].row].op == "|"


def _threshold_cones(sem: Sem) -> list[Cone]:
    """The thresholds whose order a cone can keep, in one cone for each family of prior. Lone ones join it."""
    items, regions = sem.coordinates.items, sem.coordinates.regions
    taken = {index for region in regions for index in region.members}
    lone = [
        Region((index,), ((),), ((),), ())
        for index, item in enumerate(items)
        if item.kind == "threshold" and index not in taken and item.upper == np.inf == -item.lower
    ]
    alike: dict[str, list[Region]] = {}
    for region in (*regions, *lone):
        families = {getattr(items[index].prior, "family", "") for index in region.members}
        is_plain = len(families) == 1 and "" not in families
        if is_plain and all(_is_threshold(sem, index) for index in region.members) and is_cone(region):
            alike.setdefault(families.pop(), []).append(region)
    # The data determine a central threshold best. The outer ones follow by gaps, whose logs are near normal.
    reluctance = np.array([abs(item.start) + 1e6 * (item.kind == "difference") for item in items])
    return [join_cones(found, reluctance) for found in alike.values() if any(r.inequalities for r in found)]


def _form(item: Coordinate) -> Hashable:
    """What coordinates must share to stand in one variable."""
    if own := own_source(item):
        is_repeated = is_distribution(own.source) and own.source.ndim == 0
        return id(own.source), own.scale, (item.lower, item.upper) if is_repeated else own.key
    assert isinstance(item.prior, Prior)
    return item.prior.family, item.prior.scale, np.isfinite(item.lower), np.isfinite(item.upper), item.own


def string_prior_variable(sem: Sem, batch: Batch) -> tuple[Any, Any, Array]:
    """The unnamed variable of a batch of prior strings, its transform and its start."""
    items = [sem.coordinates.items[index] for index in batch.members]
    names = [sem.coordinates.name(index) for index in batch.members]
    priors = tuple(item.prior for item in items if isinstance(item.prior, Prior))
    start = np.array([item.start for item in items])
    if isinstance(cone := batch.joint, Cone):
        ordered = OrderedPriors(priors, cone, start, names)
        ordered.constant  # noqa: B018 (an impossible order is refused now, not when sampling)
        step = np.array([_STEP if gap else _line_step(sem, i) for i, gap in zip(items, cone.is_gap, strict=True)])
        return make_variable(ordered, "Ordered" + _title(priors[0]), 1), Ordered(cone, step), start
    if isinstance(region := batch.joint, Region):
        steps = [
            _STEP if low or high else _line_step(sem, i)
            for i, low, high in zip(items, region.lower, region.upper, strict=True)
        ]
        restricted = RestrictedPriors(priors, region, start, names, any(_is_threshold(sem, i) for i in batch.members))
        return make_variable(restricted, "Restricted", 1), Nested(region, steps), start

    prior = stacked(priors)
    if isinstance(batch.joint, Vine):
        prior, start = batch.joint.partial_prior(prior), batch.joint.partials(start)
    lower, upper = np.array([(item.lower, item.upper) for item in items]).T
    ends = [end if np.isfinite(end).all() else None for end in (lower, upper)]
    is_free = ends[0] is None and ends[1] is None
    step = np.array([_line_step(sem, item) if is_free else _STEP for item in items])
    title = _title(prior) + (_SUFFIXES[prior.scale] if items[0].kind == "variance" else "")
    law = IndependentPriors(prior, lower, upper, start, names)
    law.constant  # noqa: B018 (an impossible truncation is refused now, not when sampling)
    return make_variable(law, title, 0), Bounded(ends[0], ends[1], step), start


def _title(prior: Prior) -> str:
    return prior.family.title().replace("_", "")


def _line_step(sem: Sem, item: Coordinate) -> float:
    return float(min(_STEP * sem.units.rows[item.row], prior_spread(item)[1]))

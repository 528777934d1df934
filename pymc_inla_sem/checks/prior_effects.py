"""How far the priors have moved the answer: the mode is found again under priors that are far wider."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace, find_laplace
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.model.prior_laws import stacked
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.specification.units import odd_variables, wide_priors
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.coordinates.coordinates import Coordinate
from pymc_inla_sem.table.priors.assignment import prior_class
from pymc_inla_sem.table.priors.strings import Prior

# In posterior SDs: a move that is worth a warning, or one where scaling would mend it; and by a linear estimate,
# one that is worth a second search.
_NOTABLE, _NEEDLESS, _SUSPECT = 0.5, 0.33, 0.25
_NUDGE = 1e-4
_SURPRISING = 0.005  # the prior's mass beyond a value
# With a prior flat in the SD, a Laplace SD of 1 for the log variance is where maximum likelihood reaches zero.
_BOUNDARY_LOG_SD = 1.0


@dataclass(frozen=True, eq=False)
class Release:
    """The posterior with some priors widened. `pulls` says how hard each of those held its coordinate."""

    laplace: Laplace
    shifts: Array  # of every element of the mode, in posterior SDs
    pulls: dict[int, float]


def released(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, stated_too: bool = False) -> Release:
    """Widen the default priors, and if asked those that the user wrote as strings."""
    sem, places = part.sem, joint.separate_elements(part)
    chosen = [index for index in places if _can_release(sem, index, stated_too)]
    if sem.call.default_priors == "moderate" and not stated_too:
        values = joint.row_values(part, laplace.mode[None])[0]
        chosen = [index for index in chosen if _is_surprising(sem.coordinates.items[index], values)]
    if not chosen:
        return Release(laplace, np.zeros(len(laplace.mode)), {})
    elements, change = np.array([places[index] for index in chosen]), _log_prior_change(joint, part, chosen)
    nudge = np.zeros(len(laplace.mode))
    nudge[elements] = _NUDGE * laplace.sd[elements]

    def value_and_slopes(points: Array) -> tuple[Array, Array]:
        """Each prior sees one element alone, so one nudge of them all gives every derivative."""
        behind, ahead = np.split(change(np.vstack([points - nudge, points + nudge])), 2)
        slopes = np.zeros_like(points)
        slopes[:, elements] = (ahead - behind) / (2 * nudge[elements])
        return (ahead + behind).sum(axis=1) / 2, slopes

    def density(points: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            (values, gradients), (more, slopes) = joint.density(points), value_and_slopes(points)
            is_inside = np.isfinite(values + more + slopes.sum(axis=1))
            return np.where(is_inside, values + more, -np.inf), np.where(is_inside[:, None], gradients + slopes, 0.0)

    slopes = value_and_slopes(laplace.mode[None])[1][0]
    free = replace(laplace, mode=laplace.mode + laplace.covariance @ slopes)
    sd = laplace.sd
    if stated_too or np.abs((free.mode - laplace.mode) / sd).max() > _SUSPECT:
        try:
            free = find_laplace(density, laplace.mode, joint.names)
            sd = np.minimum(sd, free.sd)
        except SemError:
            pass  # nothing but the priors held the mode in place; the linear estimate stands
    pulls = dict(zip(chosen, np.abs(slopes * laplace.sd)[elements].tolist(), strict=True))
    return Release(free, (free.mode - laplace.mode) / sd, pulls)


def _can_release(sem: Sem, index: int, stated_too: bool) -> bool:
    item = sem.coordinates.items[index]
    row = sem.table.rows[item.row]
    # The priors of an ordinal item are meant to hold its loading and thresholds back.
    is_held = row.op == "|" or (row.op == "=~" and row.rhs in sem.table.block(row.group, row.level).ordinal)
    if row.kind == "variance" and sem.call.options.standardized_priors and not stated_too:
        # The SD of a factor is the loading of its marker.
        markers = (r for r in sem.table.rows if r.op == "=~" and r.value and (r.group, r.lhs) == (row.group, row.lhs))
        is_held = any((marker.group, marker.rhs) in sem.table.thresholds for marker in markers)
    form = sem.coordinates.forms[item.row]
    is_itself = item.kind not in ("covariance", "difference") and form == Affine({index: 1.0})
    return isinstance(item.prior, Prior) and is_itself and not is_held and (stated_too or item.origin == "default")


def _is_surprising(item: Coordinate, values: Array) -> bool:
    """Moderate priors are meant to have an effect, but not on a value that lies far out in their tail."""
    assert isinstance(item.prior, Prior)
    above = float(item.prior.mass(values[item.row], np.inf))
    return above < _SURPRISING or (item.kind != "variance" and 1 - above < _SURPRISING)


def _log_prior_change(joint: JointPosterior, part: EmbeddedSem, chosen: Sequence[int]) -> Callable[[Array], Array]:
    """From points to the log ratio of the wide prior to the actual one, for each chosen coordinate."""
    sem = part.sem
    items = [sem.coordinates.items[index] for index in chosen]
    wide = wide_priors(items, sem.coordinates, sem.likelihood, sem.units)
    actual = [item.prior for item in items if isinstance(item.prior, Prior)]
    terms = [(sign, *family) for sign, priors in ((1, wide), (-1, actual)) for family in _by_family(priors)]

    def change(points: Array) -> Array:
        values = joint.row_values(part, points)[:, [item.row for item in items]]
        total = np.zeros_like(values)
        for sign, columns, prior in terms:
            total[:, columns] += sign * prior.log_density(values[:, columns])
        return total

    return change


def _by_family(priors: Sequence[Prior]) -> Iterator[tuple[list[int], Prior]]:
    for kind in dict.fromkeys((prior.family, prior.scale) for prior in priors):
        columns = [i for i, prior in enumerate(priors) if (prior.family, prior.scale) == kind]
        yield columns, stacked([priors[i] for i in columns])


def check_priors_at_peak(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace) -> Iterator[Finding]:
    release = released(joint, part, laplace)
    sem, places = part.sem, joint.separate_elements(part)
    sizes = {index: abs(release.shifts[element]) for index, element in places.items()}
    if max(sizes.values(), default=0.0) <= _NEEDLESS:
        return
    odd = [] if sem.call.options.scale_priors else odd_variables(sem.likelihood)
    limit = _NEEDLESS if odd else _NOTABLE
    if not (moved := sorted((i for i in sizes if sizes[i] > limit), key=sizes.__getitem__, reverse=True)):
        return
    row = sem.coordinates.items[moved[0]].row
    before, after = joint.row_values(part, np.vstack([release.laplace.mode, laplace.mode]))[:, row]
    others = f", and also {listing(map(sem.coordinates.name, moved[1:]))}" if moved[1:] else ""
    yield warning(
        "priors_move_peak",
        f"The default priors have moved {sem.coordinates.name(moved[0])} by {sizes[moved[0]]:.1f} posterior SDs, from "
        f"about {_from_to(before, after)}{others}. {_remedy(sem, release, odd)}",
    )


def _remedy(sem: Sem, release: Release, odd: list[str]) -> str:
    if odd:
        return (
            f"They clash with the units or the means of {listing(odd, 12)}: they suit values of about unit size. "
            "Pass scale_priors=True, or set priors=."
        )
    item = sem.coordinates.items[max(release.pulls, key=release.pulls.__getitem__)]
    row = sem.table.rows[item.row]
    scaling = "" if sem.call.options.scale_priors else ", try scale_priors=True"
    return (
        f"The data say little here, and the prior {item.prior.text} on {row.name} pulls hardest. Choose it yourself "
        f"with priors={{{prior_class(sem.table, row)!r}: ...}}{scaling}, or report that the result leans on it."
    )


def _from_to(before: float, after: float) -> str:
    """In three digits, or as many more as show the move."""
    size = max(abs(before), abs(after)) / (abs(after - before) + 1e-300)
    digits = int(np.clip(np.log10(size + 1) + 2, 3, 15))
    return " to ".join(np.format_float_positional(v, digits, fractional=False, trim="-") for v in (before, after))


def check_variances(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace) -> Iterator[Finding]:
    """Those that the data alone would make zero or negative: at the boundary, also when the priors are widened."""
    sem = part.sem
    rows = [i for i in sem.table.free_by_kind.get("variance", []) if sem.coordinates.forms[i].weights]

    def near_zero(found: Laplace) -> list[int]:
        values, sds = joint.row_sds(part, found)
        return [i for i in rows if sds[i] > _BOUNDARY_LOG_SD * values[i]]

    if (rows := near_zero(laplace)) and (rows := near_zero(released(joint, part, laplace, stated_too=True).laplace)):
        yield warning(
            "heywood_case",
            f"The variance {listing(sem.table.rows[i].name for i in rows)} is at the boundary: the data alone would "
            "make it zero or negative (a Heywood case), and its posterior leans on the prior. Check the model for a "
            "missing path or covariance; if zero is plausible, fix it there or give it an informative prior.",
        )

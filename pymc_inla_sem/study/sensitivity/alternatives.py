"""The same model under other priors: all of them narrower or wider, or some of them the user's."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import collected_warnings
from pymc_inla_sem.specification.description import Sem, with_table
from pymc_inla_sem.table.coordinates.coordinates import Coordinate
from pymc_inla_sem.table.priors.assignment import assign_priors, is_moderate, same_prior, stated_priors
from pymc_inla_sem.table.priors.strings import Prior
from pymc_inla_sem.table.rows import Table

_FORMS = (
    "priors= takes 'moderate', a dict as in sem(), or several of these in a list or by name, as in "
    "{'sceptical': {'b': 'normal(0, 0.1)'}, 'moderate': 'moderate'}."
)


def widened(prior: Prior, factor: float) -> Prior:
    """With the same peak, and about `factor` times the spread. A uniform prior states bounds, and keeps them."""
    *first, last = arguments = prior.arguments
    if prior.family in ("normal", "student_t", "cauchy", "half_normal", "lognormal"):
        arguments = (*first, last * factor)
    elif prior.family in ("beta", "lkj"):
        # A flat prior can be no wider. When it narrows, it gains a little of a peak.
        arguments = tuple(min(a, 1) / min(factor, 1) + max(a - 1, 0) / factor**2 for a in arguments)
    elif prior.family == "inv_gamma" or (prior.family == "gamma" and prior.scale.power < 0):
        arguments = tuple(a / factor**2 for a in arguments)  # the spread of the logarithm
    elif prior.scale.power == 2:  # the length of some exploratory loadings, which must widen as the others do
        arguments = (*first, last / factor**2)
    elif prior.family == "gamma" and first[0] > 1:
        peak, variance = (first[0] - 1) / last, first[0] * (factor / last) ** 2
        rate = float(peak + np.sqrt(peak**2 + 4 * variance)) / (2 * variance)
        arguments = (1 + peak * rate, rate)
    elif prior.family in ("gamma", "exponential"):
        arguments = (*first, last / factor)
    return replace(prior, arguments=arguments)


def with_priors(sem: Sem, change: Callable[[Prior], Prior] = lambda prior: prior) -> Sem:
    """With each prior that a string could state changed, and built as a string's."""

    def changed(item: Coordinate) -> Coordinate:
        return replace(item, prior=change(item.prior), own=None) if isinstance(item.prior, Prior) else item

    coordinates = replace(sem.coordinates, items=tuple(map(changed, sem.coordinates.items)))
    return replace(sem, coordinates=coordinates, token=uuid.uuid4().hex)


def named_alternatives(priors: Any) -> dict[str, dict[str, Any]]:
    """Each as a dict that `sem` would take."""

    def is_whole(key: Any, value: Any) -> bool:
        return isinstance(value, Mapping) or (key != "default" and isinstance(value, str) and value == "moderate")

    if isinstance(priors, list | tuple):
        named = {f"alternative_{number}": one for number, one in enumerate(priors, start=1)}
    elif isinstance(priors, Mapping) and any(is_whole(*entry) for entry in priors.items()):
        named = {str(name): one for name, one in priors.items()}
    else:
        named = {"moderate" if isinstance(priors, str) else "alternative": priors}
    if not named or not all(is_whole("", one) for one in named.values()):
        raise SemError(_FORMS)
    return {name: {"default": one} if isinstance(one, str) else dict(one) for name, one in named.items()}


def with_stated(sem: Sem, name: str, priors: Mapping[str, Any]) -> Sem:
    """Each entry takes the place of the fit's own for that class or parameter, in `priors=` or in the syntax."""
    table, call = (sem.unanchored or sem.likelihood).table, sem.call
    bare = _without_priors(table, {row.free for row in table.rows})
    replaced = {_covered(bare, *entry) for entry in stated_priors(priors).items()}
    kept = {key: v for key, v in call.stated_priors.items() if _covered(bare, key, v) not in replaced}
    merged = {**({"default": "moderate"} if is_moderate(call.priors) else {}), **kept, **priors}
    options = replace(call.options, scale_priors=call.options.scale_priors or is_moderate(merged))
    singles = {number for covered in replaced for origin, number in covered if origin == "single"}
    with collected_warnings():  # they were given for the fit itself
        found = with_table(sem, replace(call, priors=merged, options=options), _without_priors(table, singles))
    pairs = zip(found.coordinates.items, sem.coordinates.items, strict=True)
    if all(same_prior(new.prior, old.prior) for new, old in pairs):
        raise SemError(
            f"The priors {name!r} are those of the fit, so there is nothing to compare. A class does not reach a "
            "parameter that has a prior of its own: name that one by its label."
        )
    return found


def _without_priors(table: Table, numbers: set[int]) -> Table:
    """Without those that the syntax gives to these free parameters, or to fixed rows."""
    rows = (replace(r, modifier=replace(r.modifier, prior=None)) if r.free in {0, *numbers} else r for r in table.rows)
    return replace(table, rows=tuple(rows))


def _covered(table: Table, key: str, prior: Any) -> frozenset[tuple[str, int]]:
    """What an entry of `priors=` stands for, however it is spelt."""
    found = assign_priors(table, {key: prior})
    return frozenset((one.origin, table.rows[one.row].free) for one in found if one.origin != "default")

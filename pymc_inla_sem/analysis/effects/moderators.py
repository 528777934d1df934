"""The values at which to hold the moderators, in their own units and in the model's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.rows import Block

_MOST_SETTINGS = 1000


@dataclass(frozen=True)
class Spread:
    """Of a variable in the data. `is_binary` says that it is always at `low` or at `high`."""

    mean: float = np.nan
    sd: float = np.nan
    low: float = -np.inf
    high: float = np.inf
    is_binary: bool = False


@dataclass(frozen=True, eq=False)
class Moderator:
    """All in its own units, and the same in every group so that groups can be compared."""

    name: str
    spread: Spread
    values: Array

    def held_at(self, values: Any) -> "Moderator":
        return replace(self, values=np.atleast_1d(values))


def find_moderators(fitted: Fitted, names: Sequence[str], at: Any, latent: Mapping[str, int]) -> list[Moderator]:
    """By default each is held at its mean and one SD to either side or, if it has only two values, at those.

    `latent` gives the level of those that the data do not show: factors, and between parts.
    """
    if not isinstance(at, Mapping | None):
        raise SemError(f"at= must be a dict of moderators and their values, such as {{'w': [-1, 0, 1]}}, not {at!r}.")
    for name in (name for name in at or () if name not in names):
        known = f"The moderators are {listing(names)}." if names else "It has none: add a product such as 'x:w'."
        raise SemError(f"at= names {name!r}, which does not moderate this effect.{suggestion(name, names)} {known}")
    found = []
    for name in names:
        spreads = [
            _implied_spread(part, name, latent[name]) if name in latent else spread_of(part.sem, part.sem.raw, name)
            for part in fitted.imputations or (fitted,)
        ]
        mean, sd = np.mean([(own.mean, own.sd) for own in spreads], axis=0)
        spread = replace(spreads[0], mean=mean, sd=sd)
        usual = [spread.low, spread.high] if spread.is_binary else [mean - sd, mean, mean + sd]
        if np.isnan(mean) and name not in (at or ()):
            raise SemError(
                f"The moderator {name!r} is in the model only as part of a product, so its mean is not known. Add it "
                f"as a predictor, or give its values, as in at={{{name!r}: [-1, 0, 1]}}."
            )
        found.append(Moderator(name, spread, _numbers(name, (at or {}).get(name, usual))))
    return found


def _numbers(name: str, given: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
        raise SemError(f"The values of {name!r} in at= must be a number or a list of numbers, not {given!r}.")
    return values


def spread_of(sem: Sem, sample: Sample, name: str, group: int | None = None) -> Spread:
    """In one group or in all, with any weights. A property of the clusters counts each cluster once."""
    if name not in sample.variables:
        return Spread()
    if not sem.has_rows:
        return _summarized(sem, name, group)
    column = sample.values[:, sample.variables.index(name)]
    rows = np.flatnonzero(sample.used & ~np.isnan(column) & (group is None or sample.groups == group - 1))
    if sample.clusters is not None:
        _, first, cluster = np.unique(sample.clusters[rows], return_index=True, return_inverse=True)
        rows = rows[first] if np.array_equal(column[rows], column[rows][first][cluster]) else rows
    values, weights = column[rows], None if sample.weights is None else sample.weights[rows]
    low, high, sd = values.min(), values.max(), float(np.sqrt(np.cov(values, aweights=weights)))
    return Spread(float(np.average(values, weights=weights)), sd, low, high, len(np.unique(values)) == 2)


def _summarized(sem: Sem, name: str, group: int | None) -> Spread:
    blocks = [block for block in sem.table.blocks if name in block.observed and group in (None, block.group)]
    found = [(sem.observations.descriptives(block), block.observed.index(name)) for block in blocks]
    return _pooled([(own.pair_counts[i, i], own.mean[i], own.sd[i]) for own, i in found])


def _implied_spread(fitted: Fitted, name: str, level: int) -> Spread:
    """At the posterior medians."""
    groups = []
    for block in (block for block in fitted.table.blocks if block.level == level and name in block.variables):
        found, count = median_moments(fitted, block), fitted.sem.observations.groups[block.group - 1].count
        own = found.select(np.array([block.variables.index(name)]))
        groups.append((count, own.mean.item(), own.covariance.item() ** 0.5))
    return _pooled(groups)


def median_moments(fitted: Fitted, block: Block) -> Moments:
    return fitted.sem.likelihood.implied(block).moments(np.median(fitted.points, axis=0, keepdims=True), latent=True)


def _pooled(groups: Sequence[tuple[float, float, float]]) -> Spread:
    counts, means, sds = np.array(groups).T
    mean = np.average(means, weights=counts)
    return Spread(mean, np.average(sds**2 + (means - mean) ** 2, weights=counts) ** 0.5)


def combinations_of(moderators: Sequence[Moderator]) -> dict[str, Array]:
    """Every combination of their values, with the first moderator changing most slowly."""
    if (count := np.prod([float(len(moderator.values)) for moderator in moderators])) > _MOST_SETTINGS:
        raise SemError(
            f"The moderators have {count:.0f} combinations of values, and a table holds {_MOST_SETTINGS}. Hold some "
            f"of them at one value, as in at={{{moderators[-1].name!r}: 0}}."
        )
    columns = np.array(list(product(*(moderator.values for moderator in moderators)))).T
    return {moderator.name: column for moderator, column in zip(moderators, columns, strict=True)}


def in_model_units(sem: Sem, group: int, settings: Mapping[str, Array]) -> dict[str, Array]:
    """These differ from the variables' own only under `std_ov`."""
    found = dict(settings)
    for name in settings.keys() & set(sem.raw.variables) if sem.call.options.std_ov else ():
        raw, scaled = (spread_of(sem, sample, name, group) for sample in (sem.raw, sem.sample))
        found[name] = scaled.mean + (settings[name] - raw.mean) * (scaled.sd / raw.sd if raw.sd else 1)
    return found


def moderator_notes(sem: Sem, moderators: Sequence[Moderator]) -> Iterator[Finding]:
    for name, spread, values in ((own.name, own.spread, own.values) for own in moderators):
        if values.min() < spread.low or values.max() > spread.high:
            yield note(
                "moderator_values",
                f"In the data {name} runs from {spread.low:.3g} to {spread.high:.3g}, so the effects at values outside "
                "that are extrapolations. Choose others with at=.",
            )
    if moderators and not (sem.has_rows or sem.table.meanstructure):
        yield note(
            "moderator_values",
            "The summary statistics have no means, so each moderator's mean is taken as 0. If the moderators were not "
            "centred, give their values with at=.",
        )

"""The log Bayes factor for freeing one candidate: from its score test and its prior, or from a refit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pymc_inla_sem.analysis.comparison.marginal_likelihood import find_evidence
from pymc_inla_sem.analysis.fitted import Fitted, fit_apart
from pymc_inla_sem.analysis.modification.candidates import with_freed
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.posterior.truncation import added_cut_off
from pymc_inla_sem.specification.description import Sem, with_table
from pymc_inla_sem.specification.units import in_units, with_row_sizes
from pymc_inla_sem.table.coordinates.coordinates import NATURAL_RANGES, Coordinate
from pymc_inla_sem.table.priors.assignment import OwnPrior, RelativePrior, assign_priors
from pymc_inla_sem.table.priors.strings import Prior
from pymc_inla_sem.table.rows import Row, Table

_NODES = np.linspace(-7, 7, 57)
_REFIT_DRAWS = 2000


def candidate_priors(sem: Sem, candidates: Sequence[Row], values: Array) -> list[Prior | OwnPrior]:
    """The prior that each would get. A released row keeps the one that it has."""
    table, new = sem.table, [row for row in candidates if not row.free]
    larger = with_freed(table, new)
    assigned = assign_priors(larger, sem.call.priors)
    found = {row.key: assigned[larger.rows[larger.positions[row.key]].free - 1] for row in candidates}
    priors = []
    for row, value in zip(candidates, values, strict=True):
        prior, origin = found[row.key].prior, found[row.key].origin
        if own := _coordinate(sem, row):
            prior = own.prior
            if isinstance(prior, RelativePrior) and own.kind != "loading":  # it is centred near the value, wherever
                prior = replace(prior, arguments=(value, prior.arguments[1]))
        elif origin == "default" and sem.call.options.scale_priors and isinstance(prior, Prior):
            # In the units of the data, as the model's other parameters have theirs.
            (unit,) = with_row_sizes(replace(table, rows=(row,)), sem.prior_units.variables).rows
            prior = in_units(prior, row.kind, unit, 0.0 if row.op in ("=~", "~") else value)
        priors.append(prior)
    return priors


def approximate_log_factors(
    sem: Sem, rows: Sequence[Row], values: Array, slope: Array, curvature: Array, scales: Array
) -> Array:
    """For each candidate, from its value and its score test. `scales` standardise the candidates."""
    sizes = [1 / scale if row.kind == "covariance" and scale else 1.0 for row, scale in zip(rows, scales, strict=True)]
    priors, kinds = candidate_priors(sem, rows, values), [row.kind for row in rows]
    ratios = np.fromiter(map(_averaged_ratio, kinds, priors, values, slope, curvature, sizes), float)
    return ratios + [added_cut_off(sem.coordinates, row, prior) for row, prior in zip(rows, priors, strict=True)]


def _averaged_ratio(kind: str, prior: Prior | OwnPrior, value: float, slope: float, bend: float, size: float) -> float:
    """The likelihood ratio averaged over the prior, on nodes that follow both. NaN for a prior from PyMC.

    The log-likelihood near `value` is taken as a parabola. The prior describes the parameter divided by `size`.
    """
    if not isinstance(prior, Prior) or not size > 0:
        return np.nan
    lower, upper, mass, quantiles = _prior_nodes(prior, kind)
    nodes = np.append((value + slope / bend + bend**-0.5 * _NODES) / size, quantiles)
    nodes = np.unique(nodes[(nodes > lower) & (nodes < upper)])
    moves = nodes * size - value
    terms = moves * (slope - bend * moves / 2) + prior.log_density(nodes)
    return float(terms.max() + np.log(np.trapezoid(np.exp(terms - terms.max()), nodes) / mass))


@lru_cache(maxsize=256)
def _prior_nodes(prior: Prior, kind: str) -> tuple[float, float, float, Array]:
    """The range of a prior, its mass there, and quantiles that reach far into its tails."""
    natural, support = NATURAL_RANGES.get(kind, (-np.inf, np.inf)), prior.support(positive=kind == "variance")
    lower, upper = max(natural[0], support[0]), min(natural[1], support[1])
    return lower, upper, float(prior.mass(lower, upper)), prior.quantile(1 / (1 + np.exp(3 * _NODES)), lower, upper)


def refitted_evidence(fitted: Fitted, candidate: Row, rng: np.random.Generator) -> tuple[float, float]:
    """The log evidence, with its standard error, of the model with this one more parameter and nothing else changed."""
    sem = fitted.sem
    table = _without_equality(with_freed(sem.table, [candidate]), candidate)
    larger = with_table(sem, replace(sem.call, priors=_priors_for(sem, candidate)), table)
    if len(larger.coordinates.items) != len(fitted.as_fitted.sem.coordinates.items) + 1:
        raise SemError("Its constraints do not let it be freed alone.")
    overall = find_evidence(fit_apart(larger, _REFIT_DRAWS, rng), rng)[0]
    return overall["log_evidence"], overall["log_evidence_se"]


def _without_equality(table: Table, candidate: Row) -> Table:
    """Less any `==` line that ties the candidate by a label of its own."""
    label = table.rows[table.positions[candidate.key]].label
    kept = [each for each in table.constraints if not (candidate.free and each.op == "==" and label in each.labels)]
    return replace(table, constraints=tuple(kept))


def _priors_for(sem: Sem, candidate: Row) -> dict[str, object]:
    """A released row takes its own prior along. On a lone pair `lkj()` is a beta, which needs no full block."""
    table, items, priors = sem.table, sem.coordinates.items, dict(sem.call.priors)
    (prior,) = candidate_priors(sem, [candidate], np.zeros(1))
    if (own := _coordinate(sem, candidate)) and own.origin == "single":
        priors |= {row.name: prior.text for row in table.rows if row.free == candidate.free}
    in_vines = {index for vine in sem.vines for index in vine.members}
    lone = {sem.coordinates.name(i): c.prior for i, c in enumerate(items) if c.origin == "class" and i not in in_vines}
    for name, stated in (lone if candidate.free else lone | {candidate.name: prior}).items():
        if isinstance(stated, Prior) and stated.family == "lkj":
            priors[name] = "beta({0!r},{0!r})".format(*stated.arguments)
    return priors


def _coordinate(sem: Sem, row: Row) -> Coordinate | None:
    """That which a row follows. It has none if it is absent or fixed, or if an equality gives it a value."""
    weights = sem.coordinates.forms[sem.table.positions[row.key]].weights if row.free else {}
    return sem.coordinates.items[min(weights)] if weights else None

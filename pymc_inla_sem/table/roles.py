"""The part that each variable plays in one block, which decides lavaan's defaults for it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pymc_inla_sem.syntax.statements import Formula
from pymc_inla_sem.table.rows import Row


@dataclass(frozen=True)
class Roles:
    """Variables by role, in order of appearance."""

    observed: tuple[str, ...]  # with the covariates last
    latent: tuple[str, ...]
    covariates: tuple[str, ...]  # observed, and named only as predictors
    exogenous_factors: tuple[str, ...]
    terminal_outcomes: tuple[str, ...]  # regressed on something, but neither predictor nor indicator
    indicators: dict[str, list[str]]


def find_roles(rows: Sequence[Row] | Sequence[Formula]) -> Roles:
    """Classify the variables named in the written rows of one block."""
    indicators: dict[str, list[str]] = {}
    for row in rows:
        if row.op == "=~":
            indicators.setdefault(row.lhs, []).append(row.rhs)
    latent = tuple(indicators)
    measured = [row.rhs for row in rows if row.op == "=~"]
    outcomes = [row.lhs for row in rows if row.op == "~"]
    predictors = [row.rhs for row in rows if row.op == "~"]
    with_moments = [
        name
        for row in rows
        if row.op in ("~~", "~1", "|")
        for name in ((row.lhs, row.rhs) if row.op == "~~" else (row.lhs,))
    ]

    covariates = _without(predictors, latent, measured, outcomes, with_moments)
    covariates = tuple(name for name in covariates if set(name.split(":")).isdisjoint(outcomes + measured))
    modelled = _without(measured + outcomes + predictors + with_moments, latent, covariates)
    terminal = _without(outcomes, predictors, measured)
    return Roles(
        observed=modelled + covariates,
        latent=latent,
        covariates=covariates,
        exogenous_factors=_without(latent, measured, outcomes),
        terminal_outcomes=tuple(name for name in latent + modelled if name in terminal),
        indicators=indicators,
    )


def _without(names: Iterable[str], *excluded: Iterable[str]) -> tuple[str, ...]:
    unwanted = {name for group in excluded for name in group}
    return tuple(name for name in dict.fromkeys(names) if name not in unwanted)

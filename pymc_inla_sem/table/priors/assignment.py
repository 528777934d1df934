"""Deciding which prior each free parameter gets."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.table.priors.strings import VARIANCE_SCALES, Prior, read_prior
from pymc_inla_sem.table.rows import Row, Table

DEFAULT_PRIORS = {
    "intercept": "normal(0,32)",
    "latent_mean": "normal(0,10)",
    "loading": "normal(0,10)",
    "regression": "normal(0,10)",
    "residual_variance": "gamma(1,.5)[sd]",
    "latent_variance": "gamma(1,.5)[sd]",
    "correlation": "beta(1,1)",
    "threshold": "normal(0,3)",
}
# For standardised values. `examples/moderate_priors.py` is the simulation that chose them.
MODERATE_PRIORS = {
    "intercept": "normal(0,1)",
    "latent_mean": "normal(0,1)",
    "loading": "normal(0,1)",
    "regression": "normal(0,.5)",
    "residual_variance": "gamma(2,2.5)[sd]",
    "latent_variance": "gamma(2,2)[sd]",
    "correlation": "beta(1.5,1.5)",
    "threshold": "normal(0,2)",
}
_ORDINAL_LOADING = "normal(0,3)"  # a wider one lets an item's loading and thresholds run off together
_BLAVAAN = dict(zip(("nu", "alpha", "lambda", "beta", "theta", "psi", "rho", "tau"), DEFAULT_PRIORS, strict=True))


@dataclass(frozen=True, eq=False)
class OwnPrior:
    """A PyMC distribution or variable from `priors=`. On a variance, `scale` says what it describes."""

    key: str
    source: Any
    scale: str | None

    @property
    def text(self) -> str:
        return f"PyMC({self.key})" + (f"[{self.scale}]" if self.scale else "")


class RelativePrior(Prior):
    """A default prior whose centre or width follows other parameters, so its arguments alone are not its law."""


@dataclass(frozen=True)
class Parameter:
    """One free number of the table. `row` decides its kind; `origin` says where its prior comes from."""

    row: int
    prior: Prior | OwnPrior
    origin: str  # "default", "class" or "single"; later "built in" for exploratory loadings and auxiliary variables


def stated_priors(priors: Mapping[str, Any]) -> dict[str, Any]:
    """All entries of `priors=` but the one that names a set. With any other value, `default` can be a label."""
    return {k: v for k, v in priors.items() if not (k == "default" and isinstance(v, str) and v == "moderate")}


def is_moderate(priors: Mapping[str, Any]) -> bool:
    return len(stated_priors(priors)) < len(priors)


def prior_class(table: Table, row: Row) -> str:
    """The key in `priors=` that covers this row."""
    latent = row.lhs in table.block(row.group, row.level).latent
    return {
        "intercept": "latent_mean" if latent else "intercept",
        "variance": "latent_variance" if latent else "residual_variance",
        "covariance": "correlation",
    }.get(row.kind, row.kind)


def assign_priors(table: Table, priors: Mapping[str, Any]) -> list[Parameter]:
    """The free parameters in the order of their numbers, each with its prior."""
    by_class, by_number = _sort_priors(table, stated_priors(priors))
    defaults = MODERATE_PRIORS if is_moderate(priors) else DEFAULT_PRIORS
    members: dict[int, list[int]] = {}
    for position, row in enumerate(table.rows):
        members.setdefault(row.free, []).append(position)
    _refuse_priors_on_fixed_rows(table, members.pop(0, []))

    parameters = []
    for number, positions in sorted(members.items()):
        # A tie across kinds must respect the narrowest range: positive, or bounded by two variances.
        leader = min(positions, key=lambda i: {"variance": 0, "covariance": 1}.get(table.rows[i].kind, 2))
        row = table.rows[leader]
        stated = [table.rows[i].modifier.prior for i in positions] + by_number.get(number, [])
        singles = [_as_prior(source, row) for source in stated if source is not None]
        if any(not same_prior(singles[0], other) for other in singles):
            texts = listing(dict.fromkeys(prior.text for prior in singles))
            raise SemError(f"{row.name} is one parameter, but is given different priors: {texts}. Keep one.")
        cls = prior_class(table, row)
        origin = "single" if singles else "class" if cls in by_class else "default"
        is_item = defaults is DEFAULT_PRIORS and row.op == "=~" and (row.group, row.rhs) in table.thresholds
        default = _ORDINAL_LOADING if is_item else defaults[cls]
        prior = singles[0] if singles else _as_prior(by_class.get(cls, default), row)
        parameters.append(Parameter(leader, prior, origin))
    return parameters


def same_prior(first: Prior | OwnPrior, second: Prior | OwnPrior) -> bool:
    if isinstance(first, Prior) and isinstance(second, Prior):
        return (first.family, first.arguments, first.scale) == (second.family, second.arguments, second.scale)
    return first is second


def _as_prior(source: str | OwnPrior, row: Row) -> Prior | OwnPrior:
    if isinstance(source, str):
        return read_prior(source, row.kind, row.name)
    if source.scale is not None and row.kind != "variance":
        raise SemError(f"priors= marks {source.key!r} as [{source.scale}], but {row.name} is not a variance.")
    return source


def _sort_priors(table: Table, priors: Mapping[str, Any]) -> tuple[dict[str, Any], dict[int, list[Any]]]:
    """Split `priors=` into those for classes and those for single parameters."""
    by_class: dict[str, Any] = {}
    by_number: dict[int, list[Any]] = {}
    named = {row.name: position for position, row in enumerate(table.rows)} | table.labels
    for written, value in priors.items():
        key, source = _entry(written, value)
        cls = _BLAVAAN.get(key, key)
        if cls == "threshold" and key in named and not table.thresholds:  # `tau` is a common label
            cls = ""
        if cls in DEFAULT_PRIORS and key in named:
            raise SemError(
                f"The key {key!r} in priors= is both a class of parameters and a label. "
                f"Use {table.rows[named[key]].name!r} for the one parameter, or rename the label."
            )
        if cls in by_class:
            raise SemError(f"priors= has two entries for the class {cls!r}. Keep one.")
        if cls in DEFAULT_PRIORS:
            by_class[cls] = source
        elif key == "default" and key not in named:
            raise SemError(f"The key 'default' in priors= names a set of priors, and takes 'moderate', not {value!r}.")
        elif key not in named:
            raise SemError(
                f"The key {key!r} in priors= is neither a label nor a class."
                f"{suggestion(key, [*DEFAULT_PRIORS, *named])} The classes are {', '.join(DEFAULT_PRIORS)}."
            )
        elif not table.rows[named[key]].free:
            raise _fixed_row_error(table.rows[named[key]])
        else:
            by_number.setdefault(table.rows[named[key]].free, []).append(source)
    return by_class, by_number


def _entry(written: object, value: Any) -> tuple[str, str | OwnPrior]:
    match = re.fullmatch(rf"(.*?)(\[({'|'.join(VARIANCE_SCALES)})\])?", str(written).replace(" ", ""), re.DOTALL)
    assert match is not None
    if isinstance(value, str):
        return match[1], value + (match[2] or "")
    return match[1], OwnPrior(match[1], value, match[3])


def _refuse_priors_on_fixed_rows(table: Table, fixed: list[int]) -> None:
    """A prior written once for all groups may meet a fixed row, as long as it also meets a free one."""
    used = {(row.lhs, row.op, row.rhs, row.level, row.modifier.prior) for row in table.rows if row.free}
    for row in (table.rows[position] for position in fixed):
        if row.modifier.prior and (row.lhs, row.op, row.rhs, row.level, row.modifier.prior) not in used:
            raise _fixed_row_error(row)


def _fixed_row_error(row: Row) -> SemError:
    return SemError(
        f"{row.name} is given a prior, but it is fixed to {row.value:g}. Free it with NA*, or remove the prior."
    )

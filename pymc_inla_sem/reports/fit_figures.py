"""The figures that a results section needs, from one pass over the draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pymc_inla_sem.analysis.estimates.moments import explained_shares
from pymc_inla_sem.analysis.estimates.product_terms import check_product_fit
from pymc_inla_sem.analysis.estimates.table import summarize
from pymc_inla_sem.analysis.fit_indices.deviance import fit_deviance
from pymc_inla_sem.analysis.fit_indices.indices import WITHOUT_PRODUCTS, Indices, find_indices
from pymc_inla_sem.analysis.fit_indices.levels import level_notes
from pymc_inla_sem.analysis.fit_indices.measures import classical_figures, deviance_figures, ppp_notes
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.analysis.imputation_noise import fit_srmr
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import Finding
from pymc_inla_sem.runtime.threads import single_threaded_blas

Key = TypeVar("Key")
_SHOWN = ("brmsea", "bcfi", "btli", "bsrmr")


@dataclass(frozen=True)
class Figure:
    """A posterior mean with its interval, if it has one."""

    mean: float
    lower: float = np.nan
    upper: float = np.nan


@dataclass(frozen=True)
class FitFigures:
    """`levels` is empty unless there are two. `r_squared` is by group, level and variable."""

    indices: dict[str, Figure]
    levels: dict[int, dict[str, Figure]]
    ppp: Figure
    dic: Figure
    p_d: Figure
    r_squared: dict[tuple[int, int, str], Figure]
    findings: tuple[Finding, ...]
    classical: dict[str, float]


def fit_figures(fitted: Fitted, ci_prob: float = 0.95, classical: bool = False) -> FitFigures:
    """The same figures as `fit_measures` and `r_squared` give by default. It gives no warning.

    In a large model the interval of BSRMR, the dearest of them, comes from some of the draws.
    """
    reported, fitted = fitted, fitted.as_fitted
    table, rng = fitted.table, np.random.default_rng(0)
    with single_threaded_blas():
        deviance, srmr = None if fitted.imputations else fit_deviance(fitted), fit_srmr(fitted, thin=True)
        overall = find_indices(fitted, rng, deviance=deviance, srmr=srmr)
        absolute = deviance_figures(fitted, deviance, rng, progressbar=False)
        levels = {
            level: find_indices(fitted, np.random.default_rng(0), level, srmr=srmr)
            for level in ((1, 2) if table.levels > 1 else ())
        }
        at_maximum = classical_figures(fitted, classical)
        shares = {
            (block.group, block.level, name): column
            for block, (names, draws) in zip(table.blocks, explained_shares(reported), strict=True)
            for name, column in zip(names, draws.T, strict=True)
        }
    reasons = [found.reasons[name] for found in (overall, *levels.values()) for name in _SHOWN if name in found.reasons]
    return FitFigures(
        indices=_shown(overall, ci_prob),
        levels={level: _shown(found, ci_prob) for level, found in levels.items()},
        ppp=Figure(absolute["ppp"]),
        dic=Figure(absolute["dic"]),
        p_d=Figure(absolute["p_d"]),
        r_squared=_figures(shares, ci_prob),
        findings=(
            *check_product_fit(fitted),
            *level_notes(fitted),
            *ppp_notes(fitted, absolute["ppp"]),
            *reasons,
            *overall.notes,
            *at_maximum.notes,
        ),
        classical=at_maximum.figures,
    )


def _shown(found: Indices, ci_prob: float) -> dict[str, Figure]:
    """One at a time, since BSRMR may have fewer draws than the rest."""
    names = [name for name in (*_SHOWN, *(name + WITHOUT_PRODUCTS for name in _SHOWN[:3])) if name in found.draws]
    figures = {name: _figures({name: found.draws[name]}, ci_prob)[name] for name in names}
    return figures | {name: Figure(np.nan) for name in names if name in found.reasons}


def _figures(draws: Mapping[Key, Array], ci_prob: float) -> dict[Key, Figure]:
    if not draws:
        return {}
    means, _, lowers, uppers = summarize(np.column_stack(list(draws.values())), ci_prob).tolist()
    return dict(zip(draws, map(Figure, means, lowers, uppers), strict=True))

"""What a fit says of robust spread: that it has it, that it would need it, and what is then not valid."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, note, warning
from pymc_inla_sem.robust.sandwich import Sandwich
from pymc_inla_sem.sample.design import Design, find_design
from pymc_inla_sem.specification.description import Sem

_ENOUGH_UNITS = 30
_NOTABLY_WIDER = 1.25


def pseudo_likelihood_reason(sem: Sem) -> Finding | None:
    """Why the evidence and the criteria of prediction mean nothing for this model; None if they are valid."""
    options, causes = sem.call.options, []
    if sem.sample.weights is not None:
        causes.append(f"weights the rows by {options.sampling_weights!r}")
    if sem.sample.design_clusters is not None:
        causes.append(f"treats the rows of each {options.cluster!r} as independent")
    if not causes:
        return None
    return note(
        "pseudo_likelihood",
        f"The evidence, Bayes factors, DIC, LOO and WAIC are NaN: the likelihood {' and '.join(causes)}, so it is "
        "not the probability of the data. Compare models by the fit indices, or by the interval of the parameter in "
        "which they differ.",
    )


def check_design(sem: Sem, design: Design) -> Iterator[Finding]:
    """Too few units to estimate J, and groups whose weights leave the answer to the priors."""
    least, parameters = int(np.argmin(design.effective)), len(sem.coordinates.items)
    count, effective = int(design.by_group[least]), design.effective[least]
    remedy = "Read the intervals as rough: they may be too narrow."
    if sem.sample.design_clusters is not None:
        remedy += " With very few clusters, use them as group= or as covariates instead."
    elif sem.sample.weights is None:
        remedy += " A fit with estimator='ML' does not have this fault, but assumes normal data."
    if round(effective) < _ENOUGH_UNITS:
        uneven = f", so uneven that they count as {effective:.0f}" if count >= _ENOUGH_UNITS else ""
        yield warning(
            "few_clusters",
            f"There are too few {design.noun} for a robust posterior{sem.sample.in_group(least + 1)}: "
            f"{count}{uneven}, where it needs {_ENOUGH_UNITS} or more. {remedy}",
        )
    elif design.units <= parameters:
        yield warning(
            "few_clusters",
            f"There are too few {design.noun} for a robust posterior: {design.units}, for {parameters} parameters. "
            f"The intervals of single parameters suffer least, those that combine many most. {remedy}",
        )
    for group, data in enumerate(sem.observations.groups, start=1):
        if data.weight < min(_ENOUGH_UNITS, data.count / 2):
            yield warning(
                "light_group",
                f"The {data.count} rows{sem.sample.in_group(group)} weigh only {data.weight:.1f} in all, so the "
                "priors outweigh them. Pass sampling_weights_normalization='group'.",
            )


def widened_rows(sem: Sem, sandwich: Sandwich) -> list[str]:
    """The free rows whose robust interval is notably wider, and by more than normal data give by chance; widest first.

    A variance ratio is the mean of n squared scores. Under normality the largest of k ratios exceeds 1 through many
    small terms, of order 1/√n, or through one outlying row, of order 1/n. The two allowances were set by simulation.
    """
    ratios, counts = sandwich.ratios, np.maximum(sandwich.informed, 1)
    chance = 1 + 7 / np.sqrt(counts) + np.log(100 * counts * len(ratios)) ** 2 / 2 / counts
    chosen = np.flatnonzero((ratios > _NOTABLY_WIDER) & (ratios**2 > chance))
    return [sem.table.rows[i].name for i in sem.table.free_rows[chosen[np.argsort(-ratios[chosen])]]]


def robust_notes(sem: Sem, overall: Mapping[str, Any] | None) -> list[Finding]:
    """For the report. `overall` is the fit's record, or None for draws from another sampler."""
    overall, options = overall or {}, sem.call.options
    if not options.robust:
        return list(robust_advice(overall))
    design = find_design(sem.sample)
    units = f"{design.units} {design.noun}" + (f" of {options.cluster!r}" if options.cluster else "")
    weights = f", with the rows weighted by {options.sampling_weights!r}" if options.sampling_weights else ""
    text = f"The posterior is robust: it has sandwich spread, from the scores of {units}{weights}."
    if "robust_ratio_max" in overall:
        text += (
            f" That makes the SDs {overall['robust_ratio_min']:.2f} to {overall['robust_ratio_max']:.2f} times "
            "what the model alone gives."
        )
    else:
        text += " It was added for this report: ArviZ's summaries of the sampler's own draws are not robust."
    text += " RMSEA, CFI and TLI, where they are given, have the matching correction."
    return [note("robust_spread", text), *filter(None, [pseudo_likelihood_reason(sem)])]


def robust_advice(overall: Mapping[str, Any]) -> Iterator[Finding]:
    """For an ordinary fit whose intervals are too narrow."""
    if overall.get("robust") or not overall.get("robust_wider"):
        return
    yield note(
        "robust_wider",
        f"Robust intervals would be up to {overall['robust_ratio_max']:.2f} times as wide as these, notably for "
        f"{overall['robust_wider']}: the data are far from normal, or the model misfits. Build the model with "
        "estimator='MLR' to get them.",
    )


def spread_figures(sem: Sem, sandwich: Sandwich) -> dict[str, Any]:
    ratios = sandwich.ratios
    figures: dict[str, Any] = {"robust_ratio_min": float(ratios.min()), "robust_ratio_max": float(ratios.max())}
    if sem.call.options.robust:
        return figures | {"robust_units": sandwich.design.units}
    return figures | {"robust_wider": listing(widened_rows(sem, sandwich), 4)}

"""The table of reliability, and of convergent and discriminant validity."""

import numpy as np
import scipy

from pymc_inla_sem.analysis.estimates.table import summarize
from pymc_inla_sem.analysis.estimates.validity import THOROUGH, find_measurements, htmt
from pymc_inla_sem.findings import texts
from pymc_inla_sem.likelihood.parts import Lacking
from pymc_inla_sem.reports.apa.style import ApaTable, Entry, Request, number, with_interval


def validity_table(request: Request) -> ApaTable | Lacking:
    fitted, entries = request.fitted, list[Entry]()
    if not (measurements := find_measurements(fitted, THOROUGH)):
        return Lacking("no factor has several items of its own; those of a growth curve share theirs")
    most = max(len(one.factors) for one in measurements)
    for one, (ratios, sds) in zip(measurements, htmt(fitted, measurements), strict=True):
        ave, between = one.draws("ave"), one.factor_correlations()
        shares = [summarize(draws, request.ci_prob)[[0, 2, 3]] for draws in (one.draws("omega"), ave)]
        halves = sds * scipy.special.ndtri((1 + request.ci_prob) / 2)
        for i, factor in enumerate(one.factors):
            below = summarize(between[:, i, :i], request.ci_prob)[[0, 2, 3]].T
            above = zip(ratios[i, i + 1 :], halves[i, i + 1 :], strict=True)
            cells = [
                *(with_interval(*figures[:, i]) for figures in shares),
                *(with_interval(*figures) for figures in below),
                *[f"({number(np.sqrt(ave[:, i]).mean(), 2, True)})"] * (most > 1),
                *(with_interval(ratio, max(ratio - half, 0), ratio + half) for ratio, half in above),
            ]
            entries.append(((*request.place(one.block), f"{i + 1}. {request.titles[factor]}"), cells))
    notes = [
        "Omega is the share that a factor has in the variance of the sum of its items, and AVE is the average variance "
        f"extracted. They are posterior means, with {request.interval_words} in brackets."
    ]
    if most > 1:
        notes.append(
            "The factors' correlations are below the diagonal, and the square roots of AVE are on it. Above it are the "
            "heterotrait–monotrait ratios (HTMT) of the sample's absolute correlations, with approximate intervals."
        )
    if fitted.sem.sample.categories:
        others = "AVE and HTMT describe" if most > 1 else "AVE describes"
        notes.append(f"For ordinal items omega describes the sum as scored, and {others} the underlying responses.")
    if any(block.exploratory for block in fitted.table.blocks):
        notes.append("The items of an exploratory factor are those that load most on it.")
    notes += texts(finding for one in measurements for finding in one.findings())
    columns = ["Omega", "AVE", *map(str, range(1, most + 1) if most > 1 else ())]
    return ApaTable("Reliability and Validity of the Factors", (*request.block_stub, "Factor"), columns, entries, notes)

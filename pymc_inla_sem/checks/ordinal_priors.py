"""Where the default priors of an ordinal model set the answer: perfect prediction, and items that they hold back."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.checks.far_draws import ENOUGH_DRAWS, Spread, find_spread, remedy
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.priors.strings import Prior

_SKEWED = 0.3
_LEVEL = 0.25  # loss of log-likelihood on twice the way to the outer tenth of the draws; 6 if they are normal
_HELD_BACK = 0.8  # posterior SDs


def check_ordinal_priors(
    joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, points: Array
) -> Iterator[Finding]:
    sem = part.sem
    if not sem.table.thresholds or sem.call.default_priors == "moderate" or len(points) < ENOUGH_DRAWS:
        return
    spread = find_spread(joint, part, laplace, points)
    if rows := unbounded_rows(spread):
        yield warning(
            "perfect_prediction",
            f"The data set no limit to the size of {listing(sem.table.rows[row].name for row in rows)}, as when a "
            f"predictor or a group foretells an answer perfectly. So the size is the prior's: {spread.told(rows[0])}. "
            f"Report its sign alone, or choose a prior that you can defend. {remedy(sem)}",
        )
    else:
        yield from _held_back(spread)


def unbounded_rows(spread: Spread) -> list[int]:
    """The slopes and means whose draws have a long tail, along which the likelihood does not fall."""
    sem = spread.sem
    if not sem.table.thresholds or sem.call.default_priors == "moderate":
        return []
    items = sem.coordinates.items
    rows = [item.row for item in items if item.origin == "default" and item.kind in ("regression", "intercept")]
    return [row for row in rows if _is_unbounded(spread, row)]


def _is_unbounded(spread: Spread, row: int) -> bool:
    sem, draws = spread.sem, spread.draws
    outwards = draws[:, row] * np.sign(draws[:, row].mean())
    if (outwards < 0).mean() > 0.025 or np.mean((outwards - outwards.mean()) ** 3) < _SKEWED * outwards.std() ** 3:
        return False
    tail = draws[outwards >= np.quantile(outwards, 0.9)]
    # No step; the step of this row alone; and the step of all, in which the others lose a little by chance.
    step = 2 * (tail.mean(axis=0) - draws.mean(axis=0))
    steps = np.array([0 * step, step * (np.arange(len(step)) == row), step])
    peak, alone, together = run_plan(sem.likelihood.quick_plan, (spread.peak + steps)[:, sem.table.free_rows])[0]
    return bool(peak - max(alone, together + min(2 * len(sem.coordinates.items) / len(tail), 2.0)) < _LEVEL)


def _held_back(spread: Spread) -> Iterator[Finding]:
    """Widening a prior moves each mean at the rate of its covariance with the log prior."""
    sem, draws = spread.sem, spread.draws
    if not (scores := _standard_scores(sem, draws)):
        return
    pull = np.sum(np.square(list(scores.values())), axis=0) / 2
    rows = [item.row for item in sem.coordinates.items if item.kind in ("loading", "threshold")]
    own = draws[:, rows] - draws[:, rows].mean(axis=0)
    moves = pull @ own / len(pull)
    shifts = np.abs(moves) / (own.std(axis=0) + 1e-300)
    if chosen := [i for i in np.argsort(-shifts) if shifts[i] > _HELD_BACK]:
        mean = draws[:, rows[chosen[0]]].mean()
        others = f", and also {listing(sem.table.rows[rows[i]].name for i in chosen[1:])}" if chosen[1:] else ""
        cure = 'Pass priors={"loading": "normal(0,10)"} with std_lv=True, or drop one of two items that are near copies'
        yield warning(
            "priors_hold_items",
            f"The default priors of the ordinal items hold back {sem.table.rows[rows[chosen[0]]].name} by about "
            f"{shifts[chosen[0]]:.1f} posterior SDs, from {mean + moves[chosen[0]]:.3g} to {mean:.3g}{others}. "
            + (cure if sem.call.default_priors == "standardized" else "Leave out scale_priors=False")
            + ".",
        )


def _standard_scores(sem: Sem, draws: Array) -> dict[int, Array]:
    """The draws in SDs of their default priors, for the loadings and the raw thresholds of ordinal items."""
    table, relations, scores = sem.table, sem.relations, {}
    blocks = {table.block(*factor[:2]) for factor, _ in relations.loadings.values()}
    variances = {block: sem.likelihood.implied(block).variances(draws[:, table.free_rows]) for block in blocks}
    for index, item in enumerate(sem.coordinates.items):
        row = table.rows[item.row]
        is_of_item = row.op in ("=~", "|") and (row.group, row.effect) in table.thresholds
        if (
            is_of_item
            and item.origin == "default"
            and isinstance(item.prior, Prior)
            and index not in relations.thresholds
        ):
            scores[index] = draws[:, item.row] / item.prior.arguments[1]
            if index in relations.loadings:
                block = table.block(row.group, row.level)
                sds = np.sqrt(np.abs(variances[block][:, block.variables.index(row.lhs)]))
                scores[index] *= sds / relations.loadings[index][1]
    return scores

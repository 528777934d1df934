"""Draws that lie far from the peak, which is near the answer of maximum likelihood.

As a predictor's variance nears 0, its slopes widen to their prior. A wide prior gives that region so much room that
it can hold most of the posterior, although it fits the data worse. Nothing at the peak shows that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.robust.sandwich import required_sandwich
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.specification.description import Sem

# From the peak, in its own SDs: a mean and an end of an interval. The skew of a small sample stays well within these.
_FAR_MEAN, _FAR_END = 2.5, 12.0
_OUTSIZED = 1.5  # times a path's unit, and its value at the peak
_OVERSTRETCHED, _BEYOND = 1.75, 1.25  # times the width that the sandwich asks for; times a row's unit and its plain end
ENOUGH_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Spread:
    """Every row of a table: at the peak, its SD by the curvature there, and its draws."""

    sem: Sem
    peak: Array
    sd: Array
    draws: Array

    def told(self, row: int) -> str:
        lower, upper = _interval(self.draws[:, row])
        return (
            f"{self.sem.table.rows[row].name} is {self.peak[row]:.3g} (SD {self.sd[row]:.2g}) at the peak, but its "
            f"posterior has the mean {self.draws[:, row].mean():.3g} and the 95% interval {lower:.3g} to {upper:.3g}"
        )


def find_spread(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, points: Array) -> Spread:
    return Spread(part.sem, *joint.row_sds(part, laplace), joint.row_values(part, thinned(points, 1000)))


def _interval(draws: Array) -> Array:
    return np.asarray(np.quantile(draws, [0.025, 0.975], axis=0))


def far_paths(spread: Spread) -> list[int]:
    """The rows whose draws reach sizes that neither the peak nor the data's units suggest; the furthest first."""
    table, items = spread.sem.table, spread.sem.coordinates.items
    hidden = {0} | {table.rows[item.row].free for item in items if item.origin == "built in"}
    paths = np.array([i for i, row in enumerate(table.rows) if row.free not in hidden and row.is_path], dtype=int)
    usual = _OUTSIZED * np.maximum(np.abs(spread.peak), spread.sem.units.rows)
    paths = paths[(np.abs(spread.draws[:, paths]) > usual[paths]).mean(axis=0) > 0.025]
    if not len(paths) or len(spread.draws) < ENOUGH_DRAWS:
        return []
    moves = (spread.draws[:, paths] - spread.peak[paths]) / (spread.sd[paths] + 1e-300)
    excess = np.maximum(np.abs(moves.mean(axis=0)) / _FAR_MEAN, np.abs(_interval(moves)).max(axis=0) / _FAR_END)
    return [int(paths[i]) for i in np.argsort(-excess) if excess[i] > 1]


def far_paths_warning(spread: Spread, rows: list[int]) -> Finding:
    sem = spread.sem
    others = f" The same goes for {listing(sem.table.rows[row].name for row in rows[1:])}." if rows[1:] else ""
    return warning(
        "priors_move_draws",
        f"The priors carry the posterior away from the values that fit best: {spread.told(rows[0])}.{others} Wide "
        f"priors give much room to large paths where the data say little, as where a variance nears 0. {remedy(sem)}",
    )


def remedy(sem: Sem) -> str:
    if sem.call.default_priors == "moderate":
        return "Give these parameters tighter priors of your own, or simplify the model."
    unscaled = " in place of scale_priors=False" * (not sem.call.options.scale_priors and not sem.call.chose_scaling)
    if sem.call.stated_priors or any(row.modifier.prior for row in sem.table.rows):
        return f'Pass priors={{"default": "moderate", ...}}{unscaled}, and leave out any wide prior of your own.'
    return f'Pass priors="moderate"{unscaled}.'


def check_stretch(joint: JointPosterior, laplace: Laplace, plain: Array, robust: Array) -> Iterator[Finding]:
    """The sandwich is a linear map that suits the peak. It can throw a draw that is far from there much further."""
    for part in joint.sems if robust is not plain and len(plain) >= ENOUGH_DRAWS else ():
        sem, rows = part.sem, part.sem.table.free_rows
        before, after = (_interval(joint.free_rows(part, thinned(points, 4000))) for points in (plain, robust))
        stretches = np.ptp(after, axis=0) / (np.ptp(before, axis=0) + 1e-300)
        is_beyond = np.abs(after).max(axis=0) > _BEYOND * np.maximum(np.abs(before).max(axis=0), sem.units.rows[rows])
        if not (sem.call.options.robust and (is_beyond & (stretches > _OVERSTRETCHED)).any()):
            continue
        excess = is_beyond * stretches / np.maximum(required_sandwich(joint, part, laplace).ratios, 1)
        if chosen := [i for i in np.argsort(-excess) if excess[i] > _OVERSTRETCHED]:
            worst, peak = chosen[0], joint.free_rows(part, laplace.mode[None])[0]
            yield warning(
                "robust_overstretched",
                f"The robust spread has stretched {listing(sem.table.rows[rows[i]].name for i in chosen)} beyond "
                f"sense: {sem.table.rows[rows[worst]].name} is {peak[worst]:.3g} at the peak, and its 95% interval has "
                f"gone from [{before[0, worst]:.3g}, {before[1, worst]:.3g}] to [{after[0, worst]:.3g}, "
                f"{after[1, worst]:.3g}]. The spread suits the peak, and wide priors let many draws lie far from "
                f"there. {remedy(sem)}",
            )

"""Posterior mass at another peak, which draws that start around the main one do not reach."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from pytensor.graph.traversal import ancestors

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.search import NEARLY
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.runtime.chunks import thinned

_APART = 2.0  # posterior SDs, in size: a peak that differs by less, or only in signs, is a mirror image
_REACHED = 0.5  # the draws have reached a peak if they give it this much of its share
_LEAST_SHARE = 1 / (1 + float(np.exp(NEARLY)))
# In posterior SDs. A spike may be anywhere near the mode, or far narrower at zero; and the mode may be in the spike.
_EVEN, _WIDENING = np.linspace(-6, 6, 241), np.geomspace(1e-4, 1e4, 100) * np.array([[-1], [1]])


def check_peaks(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, points: Array) -> Iterator[Finding]:
    points = thinned(points, 1000)
    if names := [joint.names[i] for i in _mixture_elements(joint, part) if _is_split(joint, laplace, i, points)]:
        yield warning(
            "missed_spike",
            f"Under its mixture prior the posterior of {listing(names)} has two peaks, and the draws do not give each "
            "its due. Estimates, intervals and the evidence may describe one peak alone, as they may with pm.sample(). "
            "Fit one model with the parameter fixed at the spike and one with it free, and weigh them with compare().",
        )
        return
    for other in sorted(joint.peaks[1:], key=lambda peak: -peak.log_evidence):
        share = float(scipy.special.expit(other.log_evidence - joint.peaks[0].log_evidence))
        if share > _LEAST_SHARE:
            other = joint.turned_like(laplace, other)
            is_missed = np.mean(_height(other, points) > _height(joint.peaks[0], points)) < _REACHED * share
            if is_missed and (differences := _differences(joint, part, laplace, other)):
                yield warning("second_peak", _message(part, share, differences))
                return


def _height(peak: Laplace, points: Array) -> Array:
    offsets = points - peak.mode
    return np.asarray(peak.value - np.vecdot(offsets @ peak.precision, offsets) / 2)


def _differences(joint: JointPosterior, part: EmbeddedSem, main: Laplace, other: Laplace) -> list[str]:
    """The parameters that differ most, with their values."""
    table = part.sem.table
    (here, sds), (there, other_sds) = (joint.row_sds(part, peak) for peak in (main, other))
    if (np.abs(np.abs(here) - np.abs(there)) <= _APART * np.minimum(sds, other_sds) + 1e-12).all():
        return []
    gaps = np.abs(here - there) / (np.hypot(sds, other_sds) + 1e-300)
    rows = {table.rows[i].free: i for i in reversed(table.free_rows) if gaps[i] >= gaps.max() / 2}.values()
    worst = sorted(rows, key=lambda i: -gaps[i])[:4]
    return [f"{table.rows[i].name} is {there[i]:.3g} and not {here[i]:.3g}" for i in worst]


def _message(part: EmbeddedSem, share: float, differences: list[str]) -> str:
    has_markers = not part.sem.call.options.std_lv and any(block.latent for block in part.sem.table.blocks)
    return (
        f"The posterior has a second peak with roughly {min(share, 0.99):.0%} of its mass, which the draws leave out. "
        f"There {'; '.join(differences)}. The estimates and intervals describe the main peak alone. Rule out the peak "
        "that theory rejects, with a prior or an inequality such as a > 0 on one of these parameters."
        + " If a factor is turned or all but gone there, choose a stronger marker or pass std_lv=True."
        * has_markers
    )


def _mixture_elements(joint: JointPosterior, part: EmbeddedSem) -> list[int]:
    """Those of a point that belong to variables with a mixture prior, on which the SEM depends."""
    free, places = joint.model.free_RVs, joint.accurate.places
    own = [rv for rv in free if not hasattr(rv.owner.op, "law")]
    if not (mixtures := [rv for rv in own if _is_mixture(rv, [other for other in free if other is not rv])]):
        return []
    used = set(ancestors(part.vectors))
    return [i for rv in mixtures if rv in used for i in range(places[rv.name].start, places[rv.name].stop)]


def _is_mixture(variable: Any, others: list[Any]) -> bool:
    """It may be one within another distribution, such as a truncated one."""
    ops = [v.owner.op for v in ancestors([variable], blockers=others) if v.owner and v not in others]
    return any("Mixture" in type(op).__name__ for op in [*ops, *(getattr(op, "base_rv_op", None) for op in ops)])


def _is_split(joint: JointPosterior, laplace: Laplace, element: int, points: Array) -> bool:
    """Whether the scan of one element has a valley, and the draws misjudge the mass on one side of it."""
    mode, sd = laplace.mode[element], laplace.sd[element]
    grid = np.unique(np.r_[mode + sd * _EVEN, mode + sd * _WIDENING.ravel(), sd * _WIDENING.ravel()])
    values = joint.density(laplace.mode + np.outer(grid - mode, laplace.covariance[element] / sd**2))[0]
    heights = np.exp(values - values.max())
    below = np.cumsum(heights * np.gradient(grid))
    shores = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    is_valley = heights < shores / 3
    shares = below[is_valley] / below[-1]
    drawn = np.searchsorted(np.sort(points[:, element]), grid[is_valley]) / len(points)
    noise = 3 * np.sqrt(shares * (1 - shares) / len(points))
    return bool((np.abs(drawn - shares) > _LEAST_SHARE + noise).any())

"""Factors whose marker is too weak to hold their scale against wide priors on the other loadings.

Shrink a factor by c and its free loadings grow by 1/c. Only the marker's fit suffers, while the volume of
loadings that fit grows like c⁻ᵏ. Most of the posterior can then lie far from the mode, unseen by any local method.
Short of that, the same volume pushes all the loadings outwards, the further the more of them there are.
"""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.checks.far_draws import ENOUGH_DRAWS, Spread, far_paths, far_paths_warning, find_spread
from pymc_inla_sem.checks.ordinal_priors import unbounded_rows
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.priors.strings import Prior
from pymc_inla_sem.table.rows import Block, Row, product_parts

_SHRINKAGES = np.append(1.0, np.geomspace(0.2, 0.002, 15))
_NOTABLE = -3.0  # log of the mass out there over that at the mode: about 5%
_INFLATED = 0.9  # posterior SDs between the mode and the mean of a factor's typical loading
_DOMINATE = (
    "The wide priors on its other loadings then dominate the posterior, much of which lies where the factor's variance "
    "is near 0 and the loadings are huge"
)
_INFLATE = "The wide priors on its other loadings then inflate them"
_RATIOS = "The other loadings are ratios to its own, so they have no stable size"


def check_funnels(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, points: Array) -> Iterator[Finding]:
    """Weak markers, and then any paths that are far from the peak for another reason."""
    if not any(row.free and row.is_path for row in part.sem.table.rows):
        return
    spread = find_spread(joint, part, laplace, points)
    far, rows = far_paths(spread), part.sem.table.rows
    far = [] if far and far[0] in unbounded_rows(spread) else far  # perfect prediction has its own warning
    told: set[int] = set()  # by their numbers, since the same loadings may stand in several groups
    for block, marker, others in _markers(part.sem):
        if not told >= {rows[i].free for i in others} and (effect := _effect(spread, block, marker, others, far)):
            told |= {row.free for _, row in part.sem.table.rows_of(block) if row.is_path and row.cause == marker.cause}
            yield warning("weak_marker", _message(part.sem, block, marker, effect))
    if far := list({rows[i].free: i for i in far[::-1] if rows[i].free not in told}.values())[::-1]:
        yield far_paths_warning(spread, far)


def _markers(sem: Sem) -> Iterator[tuple[Block, Row, list[int]]]:
    """For each factor with one fixed path, that path and the free ones that leave the factor."""
    for block in sem.table.blocks:
        paths: dict[str, list[tuple[int, Row]]] = {factor: [] for factor in block.latent}
        for position, row in sem.table.rows_of(block):
            if row.is_path and row.cause in paths and row.value != 0:
                paths[row.cause].append((position, row))
        for found in paths.values():
            fixed, free = [row for _, row in found if not row.free], [i for i, row in found if row.free]
            if len(fixed) == 1 and free:
                yield block, fixed[0], free


def _effect(spread: Spread, block: Block, marker: Row, paths: list[int], far: list[int]) -> str | None:
    """Words for what a weak marker has done to the other paths from its factor, if anything."""
    sem, draws, peak = spread.sem, spread.draws[:, paths], spread.peak[paths]
    if not (loadings := [i for i in paths if sem.table.rows[i].op == "=~"]):
        return None
    worst = next((i for i in far if i in loadings), None)
    if any(index in sem.relations.loadings for i in loadings for index in sem.coordinates.forms[i].weights):
        return None if worst is None else f"{_RATIOS}: {spread.told(worst)}. Standardised values are not affected."
    shifts = (draws.mean(axis=0) - peak) * np.sign(peak) / (draws.std(axis=0) + 1e-300)
    is_inflated = len(draws) >= ENOUGH_DRAWS and np.median(shifts) >= _INFLATED
    if _distant_mass(sem, block, marker, spread.peak) > _NOTABLE:
        return f"{_DOMINATE}." if worst is None else f"{_DOMINATE}: {spread.told(worst)}."
    if worst is None and not is_inflated:
        return None
    return f"{_INFLATE}: {spread.told(paths[int(np.argmax(shifts))] if worst is None else worst)}."


def _message(sem: Sem, block: Block, marker: Row, effect: str) -> str:
    level = f" at level {block.level}" if sem.table.levels > 1 else ""
    cures = "Pass std_lv=True, or choose a stronger marker"
    if not effect.startswith(_RATIOS):
        moderate = ' or priors="moderate"' * (sem.call.default_priors != "moderate")
        cures = f"Pass std_lv=True{moderate}, choose a stronger marker, or give these loadings tighter priors"
        cures += ", such as normal(1,0.5)"
    return (
        f"The marker {marker.effect!r} barely sets the scale of the factor {marker.cause!r}{level}"
        f"{sem.sample.in_group(block.group)}. {effect} {cures}."
    )


def _distant_mass(sem: Sem, block: Block, marker: Row, mode: Array) -> float:
    """The highest log mass along the path of shrinking, relative to that at the mode."""
    table, coordinates, factor = sem.table, sem.coordinates, marker.cause
    moments = sem.likelihood.implied(block).moments(mode[None, table.free_rows], latent=True)
    place = block.variables.index(factor)
    mean, variance = moments.mean[0, place], moments.covariance[0, place, place]
    values, volume = np.tile(mode, (len(_SHRINKAGES), 1)), 0
    for position, row in table.rows_of(block):
        if row.modifier.rv and factor in (row.lhs, row.rhs):
            return -np.inf  # the prior of its random slope holds the scale as well
        power = (row.effect == factor) + (product_parts(row.cause) or (row.cause,)).count(factor) * (
            -1 if row.is_path else 1
        )
        if power and row is not marker and row.value != 0:
            if not row.free:
                return -np.inf  # something else holds the scale as well
            values[:, position] *= _SHRINKAGES**power
            volume += power * (row.kind != "covariance")
        elif row.free and row.lhs == marker.effect and row.kind in ("variance", "intercept"):
            # The marker's own parameters take over what the factor no longer gives it.
            moment, order = (variance, 2) if row.op == "~~" else (mean, 1)
            values[:, position] += (1 - _SHRINKAGES**order) * moment * (marker.value or 0.0) ** order

    mass = run_plan(sem.likelihood.quick_plan, values[:, table.free_rows])[0] + volume * np.log(_SHRINKAGES)
    leaders = {item.row: index for index, item in enumerate(coordinates.items)}
    for position in np.flatnonzero(values[-1] != mode).tolist():
        index = leaders.get(position, -1)
        item = coordinates.items[index]
        is_own = coordinates.forms[position] == Affine({index: 1.0}) and coordinates.uses[index] == 1
        if not is_own or type(item.prior) is not Prior:
            return -np.inf  # ties and constraints hold the scale too, and a PyMC prior is the user's own choice
        if item.kind != "covariance":
            inside = (item.lower < values[:, position]) & (values[:, position] < item.upper)
            mass += np.where(inside, item.prior.log_density(values[:, position]), -np.inf)
    return float(mass[1:].max() - mass[0])

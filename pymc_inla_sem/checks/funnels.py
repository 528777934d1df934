"""Factors whose marker is too weak to hold their scale against wide priors on the other loadings.

Shrink a factor by c and its free loadings grow by 1/c. Only the marker's fit suffers, while the volume of
loadings that fit grows like c⁻ᵏ. Most of the posterior can then lie far from the mode, unseen by any local method.
Short of that, the same volume pushes all the loadings outwards, the further the more of them there are.
"""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.priors.strings import Prior
from pymc_inla_sem.table.rows import Block, Row

_SHRINKAGES = np.append(1.0, np.geomspace(0.2, 0.002, 15))
_NOTABLE = -3.0  # log of the mass out there over that at the mode: about 5%
_INFLATED = 0.9  # posterior SDs between the mode and the mean of a factor's typical loading


def check_markers(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, points: Array) -> Iterator[Finding]:
    if not (markers := list(_markers(sem := part.sem))):
        return
    mode, draws = joint.row_values(part, laplace.mode[None])[0], joint.row_values(part, thinned(points, 1000))
    implied = sem.likelihood.moments(mode[sem.table.free_rows][None], latent=True)
    told: set[frozenset[int]] = set()
    for block, marker, others in markers:
        if (numbers := frozenset(sem.table.rows[i].free for i in others)) in told:
            continue  # the same loadings in another group
        place, moments = block.variables.index(marker.cause), implied[sem.table.blocks.index(block)]
        spread = moments.mean[0, place], moments.covariance[0, place, place]
        effect: str | None
        if _distant_mass(sem, block, marker, mode, *spread) > _NOTABLE:
            effect = (
                "then dominate the posterior: much of it lies where the factor's variance is near 0 and the loadings "
                "are huge, far from the mode."
            )
        elif (effect := _inflation(sem, others, mode, draws)) is None:
            continue
        told.add(numbers)
        yield warning("weak_marker", _message(sem, block, marker, effect))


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


def _inflation(sem: Sem, loadings: list[int], mode: Array, draws: Array) -> str | None:
    """Words for how far the volume has pushed the loadings outwards, if that is far."""
    means = draws[:, loadings].mean(axis=0)
    shifts = (means - mode[loadings]) * np.sign(mode[loadings]) / (draws[:, loadings].std(axis=0) + 1e-300)
    if np.median(shifts) < _INFLATED or len(draws) < 100:
        return None
    worst = int(np.argmax(shifts))
    return (
        f"then inflate them: {sem.table.rows[loadings[worst]].name} has moved by {shifts[worst]:.1f} posterior SDs, "
        f"from about {mode[loadings[worst]]:.3g} to {means[worst]:.3g}."
    )


def _message(sem: Sem, block: Block, marker: Row, effect: str) -> str:
    level = f" at level {block.level}" if sem.table.levels > 1 else ""
    return (
        f"The marker {marker.effect!r} barely sets the scale of the factor {marker.cause!r}{level}"
        f"{sem.sample.in_group(block.group)}. The wide priors on its other loadings {effect} "
        "Pass std_lv=True, choose a stronger marker, or give these loadings tighter priors, such as normal(1,0.5)."
    )


def _distant_mass(sem: Sem, block: Block, marker: Row, mode: Array, mean: float, variance: float) -> float:
    """The highest log mass along the path of shrinking, relative to that at the mode."""
    table, coordinates, factor = sem.table, sem.coordinates, marker.cause
    values, volume = np.tile(mode, (len(_SHRINKAGES), 1)), 0
    for position, row in table.rows_of(block):
        power = (row.effect == factor) + (row.cause == factor) * (-1 if row.is_path else 1)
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
        if not is_own or not isinstance(item.prior, Prior):
            return -np.inf  # ties and constraints hold the scale too, and a PyMC prior is the user's own choice
        if item.kind != "covariance":
            inside = (item.lower < values[:, position]) & (values[:, position] < item.upper)
            mass += np.where(inside, item.prior.log_density(values[:, position]), -np.inf)
    return float(mass[1:].max() - mass[0])

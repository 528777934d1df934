"""Factors whose marker is too weak to hold their scale against wide priors on the other loadings.

Shrink a factor by c and its free loadings grow by 1/c. Only the marker's fit suffers, while the volume of
loadings that fit grows like c⁻ᵏ. Most of the posterior can then lie far from the mode, unseen by any local method.
"""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.kernels.runner import run_plan
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.affine import Affine
from pymc_inla_sem.table.priors import Prior
from pymc_inla_sem.table.rows import Block, Row

_SHRINKAGES = np.append(1.0, np.geomspace(0.2, 0.002, 15))
_NOTABLE = -3.0  # log of the mass out there over that at the mode: about 5%


def funnel_messages(sem: Sem, mode: Array) -> Iterator[str]:
    """`mode` holds the value of every row at the posterior mode."""
    implied = sem.likelihood.moments(mode[sem.table.free_rows][None], latent=True)
    for block, moments in zip(sem.table.blocks, implied, strict=True):
        for place, factor in enumerate(block.latent, start=len(block.observed)):
            rows = sem.table.rows_of(block)
            fixed = [row for _, row in rows if row.is_path and row.cause == factor and not row.free]
            spread = moments.mean[0, place], moments.covariance[0, place, place]
            if len(fixed) == 1 and _distant_mass(sem, block, fixed[0], mode, *spread) > _NOTABLE:
                yield _message(sem, block, fixed[0])


def _message(sem: Sem, block: Block, marker: Row) -> str:
    level = f" at level {block.level}" if sem.table.levels > 1 else ""
    return (
        f"The marker {marker.effect!r} barely sets the scale of the factor {marker.cause!r}{level}"
        f"{sem.sample.in_group(block.group)}. The wide priors on its other loadings then dominate the posterior: "
        "much of it lies where the factor's variance is near 0 and the loadings are huge, far from the mode. "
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

    mass = run_plan(sem.likelihood.plan, values[:, table.free_rows])[0] + volume * np.log(_SHRINKAGES)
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

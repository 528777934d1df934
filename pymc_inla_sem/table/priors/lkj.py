"""LKJ priors on full blocks of covariances, as independent betas on the partial correlations of a C-vine."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.table.coordinates.coordinates import Coordinates
from pymc_inla_sem.table.priors.strings import Prior
from pymc_inla_sem.table.ties import connected_sets

_LARGEST = 40


@dataclass(frozen=True)
class Vine:
    """The coordinates of one block, in the order of the upper triangle of its correlation matrix."""

    size: int
    members: tuple[int, ...]
    eta: float

    def partial_prior(self, stated: Prior) -> Prior:
        """The betas that give an LKJ distribution (Lewandowski, Kurowicka and Joe 2009)."""
        depth = np.triu_indices(self.size, 1)[0]
        return replace(stated, arguments=(self.eta + (self.size - 2 - depth) / 2,))

    def partials(self, correlations: Array) -> Array:
        """The partial correlations of a correlation matrix, shrunk if it is not positive definite."""
        upper = np.triu_indices(self.size, 1)
        matrix = np.zeros((self.size, self.size))
        matrix[upper] = correlations
        matrix += matrix.T
        factor = np.linalg.cholesky(np.eye(self.size) + matrix / max(1, -np.linalg.eigvalsh(matrix)[0] / 0.95))
        left = 1 - np.cumsum(factor**2, axis=1) + factor**2
        return np.asarray(factor.T[upper] / np.sqrt(left.T[upper]))


def find_vines(coordinates: Coordinates) -> list[Vine]:
    """The blocks that have an LKJ prior. A pair is an ordinary stretched beta, and needs no vine."""
    table = coordinates.table
    etas = {
        item.row: (index, item.prior.arguments[0])
        for index, item in enumerate(coordinates.items)
        if isinstance(item.prior, Prior) and item.prior.family == "lkj"
    }
    vines = []
    for block in table.blocks if etas else ():
        number = {name: position for position, name in enumerate(block.variables)}
        pairs = {
            (min(ends := (number[row.lhs], number[row.rhs])), max(ends)): position
            for position, row in table.rows_of(block)
            if row.kind == "covariance" and row.value != 0
        }
        for members in connected_sets(len(number), pairs):
            found = [etas.get(pairs.get(pair, -1)) for pair in combinations(members, 2)]
            if len(members) > 2 and any(found):
                vines.append(_vine(coordinates, [block.variables[i] for i in members], found))
    return vines


def _vine(coordinates: Coordinates, names: list[str], found: list[tuple[int, float] | None]) -> Vine:
    members = [entry[0] for entry in found if entry]
    etas = {entry[1] for entry in found if entry}
    ordered = {index for region in coordinates.regions for index in region.members}
    bounded = any(i in ordered or coordinates.items[i].upper - coordinates.items[i].lower < 2 for i in members)
    if len(members) < len(found) or len(etas) > 1 or bounded or len(names) > _LARGEST:
        raise SemError(
            f"lkj() needs a full block of at most {_LARGEST} variables: every covariance among "
            f"{listing(names)} must be free, unconstrained and under the same lkj() prior. "
            "Use beta() priors for these, or put prior('lkj(2)') on the covariances of full blocks only."
        )
    return Vine(len(names), tuple(members), etas.pop())

"""The rules of nodes, from the coarsest to the finest.

Gauss-Hermite needs few nodes, but only a posterior with one round peak suits it. A square can give a row two peaks. So
the finer rules are even grids, whose spacing each case halves until its sum stays the same.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import integers, reals

MOST_DIMENSIONS = 3
_SCANNED_SDS = 4


@dataclass(frozen=True)
class Rule:
    """`sizes` are for 1, 2 and 3 dimensions: the nodes on an axis or, for a grid, its most stages.

    A grid starts with a `spacing`, spans a `reach` (both in SDs) and stops within a `tolerance`.
    """

    sizes: tuple[int, int, int]
    spacing: float = 0.0
    reach: float = 0.0
    tolerance: float = 0.0

    def tables(self, dimensions: int, from_prior: bool = False) -> tuple[list[Array], int]:
        """For `read_rule`; and about how many calls a case needs.

        Nodes that start `from_prior` are placed by rounds of parabolas. The finer rules first scan for the peak.
        """
        stages, is_fine = _stages(self, dimensions), RULES.index(self) >= FINE_GAUSS_HERMITE
        rounds, scan = (2 + is_fine, _SCANNED_SDS * is_fine) if from_prior and dimensions else (0, 0)
        tables = [reals(np.vstack(stages), 1 + dimensions), integers(np.cumsum([len(nodes) for nodes in stages]))]
        calls = sum(map(len, stages[:2])) + rounds * (dimensions + 1) * (dimensions + 2) // 2 + 2 * scan * dimensions
        return [*tables, reals([self.tolerance, rounds, scan, not self.spacing])], calls


RULES = (
    Rule((3, 3, 3)),
    Rule((5, 4, 3)),
    Rule((9, 6, 5)),
    Rule((5, 3, 2), spacing=1.5, reach=6.0, tolerance=1e-2),
    Rule((7, 4, 2), spacing=1.3, reach=8.0, tolerance=2e-3),
    Rule((8, 5, 3), spacing=1.1, reach=10.0, tolerance=5e-4),
)
FINE_GAUSS_HERMITE, QUICK_GRID, ACCURATE, FINEST = range(2, 6)


@cache
def _stages(rule: Rule, dimensions: int) -> list[Array]:
    """The nodes that each stage adds: a log weight, for a density that lacks its 2π, and a place."""
    if not dimensions:
        return [np.zeros((1, 1))]
    size = rule.sizes[dimensions - 1]
    if not rule.spacing:
        places, weights = np.polynomial.hermite_e.hermegauss(size)
        grid, terms = np.array(list(product(range(size), repeat=dimensions))), np.log(weights / weights.sum())
        return [np.column_stack([(terms + places**2 / 2)[grid].sum(axis=1), places[grid]])]
    stages, reach = [], rule.reach * 0.9 ** (dimensions - 1)
    for stage in range(size):
        step = rule.spacing / 2**stage
        grid = np.indices([2 * int(reach / step) + 1] * dimensions).reshape(dimensions, -1).T - int(reach / step)
        places = step * grid[(np.linalg.norm(grid, axis=1) * step <= reach) & ((grid % 2).any(axis=1) | (not stage))]
        stages.append(np.insert(places, 0, dimensions * np.log(rule.spacing / np.sqrt(2 * np.pi)), axis=1))
    return stages

"""Writing structures and statistics as a plan, in the order in which the kernels read it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.kernels.plan import Plan, integers, joined, reals
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.sample.cluster_statistics import ClusterStatistics
from pymc_inla_sem.sample.rows import group_variables
from pymc_inla_sem.sample.statistics import RowStatistics

ONE_LEVEL, TWO_LEVEL = "normal.kernels.one_level", "normal.kernels.two_level"
LOG_2PI = float(np.log(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Section:
    """A stretch of a plan, with the lanes of workspace and the flops that it needs."""

    tables: list[Array]
    scratch: int
    flops: float

    def __add__(self, other: "Section") -> "Section":
        return Section(self.tables + other.tables, self.scratch + other.scratch, self.flops + other.flops)


def make_plan(kernel: str, size: int, groups: Sequence[Section], constant: float) -> Plan:
    """A plan for points of `size` elements, whose value is the sum over `groups`, plus `constant`."""
    tables = [integers([size, len(groups)]), reals([constant]), *(t for group in groups for t in group.tables)]
    scratch = 2 * size + 1 + max(group.scratch for group in groups)
    return Plan(kernel, joined(tables), scratch, sum(group.flops for group in groups))


def _level(structure: Structure, centre: Array | None) -> Section:
    """A block whose mean is measured from `centre`. With no centre the mean is that of the data: zero."""
    (p, q, r), fixed = structure.sizes, structure.fixed
    tables = [integers(structure.sizes), integers(structure.entries, 2), integers(structure.pairs, 2)]
    tables += [reals(fixed), reals(np.zeros(p) if centre is None else centre)]
    scratch = 2 * len(fixed) + 5 * p * r + 10 * q * q + 4 * (p + q)
    return Section(tables, scratch, 8 * p * r * r + 14 * q**3 + 4 * len(fixed))


def row_section(structure: Structure, statistics: RowStatistics, has_means: bool, weight: float) -> Section:
    """A group for the `one_level` kernel, in which log|Σ| counts `weight` times."""
    p, _, r = structure.sizes
    low_rank = not statistics.holes and structure.has_diagonal_residuals and 0 < 3 * r <= p
    tables = [integers([low_rank, len(statistics.holes)]), reals([statistics.weight, weight])]
    tables.append(reals(statistics.scatter, p))
    flops = 2 * p * p * r + 12 * p * r * r if low_rank else 5 * p**3 + 4 * p * p * r
    for pattern in statistics.holes:
        tables += [integers(pattern.missing), reals([pattern.weight]), reals(pattern.rows, p + 1)]
        flops += len(pattern.missing) ** 3 + 4 * pattern.rows.size * len(pattern.missing)
    scratch = 5 * p * p + 8 * p * r + 6 * r * r + 10 * p
    return _level(structure, statistics.centre if has_means else None) + Section(tables, scratch, flops)


def cluster_section(structures: Sequence[Structure], statistics: ClusterStatistics) -> Section:
    """A group for the `two_level` kernel."""
    within, between = (structure.block for structure in structures)
    layout, variables = statistics.layout, group_variables([within, between])
    p, above = len(within.observed), len(between.observed)
    tables = [integers([len(layout.kinds)]), reals([len(members) for members in layout.members])]
    flops = 5 * p**3 * len(layout.members)
    for mask, scatter in zip(layout.masks, statistics.scatters, strict=True):
        tables += [integers(np.flatnonzero(mask)), reals(scatter, p)]
    for kind, rows in zip(layout.kinds, statistics.rows, strict=True):
        tables += [integers(kind.cells, 2), integers(kind.seen), integers(kind.split), reals([len(kind.clusters)])]
        tables.append(reals(rows, rows.shape[1]))
        flops += 6 * len(kind.seen) ** 3 + len(rows) * (4 * len(kind.cells) * p * p + 9 * len(kind.seen) ** 2)

    # A split variable's centre is taken off once, at level 2, where its intercept usually is.
    upper = statistics.centre[[variables.index(name) for name in between.observed]]
    lower = np.where(np.isin(within.observed, between.observed), 0.0, statistics.centre[:p])
    scratch = (2 * len(layout.members) + 4) * p * (p + 2) + 7 * above * (above + 1)
    return _level(structures[0], lower) + _level(structures[1], upper) + Section(tables, scratch, flops)

"""Writing structures and statistics as a plan, in the order in which the kernels read it."""

from collections.abc import Sequence

import numpy as np

from pymc_inla_sem.kernels.plan import integers, reals
from pymc_inla_sem.likelihood.sections import Section, level_section
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.sample.cluster_statistics import ClusterKind, ClusterStatistics
from pymc_inla_sem.sample.rows import group_variables
from pymc_inla_sem.sample.statistics import RowStatistics

ONE_LEVEL, TWO_LEVEL = "normal.kernels.one_level", "normal.kernels.two_level"


def row_section(structure: Structure, statistics: RowStatistics, has_means: bool, weight: float) -> Section:
    """A group for the `one_level` kernel, in which log|Σ| counts `weight` times."""
    p, _, r = structure.sizes
    low_rank = not statistics.holes and structure.has_diagonal_residuals and 0 < 3 * r <= p
    tables = [integers([low_rank, len(statistics.holes)]), reals([statistics.weight, weight])]
    tables.append(reals(statistics.scatter, p))
    flops = 2 * p * p * r + 12 * p * r * r if low_rank else 5 * p**3 + 4 * p * p * r
    for pattern in statistics.holes:
        is_kept = np.ones(p + 1, dtype=bool)
        is_kept[pattern.missing] = False
        data = np.zeros((p + 1 - len(pattern.missing), -(-len(pattern.rows) // 4) * 4))
        data[:, : len(pattern.rows)] = pattern.rows.T[is_kept]
        tables += [integers(pattern.missing), integers(np.flatnonzero(is_kept[:p])), reals([pattern.weight])]
        tables.append(reals(data, data.shape[1]))
        flops += len(pattern.missing) ** 3 + 4 * pattern.rows.size * len(pattern.missing)
    scratch = 5 * p * p + 8 * p * r + 6 * r * r + 16 * p
    return level_section(structure, statistics.centre if has_means else None) + Section(tables, scratch, flops)


def cluster_section(structures: Sequence[Structure], statistics: ClusterStatistics) -> Section:
    """A group for the `two_level` kernel."""
    within, between = (structure.block for structure in structures)
    layout, variables = statistics.layout, group_variables([within, between])
    p, above = len(within.observed), len(between.observed)
    tables = [integers([len(layout.kinds)]), reals([len(members) for members in layout.members])]
    pairs = [(within.observed.index(name), i) for i, name in enumerate(between.observed) if name in within.observed]
    tables.append(integers(pairs, 2))
    flops = (5 * p**3 + 4 * above**3) * len(layout.members)
    for mask, scatter in zip(layout.masks, statistics.scatters, strict=True):
        tables += [integers(np.flatnonzero(mask)), reals(scatter, p)]
    last = None
    for kind, rows in sorted(zip(layout.kinds, statistics.rows, strict=True), key=lambda pair: _sole_pattern(pair[0])):
        tables += [integers(kind.cells, 2), integers(kind.seen), integers(kind.split)]
        tables += [reals([len(kind.clusters), *_from_last(kind, last)]), reals(rows, rows.shape[1])]
        last = kind
        flops += 3 * len(kind.seen) ** 3 + len(rows) * (4 * len(kind.cells) * p * p + 9 * len(kind.seen) ** 2)

    # A split variable's centre is taken off once, at level 2, where its intercept usually is.
    upper = statistics.centre[[variables.index(name) for name in between.observed]]
    lower = np.where(np.isin(within.observed, between.observed), 0.0, statistics.centre[:p])
    scratch = (2 * len(layout.members) + 4) * p * (p + 2) + (len(layout.members) + 8) * above * (above + 1) + 1
    return level_section(structures[0], lower) + level_section(structures[1], upper) + Section(tables, scratch, flops)


def _sole_pattern(kind: ClusterKind) -> int:
    return int(kind.cells[0, 0]) if len(kind.cells) == 1 else -1


def _from_last(kind: ClusterKind, last: ClusterKind | None) -> tuple[float, float]:
    """If both have rows of one and the same pattern: the factor on the last kind's A⁻¹, and the term on its log|A|."""
    if last is None or not _sole_pattern(kind) == _sole_pattern(last) >= 0:
        return 0.0, 0.0
    ratio = last.cells[0, 1] / kind.cells[0, 1]
    return ratio, -len(kind.split) * np.log(ratio)

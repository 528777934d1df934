"""The stretches of a plan that every likelihood's kernel reads: its heading, and the structure of a block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan, integers, joined, reals
from pymc_inla_sem.likelihood.kernels.runner import kernel_module
from pymc_inla_sem.likelihood.structure import Structure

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
    return Plan(kernel_module(kernel), joined(tables), scratch, sum(group.flops for group in groups))


def level_section(structure: Structure, centre: Array | None) -> Section:
    """A block whose mean is measured from `centre`. With no centre the mean is that of the data: zero."""
    (p, q, r), fixed = structure.sizes, structure.fixed
    tables = [integers(structure.sizes), integers(structure.entries, 2), integers(structure.pairs, 2)]
    tables += [reals(fixed), reals(np.zeros(p) if centre is None else centre)]
    scratch = 2 * len(fixed) + 5 * p * r + 10 * q * q + 4 * (p + q)
    return Section(tables, scratch, 8 * p * r * r + 14 * q**3 + 4 * len(fixed))

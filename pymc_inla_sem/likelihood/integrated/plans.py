"""Writing rows with ordinal variables as a plan, in the order in which the kernel reads it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import WIDTH, integers, reals
from pymc_inla_sem.likelihood.integrated import lattices
from pymc_inla_sem.likelihood.integrated.layout import Layout
from pymc_inla_sem.likelihood.sections import LOG_2PI, Section, level_section
from pymc_inla_sem.likelihood.structure import find_structure
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Table, row_key

KERNEL = "integrated.kernels.rows"
_MOST_GRID_NODES = 320
_ROWS_FOR_GRIDS = 16  # fewer do not repay the filling of the tables
# A row as common as "no symptom at all" would carry most of the stand-in's bias, so it has a lattice there too.
_COMMON_SHARE, _COMMON_COUNT, _COMMON_EFFORT = 0.1, 40, 4.0


@dataclass(frozen=True)
class Rule:
    """`effort` multiplies the usual nodes of the lattices; with none, propagation stands in for them.

    Another `variant` has other shifts and other grids, and so other errors.
    """

    effort: float = 1.0
    variant: int = 0


@dataclass(frozen=True, eq=False)
class Pattern:
    """The rows of a group that have the same continuous variables. Equal ones are kept once.

    `members` are their places among all rows, and `copies` says which of the distinct rows each one is.
    """

    layout: Layout
    values: Array
    answers: Array  # the lower wall of each item's category, or -1
    constants: Array
    members: Array
    copies: Array

    def weights(self, row_weights: Array) -> Array:
        return np.bincount(self.copies, row_weights[self.members], len(self.values))

    def section(
        self, rule: Rule, weights: Array, chosen: Array, gradient_place: int = 0, value_place: int = -1
    ) -> Section:
        """Of the `chosen` distinct rows. The places say where in the results its gradient and rows' values go."""
        layout, size = self.layout, self.layout.size
        counts, kinds, shifts = self._lattices(rule, chosen)
        sweeps, most = self._sweeps, _MOST_GRID_NODES * (4 + rule.variant) // 4
        fineness = (0.62, 5.0) if not layout.is_exact else (0.85 + rule.variant / 8, 7.0 + rule.variant)
        head = [size, len(layout.tangled), len(layout.bundles), sweeps, most, len(layout.table.free_rows)]
        tables = [integers([*head, gradient_place, value_place]), reals(fineness), integers(counts)]
        tables += [reals([lattices.steps(count, size) for count in counts], size), reals(lattices.stretch(size or 1))]
        tables += [reals(self.values[chosen], self.values.shape[1]), integers(self.answers[chosen], len(layout.items))]
        tables += [reals(np.column_stack([weights, self.constants[chosen]]), 2), integers(kinds), reals(shifts, size)]

        items, walls, terms = len(layout.items), layout.spans[-1, -1] + 1, len(layout.variables)
        scratch = (4 * walls + len(layout.bundles) + 2) * most if layout.bundles else 0
        scratch += counts.max(initial=0) // WIDTH * (size + 1)
        flops = 150 * items + sweeps * len(layout.sites) * (300 + 2 * size**2) + 4 * self.values.shape[1] ** 2
        flops = len(chosen) * flops + counts[kinds[kinds >= 0]].sum() * (130 * items + 4 * (terms + size**2))
        return self._model + Section(tables, int(scratch), float(flops))

    def _lattices(self, rule: Rule, chosen: Array) -> tuple[Array, Array, Array]:
        """Their sizes, which of them each row takes, and its shifts. A row that occurs often has more nodes."""
        kinds, repeats = np.full(len(chosen), -1), self._repeats[chosen]
        takes_one = bool(rule.effort) | (repeats >= max(_COMMON_SHARE * len(self.copies), _COMMON_COUNT))
        if self.layout.is_exact or not takes_one.any():
            return np.zeros(0, dtype=int), kinds, np.zeros(0)
        efforts = rule.effort * repeats**0.75 if rule.effort else _COMMON_EFFORT
        counts, kinds[takes_one] = np.unique(
            lattices.node_counts(self.layout.size, self._open_shares[chosen], efforts)[takes_one], return_inverse=True
        )
        if rule.variant not in self._shifts:
            seed = (rule.variant, self.layout.structure.block.group, *self.layout.continuous.tolist())
            self._shifts[rule.variant] = lattices.shifts(len(self.values), self.layout.size, seed)
        return counts, kinds, self._shifts[rule.variant][chosen]

    @cached_property
    def _open_shares(self) -> Array:
        """For each row, the share of the items that are answered in their first or last category."""
        spans = self.layout.spans
        return np.asarray(((self.answers == spans[:, 3]) | (self.answers == spans[:, 4] - 1)).mean(axis=1))

    @cached_property
    def _sweeps(self) -> int:
        """Enough for the gradient to be within 0.01 SDs of the value's slope. Bundles of Likert items settle fast."""
        if self.layout.is_exact:
            return 1
        return 2 if len(self.layout.sites) == len(self.layout.bundles) and self._open_shares.mean() < 0.5 else 3

    @cached_property
    def _shifts(self) -> dict[int, Array]:
        return {}

    @cached_property
    def _repeats(self) -> Array:
        return np.bincount(self.copies)

    @cached_property
    def _model(self) -> Section:
        layout, (fixed, entries) = self.layout, self.layout.item_cells
        tables = [integers(layout.spans, 5), integers(layout.variables), integers(entries, 2), reals(fixed)]
        tables += [integers(layout.sites, 4), integers(layout.links, 2)]
        joint, _, measured = layout.normal_part.sizes
        scratch = 7 * len(fixed) + 24 * len(layout.items) + 26 * (joint + 1) ** 2 + 2 * joint * measured
        flops = 4000 * layout.spans[-1, -1] * bool(layout.bundles) + 10 * joint**3
        return level_section(layout.normal_part, None) + Section(tables, scratch, flops)


def find_patterns(table: Table, rows: GroupRows, first: int) -> Iterator[Pattern]:
    """Those of a group whose rows have the places from `first` on."""
    structure = find_structure(table, table.block(rows.blocks[0].group, 1))
    values = rows.values[:, rows.columns(structure.block.observed)]
    is_continuous = ~np.isin(structure.block.observed, structure.block.ordinal)
    masks, kinds = _distinct(~np.isnan(values) & is_continuous)
    for kind, mask in enumerate(masks):
        layout, members = Layout(table, structure, np.flatnonzero(mask)), np.flatnonzero(kinds == kind)
        if len(members) < _ROWS_FOR_GRIDS and not layout.is_exact:
            layout = replace(layout, may_bundle=False)
        codes = values[members][:, layout.items]
        answers = np.where(np.isnan(codes), -1, codes + layout.spans[:, 3])
        distinct, copies = _distinct(np.hstack([answers, values[members][:, mask]]))
        answers, continuous = np.hsplit(distinct, [len(layout.items)])
        yield Pattern(layout, continuous, answers, _constants(layout, continuous), first + members, copies)


def _distinct(rows: Array) -> tuple[Array, Array]:
    """As `np.unique` along the first axis with its inverse, which is many times slower."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    inverse = np.empty(len(rows), dtype=int)
    inverse[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], inverse


def _constants(layout: Layout, values: Array) -> Array:
    """The 2π terms of the continuous outcomes, less the density of the fixed covariates, which the kernel counts."""
    block, table = layout.structure.block, layout.table
    is_fixed = np.isin(block.observed, block.fixed)[layout.continuous]
    names = [block.observed[variable] for variable in layout.continuous[is_fixed]]

    def fixed(lhs: str, op: str, rhs: str) -> float:
        return float(table.fixed_values[table.positions[row_key(lhs, op, rhs, block.group, 1)]])

    covariance = np.array([[fixed(a, "~~", b) for b in names] for a in names]).reshape(len(names), len(names))
    residuals = values[:, is_fixed] - [fixed(name, "~1", "") for name in names]
    deviances = np.linalg.slogdet(covariance)[1] + (residuals * np.linalg.solve(covariance, residuals.T).T).sum(axis=1)
    return np.asarray((deviances - np.count_nonzero(~is_fixed) * LOG_2PI) / 2)

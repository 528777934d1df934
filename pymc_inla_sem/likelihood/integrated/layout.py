"""A block as the ordinal kernel sees it: core variables, items that are independent given those, and sites."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.table.rows import Table

_OPEN = 1e10  # the outer wall of a first or last category


@dataclass(frozen=True, eq=False)
class Layout:
    """For the rows that have the `continuous` variables, and no others. Variables are places in `Block.observed`.

    A *leaf* is an ordinal variable with an error of its own. The others are *tangled*. The core is the `factors`,
    which are whatever a leaf depends on and the rows do not have, and then one variable for each tangled item.
    """

    table: Table
    structure: Structure
    continuous: Array
    may_bundle: bool = True

    @cached_property
    def _slots(self) -> Array:
        """For each cell of the structure, the element of a point that fills it, or -1."""
        slots = np.full(len(self.structure.fixed), -1)
        slots[self.structure.entries[:, 0]] = self.structure.entries[:, 1]
        return slots

    @cached_property
    def _is_set(self) -> Array:
        return np.asarray((self._slots >= 0) | (self.structure.fixed != 0))

    @cached_property
    def _loads(self) -> Array:
        p, _, r = self.structure.sizes
        return self._is_set[: p * r].reshape(p, r)

    @cached_property
    def _is_ordinal(self) -> Array:
        return np.isin(self.structure.block.observed, self.structure.block.ordinal)

    @cached_property
    def tangled(self) -> Array:
        """Items with a residual covariance; those with no error, as a cause has none; and those that share a cause
        with one of the latter.
        """
        errorless = self._is_ordinal & ~self._is_set[self.structure.offsets[-1] :][: len(self._loads)]
        is_tangled = errorless | self._loads[:, self._loads[errorless].any(axis=0)].any(axis=1)
        is_tangled[self.structure.pairs[:, 0]] = True
        return np.flatnonzero(is_tangled & self._is_ordinal)

    @cached_property
    def _leaves(self) -> Array:
        return np.setdiff1d(np.flatnonzero(self._is_ordinal), self.tangled)

    @cached_property
    def _known_causes(self) -> dict[int, int]:
        """The columns of Λ that are continuous variables of these rows, with their places among those."""
        places = {self.structure.block.observed[variable]: place for place, variable in enumerate(self.continuous)}
        return {column: places[name] for column, name in enumerate(self.structure.structural) if name in places}

    @cached_property
    def factors(self) -> list[int]:
        """As columns of Λ."""
        causes = np.flatnonzero(self._loads[self._leaves].any(axis=0)).tolist()
        return [column for column in causes if column not in self._known_causes]

    @property
    def size(self) -> int:
        return len(self.factors) + len(self.tangled)

    @cached_property
    def bundles(self) -> dict[int, Array]:
        """For a core variable with a variance of its own, the leaves that depend on it alone, if there are several."""
        q, psi = self.structure.sizes[1], self.structure.offsets[2]
        simple = self._leaves[self._loads[self._leaves].sum(axis=1) == 1]
        varying = [(k, column) for k, column in enumerate(self.factors) if self._is_set[psi + column * (q + 1)]]
        found = {k: simple[self._loads[simple, column]] for k, column in varying}
        return {k: items for k, items in found.items() if len(items) > 1 and self.may_bundle}

    @cached_property
    def items(self) -> Array:
        """Those of each bundle, the other leaves, and the tangled ones."""
        bundled = np.concatenate([np.zeros(0, dtype=int), *self.bundles.values()])
        return np.concatenate([bundled, np.setdiff1d(self._leaves, bundled), self.tangled])

    @cached_property
    def normal_part(self) -> Structure:
        """The structure of the core and then the continuous variables."""
        whole, kept, factors = self.structure, np.r_[self.tangled, self.continuous].astype(int), len(self.factors)
        (p, _, r), (_, paths, _, _, nu, theta) = whole.sizes, whole.offsets
        places = np.full(p, -1)
        places[kept] = factors + np.arange(len(kept))
        pairs, none = np.flatnonzero((places[whole.pairs] >= 0).all(axis=1)), np.full(factors, -1)
        parts = [np.repeat(none, r), (kept[:, None] * r + np.arange(r)).ravel(), np.arange(paths, nu)]
        fixed, entries = self._cells(np.concatenate([*parts, none, nu + kept, none, theta + kept, theta + p + pairs]))
        fixed[np.arange(factors) * r + np.array(self.factors, dtype=int)] = 1.0
        names = (*(whole.structural[column] for column in self.factors), *(whole.block.observed[i] for i in kept))
        block = replace(whole.block, observed=names)
        return replace(whole, block=block, pairs=places[whole.pairs[pairs]], fixed=fixed, entries=entries)

    def _cells(self, sources: Array) -> tuple[Array, Array]:
        """`fixed` and `entries`, as in a structure, of copies of some cells; -1 stands for a zero."""
        return np.append(self.structure.fixed, 0.0)[sources], _entries(np.append(self._slots, -1)[sources])

    @cached_property
    def _terms(self) -> list[list[tuple[int, int]]]:
        """For each item and then each bundle: what it depends on, the core first, and by which cell; -1 is a 1."""
        variables = {column: k for k, column in enumerate(self.factors)}
        variables |= {column: self.size + place for column, place in self._known_causes.items()}
        leaves = [
            sorted(
                (variables[c], item * self.structure.measured + c) for c in np.flatnonzero(self._loads[item]).tolist()
            )
            for item in self.items[: len(self._leaves)].tolist()
        ]
        return leaves + [[(k, -1)] for k in (*range(len(self.factors), self.size), *self.bundles)]

    @cached_property
    def variables(self) -> Array:
        """What each term multiplies."""
        return np.array([variable for terms in self._terms for variable, _ in terms], dtype=int)

    @cached_property
    def _term_spans(self) -> Array:
        sizes = np.array([(len(terms), sum(k < self.size for k, _ in terms)) for terms in self._terms])
        firsts = np.cumsum(sizes[:, 0]) - sizes[:, 0]
        return np.column_stack([firsts, firsts + sizes[:, 1], firsts + sizes[:, 0]])

    @cached_property
    def _wall_rows(self) -> list[tuple[int, ...]]:
        block = self.structure.block
        return [self.table.thresholds[block.group, block.observed[item]] for item in self.items]

    @cached_property
    def spans(self) -> Array:
        """For each item: its first term, the end of those on the core and of all, and its first and last wall."""
        counts = np.array([len(rows) + 2 for rows in self._wall_rows])
        return np.column_stack([self._term_spans[: len(counts)], np.cumsum(counts) - counts, np.cumsum(counts) - 1])

    @cached_property
    def item_cells(self) -> tuple[Array, Array]:
        """`fixed` and `entries` of the items' intercepts, variances, coefficients and walls."""
        leaves, none = self.items[: len(self._leaves)], np.full(len(self.tangled), -1)
        nu, theta = self.structure.offsets[-2:]
        terms = np.array([cell for terms in self._terms for _, cell in terms], dtype=int)
        fixed, entries = self._cells(np.concatenate([nu + leaves, none, theta + leaves, none, terms]))
        fixed[2 * len(self.items) + np.flatnonzero(terms < 0)] = 1.0
        rows = np.concatenate([(-2, *rows, -1) for rows in self._wall_rows])
        slots = np.full(len(self.table.rows) + 2, -1)
        slots[self.table.free_rows] = np.arange(len(self.table.free_rows))
        walls = np.r_[np.nan_to_num(self.table.fixed_values), -_OPEN, _OPEN][rows]
        return np.r_[fixed, walls], np.vstack([entries, _entries(slots[rows]) + np.array([len(fixed), 0])])

    @cached_property
    def sites(self) -> Array:
        """For each bundle and then each other item: the span of its terms on the core, and that of its items."""
        count, bundled = len(self.items), np.cumsum([0, *map(len, self.bundles.values())])
        ends = np.r_[bundled, np.arange(bundled[-1], count) + 1]
        directions = np.r_[count + np.arange(len(self.bundles)), np.arange(bundled[-1], count)]
        return np.column_stack([self._term_spans[directions, :2], ends[:-1], ends[1:]])

    @cached_property
    def links(self) -> Array:
        """The pairs of core variables that share a site."""
        linked = np.zeros((self.size, self.size), dtype=bool)
        for first, end in self.sites[:, :2]:
            linked[self.variables[first:end, None], self.variables[first:end]] = True
        return np.argwhere(linked)

    @property
    def is_exact(self) -> bool:
        """Whether propagation alone gives the integral, because no two sites depend on the core."""
        return int(np.count_nonzero(self.sites[:, 1] > self.sites[:, 0])) <= 1


def _entries(slots: Array) -> Array:
    cells = np.flatnonzero(slots >= 0)
    return np.column_stack([cells, slots[cells]])

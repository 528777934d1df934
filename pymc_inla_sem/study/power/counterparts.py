"""The population's value for each row of an analysis model, in the population's own scale.

A path is the effect of its cause while the outcome's other causes in the analysis are held fixed. So it takes in
whatever passes through variables that the analysis leaves out. Variances, covariances and intercepts are those of
the residuals that these paths leave. Where both models say the same, these are the values as they were written.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.study.simulation.equations import Equations
from pymc_inla_sem.study.simulation.population import Group
from pymc_inla_sem.table.nonlinear import slope_rows
from pymc_inla_sem.table.rows import Block, Row, Table, product_parts

NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Counterparts:
    """One block of the analysis beside the population's group, which has as many levels."""

    table: Table
    block: Block
    group: Group

    @cached_property
    def _level(self) -> Equations:
        """With the mean of each random slope as an ordinary path, so that its term holds only the rest."""
        level, upper = self.group.levels[self.block.level - 1], self.group.levels[-1]
        paths = level.paths.copy()
        for term, slope in level.slopes.items():
            mean = upper.total[upper.index[slope]] @ upper.intercepts
            paths[:, level.index[level.products[term][0]]] += mean * paths[:, level.index[term]]
        return replace(level, paths=paths)

    @cached_property
    def _causes(self) -> dict[str, list[Row]]:
        paths = [row for _, row in self.table.rows_of(self.block) if row.is_arrow]
        return {name: [row for row in paths if row.effect == name] for name in self.block.variables}

    def _random_terms(self, rows: Iterable[Row]) -> Iterator[str]:
        """The population's random slopes on the same paths as those of these rows."""
        level = self.group.levels[0]
        for row, term in product([row for row in rows if row.modifier.rv and row.lhs in level.names], level.slopes):
            if level.products[term] == (row.rhs,) and level.paths[level.index[row.lhs], level.index[term]]:
                yield term

    @cached_property
    def _places(self) -> dict[str, int]:
        """Where the analysis's variables stand in the population. Factors are known by their indicators too."""
        level, blocks = self._level, self.table.group_blocks(self.block.group)
        names = {
            name: name
            for name in self.block.observed
            if [name in block.observed for block in blocks] == [name in own.observed for own in self.group.levels]
        }
        for name, rows in slope_rows(self.table, self.block.group).items() if self.block.slopes else ():
            own = {self.group.levels[0].slopes[term] for term in self._random_terms(rows)}
            names |= {name: own.pop()} if len(own) == 1 else {}
        for _ in self.block.latent:  # a factor can be matched only after those that indicate it
            names |= dict(self._matched_factors(names))
        products = {tuple(sorted(members)): name for name, members in level.products.items() if members[1:]}
        for name in (row.cause for rows in self._causes.values() for row in rows if product_parts(row.cause)):
            members = tuple(sorted(names.get(member, member) for member in product_parts(name)))
            names |= {name: products[members]} if members in products else {}
        return {name: level.index[own] for name, own in names.items()}

    def _matched_factors(self, names: dict[str, str]) -> Iterator[tuple[str, str]]:
        level, taken = self._level, set(names.values())
        exploratory = {name: factors for factors in self.block.exploratory for name in factors}
        for factors in dict.fromkeys(exploratory.get(name, (name,)) for name in self.block.latent if name not in names):
            items = [
                row.effect for rows in self._causes.values() for row in rows if row.op == "=~" and row.cause in factors
            ]
            if not items or not set(items) <= names.keys():
                continue
            loadings = level.paths[[level.index[names[item]] for item in items]] != 0
            measured = {name: loadings[:, level.index[name]] for name in level.latent}
            found = [name for name in level.latent if measured[name].any() and name not in taken]
            if factors[0] not in exploratory:
                # It must not merge two factors: each item loads on it, or on nothing but other factors of the analysis.
                foreign = np.any([measured[name] for name in found if name not in self.block.latent], axis=0)
                own = [name for name in found if name == factors[0] and not (foreign & ~measured[name]).any()]
                found = own or [name for name in found if name not in self.block.latent and measured[name].all()]
            if len(found) == len(factors):
                taken |= set(found)
                yield from zip(factors, factors if set(found) == set(factors) else found, strict=True)

    @cached_property
    def _slopes(self) -> dict[str, dict[str, float]]:
        """For each variable that has a counterpart, as all its causes have. A product that is absent has no effect."""
        level, places, found = self._level, self._places, {}
        for name, rows in self._causes.items():
            if name in places and all(row.cause in places or product_parts(row.cause) for row in rows):
                system = np.eye(len(level.names)) - level.paths
                held = [places[row.cause] for row in rows if row.cause in places]
                system[held] += level.paths[held]
                effects = np.linalg.lstsq(system.T, np.eye(len(system))[places[name]])[0]
                found[name] = {row.cause: self._slope(row, effects) for row in rows}
        return found

    def _slope(self, row: Row, effects: Array) -> float:
        if row.cause not in self._places:
            return 0.0
        cause = self._places[row.cause]
        direct = self._level.paths[self._places[row.effect], cause]
        return float(direct if row.op == "=~" and direct else np.round(effects[cause], 12))

    @cached_property
    def _residuals(self) -> dict[str, Array]:
        """Each as a weighted sum of the population's residuals and products."""
        level, places, found = self._level, self._places, {}
        for name, slopes in self._slopes.items():
            terms = [slope * level.total[places[cause]] for cause, slope in slopes.items() if slope]
            terms += [level.total[level.index[term]] for term in self._random_terms(self._causes[name])]
            found[name] = level.total[places[name]] - sum(terms)
        return found

    def _products_in(self, name: str) -> list[str]:
        level = self._level
        return [own for own in level.products if abs(self._residuals[name][level.index[own]]) > NEGLIGIBLE]

    def _is_known(self, name: str) -> bool:
        """Whether the moments of its residual follow from the linear equations."""
        return name in self._residuals and not self._products_in(name)

    def _covariance(self, first: str, second: str) -> float:
        return float(self._residuals[first] @ self._level.covariance @ self._residuals[second])

    def _covaries(self, first: str, second: str) -> bool:
        variances = self._covariance(first, first) * self._covariance(second, second)
        return self._covariance(first, second) ** 2 > NEGLIGIBLE**2 * max(variances, NEGLIGIBLE)

    def value(self, row: Row) -> float:
        """NaN if the population has nothing that answers to this row."""
        if row.op in ("=~", "~"):
            slopes = self._slopes.get(row.effect, {})
            if slopes.keys() - self._places.keys() and self._products_in(row.effect):
                return np.nan  # a product that is absent may stand in for one that is left out
            return slopes.get(row.cause, np.nan) if row.is_arrow else 0.0
        if row.op == "|":
            cuts = self.group.thresholds.get(row.lhs, ())
            is_same = len(cuts) == len(self.table.thresholds[row.group, row.lhs])
            return float(cuts[int(row.rhs[1:]) - 1]) if is_same else np.nan
        if not (self._is_known(row.lhs) and self._is_known(row.rhs or row.lhs)):
            return np.nan
        if row.op == "~1":
            return float(np.round(self._residuals[row.lhs] @ self._level.intercepts, 12))
        return self._covariance(row.lhs, row.rhs) if self._covaries(row.lhs, row.rhs) else 0.0

    def omissions(self) -> Iterator[str]:
        """What the population has, and the analysis does not allow for."""
        rows = [row for _, row in self.table.rows_of(self.block) if row.op == "~~" and row.value != 0]
        linked = [{row.lhs, row.rhs} for row in rows] + [set(factors) for factors in self.block.exploratory]
        names = [name for name in self._residuals if not product_parts(name)]
        for first, second in combinations(names, 2):
            if self._covaries(first, second) and not any({first, second} <= members for members in linked):
                yield f"the link of {first} with {second}"
        yield from (f"the effect of {term} on {name}" for name in names for term in self._products_in(name))

"""The equations of one group and level of a population, and the values that they give to its variables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.table.rows import Row
from pymc_inla_sem.table.ties import connected_sets

_ROUNDING = 1e-9
_POINTS = 2**16  # of the integral that gives the variance of a product, to about 0.1%


@dataclass(frozen=True, eq=False)
class Equations:
    """v = α + Bv + ζ for the observed variables, the factors and the `products`, which have no α or ζ of their own.

    A random slope's term is among the `products`, with its predictor as the only member, and `slopes` names its
    variable of level 2. `given` holds rows of the covariates that are taken from a table. α and the covariance
    hold their moments too. `place` follows a parameter's name in a message.
    """

    names: tuple[str, ...]
    latent: tuple[str, ...]
    products: Mapping[str, tuple[str, ...]]
    paths: Array
    covariance: Array
    intercepts: Array
    slopes: Mapping[str, str]
    place: str
    given: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    @property
    def observed(self) -> list[str]:
        return [name for name in self.names if name not in self.latent and name not in self.products]

    @cached_property
    def total(self) -> Array:
        """The total effect of each residual on each variable."""
        return np.linalg.inv(np.eye(len(self.names)) - self.paths)

    @cached_property
    def _root(self) -> Array:
        """The symmetric one, which is the same on every machine and exists where a variance is 0."""
        sds = np.sqrt(np.diag(self.covariance).clip(0))
        sizes, axes = np.linalg.eigh(self.covariance * np.outer(sds > 0, sds > 0) / np.outer(*[sds + (sds == 0)] * 2))
        return np.asarray((axes * np.sqrt(sizes.clip(0))) @ axes.T * sds)

    def solve(self, normals: Array, given: Mapping[str, Array], above: Mapping[str, Array]) -> dict[str, Array]:
        """Each variable, from independent standard normals. `above` has the values of level 2 for each row."""
        residuals = self.intercepts + normals @ self._root
        for name, column in given.items():
            residuals[:, self.index[name]] = column
        for _ in range(len(self.products) + 1):  # each round settles at least one more product
            values = dict(zip(self.names, self.total @ residuals.T, strict=True))
            for name, members in self.products.items():
                if name in self.slopes:  # it multiplies the within part alone
                    residuals[:, self.index[name]] = above[self.slopes[name]] * values[members[0]]
                else:
                    residuals[:, self.index[name]] = prod(values.get(m, 0.0) + above.get(m, 0.0) for m in members)
        return values

    def with_given(self, given: Mapping[str, Array]) -> Self:
        if not given:
            return self
        places, columns = [self.index[name] for name in given], np.array(list(given.values()))
        covariance, intercepts = self.covariance.copy(), self.intercepts.copy()
        covariance[np.ix_(places, places)], intercepts[places] = np.cov(columns, bias=True), columns.mean(axis=1)
        return replace(self, covariance=covariance, intercepts=intercepts, given=given)

    def with_unit_variances(self, names: Collection[str], remedy: str) -> Self:
        """With the residual variances that give these variables a variance of 1."""
        if not (places := [self.index[name] for name in self.names if name in names]):
            return self
        found, effects = self, self.total[np.ix_(places, places)] ** 2
        for _ in range(1 + 8 * len(self.products)):  # without products, the variances are linear in the residual ones
            covariance = found.covariance.copy()
            covariance[places, places] += np.linalg.lstsq(effects, 1 - found._variances()[places])[0]
            is_settled = np.allclose(covariance, found.covariance, rtol=0, atol=1e-5)
            found = replace(found, covariance=covariance)
            if is_settled:
                break
        explained = {self.names[i]: 1 - found.covariance[i, i] for i in places}
        if full := [f"{name} ({share:.3g})" for name, share in explained.items() if share > 1 - _ROUNDING]:
            raise SemError(
                f"The paths into {listing(full)}{self.place} explain the variance in brackets, which leaves no "
                f"residual out of a total variance of 1. Make those paths smaller, or {remedy}."
            )
        return found

    def _variances(self) -> Array:
        if not self.products:
            return np.asarray(np.vecdot(self.total @ self.covariance, self.total))
        rng = np.random.default_rng(0)
        normals = scipy.special.ndtri(scipy.stats.qmc.Sobol(len(self.names), rng=rng).random(_POINTS) + 2.0**-31)
        rows = rng.permutation(_POINTS)
        given = {name: column[rows % len(column)] for name, column in self.given.items()}
        return np.var(list(self.solve(normals, given, {}).values()), axis=1)

    def check_paths(self) -> None:
        links = self.paths != 0
        for name, members in self.products.items():
            links[self.index[name], [self.index[member] for member in members if member in self.index]] = True
        reach = links @ np.linalg.matrix_power(links | np.eye(len(links), dtype=bool), len(links))
        loop = [name for name, is_in in zip(self.names, np.diag(reach), strict=True) if is_in]
        if products := [name for name in loop if name in self.products]:
            raise SemError(f"The term {products[0]}{self.place} affects one of its own members. Break that loop.")
        if loop and np.abs(np.linalg.eigvals(self.paths) - 1).min() < 1e-7:
            raise SemError(
                f"The paths of the feedback loop among {listing(loop)}{self.place} multiply to 1, so its variables "
                "have no finite variance. Make one of them smaller."
            )

    def check_covariance(self) -> None:
        variances, remedy = np.diag(self.covariance), "Make the covariances smaller, or the variances larger."
        if negative := [self._text(i, i) for i in np.flatnonzero(variances < 0).tolist()]:
            raise SemError(f"A variance cannot be negative, as {listing(negative)}{self.place} is.")
        pairs = [(i, j) for i, j in np.argwhere(np.triu(self.covariance, 1)).tolist()]
        for i, j in pairs:
            if self.covariance[i, j] ** 2 > variances[i] * variances[j] * (1 + _ROUNDING):
                raise SemError(
                    f"{self._text(i, j)}{self.place} is a correlation beyond 1 in size, since the (residual) "
                    f"variances are {self._text(i, i)} and {self._text(j, j)}. {remedy}"
                )
        for members in (members for members in connected_sets(len(variances), pairs) if len(members) > 2):
            sds = np.sqrt(variances[members])
            if np.linalg.eigvalsh(self.covariance[np.ix_(members, members)] / np.outer(sds, sds))[0] < -_ROUNDING:
                texts = listing((self._text(i, j) for i, j in pairs if i in members), 15)
                raise SemError(
                    f"The covariances {texts}{self.place} contradict each other: with those that are 0, they make no "
                    f"valid (positive definite) matrix. {remedy}"
                )

    def _text(self, i: int, j: int) -> str:
        return f"{self.names[i]}~~{self.names[j]} = {self.covariance[i, j]:.3g}"


def find_equations(
    rows: Sequence[Row],
    observed: Sequence[str],
    latent: Sequence[str],
    products: Mapping[str, tuple[str, ...]],
    place: str,
) -> Equations:
    """From rows that all have a value. A variance that has no row is 1, and all else is 0."""
    random = {row: f'rv("{row.modifier.rv}")*{row.rhs}' for row in rows if row.modifier.rv}
    products = {**products, **{term: (row.rhs,) for row, term in random.items()}}
    names = tuple(dict.fromkeys([*observed, *latent, *products]))
    index = {name: position for position, name in enumerate(names)}
    paths, intercepts = np.zeros((len(names), len(names))), np.zeros(len(names))
    covariance = np.diag([float(name not in products) for name in names])
    for row in rows:
        if row in random:
            paths[index[row.lhs], index[random[row]]] = 1.0
        elif row.op in ("=~", "~"):
            paths[index[row.effect], index[row.cause]] = row.value
        elif row.op == "~1" and row.lhs not in products:
            intercepts[index[row.lhs]] = row.value
        elif row.op == "~~" and row.lhs not in products and row.rhs not in products:
            covariance[index[row.lhs], index[row.rhs]] = covariance[index[row.rhs], index[row.lhs]] = row.value
    slopes = {term: str(row.modifier.rv) for row, term in random.items()}
    found = Equations(names, tuple(latent), products, paths, covariance, intercepts, slopes, place)
    found.check_paths()
    return found

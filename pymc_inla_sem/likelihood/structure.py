"""Where each row of one block stands in the LISREL matrices, and the moments that they imply."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.table.rows import Block, Row, Table

_LONGEST_CHAIN = 3


@dataclass(frozen=True, eq=False)
class Moments:
    """Means and covariances, for each draw along the first axis."""

    mean: Array
    covariance: Array

    def select(self, index: Array | slice) -> "Moments":
        return Moments(self.mean[:, index], self.covariance[:, index][:, :, index])

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(self.mean - other.mean, self.covariance - other.covariance)

    @classmethod
    def stacked(cls, parts: Sequence["Moments"]) -> "Moments":
        return cls(np.vstack([part.mean for part in parts]), np.vstack([part.covariance for part in parts]))


@dataclass(frozen=True, eq=False)
class Structure:
    """One block as y = ν + Λη + ε and η = α + Bη + ζ, laid out in a flat vector of *cells*.

    η holds the `structural` variables: the factors, and the observed variables that cannot be a mere leaf.
    Only the first `measured` of them have a column in Λ. The cells are Λ, B, Ψ, α, ν, the diagonal of Θ, and
    then Θ at each of `pairs`.
    """

    block: Block
    structural: tuple[str, ...]
    measured: int
    pairs: Array
    fixed: Array  # every cell, with 0 where it is free
    entries: Array  # for each free cell: its place, and the element of a point that fills it

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.block.observed), len(self.structural), self.measured

    @cached_property
    def offsets(self) -> Array:
        return _offsets(*self.sizes)

    @property
    def has_diagonal_residuals(self) -> bool:
        """Whether Θ is diagonal, with no variance fixed to zero."""
        is_set = self.fixed != 0
        is_set[self.entries[:, 0]] = True
        return not len(self.pairs) and bool(is_set[self.offsets[-1] :].all())

    def matrices(self, points: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
        """Λ, B, Ψ, α, ν and the cells of Θ at each point."""
        (p, q, r), count = self.sizes, len(points)
        cells = np.tile(self.fixed, (count, 1))
        cells[:, self.entries[:, 0]] = points[:, self.entries[:, 1]]
        loadings, paths, psi, alpha, nu, theta = np.split(cells, self.offsets[1:], axis=1)
        return (loadings.reshape(count, p, r), paths.reshape(count, q, q), psi.reshape(count, q, q), alpha, nu, theta)

    def means(self, points: Array) -> Array:
        loadings, paths, _, alpha, nu, _ = self.matrices(points)
        factor_means = _total_effects(paths) @ alpha[..., None]
        return np.asarray(nu + (loadings @ factor_means[:, : self.measured])[..., 0])

    def _effects(self, loadings: Array, paths: Array, latent: bool) -> Array:
        """The total effect of each ζ on the observed variables and, if asked, after them on the latent ones."""
        total = _total_effects(paths)
        factors = [self.structural.index(name) for name in self.block.latent] if latent else []
        return np.concatenate([loadings @ total[:, : self.measured], total[:, factors]], axis=1)

    def variances(self, points: Array) -> Array:
        """Of the observed variables and then the latent ones, without forming their covariances."""
        loadings, paths, psi, _, _, theta = self.matrices(points)
        effects, size = self._effects(loadings, paths, latent=True), self.sizes[0]
        variances = np.einsum("dij,dij->di", effects @ psi, effects)
        variances[:, :size] += theta[:, :size]
        return np.asarray(variances)

    def moments(self, points: Array, latent: bool = False) -> Moments:
        """The implied moments of the observed variables and, if asked, after them the latent ones."""
        loadings, paths, psi, alpha, nu, theta = self.matrices(points)
        effects, diagonal = self._effects(loadings, paths, latent), np.arange(self.sizes[0])
        mean, covariance = np.matvec(effects, alpha), effects @ psi @ effects.mT
        mean[:, diagonal] += nu
        covariance[:, diagonal, diagonal] += theta[:, diagonal]
        covariance[:, self.pairs[:, 0], self.pairs[:, 1]] += theta[:, len(diagonal) :]
        return Moments(mean, covariance)


def _total_effects(paths: Array) -> Array:
    """The inverse of I - B for each draw. Without loops it is a short sum of powers, which is quicker than LAPACK."""
    identity, links = np.eye(paths.shape[1]), (paths != 0).any(axis=0)
    if np.linalg.matrix_power(links, _LONGEST_CHAIN + 1).any():
        return np.linalg.inv(identity - paths)
    total, reach = identity + paths, links
    while (reach := reach @ links).any():
        total = identity + paths @ total
    return np.asarray(total)


def _offsets(p: int, q: int, r: int) -> Array:
    return np.cumsum([0, p * r, q * q, q * q, q, p])


def find_structure(table: Table, block: Block) -> Structure:
    rows = [(position, row) for position, row in table.rows_of(block) if row.value != 0 and row.op != "|"]
    structural, measured = _structural_variables(block, [row for _, row in rows])
    eta = {name: i for i, name in enumerate(structural)}
    y = {name: i for i, name in enumerate(block.observed)}
    p, q = len(y), len(eta)
    _, paths, psi, alpha, nu, theta = _offsets(p, q, measured)
    pairs: list[tuple[int, int]] = []

    def cells_of(row: Row) -> list[int]:
        if row.op == "~1":
            return [alpha + eta[row.lhs] if row.lhs in eta else nu + y[row.lhs]]
        if row.op != "~~":
            start = paths + eta[row.effect] * q if row.effect in eta else y[row.effect] * measured
            return [start + eta[row.cause]]
        if row.lhs in eta:
            return list({psi + eta[row.lhs] * q + eta[row.rhs], psi + eta[row.rhs] * q + eta[row.lhs]})
        if row.lhs == row.rhs:
            return [theta + y[row.lhs]]
        pairs.extend([(y[row.lhs], y[row.rhs]), (y[row.rhs], y[row.lhs])])
        return [theta + p + len(pairs) - 2, theta + p + len(pairs) - 1]

    cells = [(cell, position, row) for position, row in rows for cell in cells_of(row)]
    fixed = np.zeros(theta + p + len(pairs))
    fixed[[y[name] * measured + eta[name] for name in y if name in eta]] = 1.0
    for cell, _, row in cells:
        fixed[cell] = row.value or 0.0
    entries = [(cell, table.slots[position]) for cell, position, row in cells if row.free]
    return Structure(block, structural, measured, _two_columns(pairs), fixed, _two_columns(entries))


def _two_columns(pairs: list[tuple[int, int]]) -> Array:
    return np.array(pairs, dtype=int).reshape(-1, 2)


def _structural_variables(block: Block, rows: list[Row]) -> tuple[tuple[str, ...], int]:
    """Factors, causes, and whatever covaries with one of those; first those that reach the data directly."""
    structural = {*block.latent, *(row.cause for row in rows if row.is_path)}
    covarying = [{row.lhs, row.rhs} for row in rows if row.kind == "covariance"]
    while joining := {name for pair in covarying if pair & structural for name in pair} - structural:
        structural |= joining
    direct = {row.cause for row in rows if row.is_path and row.effect not in structural}
    direct |= structural & set(block.observed)
    first = [name for name in block.variables if name in direct]
    return (*first, *(name for name in block.latent if name not in direct)), len(first)

"""Draws of the missing parts of products, such as `m` in a model with `m:w`.

The likelihood takes a product for one more normal variable. To predict, that variable is cut loose from its own
distribution and computed from its parts. The other variables, less the products' total effects on them, are then
normal, and the log density is quadratic in the unknown parts and the products together. It is normal in the parts
if no product has two unknown factors; otherwise a short Metropolis run draws from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.products import Product, open_products
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.statistics import equal_rows, matrix_root
from pymc_inla_sem.table.coordinates.admissibility import residual_covariance
from pymc_inla_sem.table.rows import Block, Table

# The share of fresh noise in each proposal: first independent tries, to find the right region, then smaller steps.
_STEPS = (1.0,) * 30 + (0.6, 0.25, 0.1, 1.0, 0.4, 0.04) * 10


def with_products(
    table: Table,
    block: Block,
    data: Array,
    products: list[Product],
    values: Array,
    mean: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The data with every product and its parts filled in, for each draw if any was missing; and what is then known.

    `values` are draws of the table's rows, and `mean` those of the means of all the block's variables. `data` may
    differ between the draws, but for its holes.
    """
    observed = ~np.isnan(data if data.ndim == 2 else data[0])
    is_open = open_products(products, observed)
    if not is_open.any():
        return data, observed
    filled, known = np.broadcast_to(data, (len(values), *observed.shape)).copy(), observed.copy()
    for members in (members for members in equal_rows(is_open) if is_open[members[0]].any()):
        chosen = [product for product, flag in zip(products, is_open[members[0]], strict=True) if flag]
        rest, effects = _cut_loose(table, block, [product.column for product in chosen], values, mean)
        for same in (members[places] for places in equal_rows(observed[members])):
            target = _Target(chosen, rest, effects, data[..., same, :], np.flatnonzero(observed[same[0]]))
            cells = (..., same[:, None], np.array([*target.unknown, *(product.column for product in chosen)]))
            filled[cells], known[cells] = target.draw(rng), True
    return filled, known


def _cut_loose(table: Table, block: Block, columns: list[int], values: Array, mean: Array) -> tuple[Moments, Array]:
    """The moments of all variables if those in `columns` are held at zero, and the total effects of those."""
    place = {name: i for i, name in enumerate(block.variables)}
    paths, residuals = np.zeros((len(values), len(place), len(place))), np.ones(len(place))
    for position, row in table.rows_of(block):
        if row.is_path:
            paths[:, place[row.effect], place[row.cause]] = values[:, position]
    intercepts, residuals[columns] = mean - np.matvec(paths, mean), 0.0
    total = np.linalg.inv(np.eye(len(place)) - paths * residuals[:, None])
    others = total * residuals
    covariance = others @ residual_covariance(table, block, values, block.variables) @ others.mT
    return Moments(np.matvec(others, intercepts), covariance), total[..., columns]


@dataclass(frozen=True, eq=False)
class _Target:
    """Rows with one pattern of holes. *z* lists their unknown parts and then the open products."""

    products: Sequence[Product]
    rest: Moments
    effects: Array
    data: Array
    seen: Array

    @cached_property
    def unknown(self) -> list[int]:
        return sorted({part for product in self.products for part in product.parts} - set(self.seen.tolist()))

    def _z(self, parts: Array) -> Array:
        columns = dict(enumerate(np.moveaxis(self.data, -1, 0))) | {
            column: parts[..., i] for i, column in enumerate(self.unknown)
        }
        made = [np.broadcast_to(product.of(columns), parts.shape[:-1]) for product in self.products]
        return np.concatenate([parts, np.stack(made, axis=-1)], axis=-1)

    @cached_property
    def _quadratic(self) -> tuple[Array, Array]:
        """Q for each draw and h for each draw and row: the log density is hᵀz - ½ zᵀQz."""
        size, columns = len(self.unknown), np.append(self.unknown, self.seen).astype(int)
        own = np.broadcast_to(np.eye(len(columns), size), (len(self.effects), len(columns), size))
        slopes, rest = np.concatenate([own, -self.effects[:, columns]], axis=2), self.rest.select(columns)
        pulls = np.linalg.solve(rest.covariance, slopes)
        return slopes.mT @ pulls, (rest.mean[:, None] - np.nan_to_num(self.data[..., columns])) @ pulls

    def draw(self, rng: np.random.Generator) -> Array:
        """z for each draw and row."""
        shape = (len(self.effects), self.data.shape[-2], len(self.unknown))
        if not self.unknown:
            return self._z(np.empty(shape))
        if any(sum(part in self.unknown for part in product.parts) > 1 for product in self.products):
            return self._by_metropolis(shape, rng)
        (precision, pulls), origin = self._quadratic, self._z(zero := np.zeros(shape[-self.data.ndim :]))
        slopes = np.stack([self._z(zero + unit) - origin for unit in np.eye(shape[2])], axis=-2)
        covariance = np.linalg.inv(slopes @ precision[:, None] @ slopes.mT)
        mean = np.matvec(covariance, np.matvec(slopes, pulls - origin @ precision))
        return self._z(mean + np.matvec(matrix_root(covariance), rng.standard_normal(shape)))

    def _by_metropolis(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Proposals keep the law of the parts given all that no product affects (Cotter et al. 2013)."""
        (precision, pulls), upstream = self._quadratic, self.seen[~self.effects[:, self.seen].any(axis=(0, 2))]
        given, own = self.rest.select(upstream), self.rest.select(np.array(self.unknown))
        crossed = self.rest.covariance[:, upstream][..., self.unknown]
        slopes = np.linalg.solve(given.covariance, crossed)
        centre = own.mean[:, None] + (self.data[..., upstream] - given.mean[:, None]) @ slopes
        root, feeding = matrix_root(own.covariance - crossed.mT @ slopes), self.effects[:, self.unknown]

        def state(noise: Array) -> tuple[Array, Array]:
            z = self._z(parts := centre + noise @ root.mT)
            for _ in self.products if feeding.any() else ():  # a part may itself depend on a product
                z = self._z(parts + z[..., shape[2] :] @ feeding.mT)
            return z, np.vecdot(z, pulls - z @ precision / 2) + np.vecdot(noise, noise) / 2

        noise = rng.standard_normal(shape)
        log_weights = state(noise)[1]
        for step in _STEPS if len(upstream) < len(self.seen) else ():
            proposal = np.sqrt(1 - step**2) * noise + step * rng.standard_normal(shape)
            proposed = state(proposal)[1]
            accepted = proposed + rng.standard_exponential(shape[:2]) > log_weights
            noise[accepted], log_weights[accepted] = proposal[accepted], proposed[accepted]
        return state(noise)[0]

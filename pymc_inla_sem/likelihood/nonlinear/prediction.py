"""Factor scores, each cluster's slopes, and predictions in a model with products or random slopes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.causes import add_residuals, given_causes
from pymc_inla_sem.likelihood.nonlinear.integral import by_case
from pymc_inla_sem.likelihood.nonlinear.moments import Polynomials
from pymc_inla_sem.likelihood.nonlinear.widening import Widened
from pymc_inla_sem.likelihood.normal.conditional import draw_given_rows, regressions
from pymc_inla_sem.likelihood.normal.moderation import with_products
from pymc_inla_sem.likelihood.products import Product
from pymc_inla_sem.likelihood.structure import Moments, find_structure
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import matrix_root
from pymc_inla_sem.table.rows import Block, Row

_DRAWS_FOR_SCORES = 400


@dataclass(frozen=True, eq=False)
class NonlinearPredictor:
    """One kind of prediction for the rows of one group. With `kind` "lv" it is also their `Scorer`."""

    wide: Widened
    rows: GroupRows
    kind: str
    level: int
    knows_products = False  # those of observed variables alone

    @property
    def names(self) -> tuple[str, ...]:
        if self.kind in ("lv", "probability"):
            return self.wide.own[self.level - 1].latent if self.kind == "lv" else ()
        return self.rows.variables if self.level == 1 else self.wide.own[1].observed

    @property
    def elements_per_draw(self) -> int:
        lower, upper = (len(block.variables) for block in (self._block, self.wide.blocks[-1]))
        clusters = 0 if self.rows.clusters is None else len(self.rows.first_rows)
        return 2 * len(self.rows.values) * lower + 2 * clusters * upper**2 + 4 * lower**2

    @property
    def enough_draws(self) -> int | None:
        return _DRAWS_FOR_SCORES if self.level == len(self.wide.own) else None

    @cached_property
    def _block(self) -> Block:
        """Widened level 1, with the slopes as further columns."""
        block = self.wide.blocks[0]
        return replace(block, observed=block.observed + self.wide.own[-1].slopes)

    def _places(self, names: tuple[str, ...]) -> Array:
        return np.array([self._block.variables.index(name) for name in names], dtype=int)

    def _clusters(self, points: Array) -> Moments:
        """The exact posterior moments of all variables of level 2, over draw and cluster."""
        joint, size = self.wide.moments(points)[1], len(self.wide.blocks[1].observed)
        found = by_case(self.wide, self.rows, points, moments=size + size**2)
        score, slopes = found[..., 1 : 1 + size], found[..., 1 + size :].reshape(len(points), -1, size, size)
        crossed, change = joint.covariance[:, None, :size], 2 * slopes - score[..., None] * score[..., None, :]
        mean = joint.mean[:, None] + score @ crossed[:, 0]
        return Moments(mean, joint.covariance[:, None] + crossed.mT @ change @ crossed)

    def _above(self, points: Array, rng: np.random.Generator) -> Array:
        """Normal draws with those moments. They are exact unless a slope needs nodes, and then very near."""
        found, tops = self._clusters(points), self.wide.values(self.rows, 2)
        sd = np.sqrt(np.diagonal(self.wide.moments(points)[1].covariance, axis1=1, axis2=2))[:, None, None]
        ridge = np.eye(sd.shape[-1]) * (1e-9 * sd**2 + 1e-200)  # what is known has no variance left
        drawn = found.mean + np.matvec(matrix_root(found.covariance + ridge), rng.standard_normal(found.mean.shape))
        np.copyto(drawn[..., : tops.shape[1]], tops, where=~np.isnan(tops))
        return np.asarray(drawn)

    def _completed(self, points: Array, above: Array | None, rng: np.random.Generator) -> tuple[Moments, Array, Array]:
        """The linear moments of `_block`; its rows with draws of all members and inputs; and what is then known."""
        wide, block, data = self.wide, self._block, self.wide.values(self.rows)
        if above is not None:
            count, each = len(wide.split), above[:, self.rows.clusters]
            own = np.tile(data, (len(points), 1, 1))
            own[..., wide.places(wide.split)] -= each[..., :count]
            data = np.concatenate([own, each[..., count : count + len(wide.own[1].slopes)]], axis=-1)
        parts = [tuple(self._places(one.members + one.slopes).tolist()) for one in wide.inputs]
        products = [
            Product(i, own, {own: 1.0}) for i, own in zip(wide.places(wide.input_names).tolist(), parts, strict=True)
        ]
        own_rows = (Row(name, "~~", name, block.group, 1, 1.0) for name in wide.own[-1].slopes)
        table = replace(wide.table, rows=(*wide.table.rows, *own_rows))
        joint, values = find_structure(table, block).moments(points, latent=True), table.row_values(points)
        return joint, *with_products(table, block, data, products, values, joint.mean, rng)

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        wide, rows, points = self.wide, self.rows, values[:, self.wide.table.free_rows]
        above = None if rows.clusters is None else self._above(points, rng)
        if above is not None and self.level == 2:
            return self._of_level_2(points, above, rng)
        block = replace(wide.own[0], products=wide.input_names)
        drawn = draw_given_rows(*self._completed(points, above, rng), self._places(block.variables), rng)
        mean = Polynomials(wide, rows, points).within().mean[:, wide.places(block.variables)]
        own = self._finish(block, mean, drawn, points, rng)
        if above is None or self.kind == "lv":
            return own
        result, between = np.zeros((len(points), *rows.values.shape)), self._of_level_2(points, above, rng)
        result[..., rows.columns(wide.own[1].observed)] = between[:, rows.clusters]
        result[..., rows.columns(wide.split)] = above[:, rows.clusters, : len(wide.split)]
        result[..., : own.shape[-1]] += own
        return np.where(rows.observed, rows.values, result) if self.kind == "ymis" else result

    def _of_level_2(self, points: Array, above: Array, rng: np.random.Generator) -> Array:
        block = self.wide.own[1]
        places = self.wide.places(block.variables, 2)
        return self._finish(block, self.wide.moments(points)[1].mean[:, places], above[..., places], points, rng)

    def _finish(self, block: Block, mean: Array, drawn: Array, points: Array, rng: np.random.Generator) -> Array:
        """What is asked for, from draws of all the block's variables."""
        size, table = len(block.observed), self.wide.table
        if self.kind in ("lv", "ymis"):
            return drawn[..., size : size + len(block.latent)] if self.kind == "lv" else drawn[..., :size]
        expected = given_causes(table, block, values := table.row_values(points), mean, drawn)
        return add_residuals(table, block, values, expected, rng) if self.kind == "ypred" else expected

    def moments(self, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        points = values[:, self.wide.table.free_rows]
        if self.level == 2:
            found, places = self._clusters(points), self.wide.places(self.names, 2)
            return found.mean[..., places], found.covariance[..., places, places].mean(axis=0)
        means = np.empty((len(points), len(self.rows.values), len(self.names)))
        variances = np.empty(means.shape[1:])
        for chosen, mean, variance in self._of_rows(points, rng):
            means[:, chosen], variances[chosen] = mean, variance.mean(axis=0)
        return means, variances

    def _of_rows(self, points: Array, rng: np.random.Generator) -> Iterator[tuple[Array, Array, Array]]:
        """The factors are linear in the members and inputs, so the moments of those are enough."""
        count = len(self.wide.members) + len(self.wide.inputs)
        if self.rows.clusters is None:
            (first, second), joint = np.tril_indices(count), self.wide.moments(points)[0]
            found = by_case(self.wide, self.rows, points, moments=count + len(first))
            data, halves = np.tile(self.wide.values(self.rows), (len(points), 1, 1)), found[..., 1 + count :]
            data[..., data.shape[-1] - count :] = found[..., 1 : 1 + count]
            known = ~np.isnan(data[0])
        else:
            joint, data, known = self._completed(points, self._above(points, rng), rng)
        for chosen, slopes, rest in regressions(joint, known, self._places(self.names)):
            variance, own = np.diagonal(rest.covariance, axis1=1, axis2=2)[:, None], slopes[:, known.shape[1] - count :]
            if self.rows.clusters is None:
                variance = variance + halves[:, chosen] @ (
                    own[:, first] * own[:, second] * (1 + (first != second))[:, None]
                )
            yield chosen, rest.mean[:, None] + np.nan_to_num(data[:, chosen]) @ slopes, variance

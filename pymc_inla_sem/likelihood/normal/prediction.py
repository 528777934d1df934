"""Factor scores, fitted values, predictive draws and imputations under normal theory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.causes import add_residuals, given_causes
from pymc_inla_sem.likelihood.normal.clusterwise import Nesting
from pymc_inla_sem.likelihood.normal.conditional import clusters_under, draw_given_clusters, draw_given_rows
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood
from pymc_inla_sem.likelihood.normal.moderation import with_products
from pymc_inla_sem.likelihood.normal.rowwise import Patterns, Precisions, residuals_of
from pymc_inla_sem.likelihood.products import Product, open_products
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Block, Table

_MOST_DRAWS, _LEAST_DRAWS = 500, 50
_ERROR = 0.002  # of a mean, in the SDs of the score


@dataclass(frozen=True, eq=False)
class NormalPredictor:
    """One kind of prediction for the rows of one group."""

    table: Table
    group: GroupLikelihood
    rows: GroupRows
    kind: str
    level: int
    products: list[Product]

    @property
    def block(self) -> Block:
        return self.rows.blocks[self.level - 1]

    @property
    def knows_products(self) -> bool:
        return self.rows.clusters is None

    @property
    def names(self) -> tuple[str, ...]:
        if self.kind == "lv":
            return self.block.latent
        if self.kind == "probability":
            return ()
        return self.rows.variables if self.level == 1 else self.block.observed

    @property
    def elements_per_draw(self) -> int:
        if self.rows.clusters is not None and len(self.rows.values):
            return self.nesting.elements_per_draw
        width = len(self.names) if self.kind == "lv" and not self.products else len(self.rows.variables)
        return len(self.rows.values) * width + 4 * len(self.rows.variables) ** 2

    @cached_property
    def nesting(self) -> Nesting:
        return Nesting(self.rows)

    def levels(self, values: Array, rng: np.random.Generator) -> list[Moments]:
        """The moments of all variables, for some draws of all rows of the table."""
        levels = self.group.moments(values[:, self.table.free_rows], latent=True)
        size = len(self.rows.blocks[0].observed)
        if not self.group.has_means:
            levels[0].mean[:, :size] += self.group.mean_errors(levels[0].select(slice(size)), rng)
        return levels

    def completed(self, joint: Moments, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows of one level, with draws of any missing products and their parts; and which cells are then known."""
        return with_products(self.table, self.rows.blocks[0], self.rows.values, self.products, values, joint.mean, rng)

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """For some draws of all rows of the table."""
        rows, levels, size = self.rows, self.levels(values, rng), len(self.rows.blocks[0].observed)
        if rows.clusters is None:
            return self._at_level_1(levels[0], *self.completed(levels[0], values, rng), values, rng)
        above = draw_given_clusters(levels, self.nesting, rng)
        if self.level == 2:
            return self._finish(rows.blocks[1], levels[1], above, values, rng)

        columns = rows.columns(rows.blocks[1].observed)
        shared = np.zeros((len(values), *rows.values.shape))
        shared[..., columns] = above[:, rows.clusters, : len(columns)]
        own = self._at_level_1(levels[0], (rows.values - shared)[..., :size], rows.observed[:, :size], values, rng)
        if self.kind == "lv":
            return own
        shared[..., size:] = self._between_only(levels[1], above, values, rng)
        shared[..., :size] += own
        return np.where(rows.observed, rows.values, shared) if self.kind == "ymis" else shared

    def _between_only(self, joint: Moments, above: Array, values: Array, rng: np.random.Generator) -> Array:
        within, between = self.rows.blocks
        chosen = ~np.isin(between.observed, within.observed)
        return np.asarray(self._finish(between, joint, above, values, rng)[..., chosen][:, self.rows.clusters])

    def _at_level_1(self, joint: Moments, data: Array, known: Array, values: Array, rng: np.random.Generator) -> Array:
        block, size = self.rows.blocks[0], data.shape[-1]
        wanted = {"lv": np.arange(size, len(block.variables)), "ymis": np.arange(size)}.get(self.kind)
        everything = np.arange(len(block.variables))
        drawn = draw_given_rows(joint, data, known, everything if wanted is None else wanted, rng)
        return self._finish(block, joint, drawn, values, rng) if wanted is None else drawn

    def _finish(self, block: Block, joint: Moments, drawn: Array, values: Array, rng: np.random.Generator) -> Array:
        """What is asked for, from draws of all the block's variables."""
        size = len(block.observed)
        if self.kind in ("lv", "ymis"):
            return drawn[..., size:] if self.kind == "lv" else drawn[..., :size]
        expected = given_causes(self.table, block, values, joint.mean, drawn)
        return add_residuals(self.table, block, values, expected, rng) if self.kind == "ypred" else expected


@dataclass(frozen=True, eq=False)
class NormalScorer:
    """The exact conditional means and variances of the factors, which spare the noise of drawing them."""

    predictor: NormalPredictor

    @property
    def elements_per_draw(self) -> int:
        rows = self.predictor.rows
        if rows.clusters is not None:
            return self.predictor.elements_per_draw
        return rows.values.size + self._patterns.elements_per_draw + 4 * len(rows.variables) ** 2

    @property
    def enough_draws(self) -> int | None:
        """The parameters' share in a score's variance is about the variables over the units that were fitted."""
        rows, fitted = self.predictor.rows, self.predictor.group.data
        if open_products(self.predictor.products, rows.observed).any():
            return None
        share = len(rows.variables) / fitted.descriptives[-1].pair_counts.diagonal().min().clip(1)
        return int(np.clip(share / _ERROR**2, _LEAST_DRAWS, _MOST_DRAWS))

    @cached_property
    def _patterns(self) -> Patterns:
        return Patterns(self.predictor.rows.observed)

    def moments(self, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        predictor, size = self.predictor, len(self.predictor.block.observed)
        levels = predictor.levels(values, rng)
        joint = levels[predictor.level - 1]
        crossed, prior = joint.covariance[:, :size, size:], joint.select(slice(size, None))
        if predictor.rows.clusters is None:
            scores, explained = self._of_rows(joint, crossed, values, rng)
        else:
            clusters, cells = clusters_under(levels, predictor.nesting), predictor.nesting.cells
            scores, is_within = clusters.scores(predictor.rows.values)[predictor.level - 1], predictor.level == 1
            spreads, own = (clusters.spread_by_cell, cells.of_rows) if is_within else (clusters.precision, cells.kinds)
            explained = (spreads @ crossed[:, None] * crossed[:, None]).sum(axis=2).mean(axis=0)[own]
        variances = np.diagonal(prior.covariance, axis1=1, axis2=2).mean(axis=0)
        return prior.mean[:, None] + scores @ crossed, variances - explained

    def _of_rows(self, joint: Moments, crossed: Array, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The rows' scores, and the mean variance of each factor that each row explains."""
        data, observed = self.predictor.completed(joint, values, rng)
        patterns = self._patterns if data is self.predictor.rows.values else Patterns(observed)
        responses = joint.select(slice(observed.shape[1]))
        precisions = Precisions(responses.covariance, patterns)
        slopes = precisions.whole @ crossed
        explained = np.tile((slopes * crossed).sum(axis=1).mean(axis=0), (len(patterns.masks), 1))
        for gaps, corner in zip(patterns.gaps, precisions.corners, strict=True):
            lost = slopes[:, gaps.missing]
            explained[gaps.patterns] -= (corner @ lost * lost).sum(axis=2).mean(axis=0)
        return precisions.scores(residuals_of(data, responses.mean, observed)), explained[patterns.codes]

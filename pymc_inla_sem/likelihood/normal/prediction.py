"""Factor scores, fitted values, predictive draws and imputations under normal theory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.clusterwise import Nesting
from pymc_inla_sem.likelihood.normal.conditional import draw_given_clusters, draw_given_rows
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import matrix_root
from pymc_inla_sem.table.admissibility import residual_covariance
from pymc_inla_sem.table.rows import Block, Table


@dataclass(frozen=True, eq=False)
class NormalPredictor:
    """One kind of prediction for the rows of one group."""

    table: Table
    group: GroupLikelihood
    rows: GroupRows
    kind: str
    level: int

    @property
    def block(self) -> Block:
        return self.rows.blocks[self.level - 1]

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
        width = len(self.names) if self.kind == "lv" else len(self.rows.variables)
        return len(self.rows.values) * width + 4 * len(self.rows.variables) ** 2

    @cached_property
    def nesting(self) -> Nesting:
        return Nesting(self.rows)

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """For some draws of all rows of the table."""
        rows, levels = self.rows, self.group.moments(values[:, self.table.free_rows], latent=True)
        size = len(rows.blocks[0].observed)
        if not self.group.has_means:
            levels[0].mean[:, :size] += self.group.mean_errors(levels[0].select(slice(size)), rng)
        if rows.clusters is None:
            return self._at_level_1(levels[0], rows.values, values, rng)
        above = draw_given_clusters(levels, self.nesting, rng)
        if self.level == 2:
            return self._finish(rows.blocks[1], levels[1], above, values, rng)

        columns = rows.columns(rows.blocks[1].observed)
        shared = np.zeros((len(values), *rows.values.shape))
        shared[..., columns] = above[:, rows.clusters, : len(columns)]
        own = self._at_level_1(levels[0], (rows.values - shared)[..., :size], values, rng)
        if self.kind == "lv":
            return own
        shared[..., size:] = self._between_only(levels[1], above, values, rng)
        shared[..., :size] += own
        return np.where(rows.observed, rows.values, shared) if self.kind == "ymis" else shared

    def _between_only(self, joint: Moments, above: Array, values: Array, rng: np.random.Generator) -> Array:
        within, between = self.rows.blocks
        chosen = ~np.isin(between.observed, within.observed)
        return np.asarray(self._finish(between, joint, above, values, rng)[..., chosen][:, self.rows.clusters])

    def _at_level_1(self, joint: Moments, data: Array, values: Array, rng: np.random.Generator) -> Array:
        block, size = self.rows.blocks[0], data.shape[-1]
        wanted = {"lv": np.arange(size, len(block.variables)), "ymis": np.arange(size)}.get(self.kind)
        everything = np.arange(len(block.variables))
        drawn = draw_given_rows(
            joint, data, self.rows.observed[:, :size], everything if wanted is None else wanted, rng
        )
        return self._finish(block, joint, drawn, values, rng) if wanted is None else drawn

    def _finish(self, block: Block, joint: Moments, drawn: Array, values: Array, rng: np.random.Generator) -> Array:
        """What is asked for, from draws of all the block's variables."""
        size = len(block.observed)
        if self.kind in ("lv", "ymis"):
            return drawn[..., size:] if self.kind == "lv" else drawn[..., :size]
        place = {name: i for i, name in enumerate(block.variables)}
        paths = np.zeros((len(values), len(place), size))
        for position, row in self.table.rows_of(block):
            if row.is_path and row.effect in block.observed:
                paths[:, place[row.cause], place[row.effect]] = values[:, position]
        result = joint.mean[:, None, :size] + (drawn - joint.mean[:, None]) @ paths
        outcomes = size - len(block.covariates)
        result[..., outcomes:] = drawn[..., outcomes:size]
        if self.kind == "ypred":
            root = matrix_root(residual_covariance(self.table, block, values, block.observed[:outcomes]))
            result[..., :outcomes] += rng.standard_normal((*drawn.shape[:2], outcomes)) @ root.mT
        return np.asarray(result)

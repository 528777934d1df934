"""Factor scores, fitted values, category probabilities, predictive draws and imputations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.causes import add_residuals, given_causes
from pymc_inla_sem.likelihood.integrated.ordinal.conditional import (
    draw_means,
    draw_responses,
    fill_holes,
    sampler_elements,
    shared_directions,
)
from pymc_inla_sem.likelihood.integrated.ordinal.items import category_probabilities, standardized_walls
from pymc_inla_sem.likelihood.integrated.ordinal.responses import Responses, category_values, decoded, implied_responses
from pymc_inla_sem.likelihood.normal.conditional import regressions
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Block, Table

_CHEAP_ROWS, _MOST_COPIES = 256, 16
_FEWEST_DRAWS, _MOST_DRAWS, _WORK = 250, 1000, 1e6


@dataclass(frozen=True, eq=False)
class OrdinalPredictor:
    """One kind of prediction for the rows of one group."""

    table: Table
    structure: Structure
    rows: GroupRows
    kind: str
    knows_products = False

    @property
    def block(self) -> Block:
        return self.structure.block

    @property
    def names(self) -> tuple[Any, ...]:
        if self.kind == "probability":
            return tuple((name, category) for name in self.block.ordinal for category in self.rows.categories[name])
        return self.block.latent if self.kind == "lv" else self.block.observed

    @property
    def elements_per_draw(self) -> int:
        return sampler_elements(len(self.rows.values), max(len(self.block.variables), len(self.names)))

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """For some draws of all rows of the table."""
        rows, size, points = self.rows, len(self.block.observed), values[:, self.table.free_rows]
        responses = implied_responses(self.table, self.structure, points, latent=True)
        directions = shared_directions(self.structure, points)
        if self.kind == "ymis":
            return decoded(fill_holes(responses, directions, rows.values, rng), rows)
        drawn = draw_responses(responses, directions, rows.values, rng)
        if self.kind == "lv":
            return drawn[..., size:]
        expected = given_causes(self.table, self.block, values, responses.moments.mean, drawn)
        if self.kind == "ypred":
            return decoded(responses.cut(add_residuals(self.table, self.block, values, expected, rng)), rows)
        chances = self._probabilities(responses, expected, values)
        if self.kind == "probability":
            return np.concatenate(list(chances.values()), axis=2)
        for j, chance in chances.items():
            expected[..., j] = chance @ category_values(rows.categories[rows.variables[j]])
        return expected

    def _probabilities(self, responses: Responses, expected: Array, values: Array) -> dict[int, Array]:
        chances = {}
        for j, cuts in responses.thresholds.items():
            variance = values[:, self.table.variance_of(self.block.observed[j], self.block)]
            chances[j] = category_probabilities(standardized_walls(cuts, expected[..., j], np.sqrt(variance.clip(0))))
        return chances


@dataclass(frozen=True, eq=False)
class OrdinalScorer:
    """Only the responses are simulated, since the factors' means and variances follow from them."""

    table: Table
    structure: Structure
    rows: GroupRows

    @property
    def enough_draws(self) -> int:
        """Even the fewest leave an error of only about a twentieth of a score's own SD."""
        return int(np.clip(_WORK / len(self.rows.values), _FEWEST_DRAWS, _MOST_DRAWS))

    @property
    def _copies(self) -> int:
        """Few rows can afford several chains each."""
        return int(np.clip(_CHEAP_ROWS // len(self.rows.values), 1, _MOST_COPIES))

    @property
    def elements_per_draw(self) -> int:
        return sampler_elements(self._copies * len(self.rows.values), len(self.structure.block.variables))

    def moments(self, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        rows, points = self.rows, values[:, self.table.free_rows]
        responses = implied_responses(self.table, self.structure, points, latent=True)
        factors = np.arange(len(rows.variables), responses.moments.mean.shape[1])
        copied = np.tile(rows.values, (self._copies, 1))
        means = draw_means(responses, shared_directions(self.structure, points), copied, rng)[..., factors]
        means = means.reshape(len(points), self._copies, len(rows.values), len(factors))
        variances = means.var(axis=1).mean(axis=0)
        for members, _, left in regressions(responses.moments, rows.observed, factors):
            variances[members] += np.diagonal(left.covariance, axis1=1, axis2=2).mean(axis=0)
        return means.mean(axis=1), variances

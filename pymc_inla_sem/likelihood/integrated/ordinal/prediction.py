"""Factor scores, fitted values, category probabilities, predictive draws and imputations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.causes import add_residuals, given_causes
from pymc_inla_sem.likelihood.integrated.ordinal.conditional import (
    draw_responses,
    fill_holes,
    sampler_elements,
    shared_directions,
)
from pymc_inla_sem.likelihood.integrated.ordinal.items import category_probabilities, standardized_walls
from pymc_inla_sem.likelihood.integrated.ordinal.responses import Responses, category_values, decoded, implied_responses
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Block, Table


@dataclass(frozen=True, eq=False)
class OrdinalPredictor:
    """One kind of prediction for the rows of one group."""

    table: Table
    structure: Structure
    rows: GroupRows
    kind: str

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

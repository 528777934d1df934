"""The means and variances of the factors. Only the responses are simulated, since the rest follows from them."""

from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.conditional import draw_means, sampler_elements, shared_directions
from pymc_inla_sem.likelihood.integrated.ordinal.responses import implied_responses
from pymc_inla_sem.likelihood.normal.conditional import regressions
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Table

_CHEAP_ROWS, _MOST_COPIES = 256, 16
_FEWEST_DRAWS, _MOST_DRAWS, _WORK = 250, 1000, 1e6


@dataclass(frozen=True, eq=False)
class OrdinalScorer:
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

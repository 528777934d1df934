"""The means and variances of the factors. Only the responses are simulated, since the rest follows from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.conditional import regressions
from pymc_inla_sem.likelihood.ordinal.conditional import draw_means, shared_directions
from pymc_inla_sem.likelihood.ordinal.responses import implied_responses
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Table

_CHEAP_ROWS, _MOST_COPIES = 256, 16


@dataclass(frozen=True, eq=False)
class OrdinalScorer:
    """Rows with the same answers are scored once, and so get the same score."""

    table: Table
    structure: Structure
    rows: GroupRows
    enough_draws: int | None = 1000

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """The distinct rows, and which of them each row is."""
        comparable = np.where(self.rows.observed, self.rows.values, np.inf)
        _, firsts, places = np.unique(comparable, axis=0, return_index=True, return_inverse=True)
        return self.rows.values[firsts], places

    @property
    def _copies(self) -> int:
        """Few rows can afford several chains each."""
        return int(np.clip(_CHEAP_ROWS // len(self._distinct[0]), 1, _MOST_COPIES))

    @property
    def elements_per_draw(self) -> int:
        size = len(self.structure.block.variables)
        return len(self.rows.values) + self._copies * len(self._distinct[0]) * size // 4 + 4 * size**2

    def moments(self, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        (distinct, places), points = self._distinct, values[:, self.table.free_rows]
        responses = implied_responses(self.table, self.structure, points, latent=True)
        factors = np.arange(distinct.shape[1], responses.moments.mean.shape[1])
        copied = np.tile(distinct, (self._copies, 1))
        means = draw_means(responses, shared_directions(self.structure, points), copied, rng)[..., factors]
        means = means.reshape(len(points), self._copies, len(distinct), len(factors))
        variances = means.var(axis=1).mean(axis=0)
        for members, _, left in regressions(responses.moments, ~np.isnan(distinct), factors):
            variances[members] += np.diagonal(left.covariance, axis1=1, axis2=2).mean(axis=0)
        return means.mean(axis=1)[:, places], variances[places]

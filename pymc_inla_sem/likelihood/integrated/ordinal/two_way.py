"""The posterior predictive check: do the two-way tables stray further from the model than those of a replicate?

The discrepancy is the likelihood ratio G². A table's margins would count once for every pair that they are in, and
drown the associations. So the expected table is first scaled to the observed margins, and each margin counts once.
Holes are imputed at each draw (Gelman et al. 2005), since the rows that have a pair need not be a random sample.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.conditional import fill_holes, shared_directions
from pymc_inla_sem.likelihood.integrated.ordinal.polychoric import row_weights
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import step_covariance
from pymc_inla_sem.likelihood.integrated.ordinal.responses import Responses, category_counts, implied_responses
from pymc_inla_sem.likelihood.normal.replication.replicates import draw_given_covariates
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Table

_QUARTILES = np.array([-0.674, 0.0, 0.674])  # where a continuous variable is cut, in SDs
_FEWEST_REPLICATES, _MOST_REPLICATES, _WORK = 200, 500, 5e7
_PILOT_REPLICATES, _SCALINGS = 32, 3


def p_value(checks: list["TwoWayCheck"], rng: np.random.Generator, progressbar: bool) -> float:
    total, elements = len(checks[0].points), sum(check.elements_per_draw for check in checks)
    count = min(total, int(np.clip(_WORK / elements, _FEWEST_REPLICATES, _MOST_REPLICATES)))
    chosen, seed = np.linspace(0, total - 1, count).astype(int), rng.integers(2**62)
    for check in checks:
        check.correction  # noqa: B018 (once, before the threads need it)

    def exceeds(part: slice) -> Array:
        part_rng = np.random.default_rng([seed, part.start])
        real, replicated = np.sum([check.discrepancies(chosen[part], part_rng) for check in checks], axis=0)
        return np.asarray((np.sign(replicated - real) + 1) / 2)  # counts can tie

    description = "Replicating the data" if progressbar else None
    return float(np.concatenate(over_draws(exceeds, count, elements // 4, description)).mean())


@dataclass(frozen=True, eq=False)
class TwoWayCheck:
    """One group. All its tables are blocks of one matrix, which has a line for each category of each variable."""

    table: Table
    structure: Structure
    rows: GroupRows
    points: Array

    @cached_property
    def bins(self) -> dict[int, Array]:
        """The cuts of the continuous variables and covariates."""
        ordinal, columns = category_counts(self.rows), enumerate(self.rows.values.T)
        found = {j: column[~np.isnan(column)] for j, column in columns if j not in ordinal}
        return {j: (x.mean() + x.std() * _QUARTILES if len(x) else _QUARTILES)[None] for j, x in found.items()}

    @cached_property
    def owners(self) -> Array:
        """The variable of each line."""
        size, counts = len(self.rows.variables), category_counts(self.rows)
        return np.repeat(np.arange(size), [counts.get(j, len(_QUARTILES) + 1) for j in range(size)])

    @cached_property
    def starts(self) -> Array:
        """The first line of each variable."""
        return np.unique(self.owners, return_index=True)[1]

    @property
    def elements_per_draw(self) -> int:
        return len(self.owners) * (len(self.rows.values) + 10 * len(self.owners))

    def discrepancies(self, draws: Array, rng: np.random.Generator) -> Array:
        """Of the real data and of one replicate, at each of these draws."""
        responses, real = self._responses(draws), self.rows.values[None]
        if not self.rows.observed.all():
            real = fill_holes(responses, shared_directions(self.structure, self.points[draws]), real[0], rng)
        expected = self._expected(responses) * self.correction
        return np.array(
            [
                self._table_misfit(self._tables(values, responses), expected) + self._normal_misfit(values, responses)
                for values in (real, self._replicate(responses, rng))
            ]
        )

    @cached_property
    def correction(self) -> Array:
        """`_expected` takes the covariates for normal. Replicates, which have the real ones, show what that costs."""
        if not self.rows.is_fixed.any():
            return np.ones(())
        rng, found, expected = np.random.default_rng(0), np.full((), 0.5), np.full((), 0.5)
        for draw in np.linspace(0, len(self.points) - 1, _PILOT_REPLICATES).astype(int):
            responses = self._responses(draw[None])
            found = found + self._tables(self._replicate(responses, rng), responses)
            expected = expected + self._expected(responses)
        return np.asarray(found / expected)

    def _responses(self, draws: Array) -> Responses:
        return implied_responses(self.table, self.structure, self.points[draws])

    def _replicate(self, responses: Responses, rng: np.random.Generator) -> Array:
        rows = self.rows
        values = draw_given_covariates(responses.moments, rows.values, rows.is_fixed, rng)
        return np.where(rows.is_fixed & rows.observed, rows.values, responses.cut(values))

    def _tables(self, values: Array, responses: Responses) -> Array:
        lines = Responses(responses.moments, self.bins).cut(values).astype(int) + self.starts
        marks = np.zeros((*values.shape[:2], len(self.owners)), dtype=np.float32)
        np.put_along_axis(marks, lines, np.sqrt(row_weights(self.rows))[:, None], axis=2)
        return np.asarray(marks.mT @ marks, dtype=float)

    def _expected(self, responses: Responses) -> Array:
        by_variable = Responses(responses.moments, responses.thresholds | self.bins).standardized_thresholds()
        cuts = np.hstack([by_variable[j] for j in sorted(by_variable)])
        under = np.flatnonzero(self.owners[:-1] == self.owners[1:])  # the line below each cut
        owners, sd, count = self.owners[under], responses.sd, len(self.owners)
        correlation = responses.moments.covariance / sd[:, None] / sd[..., None]
        a, b = np.nonzero(owners[:, None] < owners)
        gains = np.zeros((len(cuts), count + 1, count + 1))
        found = step_covariance(cuts[:, a], cuts[:, b], correlation[:, owners[a], owners[b]])
        gains[:, under[a] + 1, under[b] + 1] = gains[:, under[b] + 1, under[a] + 1] = found
        upper, lower = np.ones((len(cuts), count)), np.zeros((len(cuts), count))
        upper[:, under] = lower[:, under + 1] = scipy.special.ndtr(cuts)
        shares = upper - lower
        joint = shares[:, None] * shares[..., None] + np.diff(np.diff(gains, axis=1), axis=2)
        joint[:, np.arange(count), np.arange(count)] = shares
        return np.asarray(row_weights(self.rows).sum() * joint.clip(1e-12))

    def _table_misfit(self, tables: Array, expected: Array) -> Array:
        margins = np.diagonal(tables, axis1=1, axis2=2)
        alone = scipy.special.kl_div(margins, np.diagonal(expected, axis1=1, axis2=2))
        for _ in range(2 * _SCALINGS):
            sums = np.add.reduceat(expected, self.starts, axis=2).clip(1e-100)
            expected = (expected * (margins[..., None] / sums)[..., self.owners]).mT
        a, b = np.nonzero((self.owners[:, None] < self.owners) & ~self.rows.is_fixed[self.owners, None])
        together = scipy.special.kl_div(tables[:, a, b], expected[:, a, b])
        return np.asarray(2 * (together.sum(axis=1) + alone[:, ~np.isin(self.owners, list(self.bins))].sum(axis=1)))

    def _normal_misfit(self, values: Array, responses: Responses) -> Array:
        """Of the mean and variance of each continuous outcome; its bins would also judge how it was rounded."""
        columns, weights = [j for j in self.bins if not self.rows.is_fixed[j]], row_weights(self.rows)
        z = (values[..., columns] - responses.moments.mean[:, None, columns]) / responses.sd[:, None, columns]
        mean, square = weights @ z / weights.sum(), weights @ z**2 / weights.sum()
        return np.asarray(weights.sum() * (square - 1 - np.log((square - mean**2).clip(1e-100))).sum(axis=1))

"""The posterior predictive check: do the two-way tables stray further from the model than those of a replicate?

The discrepancy is the likelihood ratio G². A table's margins would count once for every pair that they are in, and
drown the associations. So the expected table is first scaled to the observed margins, and each margin counts once.
Holes are imputed at each draw (Gelman et al. 2005), since the rows that have a pair need not be a random sample.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.conditional import fill_holes, shared_directions
from pymc_inla_sem.likelihood.integrated.ordinal.polychoric import row_weights
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import step_covariance
from pymc_inla_sem.likelihood.integrated.ordinal.responses import (
    FAR,
    Responses,
    category_counts,
    implied_responses,
    with_ends,
)
from pymc_inla_sem.likelihood.normal.replication.replicates import draw_given_covariates
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.numerics.noise import normals
from pymc_inla_sem.runtime.progress import over_draws
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import matrix_root
from pymc_inla_sem.table.rows import Table

_QUARTILES = np.array([-0.674, 0.0, 0.674])  # where a continuous variable is cut, in SDs
_FEWEST_REPLICATES, _MOST_REPLICATES, _WORK = 200, 500, 5e7
_PILOT_REPLICATES, _SCALINGS = 32, 3
_DECIDED = 6.0  # SDs between the real and the replicated discrepancy, at which the first replicates settle the matter
_LEAST_CHANCE = 1e-8  # of a cell. The tables have single precision, which is several times quicker.


def p_value(checks: list["TwoWayCheck"], rng: np.random.Generator, progressbar: bool) -> float:
    total, elements = len(checks[0].points), sum(check.elements_per_draw for check in checks)
    count = min(total, int(np.clip(_WORK / elements, _FEWEST_REPLICATES, _MOST_REPLICATES)))
    chosen, seed = rng.permutation(np.linspace(0, total - 1, count).astype(int)), rng.integers(2**62)
    for check in checks:
        check.corrections  # noqa: B018 (once, before the threads need it)

    def excesses(draws: Array, description: str | None) -> Array:
        def of_part(part: slice) -> Array:
            part_rng = np.random.default_rng([seed, draws[part.start]])
            real, replicated = np.sum([check.discrepancies(draws[part], part_rng) for check in checks], axis=0)
            return np.asarray(replicated - real)

        return np.concatenate([np.zeros(0), *over_draws(of_part, len(draws), elements // 8, description)])

    found = excesses(chosen[:_PILOT_REPLICATES], None)
    if not abs(found.mean()) > _DECIDED * found.std():
        found = np.r_[found, excesses(chosen[_PILOT_REPLICATES:], "Replicating the data" if progressbar else None)]
    return float((np.sign(found).mean() + 1) / 2)  # counts can tie


class _Pairs(NamedTuple):
    """Pairs of variables whose tables have one shape. The walls of their categories run over wall and pair."""

    first: Array
    second: Array
    first_walls: Array
    second_walls: Array


@dataclass(frozen=True, eq=False)
class TwoWayCheck:
    """One group. Its *walls* are -∞, the cuts of all variables, and +∞.

    Tables come in a list, with an array over draw, row, column and pair for each shape. A margin is a table too, with
    a single column.
    """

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
    def _counts(self) -> Array:
        """Of each variable's cuts."""
        counts = category_counts(self.rows)
        return np.array([counts.get(j, len(_QUARTILES) + 1) - 1 for j in range(len(self.rows.variables))])

    @cached_property
    def _shapes(self) -> list[_Pairs]:
        counts, (first, second) = np.append(self._counts, 0), np.triu_indices(len(self._counts) + 1, 1)
        is_margin = second == len(self._counts)
        is_judged = ~self.rows.is_fixed[first] & ~(is_margin & np.isin(first, list(self.bins)))
        first, second, starts = first[is_judged], second[is_judged], np.cumsum(counts) - counts

        def walls(variables: Array) -> Array:
            cuts = starts[variables] + np.arange(1, counts[variables[0]] + 1)[:, None]
            return np.pad(cuts, ((1, 1), (0, 0)), constant_values=(0, counts.sum() + 1))

        shapes = counts[first] * (counts.max() + 1) + counts[second]
        pairs = [(first[shapes == shape], second[shapes == shape]) for shape in np.unique(shapes)]
        return [_Pairs(one, other, walls(one), walls(other)) for one, other in pairs]

    @property
    def elements_per_draw(self) -> int:
        lines = int(self._counts.sum()) + len(self._counts)
        return lines * (len(self.rows.values) + 10 * lines)

    def discrepancies(self, draws: Array, rng: np.random.Generator) -> Array:
        """Of the real data and of one replicate, at each of these draws."""
        responses, real, tables = self._responses(draws), self.rows.values[None], self._complete_tables
        if (is_holed := ~self._is_complete).any():
            real = fill_holes(responses, shared_directions(self.structure, self.points[draws]), real[0], rng)
            tables = list(map(np.add, tables, self._tables(real[:, is_holed], self._code_cuts, is_holed)))
        expected = list(map(np.multiply, self._expected(responses), self.corrections))
        replicate, its_tables = self._replicate(responses, rng)
        return np.array(
            [
                sum(map(_table_misfit, own, expected)) + self._normal_misfit(values, responses)
                for values, own in ((real, tables), (replicate, its_tables))
            ]
        )

    @cached_property
    def corrections(self) -> list[Array]:
        """`_expected` takes the covariates for normal. Replicates, which have the real ones, show what that costs."""
        rng, sums = np.random.default_rng(0), [np.full((2, 1, 1, 1, 1), 0.5, dtype=np.float32)] * len(self._shapes)
        for draw in np.linspace(0, len(self.points) - 1, _PILOT_REPLICATES * self.rows.is_fixed.any()).astype(int):
            responses = self._responses(draw[None])
            both = zip(self._replicate(responses, rng)[1], self._expected(responses), strict=True)
            sums = list(map(np.add, sums, map(np.stack, both)))
        return [found / expected for found, expected in sums]

    def _responses(self, draws: Array) -> Responses:
        return implied_responses(self.table, self.structure, self.points[draws])

    def _cuts(self, thresholds: dict[int, Array]) -> Array:
        """Over draw and cut."""
        draws, cuts = len(next(iter(thresholds.values()))), thresholds | self.bins
        return np.hstack([cuts[j].repeat(draws, axis=0) if j in self.bins else cuts[j] for j in sorted(cuts)])

    @cached_property
    def _code_cuts(self) -> Array:
        return self._cuts({j: np.arange(0.5, count - 1)[None] for j, count in category_counts(self.rows).items()})

    @cached_property
    def _is_complete(self) -> Array:
        return np.asarray(self.rows.observed.all(axis=1))

    @cached_property
    def _complete_tables(self) -> list[Array]:
        return self._tables(self.rows.values[None, self._is_complete], self._code_cuts, self._is_complete)

    def _replicate(self, responses: Responses, rng: np.random.Generator) -> tuple[Array, list[Array]]:
        """The responses themselves, and their tables."""
        rows, moments = self.rows, responses.moments
        if rows.is_fixed.any():
            values = draw_given_covariates(moments, rows.values, rows.is_fixed, rng)
            values = np.where(rows.is_fixed & rows.observed, rows.values, values)
        else:  # the same, with quicker noise and in the order in which `_tables` reads it
            noise = normals(rng, moments.mean.size, len(rows.values)).reshape(*moments.mean.shape, -1)
            values = (matrix_root(moments.covariance) @ noise + moments.mean[..., None]).mT
        return values, self._tables(values, self._cuts(responses.thresholds), slice(None))

    def _tables(self, values: Array, cuts: Array, chosen: Array | slice) -> list[Array]:
        """Of the `chosen` rows, by differences of how many lie above each two walls."""
        marks = np.zeros((len(values), cuts.shape[1] + 2, values.shape[1]), dtype=np.float32)
        marks[:, 0], marks[:, 1:-1] = 1.0, values.mT.repeat(self._counts, axis=1) > cuts[..., None]
        if self.rows.weights is not None:
            marks *= np.sqrt(self.rows.weights[chosen])
        above, size = (marks @ marks.mT).reshape(len(values), -1), marks.shape[1]
        return [_cells(above.take(p.first_walls[:, None] * size + p.second_walls, axis=1)) for p in self._shapes]

    def _expected(self, responses: Responses) -> list[Array]:
        sd, owners = responses.sd, np.repeat(np.arange(len(self._counts)), self._counts)
        cuts = ((self._cuts(responses.thresholds) - responses.moments.mean[:, owners]) / sd[:, owners]).clip(-FAR, FAR)
        walls, above = with_ends(cuts).astype(np.float32), scipy.special.ndtr(-with_ends(cuts))
        correlation = (responses.moments.covariance / sd[:, None] / sd[..., None]).astype(np.float32)
        total, tables = np.float32(row_weights(self.rows).sum()), []
        for first, second, *places in self._shapes:
            rows, columns = (-np.diff(above[:, own], axis=1).astype(np.float32) for own in places)
            gains = np.zeros((len(cuts), *map(len, places), len(first)), dtype=np.float32)
            if columns.shape[1] > 1:
                a, b = walls[:, places[0][1:-1, None]], walls[:, places[1][None, 1:-1]]
                gains[:, 1:-1, 1:-1] = step_covariance(a, b, correlation[:, None, None, first, second])
            tables.append(total * (rows[:, :, None] * columns[:, None] + _cells(gains)).clip(_LEAST_CHANCE))
        return tables

    def _normal_misfit(self, values: Array, responses: Responses) -> Array:
        """Of the mean and variance of each continuous outcome; its bins would also judge how it was rounded."""
        columns, weights = [j for j in self.bins if not self.rows.is_fixed[j]], row_weights(self.rows)
        z = (values[..., columns] - responses.moments.mean[:, None, columns]) / responses.sd[:, None, columns]
        mean, square = weights @ z / weights.sum(), weights @ z**2 / weights.sum()
        return np.asarray(weights.sum() * (square - 1 - np.log((square - mean**2).clip(1e-100))).sum(axis=1))


def _cells(above: Array) -> Array:
    return np.diff(np.diff(above, axis=1), axis=2)


def _table_misfit(tables: Array, expected: Array) -> Array:
    tables = tables.clip(0) + 1e-10
    rows, columns, by_column = tables.sum(axis=2), tables.sum(axis=1), np.ones_like(expected[:, 0])
    if tables.shape[2] > 1:
        for _ in range(_SCALINGS):
            by_row = rows / np.einsum("dabp,dbp->dap", expected, by_column)
            by_column = columns / np.einsum("dabp,dap->dbp", expected, by_row)
        expected = expected * by_row[:, :, None] * by_column[:, None]
    return np.asarray(2 * (tables * np.log(tables / expected) - tables + expected).sum(axis=(1, 2, 3), dtype=float))

"""The gradient and the expected information along rows that an ordinal model may lack."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.changes import find_changes
from pymc_inla_sem.likelihood.integrated.ordinal.polychoric import row_weights
from pymc_inla_sem.likelihood.integrated.ordinal.responses import implied_responses
from pymc_inla_sem.likelihood.integrated.ordinal.row_slopes import row_slopes
from pymc_inla_sem.likelihood.normal.replication.replicates import replicate_rows
from pymc_inla_sem.likelihood.structure import Structure
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Row, Table

_LEAST_REPLICATES, _REPLICATES_EACH = 4000, 30
_CELLS_AT_ONCE = 4096


class OrdinalSensitivity:
    """Seeded, so the same at every call."""

    def __init__(self, table: Table, structure: Structure, data: GroupRows, point: Array, rows: Sequence[Row]) -> None:
        block = structure.block
        self._data, self._responses = data, implied_responses(table, structure, point[None])
        self._changes = find_changes(table, block.group, point, rows)
        self._weights = row_weights(data)
        self._unique = structure.matrices(point[None])[-1][0, : len(block.observed)].copy()
        self._unique[structure.pairs[:, 0]] = 0.0
        thresholds = [
            (
                column,
                block.observed.index(row.lhs),
                table.thresholds[row.group, row.lhs].index(table.positions[row.key]),
            )
            for column, row in enumerate(rows)
            if row.op == "|"
        ]
        self._thresholds = np.array(thresholds, dtype=int).reshape(-1, 3).T

    @cached_property
    def gradient(self) -> Array:
        return np.asarray(sum(self._weights[part] @ scores for part, scores in self._scores(self._data.values, 0)))

    def case_scores(self) -> Array:
        return np.vstack([self._weights[part, None] * scores for part, scores in self._scores(self._data.values, 0)])

    def information(self, leading: int) -> tuple[Array, Array]:
        """The scatter of the scores of rows simulated from the model, with the real covariates and holes.

        That of the real rows would be too noisy in a small sample, and for categories that are rarely seen together.
        """
        count, total = max(_LEAST_REPLICATES, _REPLICATES_EACH * leading), self._weights.sum()
        chosen = np.searchsorted(np.cumsum(self._weights), (np.arange(count) + 0.5) * total / count)
        design = replace(self._data, values=self._data.values[chosen])
        drawn = replicate_rows([self._responses.moments], design, np.random.default_rng(1), redraw_mean=False)
        crossed, own = np.zeros((len(self._changes.first), leading)), np.zeros(len(self._changes.first))
        for _, scores in self._scores(self._responses.cut(drawn)[0], 2):
            crossed += scores.T @ scores[:, :leading]
            own += np.vecdot(scores.T, scores.T)
        return crossed * total / count, own * total / count

    def _scores(self, values: Array, seed: int) -> Iterator[tuple[slice, Array]]:
        rng, step = np.random.default_rng(seed), max(_CELLS_AT_ONCE // values.shape[1], 1)
        columns, places, cuts = self._thresholds
        for part in chunks(len(values), step):
            found, codes = row_slopes(self._responses, self._unique, values[part], rng), values[part][:, places]
            scores = self._changes.gradient(found.by_mean, found.by_covariance)
            by_lower, by_upper = found.by_walls[:, :, places]
            scores[:, columns] = by_lower * (codes == cuts + 1) + by_upper * (codes == cuts)
            yield part, scores

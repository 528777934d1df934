"""The normal density of clusters, for many draws at once.

A cluster's rows measure its random effects with some *noise*. That measurement and the between-only values are
normal about the level-2 means. Matrices over the level-2 variables are padded with zeros where a cluster says
nothing, so that all kinds of cluster are one stack.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.changes import Changes
from pymc_inla_sem.likelihood.normal.rowwise import Patterns, Precisions, inverted, residuals_of
from pymc_inla_sem.likelihood.sections import LOG_2PI
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.cluster_statistics import cluster_cells
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import summed_by


class Nesting:
    """The holes of a two-level design, as arrays. With `repeats`, each row is the mean of that many in one cell.

    Scores are then those of such a mean row; densities need the rows themselves.
    """

    def __init__(self, rows: GroupRows, repeats: Array | None = None) -> None:
        assert rows.clusters is not None
        self.rows, self.clusters, self.size = rows, rows.clusters, len(rows.blocks[0].observed)
        self.patterns, self.cells = Patterns(rows.observed[:, : self.size]), cluster_cells(rows, repeats)
        self.repeats = repeats
        self.columns = rows.columns(rows.blocks[1].observed)
        self.is_split = self.columns < self.size
        self.to_between = np.eye(len(rows.variables))[: self.size, self.columns]

    @property
    def elements_per_draw(self) -> int:
        width = len(self.rows.variables)
        return self.rows.values.size + (len(self.cells.kinds) + len(self.cells.patterns)) * width**2


@dataclass(frozen=True, eq=False)
class Measured:
    """Over draw, and then over the rows or the clusters."""

    residuals: Array
    row_scores: Array  # as if the rows were independent
    pulls: Array  # their sums
    effects: Array  # as the rows alone measure them
    centred: Array  # those effects and the between-only values, less their means
    scores: Array


class Clusters:
    """A two-level design under some draws of the moments at both levels."""

    def __init__(self, within: Moments, between: Moments, nesting: Nesting) -> None:
        self.nesting, self._means, cells = nesting, (within.mean, between.mean), nesting.cells
        self.precisions = Precisions(within.covariance, nesting.patterns)
        self._crossed = self.precisions.by_pattern @ nesting.to_between
        information = self._by_kind((nesting.to_between.T @ self._crossed)[:, cells.patterns])
        self.noise, first = _inverted_where(information, cells.seen & nesting.is_split)
        self.precision, second = _inverted_where(between.covariance[:, None] + self.noise, cells.seen)
        self._constants = first + second + LOG_2PI * (cells.seen & ~nesting.is_split).sum(axis=1)

    def _by_kind(self, by_cell: Array) -> Array:
        cells = self.nesting.cells
        return np.add.reduceat(by_cell * cells.counts[:, None, None], cells.starts, axis=1)

    @cached_property
    def _by_cluster(self) -> tuple[Array, Array]:
        kinds = self.nesting.cells.kinds
        return self.noise[:, kinds], self.precision[:, kinds]

    def measure(self, values: Array) -> Measured:
        """`values` may have leading axes, of which the last is that of the draws."""
        nesting, (noise, precision) = self.nesting, self._by_cluster
        residuals = residuals_of(values[..., : nesting.size], self._means[0], nesting.patterns.observed)
        row_scores = self.precisions.scores(residuals)
        pulls = summed_by(nesting.clusters, row_scores, noise.shape[1], nesting.repeats) @ nesting.to_between
        effects, tops = np.matvec(noise, pulls), values[..., nesting.rows.first_rows[:, None], nesting.columns]
        centred = np.where(nesting.is_split, effects, np.nan_to_num(tops)) - self._means[1][:, None]
        return Measured(residuals, row_scores, pulls, effects, centred, np.matvec(precision, centred))

    def log_density(self, values: Array) -> Array:
        """Of each cluster."""
        found, nesting = self.measure(values), self.nesting
        rows = self.precisions.constants + np.vecdot(found.row_scores, found.residuals)
        total = summed_by(nesting.clusters, rows[..., None], found.pulls.shape[-2])[..., 0]
        total += np.vecdot(found.scores, found.centred) - np.vecdot(found.pulls, found.effects)
        return np.asarray(-0.5 * (total + self._constants[:, nesting.cells.kinds]))

    def scores(self, values: Array) -> tuple[Array, Array]:
        """Of the rows, and of the clusters."""
        found, nesting = self.measure(values), self.nesting
        effects = (found.effects - np.matvec(self._by_cluster[0], found.scores)) @ nesting.to_between.T
        return self.precisions.scores(found.residuals - effects.take(nesting.clusters, axis=-2)), found.scores

    @cached_property
    def spread_by_cell(self) -> Array:
        """The covariance of the score of a row in each cell. That of a cluster's score is `precision`."""
        cells = self.nesting.cells
        uncertainty, crossed = self.noise - self.noise @ self.precision @ self.noise, self._crossed[:, cells.patterns]
        shared = crossed @ uncertainty[:, cells.owners] @ crossed.mT
        return np.asarray(self.precisions.by_pattern[:, cells.patterns] - shared)

    @property
    def spread_by_kind(self) -> Array:
        """The expected scatter of the scores of one cluster's rows."""
        return self._by_kind(self.spread_by_cell)


def _inverted_where(matrices: Array, masks: Array) -> tuple[Array, Array]:
    """Inverses of the chosen rows and columns, padded with zeros; and their log determinants."""
    kept = masks[:, :, None] & masks[:, None]
    inverse, log_determinant = inverted(np.where(kept, matrices, np.eye(masks.shape[1])))
    return inverse * kept, log_determinant


def case_gradients(levels: Sequence[Moments], changes: Changes, rows: GroupRows, share: float = 1.0) -> Array:
    """Of each row's or cluster's log-likelihood along the changes, at one draw. log|Σ| counts `share` times a row."""
    if rows.clusters is None:
        precisions = Precisions(levels[0].covariance, Patterns(rows.observed))
        gradients = changes.of_scores(precisions.scores(residuals_of(rows.values, levels[0].mean, rows.observed))[0])
        expected = share * changes.paired(precisions.by_pattern[0])
        gradients -= expected if len(expected) == 1 else expected[precisions.patterns.codes]
        return gradients if rows.weights is None else np.asarray(gradients * rows.weights[:, None])
    clusters, (within, between) = Clusters(levels[0], levels[1], Nesting(rows)), changes.by_level(rows.blocks)
    (below,), (above,) = clusters.scores(rows.values)
    by_kind = within.paired(clusters.spread_by_kind[0]) + between.paired(clusters.precision[0])
    found = summed_by(rows.clusters, within.of_scores(below), len(above)) + between.of_scores(above)
    return np.asarray(found - by_kind[clusters.nesting.cells.kinds])

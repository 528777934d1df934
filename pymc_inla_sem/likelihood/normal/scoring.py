"""The exact conditional means and variances of the factors, which spare `factor_scores` the noise of drawing them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.conditional import clusters_under
from pymc_inla_sem.likelihood.normal.prediction import NormalPredictor
from pymc_inla_sem.likelihood.normal.rowwise import Patterns, Precisions, residuals_of
from pymc_inla_sem.likelihood.products import open_products
from pymc_inla_sem.likelihood.structure import Moments

_MOST_DRAWS, _LEAST_DRAWS = 500, 50
_ERROR = 0.002  # of a mean, in the SDs of the score


@dataclass(frozen=True, eq=False)
class NormalScorer:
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
        patterns = self._patterns if observed is self.predictor.rows.observed else Patterns(observed)
        responses = joint.select(slice(observed.shape[1]))
        precisions = Precisions(responses.covariance, patterns)
        slopes = precisions.whole @ crossed
        explained = np.tile((slopes * crossed).sum(axis=1).mean(axis=0), (len(patterns.masks), 1))
        for gaps, corner in zip(patterns.gaps, precisions.corners, strict=True):
            lost = slopes[:, gaps.missing]
            explained[gaps.patterns] -= (corner @ lost * lost).sum(axis=2).mean(axis=0)
        return precisions.scores(residuals_of(data, responses.mean, observed)), explained[patterns.codes]

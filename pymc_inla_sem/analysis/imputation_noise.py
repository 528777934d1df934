"""What imputing adds to the misfit of each data set, so that pooled indices can describe the complete data.

Averaging the indices of the data sets would call a true model poor. Each one's residuals hold the noise of its own
imputed values, and their average still holds the error of having imputed. Both show in how the residuals vary
between data sets: by Rubin's rules they add (m - 1) / m and (m + 1) / m times that variance, or twice it in all.
"""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.analysis.fit_indices.maximum import central_values
from pymc_inla_sem.analysis.fit_indices.srmr import mean_square, srmr_draws
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import note
from pymc_inla_sem.likelihood.complete import NormalMetric
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.table.rows import Block

NOT_POOLED = note(
    "not_pooled",
    "The log evidence, PPP, DIC and pD are NaN. Each belongs to one data set, and takes its imputed values as "
    'observed. To compare models, fit the incomplete data with missing="ml". The fit indices are corrected for the '
    "noise of imputing, and estimate those of the complete data.",
)


def _deviations(fitted: Fitted) -> Iterator[tuple[Block, Moments, Moments]]:
    """For each block: its implied moments, and each data set's residuals about their mean, scaled by √(2 / (m - 1))."""
    pairs = [
        part.sem.likelihood.residual_moments(central_values(part.sem, part.model_points)[None, part.table.free_rows])
        for part in fitted.imputations
    ]
    factor = np.sqrt(2 / (len(pairs) - 1))
    for block, own in zip(fitted.table.blocks, zip(*pairs, strict=True), strict=True):
        implied, gaps = Moments.stacked([model for _, model in own]), Moments.stacked([a - b for a, b in own])
        centre = Moments(implied.mean.mean(axis=0)[None], implied.covariance.mean(axis=0)[None])
        mean, covariance = (factor * (part - part.mean(axis=0)) for part in (gaps.mean, gaps.covariance))
        yield block, centre, Moments(mean * fitted.table.meanstructure, covariance)


def added_chi_square(fitted: Fitted, level: int | None) -> float:
    """Of one level or of all. NaN if it cannot be told."""
    found, total = list(_deviations(fitted)), 0.0
    for place, (block, centre, gaps) in enumerate(found):
        data = fitted.sem.observations.groups[block.group - 1]
        clusters = len(data.rows.first_rows) if fitted.table.levels > 1 else 0
        if block.level == 2:  # the data show cluster means, which carry a share of level 1
            below, within, within_gaps = found[place - 1]
            same = np.equal.outer(block.observed, below.observed) * np.sqrt(clusters / data.count)
            centre = Moments(centre.mean, centre.covariance + same @ within.covariance @ same.T)
            gaps = Moments(gaps.mean, gaps.covariance + same @ within_gaps.covariance @ same.T)
        try:
            metric = NormalMetric(centre, clusters if block.level == 2 else data.count - clusters)
            total += np.sum(metric.coordinates(gaps) ** 2) if level in (None, block.level) else 0.0
        except np.linalg.LinAlgError:
            return np.nan
    return float(total)


def fit_srmr(fitted: Fitted, thin: bool = False) -> Array:
    """`srmr_draws` of any fit, pooled or not."""
    if not fitted.imputations:
        return srmr_draws(fitted.sem.likelihood, fitted.points, thin)
    own = [srmr_draws(part.sem.likelihood, part.points, thin) for part in fitted.imputations]
    means, observations = np.array([draws.mean(axis=1) for draws in own]).clip(1e-300), fitted.sem.observations
    squares = np.mean(means**2, axis=0)
    left = squares.copy()
    for block, centre, gaps in _deviations(fitted):
        share = observations.groups[block.group - 1].count / observations.row_count
        left[block.level - 1] -= share * mean_square(fitted.sem.likelihood, block, centre, centre - gaps).sum()
    pooled = np.sqrt(np.maximum(left, squares / 100))
    return np.hstack([draws * (pooled / mean)[:, None] for draws, mean in zip(own, means, strict=True)])

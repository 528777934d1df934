"""The deviance of each draw, and its chi-square against the saturated model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.analysis.fit_indices.moment_models import independence_fit
from pymc_inla_sem.analysis.fit_indices.scaling import scaling_factor
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood

_ENOUGH_DRAWS = 500


@dataclass(frozen=True, eq=False)
class Deviance:
    """Minus twice the log-likelihood of each draw. The data supply `moments` means and covariances.

    In a robust fit, `scale` is the factor by which the data inflate the chi-square of a true model.
    """

    likelihood: Likelihood
    draws: Array
    p_d: float
    moments: int
    scale: float = 1.0

    @cached_property
    def chi_squares(self) -> Array:
        """NaN if the saturated likelihood has no maximum. With holes or clusters, finding that takes a while."""
        return self.draws + 2 * self.likelihood.saturated_value

    @property
    def dic(self) -> float:
        return float(self.draws.mean() + self.p_d)


def thinned(points: Array) -> Array:
    """Enough of the draws for a median or a rough interval."""
    return points[:: max(len(points) // _ENOUGH_DRAWS, 1)]


def with_centres(points: Array, every: Array | None = None) -> Array:
    """Some draws, and after them the mean and the median of `every` draw, which by default are the same."""
    every = points if every is None else every
    ordered = np.sort(np.ascontiguousarray(thinned(every).T))  # np.median is far slower
    middle = ordered.shape[1] // 2
    return np.vstack([points, every.mean(axis=0), (ordered[:, middle] + ordered[:, ~middle]) / 2])


def find_deviance(likelihood: Likelihood, points: Array) -> Deviance:
    values = likelihood.deviances(with_centres(points))
    draws, (at_mean, at_median) = values[:-2], values[-2:]
    # On a curved ridge the mean can lie off it, fit worse than a typical draw, and so give a negative pD.
    p_d = draws.mean() - (at_mean if at_mean < draws.mean() else min(at_median, np.median(draws)))
    return Deviance(likelihood, draws, float(p_d), likelihood.moment_count)


def fit_deviance(fitted: Fitted) -> Deviance:
    """A robust fit is judged by its draws from before the sandwich spread."""
    points = fitted.model_points
    return replace(find_deviance(fitted.sem.likelihood, points), scale=scaling_factor(fitted.sem, points.mean(axis=0)))


def around_minimum(least: float, parameters: float, count: int, rng: np.random.Generator) -> Array:
    """Draws of the deviance under vague priors: it exceeds its minimum by a chi-square on the parameters."""
    return np.asarray(least + rng.gamma(parameters / 2, 2, count))


def independence_deviance(fitted: Fitted, rng: np.random.Generator) -> Deviance:
    """Of lavaan's baseline. Its variances and means are so well determined that it needs no fit of its own."""
    likelihood, count = fitted.sem.likelihood, len(fitted.points)
    baseline, point = independence_fit(likelihood)
    scale = baseline.misfit_scaling(point, np.eye(len(point))) if fitted.sem.call.options.robust else 1.0
    draws = around_minimum(-2 * baseline.lavaan_value(point[None])[0], len(point), count, rng)
    return Deviance(likelihood, draws, len(point), likelihood.moment_count, scale)

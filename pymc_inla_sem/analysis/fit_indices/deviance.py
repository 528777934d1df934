"""The deviance of each draw, and its chi-square against the saturated model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.analysis.fit_indices.moment_models import independence_fit
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.specification.description import Sem

ENOUGH_DRAWS = 500  # for a median or a rough interval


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
        saturated = self.likelihood.saturated
        return self.draws + 2 * (saturated.value if saturated else np.nan)

    @property
    def dic(self) -> float:
        return float(self.draws.mean() + self.p_d)


def with_centres(points: Array, every: Array | None = None) -> Array:
    """Some draws, and after them the mean and the median of `every` draw, which by default are the same."""
    every = points if every is None else every
    ordered = np.sort(np.ascontiguousarray(thinned(every, ENOUGH_DRAWS).T))  # np.median is far slower
    middle = ordered.shape[1] // 2
    return np.vstack([points, every.mean(axis=0), (ordered[:, middle] + ordered[:, ~middle]) / 2])


def find_deviance(likelihood: Likelihood, points: Array) -> Deviance:
    centred = with_centres(points)
    plan = likelihood.plan_for(centred)
    draws, (at_mean, at_median) = -2 * likelihood.values_among(plan, points), -2 * run_plan(plan, centred[-2:])[0]
    # On a curved ridge the mean can lie off it, fit worse than a typical draw, and so give a negative pD.
    p_d = draws.mean() - (at_mean if at_mean < draws.mean() else min(at_median, np.median(draws)))
    return Deviance(likelihood, draws, float(p_d), likelihood.moment_count)


def fit_deviance(fitted: Fitted) -> Deviance:
    """A robust fit is judged by its draws from before the sandwich spread."""
    sem, points = fitted.sem, fitted.model_points
    scale = scaling_factor(sem, sem.likelihood, points.mean(axis=0), free_steps(sem))
    return replace(find_deviance(sem.likelihood, points), scale=scale)


def free_steps(sem: Sem) -> Array:
    """How each of the model's coordinates moves a point."""
    return np.asarray(sem.coordinates.weights[sem.table.free_rows].toarray().T)


def around_minimum(least: float, parameters: float, count: int, rng: np.random.Generator) -> Array:
    """Draws of the deviance under vague priors: it exceeds its minimum by a chi-square on the parameters."""
    return np.asarray(least + rng.gamma(parameters / 2, 2, count))


def independence_deviance(fitted: Fitted, rng: np.random.Generator) -> Deviance:
    """Of lavaan's baseline. Its variances and means are so well determined that it needs no fit of its own."""
    likelihood, count = fitted.sem.likelihood, len(fitted.points)
    baseline, point = independence_fit(likelihood)
    scale = scaling_factor(fitted.sem, baseline, point, np.eye(len(point)))
    draws = around_minimum(-2 * baseline.lavaan_value(point[None])[0], len(point), count, rng)
    return Deviance(likelihood, draws, len(point), likelihood.moment_count, scale)


def scaling_factor(sem: Sem, likelihood: Likelihood, point: Array, steps: Array) -> float:
    """The mean chi-square of a true model over its degrees of freedom, if it can move from `point` along `steps`.

    It is 1 unless the SEM is robust, and NaN if there is no degree of freedom or no saturated fit.
    """
    if not sem.call.options.robust:
        return 1.0
    return likelihood.saturated.misfit_scaling(point, steps) if likelihood.saturated else np.nan


def scaled_p_value(deviance: Deviance, rng: np.random.Generator) -> float:
    """PPP from the chi-squares of model-based draws. Each is the least chi-square, which is inflated, and more."""
    chi_squares, saturated = deviance.chi_squares, deviance.likelihood.saturated
    assert saturated
    least = max(chi_squares.mean() - deviance.p_d, 0.0)
    corrected = chi_squares - least + least / deviance.scale if np.isfinite(deviance.scale) else chi_squares
    return float(np.mean(saturated.replicated_chi_squares(len(chi_squares), rng) > corrected))

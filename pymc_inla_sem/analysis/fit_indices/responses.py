"""The misfit that the complete, continuous responses would show, from categories or rows with missing values.

The estimated moments of the responses are fitted by one step of normal-theory maximum likelihood. What is left holds
misfit and noise. Draws of the noise take the same step, and their size is taken off (Savalei 2021; Zhang and Savalei
2023). That can leave a large number by chance, as with rare binary items. So misfit counts in full only where it is
clearly beyond the noise. Short of that, it counts as much as would be equally surprising in complete data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.analysis.fit_indices.maximum import Directions, central_values, model_freedom
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.complete import CompleteMoments, NormalMetric
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.numerics.curvature import orthonormal
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.table.rows import Block

_STEP = 1e-3  # of a standard error
_CLEAR, _BLUR = 2.4, 0.3  # in SDs of the noise: where misfit begins to count in full, and how gradually
_IDEAL_DRAWS = 64


@dataclass(frozen=True)
class ResponseFit:
    """The chi-squares and SRMR of the responses. A noncentrality below `resolution` could hide in the noise."""

    chi_square: float
    df: float
    moments: int
    baseline_chi_square: float
    baseline_df: int
    srmr: float
    resolution: float


@dataclass(frozen=True, eq=False)
class _Group:
    found: CompleteMoments
    metric: NormalMetric
    block: Block
    described: Descriptives
    has_means: bool
    is_alone: bool  # one group's thresholds leave an ordinal response no mean to miss

    @cached_property
    def hidden(self) -> Array:
        """Orthonormal columns for all that is not judged: the covariates' own moments, and what the data lack."""
        size, is_fixed = len(self.block.observed), np.isin(self.block.observed, self.block.fixed)
        first, second = np.nonzero(np.triu((self.described.pair_counts == 0) | np.outer(is_fixed, is_fixed)))
        cells, means = np.zeros((len(first), size, size)), np.eye(size)[is_fixed | (not self.has_means)]
        cells[np.arange(len(first)), first, second] = cells[np.arange(len(first)), second, first] = 1.0
        changes = [Moments(np.zeros((len(first), size)), cells), Moments(means, np.zeros((len(means), size, size)))]
        return orthonormal(self.metric.coordinates(Moments.stacked([*changes, *self.found.hidden])).T)

    def shown(self, coordinates: Array) -> Array:
        return np.asarray(coordinates - coordinates @ self.hidden @ self.hidden.T)

    def coordinates(self, changes: Moments) -> Array:
        return self.shown(self.metric.coordinates(changes))

    def slopes(self, point: Array, steps: Array) -> Array:
        return self.coordinates(self.found.implied(point + _STEP * steps) - self.metric.centre) / _STEP

    @cached_property
    def judged(self) -> Array:
        """The pairs and the variables that the indices are about."""
        is_own = ~np.isin(self.block.observed, self.block.auxiliary)
        return np.asarray(np.tril(self.described.pair_counts > 0) & np.outer(is_own, is_own))

    def mean_squares(self, coordinates: Array) -> Array:
        """Of the standardised residuals, as in SRMR."""
        changes, units = self.metric.changes(coordinates), 1 / np.diag(self.metric.centre.covariance[0])
        is_cut = np.isin(self.block.observed, self.block.ordinal)
        has_mean = np.diag(self.judged) & ~(is_cut & self.is_alone) & self.has_means
        total = np.tensordot(changes.covariance**2, self.judged * np.outer(units, units))
        return np.asarray((total + changes.mean**2 @ (has_mean * units)) / (self.judged.sum() + has_mean.sum()))

    def independence(self, coordinates: Array) -> tuple[float, int]:
        """The chi-square of lavaan's baseline and its degrees of freedom, if the moments lie there."""
        covariance = (self.metric.centre.covariance + self.metric.changes(coordinates[None]).covariance)[0]
        is_own, is_covariate = np.diag(self.judged), np.isin(self.block.observed, self.block.covariates)
        correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)).clip(1e-300))
        own, given = (np.linalg.eigvalsh(correlation[np.ix_(x, x)]).clip(1e-3) for x in (is_own, is_covariate))
        pairs = np.tril(self.judged, -1) & ~np.outer(is_covariate, is_covariate)
        return float(self.metric.count * (np.log(given).sum() - np.log(own).sum())), int(pairs.sum())


class _Step:
    """One step of least squares in all groups at once. A tight prior holds its parameter back, as in the fit.

    So does all else that the data show. Or thresholds that groups share could bend to absorb a shift between them.
    """

    def __init__(self, groups: Sequence[_Group], point: Array, freedom: Directions) -> None:
        slopes = np.hstack([group.slopes(point, freedom.directions) for group in groups])
        slopes[np.linalg.norm(slopes, axis=1) < 1e-3] = 0.0  # what is left of a parameter that no response shows
        roots, self.size = np.sqrt(freedom.pull), slopes.shape[1]
        held = [group.found.held(point + _STEP * freedom.directions).T / _STEP for group in groups]
        axes = orthonormal(np.vstack([slopes.T, np.diag(roots)[roots > 0], *held]))
        self._axes = axes[: self.size]
        self.by_priors = self._axes @ (
            (roots * freedom.target)[roots > 0] @ axes[self.size :][: np.count_nonzero(roots)]
        )
        self.parameters = float(np.sum(self._axes**2))

    def left(self, coordinates: Array) -> Array:
        return np.asarray(coordinates - coordinates @ self._axes @ self._axes.T)


def _one_step(fitted: Fitted, rng: np.random.Generator) -> tuple[list[_Group], _Step, Array]:
    """With the residuals before that step."""
    sem, table, completion = fitted.sem, fitted.sem.table, fitted.sem.likelihood.completion
    assert completion
    values = central_values(sem, fitted.model_points)
    point, observations = values[table.free_rows], sem.observations
    means = table.meanstructure, table.groups == 1
    groups = [
        _Group(own, NormalMetric(own.implied(point[None]), data.weight), block, data.descriptives[0], *means)
        for own, data, block in zip(
            completion(point, sem.call.options.robust, rng), observations.groups, table.blocks, strict=True
        )
    ]
    step = _Step(groups, point, model_freedom(sem, values).on_rows(table.free_rows))
    return groups, step, np.hstack([group.coordinates(group.found.residual) for group in groups])[0]


def response_fit(fitted: Fitted, rng: np.random.Generator) -> ResponseFit:
    """A pooled fit has the mean residuals of its data sets, whose noise is larger by Rubin's rules."""
    parts = [_one_step(part, rng) for part in fitted.imputations or (fitted,)]
    groups, step, _ = parts[0]
    ends = np.cumsum([len(group.hidden) for group in groups])[:-1]
    moments = step.size - sum(group.hidden.shape[1] for group in groups)

    def by_group(coordinates: Array) -> list[tuple[_Group, Array]]:
        return list(zip(groups, np.split(coordinates, ends, axis=-1), strict=True))

    def mean_squares(coordinates: Array) -> Array:
        return np.asarray(sum(g.metric.count * g.mean_squares(part) for g, part in by_group(coordinates)) / total)

    lefts = np.array([own.left(residual) - own.by_priors for _, own, residual in parts])
    left, df, total = lefts.mean(axis=0), moments - step.parameters, sum(group.metric.count for group in groups)
    errors = step.left(np.hstack([group.coordinates(group.found.errors) for group in groups]))
    if len(parts) > 1:
        between = (1 + 1 / len(parts)) * lefts.var(axis=0, ddof=1).sum()
        errors *= np.sqrt(1 + between / max(np.vecdot(errors, errors).mean(), 1e-9))
    ideal = step.left(
        np.hstack([g.shown(part) for g, part in by_group(rng.standard_normal((_IDEAL_DRAWS, step.size)))])
    )
    noise = np.vecdot(errors, errors)
    chi_square = _denoised(float(left @ left), noise, df, np.sqrt(2 * abs(df)))
    kept = left * np.sqrt(chi_square / max(float(left @ left), 1e-300))
    baselines = [
        group.independence(part)
        for (own, _, residual), own_left in zip(parts, lefts, strict=True)
        for group, part in zip(own, np.split(residual - own_left + kept, ends), strict=True)
    ]
    baseline_chi_square, baseline_df = np.sum(baselines, axis=0) / len(parts)
    squares = mean_squares(ideal)
    return ResponseFit(
        chi_square=sum(group.metric.chi_square(group.metric.changes(part[None])) for group, part in by_group(kept)),
        df=df,
        moments=moments,
        baseline_chi_square=baseline_chi_square,
        baseline_df=round(baseline_df),
        srmr=np.sqrt(_denoised(mean_squares(left[None])[0], mean_squares(errors), squares.mean(), squares.std())),
        resolution=_CLEAR * max(noise.std() - np.sqrt(2 * abs(df)), 0.0),
    )


def _denoised(found: float, noise: Array, ideal_mean: float, ideal_sd: float) -> float:
    """A sum of squares as complete data would give it, whose own noise has that mean and SD."""
    if not noise.std() > 1e-9:
        return float(found)
    excess, spread = found - noise.mean(), noise.std() / noise.mean() / 3
    surprise = (np.cbrt(found / noise.mean()) - 1 + spread**2) / spread  # a cube root makes a chi-square normal
    clarity = scipy.special.ndtr((surprise - _CLEAR) / _BLUR)
    return float(max(ideal_mean + excess * (clarity + (1 - clarity) * min(ideal_sd / noise.std(), 1.0)), 0.0))

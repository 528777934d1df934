"""The sample moments of the responses, by the two-step method of Olsson (1979) and Muthén (1984).

They serve starting values, residuals and fit indices. The likelihood itself never uses them.
"""

from collections.abc import Sequence

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.integrated.ordinal.conditional import fill_holes
from pymc_inla_sem.likelihood.integrated.ordinal.margins import Margin, fit_margin
from pymc_inla_sem.likelihood.integrated.ordinal.pairs import correlations, rough_correlations
from pymc_inla_sem.likelihood.integrated.ordinal.responses import Responses, category_counts
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.rows import GroupRows

_IMPUTATIONS, _MOST_ROUNDS, _LEAST_EIGENVALUE = 10, 12, 0.01


def row_weights(rows: GroupRows) -> Array:
    return np.ones(len(rows.values)) if rows.weights is None else rows.weights


def describe_responses(rows: GroupRows, found: Descriptives) -> Descriptives:
    """Quick moments in which an ordinal variable has mean 0 and SD 1. `found` are those of the codes.

    Where a group has only one category of a variable, no rows count as giving its correlations.
    """
    counts, weights = category_counts(rows), np.ones(len(rows.values))
    margins = _margins(rows.values, counts, np.empty((len(weights), 0)), weights)
    is_ordinal = np.isin(np.arange(len(margins)), list(counts))
    sd = np.where(is_ordinal, 1.0, np.sqrt(np.diag(found.covariance)))
    covariance = rough_correlations(margins, weights) * np.outer(sd, sd)
    is_flat = is_ordinal & (np.diag(found.covariance) == 0)
    pair_counts = np.where((is_flat | is_flat[:, None]) & ~np.eye(len(sd), dtype=bool), 0, found.pair_counts)
    return Descriptives(np.where(is_ordinal, 0.0, found.mean), covariance, pair_counts)


def sample_responses(rows: GroupRows, rough: bool = False, imputing: bool = True) -> Responses:
    """Outcomes are regressed on the complete covariates first, so that those need not be normal.

    `rough` correlations are far quicker, and a little biased. Without `imputing`, values must be missing by chance.
    """
    is_given, weights = rows.is_fixed & rows.observed.all(axis=0), row_weights(rows)
    outcomes, given = np.flatnonzero(~is_given), np.flatnonzero(is_given)
    counts = {outcomes.tolist().index(j): count for j, count in category_counts(rows).items()}
    mean, root, covariates = _whitened(rows.values[:, given], weights)
    found = _estimate(rows.values[:, outcomes], counts, covariates, weights, rough, imputing)

    back = np.zeros((len(is_given), found.moments.mean.shape[1]))
    back[outcomes, : len(outcomes)], back[given, len(outcomes) :] = np.eye(len(outcomes)), root
    moments = Moments(found.moments.mean @ back.T, back @ found.moments.covariance @ back.T)
    moments.mean[:, given] = mean
    return Responses(moments, {int(outcomes[i]): cuts for i, cuts in found.thresholds.items()})


def _whitened(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The mean, a root of the covariance, and uncorrelated columns that span the same space."""
    shares = weights / weights.sum()
    centred = values - shares @ values
    sd = np.sqrt(shares @ centred**2)
    scaled = centred / np.where(sd > 1e-12 * np.abs(shares @ values), sd, np.inf)
    variances, axes = np.linalg.eigh((scaled.T * shares) @ scaled)
    columns = scaled @ axes[:, variances > 1e-10] / np.sqrt(variances[variances > 1e-10])
    return shares @ values, (centred.T * shares) @ columns, columns


def _margins(values: Array, counts: dict[int, int], covariates: Array, weights: Array) -> list[Margin]:
    return [fit_margin(column, counts.get(j), covariates, weights) for j, column in enumerate(values.T)]


def _estimate(
    values: Array, counts: dict[int, int], covariates: Array, weights: Array, rough: bool, imputing: bool
) -> Responses:
    """Of the outcomes and then the covariates.

    Pairs that are seen together mislead if the holes depend on the other answers, which the likelihood allows.
    So the holes are imputed from the estimates, and the estimates are made again, until the start is forgotten.
    """
    seen, rng = ~np.isnan(values), np.random.default_rng(0)

    def correlate(margins: Sequence[Margin], weights: Array, rows: Array | slice) -> Array:
        if rough:
            return rough_correlations(margins, weights)
        _, firsts, strata = np.unique(covariates, axis=0, return_index=True, return_inverse=True)
        return correlations(margins, weights, firsts[strata][rows], seen[rows])

    margins = _margins(values, counts, covariates, weights)
    correlation = correlate(margins, weights, slice(None))
    holed, together = np.flatnonzero(~seen.all(axis=1)), seen.T.astype(float) @ seen / len(seen)
    rows = np.concatenate([np.arange(len(values)), np.tile(holed, _IMPUTATIONS - 1)])
    shared = (weights / np.bincount(rows))[rows]
    for _ in range(imputing * _rounds(1 - together.min())):
        model = _joined(margins, _definite(correlation, together > 0))
        axes = np.linalg.eigh(model.moments.covariance / model.sd / model.sd.T)[1][..., -3:].mT * model.sd
        filled = fill_holes(model, axes, np.hstack([values, covariates])[rows], rng)[0, :, : len(margins)]
        margins = _margins(filled, counts, covariates[rows], shared)
        correlation = correlate(margins, shared, rows)
    return _joined(margins, correlation)


def _rounds(missing: float) -> int:
    """Each round shrinks the error by about the share of the information that is missing."""
    if missing == 0:
        return 0
    return min(int(np.ceil(np.log(0.01) / np.log(min(1.5 * missing, 0.9)))), _MOST_ROUNDS)


def _definite(correlation: Array, is_known: Array) -> Array:
    """A near matrix that is positive definite. Correlations that the data do not give make room first."""
    result = correlation
    for _ in range(1 if is_known.all() else 100):
        values, vectors = np.linalg.eigh(np.where(is_known, correlation, result))
        result = (vectors * values.clip(_LEAST_EIGENVALUE)) @ vectors.T
    return np.asarray(result / np.sqrt(np.outer(np.diag(result), np.diag(result))))


def _joined(margins: Sequence[Margin], correlation: Array) -> Responses:
    slopes, sd = np.array([margin.slopes for margin in margins]), np.array([margin.sd for margin in margins])
    effects = np.vstack([slopes, np.eye(slopes.shape[1])])
    covariance = effects @ effects.T + np.pad(correlation * np.outer(sd, sd), (0, slopes.shape[1]))
    mean = np.pad([margin.mean for margin in margins], (0, slopes.shape[1]))
    thresholds = {j: margin.thresholds[None] for j, margin in enumerate(margins) if margin.thresholds is not None}
    return Responses(Moments(mean[None], covariance[None]), thresholds)


def comparable_moments(sample: Responses, implied: Responses) -> tuple[Moments, Moments]:
    """Both with each ordinal response in its own SDs, and measured from the average of its thresholds."""
    known = {j: np.isfinite(cuts[0]) for j, cuts in sample.thresholds.items()}

    def scaled(responses: Responses) -> Moments:
        unit, mean = np.ones_like(responses.sd), responses.moments.mean.copy()
        for j, cuts in responses.standardized_thresholds().items():
            unit[:, j] = responses.sd[:, j]
            mean[:, j] = -cuts[:, known[j]].sum(axis=1) / max(known[j].sum(), 1)
        return Moments(mean, responses.moments.covariance / unit[:, None] / unit[..., None])

    return scaled(sample), scaled(implied)

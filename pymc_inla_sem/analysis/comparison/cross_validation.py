"""PSIS-LOO and WAIC (Vehtari, Gelman and Gabry 2017), a few rows at a time so that memory does not grow with them.

Among very many cases each has little influence, and its figures follow from its gradient and the posterior covariance.
Exact ones of a subsample correct those and give their error, after Magnusson and others (2020).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.numerics.pareto import LEAST_TAIL, smoothed_tails, tail_length
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.runtime.progress import progress_bar
from pymc_inla_sem.runtime.threads import map_in_threads
from pymc_inla_sem.specification.description import Sem

FIGURES = ("elpd_loo", "elpd_loo_se", "p_loo", "pareto_k_bad", "elpd_waic", "p_waic")
_RELIABLE_K = 0.7
_CACHED_ELEMENTS = 2**17
_MANY_CHUNKS, _WIDEST = 12, 4
_LONG = 4  # chunks: about a second's work
_MANY_CASES = 10_000
_STRETCH, _SAMPLED = 500, 4  # the subsample is so many stretches of cases, besides those with an influential case
_BATCHES = 16  # parts of the subsample, whose means give the error
_INFLUENTIAL = 0.2  # the posterior variance of a case's log density
_MOST_ERROR, _MOST_SCATTER = 0.1, 0.15  # in a total; and the root of the summed squares of the cases' errors


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """For each unit: its log density when left out and when kept, the variance of that, and its Pareto shape.

    `error` is the standard error that a subsample leaves in the total. It is None if all units are exact.
    """

    left_out: Array
    kept: Array
    variance: Array
    shape: Array
    error: float | None = None

    @property
    def figures(self) -> dict[str, float]:
        loo, kept, penalty = self.left_out.sum(), self.kept.sum(), self.variance.sum()
        unreliable = int(np.count_nonzero(self.shape > _RELIABLE_K))
        values = loo, error_of_sum(self.left_out), kept - loo, unreliable, kept - penalty, penalty
        return dict(zip(FIGURES, values, strict=True))


def error_of_sum(terms: Array) -> float:
    return float(terms.std() * np.sqrt(len(terms)))


def cross_validate(likelihood: Likelihood, points: Array, progressbar: bool = False) -> CrossValidation:
    is_large = len(likelihood.observations.cases[1]) >= _MANY_CASES and len(points) > 1
    return (is_large and by_gradients(likelihood, points)) or exactly(likelihood, points, progressbar)


def exactly(likelihood: Likelihood, points: Array, progressbar: bool = False) -> CrossValidation:
    # Each chunk inverts every draw's covariance matrix again, so very many rows are taken in wider ones.
    widening = int(np.clip(len(likelihood.observations.case_chunks(len(points))) // _MANY_CHUNKS, 1, _WIDEST))
    parts, found = likelihood.observations.case_chunks(len(points) // widening), []
    step = max(_CACHED_ELEMENTS // len(points), 1)  # units that stay in the processor's cache
    with progress_bar("Leaving out each unit", len(parts), progressbar and len(parts) > _LONG) as update:
        for units in parts:
            terms = likelihood.pointwise(points, True, units)
            found += map_in_threads(unit_figures, np.split(terms, range(step, terms.shape[1], step), axis=1))
            update(advance=1)
    return CrossValidation(*np.hstack(found))


def by_gradients(likelihood: Likelihood, points: Array) -> CrossValidation | None:
    """None if that would save little, or if the subsample shows that it is not accurate."""
    if (rough := _to_first_order(likelihood, points)) is None:
        return None
    mean, variance = rough
    stretches = chunks(len(mean), _STRETCH)
    influential = [part for part in stretches if variance[part].max() > _INFLUENTIAL]
    plain = [part for part in stretches if part not in influential]
    if len(plain) < max(len(stretches) / 2, 2 * _SAMPLED):
        return None
    sampled = [plain[(2 * i + 1) * len(plain) // (2 * _SAMPLED)] for i in range(_SAMPLED)]
    # Over figure and case: the mean log density; the first two of `unit_figures`, less that; and its other two.
    figures = np.array([mean, -variance / 2, variance / 2, variance, np.zeros(len(mean))])
    is_rough, gaps = np.ones(len(mean), dtype=bool), []
    for part in sampled + influential:
        exact = _centred_figures(likelihood.pointwise(points, True, part))
        gaps.append(exact - figures[:, part])
        figures[:, part], is_rough[part] = exact, False
    sample = np.hstack(gaps[:_SAMPLED])
    batches = [batch.mean() for batch in np.array_split(sample[1], _BATCHES)]
    error = float(is_rough.sum() * np.std(batches, ddof=1) / np.sqrt(_BATCHES))
    if not (error < _MOST_ERROR and sample[0].std() * np.sqrt(len(mean)) < _MOST_SCATTER):
        return None
    figures[0, is_rough] += (mean.sum() - figures[0].sum()) / is_rough.sum()  # that total was right
    figures[1:4, is_rough] += sample[1:4].mean(axis=1, keepdims=True)
    return CrossValidation(figures[0] + figures[1], figures[0] + figures[2], figures[3], figures[4], error)


def _to_first_order(likelihood: Likelihood, points: Array) -> tuple[Array, Array] | None:
    """The mean and the variance of each case's log density over the draws. The means have the exact total."""
    centre = points.mean(axis=0)
    totals = run_plan(likelihood.plan_for(points), np.vstack([centre, points]))[0]
    if not np.isfinite(totals).all():
        return None
    covariance, variances = np.atleast_2d(np.cov(points.T, bias=True)), []
    for cases in likelihood.observations.case_chunks(4 * len(centre)):
        scores = likelihood.case_scores(centre, cases)
        variances.append(np.einsum("ij,ij->i", scores @ covariance, scores))
    at_centre, variance = likelihood.pointwise(centre[None], True)[0], np.concatenate(variances)
    return at_centre + (totals[1:].mean() - totals[0]) / len(variance), variance


def _centred_figures(terms: Array) -> Array:
    mean = terms.mean(axis=0)
    return np.vstack([mean, unit_figures(terms - mean)])


def unit_figures(terms: Array) -> Array:
    """The fields of a `CrossValidation`, from log densities over draw and unit."""
    draws, size, mean = len(terms), tail_length(len(terms)), terms.mean(axis=0)
    size *= size >= LEAST_TAIL
    # Once centred, single precision loses about 1e-7 for each unit, and halves the time.
    gaps = np.subtract(terms.T, mean[:, None], out=np.empty(terms.T.shape, dtype=np.float32))
    gaps.partition(size)
    gaps[:, :size].sort()
    lowest, highest = gaps[:, :1], gaps.max(axis=1, keepdims=True)
    kept = highest[:, 0] + np.log(np.exp(gaps - highest).sum(axis=1).astype(float) / draws)

    raw = np.exp(lowest.astype(float) - gaps[:, size::-1])
    tails, shapes = smoothed_tails(raw) if size else (raw[:, 1:], np.full(len(gaps), np.inf))
    total = np.exp(lowest - gaps[:, size:]).sum(axis=1) + tails.sum(axis=1)
    # Each raw weight times its density is the same, so only the smoothed ones need to be multiplied out.
    changes = np.divide(tails, raw[:, 1:], out=np.ones_like(tails), where=raw[:, 1:] > 0).sum(axis=1)
    left_out = lowest[:, 0] + np.log((draws - size + changes) / total)
    return np.vstack([mean + left_out, mean + kept, np.vecdot(gaps, gaps) / draws, shapes])


def matching_orders(sems: Sequence[Sem]) -> list[Array]:
    """For models of the same data, perhaps with their rows in other orders: orders of their units that agree."""
    shared = [name for name in sems[0].sample.variables if all(name in sem.sample.variables for sem in sems)]
    columns = [s.values[s.used][:, list(map(s.variables.index, shared))] for s in (sem.sample for sem in sems)]
    if all(np.array_equal(columns[0], other, equal_nan=True) for other in columns[1:]):
        return [_unit_order(sem, np.arange(len(columns[0]))) for sem in sems]
    # Rows that agree in all shared variables can still differ in a covariate that one model has.
    labels = [sem.sample.index[sem.sample.used].map(str).to_numpy(str) for sem in sems]
    orders = [np.lexsort([label, *values.T]) for label, values in zip(labels, columns, strict=True)]
    return [_unit_order(sem, order) for sem, order in zip(sems, orders, strict=True)]


def _unit_order(sem: Sem, rows: Array) -> Array:
    """Clusters stand where their first row does."""
    if sem.sample.clusters is None:
        return rows
    return np.argsort(np.unique(sem.sample.clusters[sem.sample.used][rows], return_index=True)[1])

"""PSIS-LOO and WAIC (Vehtari, Gelman and Gabry 2017), a few rows at a time so that memory does not grow with them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.numerics.pareto import LEAST_TAIL, smoothed_tails, tail_length
from pymc_inla_sem.runtime.progress import progress_bar
from pymc_inla_sem.runtime.threads import map_in_threads
from pymc_inla_sem.specification.description import Sem

FIGURES = ("elpd_loo", "elpd_loo_se", "p_loo", "pareto_k_bad", "elpd_waic", "p_waic")
_RELIABLE_K = 0.7
_CACHED_ELEMENTS = 2**17
_MANY_CHUNKS, _WIDEST = 12, 4
_LONG = 4  # chunks: about a second's work


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """For each unit: its log density when left out and when kept, the variance of that, and its Pareto shape."""

    left_out: Array
    kept: Array
    variance: Array
    shape: Array

    @property
    def figures(self) -> dict[str, float]:
        loo, kept, penalty = self.left_out.sum(), self.kept.sum(), self.variance.sum()
        unreliable = int(np.count_nonzero(self.shape > _RELIABLE_K))
        values = loo, error_of_sum(self.left_out), kept - loo, unreliable, kept - penalty, penalty
        return dict(zip(FIGURES, values, strict=True))


def error_of_sum(terms: Array) -> float:
    return float(terms.std() * np.sqrt(len(terms)))


def cross_validate(likelihood: Likelihood, points: Array, progressbar: bool = False) -> CrossValidation:
    # Each chunk inverts every draw's covariance matrix again, so very many rows are taken in wider ones.
    widening = int(np.clip(len(likelihood.observations.case_chunks(len(points))) // _MANY_CHUNKS, 1, _WIDEST))
    chunks, found = likelihood.observations.case_chunks(len(points) // widening), []
    step = max(_CACHED_ELEMENTS // len(points), 1)  # units that stay in the processor's cache
    with progress_bar("Leaving out each unit", len(chunks), progressbar and len(chunks) > _LONG) as update:
        for units in chunks:
            terms = likelihood.pointwise(points, True, units)
            found += map_in_threads(unit_figures, np.split(terms, range(step, terms.shape[1], step), axis=1))
            update(advance=1)
    return CrossValidation(*np.hstack(found))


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

"""The maximum-likelihood fit of free means and covariances, with the real holes and both levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.normal.plans import ONE_LEVEL, TWO_LEVEL, cluster_section, row_section
from pymc_inla_sem.likelihood.sections import make_plan
from pymc_inla_sem.likelihood.structure import Moments, Structure
from pymc_inla_sem.numerics.ascent import maximum
from pymc_inla_sem.sample.cluster_statistics import ClusterStatistics
from pymc_inla_sem.sample.descriptives import Descriptives
from pymc_inla_sem.sample.statistics import RowStatistics
from pymc_inla_sem.table.rows import Block

Statistics: TypeAlias = RowStatistics | ClusterStatistics
_SINGULAR = 1e-9


@dataclass(frozen=True, eq=False)
class Saturated:
    """One group's moments at each level. `value` is the log-likelihood less its 2π terms; NaN if unbounded."""

    levels: list[Moments]
    value: float


def fit_saturated(blocks: Sequence[Block], statistics: Statistics, rough: Sequence[Descriptives]) -> Saturated:
    if isinstance(statistics, RowStatistics) and not statistics.holes:
        means, covariances = [statistics.centre], [statistics.scatter / statistics.weight]
        value = -statistics.weight / 2 * (np.linalg.slogdet(covariances[0])[1] + len(means[0]))
    else:
        means, covariances, value = _maximize(moment_plan(blocks, statistics), blocks, rough)
    scaled = covariances[0] / np.outer(rough[0].sd, rough[0].sd)
    levels = [Moments(mean[None], covariance[None]) for mean, covariance in zip(means, covariances, strict=True)]
    return Saturated(levels, value if np.linalg.eigvalsh(scaled)[0] > _SINGULAR else np.nan)


def moment_points(levels: Sequence[Moments]) -> Array:
    """Level by level, the means and then the whole covariance matrix."""
    return np.hstack([part.reshape(len(part), -1) for level in levels for part in (level.mean, level.covariance)])


def split_moments(points: Array, blocks: Sequence[Block]) -> list[Moments]:
    """The reverse of `moment_points`."""
    sizes = np.array([len(block.observed) for block in blocks])
    parts = np.split(points, np.cumsum(sizes * (sizes + 1))[:-1], axis=1)
    stacks = [part.reshape(len(points), -1, size) for part, size in zip(parts, sizes, strict=True)]
    return [Moments(stack[:, 0], stack[:, 1:]) for stack in stacks]


def emptied(statistics: Statistics) -> Statistics:
    """The same holes and clusters with no values, so that only the log determinants are left."""
    if isinstance(statistics, ClusterStatistics):
        scatters, rows = [0 * part for part in statistics.scatters], [part[:0] for part in statistics.rows]
        return replace(statistics, scatters=scatters, rows=rows)
    holes = tuple(replace(pattern, rows=pattern.rows[:0]) for pattern in statistics.holes)
    return replace(statistics, centre=0 * statistics.centre, scatter=0 * statistics.scatter, holes=holes)


def moment_plan(blocks: Sequence[Block], statistics: Statistics, free: tuple[Array, Array] | None = None) -> Plan:
    """The log-likelihood of `moment_points`.

    `free` is some of their elements, from the lower triangles, with one whole point for the rest. A point of the
    plan then has only those elements, and each covariance stands for its twin as well.
    """
    structures, first = [], 0
    for block in blocks:
        size = len(block.observed)
        pairs = np.argwhere(~np.eye(size, dtype=bool))
        cells = size + (pairs if free is None else np.sort(pairs)[:, ::-1]) @ [size, 1]
        slots = first + np.concatenate([np.arange(size), size + np.arange(size) * (size + 1), cells])
        fixed, entries = np.zeros(len(slots)), np.column_stack([np.arange(len(slots)), slots])
        if free is not None:
            fixed, entries = free[1][slots], entries[np.isin(slots, free[0])]
            entries[:, 1] = np.searchsorted(free[0], entries[:, 1])
        structures.append(Structure(block, (), 0, pairs, fixed, entries))
        first += len(slots)
    first = first if free is None else len(free[0])
    if isinstance(statistics, ClusterStatistics):
        return make_plan(TWO_LEVEL, first, [cluster_section(structures, statistics)], 0.0)
    return make_plan(ONE_LEVEL, first, [row_section(structures[0], statistics, True, statistics.weight)], 0.0)


def _maximize(
    plan: Plan, blocks: Sequence[Block], rough: Sequence[Descriptives]
) -> tuple[list[Array], list[Array], float]:
    """L-BFGS on each level's mean and covariance root, in units in which the curvature is near 1."""
    roots = [np.linalg.cholesky(level.definite(0.05)) for level in rough]
    steps = [root / np.sqrt(level.pair_counts.max()) for root, level in zip(roots, rough, strict=True)]
    ends = np.cumsum([0, *(len(root) * (len(root) + 1) for root in roots)])
    places, lower = [slice(*pair) for pair in pairwise(ends.tolist())], [np.tri(len(root)) for root in roots]
    has_mean = [~np.isin(block.observed, blocks[-1].observed) for block in blocks[:-1]] + [np.array(True)]

    def unpack(vector: Array) -> tuple[list[Array], list[Array]]:
        parts = [vector[place].reshape(-1, len(root)) for place, root in zip(places, roots, strict=True)]
        means = [(rough[i].mean + steps[i] @ part[0]) * has_mean[i] for i, part in enumerate(parts)]
        return means, [roots[i] + steps[i] @ part[1:] for i, part in enumerate(parts)]

    def objective(vector: Array) -> tuple[float, Array]:
        means, factors = unpack(vector)
        point = np.concatenate([np.append(mean, f @ f.T) for mean, f in zip(means, factors, strict=True)])
        (value,), (gradient,) = run_plan(plan, point[None])
        slopes = []
        for i, place in enumerate(places):
            part = gradient[place].reshape(-1, len(roots[i]))
            slopes.append(steps[i].T @ (part[0] * has_mean[i]))
            slopes.append((2 * steps[i].T @ part[1:] @ factors[i] * lower[i]).ravel())
        return value, np.concatenate(slopes)

    found, value, gradient = maximum(objective, np.zeros(ends[-1]))
    means, factors = unpack(found)
    is_level = np.isfinite(value) and np.abs(gradient).max() < 0.05
    return means, [factor @ factor.T for factor in factors], value if is_level else np.nan

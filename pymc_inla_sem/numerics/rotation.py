"""Rotating many loading matrices at once to a simple structure (Browne 2001).

A criterion takes a stack of matrices, and gives a value to minimise for each, with its gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array

Criterion: TypeAlias = Callable[[Array], tuple[Array, Array]]
_MOST_STEPS, _LONGEST_STEP = 150, 0.4


def crawford_ferguson(loadings: Array, kappa: float, gamma: float = 0.0) -> tuple[Array, Array]:
    """`kappa` weighs complex factors against complex items. Oblimin has none of that, and its own `gamma`."""
    squares, (items, factors) = loadings**2, loadings.shape[1:]
    weights = squares @ ((1 - kappa) * (1 - np.eye(factors)))
    if gamma:
        weights -= gamma * weights.mean(axis=1, keepdims=True)
    if kappa:
        weights += kappa * (np.ones((1, items)) @ squares - squares)
    return np.einsum("dij,dij->d", squares, weights) / 4, loadings * weights


def geomin(loadings: Array, epsilon: float) -> tuple[Array, Array]:
    squares, count = loadings**2 + epsilon, loadings.shape[2]
    means = np.exp(np.log(reduce(np.multiply, squares.T).T) / count)
    return means.sum(axis=1), loadings / squares * (means * (2 / count))[..., None]


def distance(loadings: Array, target: Array) -> tuple[Array, Array]:
    """From the cells of `target` that are not NaN."""
    gaps = np.where(np.isnan(target), 0.0, loadings - target)
    return np.einsum("dij,dij->d", gaps, gaps), 2 * gaps


def principal_axes(loadings: Array) -> tuple[Array, Array]:
    sizes = np.einsum("dij,dij->dj", loadings, loadings)
    return -np.vecdot(sizes, sizes) / 4, -loadings * sizes[:, None]


def bifactor(loadings: Array, criterion: Criterion) -> tuple[Array, Array]:
    """The first factor is general, and takes what the others leave (Jennrich and Bentler 2011)."""
    values, gradients = criterion(loadings[..., 1:])
    return values, np.concatenate([np.zeros((*loadings.shape[:2], 1)), gradients], axis=2)


def procrustes(loadings: Array, target: Array) -> Array:
    """For each matrix, the orthogonal one by which it comes nearest to `target`."""
    left, _, right = np.linalg.svd(loadings.mT @ target)
    return np.asarray(left @ right)


@dataclass(frozen=True, eq=False)
class Rotated:
    """The loadings times `transforms` have the criterion's `values`. `inverses` are those of its Hessians, roughly."""

    transforms: Array
    values: Array
    points: Array
    inverses: Array


def rotate(
    loadings: Array, criterion: Criterion, orthogonal: bool, tolerance: float, start: Rotated | None = None
) -> Rotated:
    """Each matrix to the optimum that is nearest to it as it stands, or to one `start`, by BFGS in lockstep.

    A matrix stops when its next step would change the transform by less than `tolerance`.
    """
    count, size = len(loadings), loadings.shape[2] ** 2
    evaluate = _orthogonal if orthogonal else _oblique
    points = np.zeros((count, size)) + (0.0 if start is None else start.points)
    values, gradients, transforms = evaluate(loadings, points, criterion)
    first = np.eye(size) / max(np.abs(gradients).max(), 1.0) if start is None else start.inverses
    found = Rotated(transforms, values, points, np.zeros((count, 1, 1)) + first)
    inverses, lengths, active = found.inverses.copy(), np.ones(count), np.arange(count)
    for _ in range(_MOST_STEPS):
        steps = -np.matvec(inverses, gradients)
        sizes = np.sqrt(np.vecdot(steps, steps))
        lengths = np.minimum(lengths, _LONGEST_STEP / sizes.clip(1e-300))
        if not (goes_on := sizes * lengths > tolerance).all():
            found.inverses[active[~goes_on]] = inverses[~goes_on]
            parts = active, loadings, inverses, gradients, steps, lengths
            active, loadings, inverses, gradients, steps, lengths = (part[goes_on] for part in parts)
            if not len(active):
                break
        steps *= lengths[:, None]
        new_values, new_gradients, new_transforms = evaluate(loadings, points[active] + steps, criterion)
        _update(inverses, steps, new_gradients - gradients)
        is_better = new_values < values[active]
        moved, lengths = active[is_better], np.where(is_better, 1.0, lengths / 2)
        gradients = np.where(is_better[:, None], new_gradients, gradients)
        points[moved] += steps[is_better]
        values[moved], transforms[moved] = new_values[is_better], new_transforms[is_better]
    return found


def _update(inverses: Array, steps: Array, changes: Array) -> None:
    """Where the criterion bends the wrong way, the next step is only made longer."""
    bends, images = np.vecdot(steps, changes), np.matvec(inverses, changes)
    shares = np.divide(1.0, bends, out=np.zeros_like(bends), where=bends > 1e-14)[:, None]
    halves = shares * (steps * (1 + shares * np.vecdot(changes, images)[:, None]) / 2 - images)
    inverses += np.array([steps, halves]).transpose(1, 2, 0) @ np.array([halves, steps]).transpose(1, 0, 2)
    inverses[bends <= 0] *= 2


def _oblique(loadings: Array, points: Array, criterion: Criterion) -> tuple[Array, Array, Array]:
    """Each new factor is a mix of the old ones with a variance of 1."""
    size = loadings.shape[2]
    mixes = np.eye(size) + points.reshape(-1, size, size)
    lengths = np.sqrt(np.vecdot(mixes, mixes))[..., None]
    mixes /= lengths
    transforms = np.linalg.inv(mixes)
    values, by_loadings = criterion(turned := loadings @ transforms)
    gradients = -(turned.mT @ by_loadings) @ np.ascontiguousarray(transforms.mT)
    gradients -= mixes * np.vecdot(mixes, gradients)[..., None]
    return values, (gradients / lengths).reshape(len(points), -1), transforms


def _orthogonal(loadings: Array, points: Array, criterion: Criterion) -> tuple[Array, Array, Array]:
    """By Cayley's transform of a skew-symmetric matrix."""
    size = loadings.shape[2]
    skew = points.reshape(-1, size, size)
    inverse = np.linalg.inv(np.eye(size) - (skew - skew.mT) / 4)
    values, by_loadings = criterion(loadings @ (transforms := 2 * inverse - np.eye(size)))
    gradients = inverse.mT @ loadings.mT @ by_loadings @ inverse.mT / 2
    return values, (gradients - gradients.mT).reshape(len(points), -1), transforms


def promax(loadings: Array, power: float) -> Array:
    """The oblique transforms that take varimax loadings nearest to a `power` of themselves."""
    transforms = np.linalg.solve(loadings.mT @ loadings, loadings.mT @ (loadings * np.abs(loadings) ** (power - 1)))
    return np.asarray(transforms * np.linalg.norm(np.linalg.inv(transforms), axis=2)[:, None])

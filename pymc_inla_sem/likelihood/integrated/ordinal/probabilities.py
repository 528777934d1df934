"""Probabilities of intervals and rectangles under the standard normal."""

from functools import cache

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array


def density(z: Array) -> Array:
    return np.asarray(np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi))


def interval(lower: Array, upper: Array) -> Array:
    """Accurate in both tails."""
    side = np.where(lower > 0, -1.0, 1.0)
    return np.asarray(side * (scipy.special.ndtr(side * upper) - scipy.special.ndtr(side * lower)))


def pair_density(a: Array, b: Array, correlation: Array) -> Array:
    left = 1 - correlation**2
    return np.asarray(np.exp((correlation * a * b - (a * a + b * b) / 2) / left) / (2 * np.pi * np.sqrt(left)))


@cache
def _rule(nodes: int) -> tuple[list[float], list[float]]:
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return ((places + 1) / 2).tolist(), (weights / 2).tolist()  # plain numbers keep the precision of an array


def step_covariance(a: Array, b: Array, correlation: Array | float) -> Array:
    """The covariance of the events x < a and y < b, which is Φ₂(a, b) - Φ(a) Φ(b).

    Its derivative in the correlation is the density at (a, b) (Plackett 1954). That is smooth in the arcsine of the
    correlation, so a short quadrature integrates it from zero.
    """
    angle = np.arcsin(np.clip(correlation, -1, 1))
    is_perfect = np.abs(correlation) > 1 - 1e-9
    largest = np.abs(np.where(is_perfect, 0.0, correlation)).max(initial=0.0)
    product, squares, total = a * b, (a * a + b * b) / 2, 0.0
    for place, weight in zip(*_rule(6 if largest < 0.5 else 10 if largest < 0.85 else 24), strict=True):
        sine = np.sin(place * angle)
        total = total + weight * np.exp((product * sine - squares) / (1 - sine * sine))
    result = total * angle / (2 * np.pi)
    if np.any(is_perfect):
        sign = np.sign(angle)
        first, second = scipy.special.ndtr(a), scipy.special.ndtr(sign * b)
        result = np.where(is_perfect, sign * (np.minimum(first, second) - first * second), result)
    return np.asarray(result)

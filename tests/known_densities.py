"""Log densities with their gradients, whose moments and mass are known."""

import numpy as np
from scipy import special

SHAPES = np.array([4.0, 9.0, 25.0])
MIXING = np.array([[1.0, 0.5, 0.0], [-0.4, 1.0, 0.3], [0.2, 0.0, 1.0]])
NAMES = ["a", "b", "c"]


def normal(mean, covariance):
    precision = np.linalg.inv(covariance)
    constant = -np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return lambda x: (constant - ((x - mean) @ precision * (x - mean)).sum(axis=1) / 2, -(x - mean) @ precision)


def mixed_log_gammas(points):
    """MIXING times each point is three independent logarithms of gamma variables; the mass is 1."""
    u = np.minimum(points @ MIXING.T, 50)
    values = (SHAPES * u - np.exp(u) - special.gammaln(SHAPES)).sum(axis=1) + np.linalg.slogdet(MIXING)[1]
    return values, (SHAPES - np.exp(u)) @ MIXING


def funnel(points):
    """v ~ N(0, 1) and each other x ~ N(0, e^v)."""
    v, x = points[:, 0].clip(-50, 50), points[:, 1:]
    squares = (x**2).sum(axis=1) * np.exp(-v)
    values = -(v**2 + squares + x.shape[1] * v + points.shape[1] * np.log(2 * np.pi)) / 2
    return values, np.column_stack([(squares - x.shape[1]) / 2 - v, -x * np.exp(-v)[:, None]])

"""What the loadings of exploratory factors say in short: which are the main ones, and how much each factor explains."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.analysis.estimates.standardization import standardize
from pymc_inla_sem.analysis.fit_indices.srmr import correlations
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.table.exploratory import FactorSet, factor_sets

_ENOUGH_DRAWS = 250


def each_set(fitted: Fitted) -> Iterator[FactorSet]:
    return (one for sets in factor_sets(fitted.table) for one in sets)


def minor_loadings(fitted: Fitted, below: float = np.inf) -> set[int]:
    """The rows of exploratory loadings that are not their item's largest, and are `below` this when standardised.

    After a bifactor rotation an item has two main ones: on the general factor, and the largest of the rest.
    """
    minor: set[int] = set()
    first = int(fitted.sem.call.options.rotation.startswith("bi"))
    for one in each_set(fitted):
        rows = one.loadings[:, first:]
        sizes = np.abs(standardize(fitted.sem.likelihood, fitted.values.mean(axis=0, keepdims=True), "all")[0, rows])
        minor |= set(rows[(sizes < sizes.max(axis=1, keepdims=True, initial=0)) & (sizes < below)].tolist())
    return minor


def explained_variances(fitted: Fitted, one: FactorSet, standardized: Array) -> Array:
    """Over item and factor: its share of the item's variance, from draws of the `standardized` rows.

    Correlated factors share what they explain together, so each item's shares add up to its communality.
    """
    places = [one.block.variables.index(factor) for factor in one.factors]
    loadings = thinned(standardized, _ENOUGH_DRAWS)[:, one.loadings]
    moments = fitted.sem.likelihood.implied(one.block).moments(thinned(fitted.points, _ENOUGH_DRAWS), latent=True)
    return np.asarray((loadings @ correlations(moments.select(np.array(places)).covariance) * loadings).mean(axis=0))

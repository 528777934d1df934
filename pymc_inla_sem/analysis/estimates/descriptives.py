"""What the sample says of the observed variables, whatever the model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.fit_indices.srmr import correlations
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.table.rows import Block, Table


@dataclass(frozen=True, eq=False)
class Described:
    """Over the observed variables of a block, in the data's own units. What the data do not give is NaN.

    With two levels, `sd` and `correlation` are those of the level.
    """

    count: Array
    mean: Array
    sd: Array
    correlation: Array


def describe_sample(fitted: Fitted) -> list[Described]:
    """For each block. A pooled fit gives the average over its data sets."""
    each = [_describe(part) for part in fitted.imputations or (fitted,)]
    return [
        Described(*(np.mean([vars(one)[name] for one in own], axis=0) for name in vars(own[0])))
        for own in zip(*each, strict=True)
    ]


def _describe(fitted: Fitted) -> list[Described]:
    whole, found = fitted.with_auxiliary, []
    sem, table = whole.sem, whole.table
    moments = sem.likelihood.residual_moments(np.median(whole.points[:50], axis=0, keepdims=True))
    for reported, block, (sample, _) in zip(fitted.table.blocks, table.blocks, moments, strict=True):
        pairs, variances = sem.observations.descriptives(block).pair_counts, np.diag(sample.covariance[0]).clip(0)
        if not sem.has_rows:
            count = pairs.diagonal()
            mean = np.where(table.meanstructure, sample.mean[0], np.nan)
            sd = np.sqrt(variances * count / (count - 1))
        else:
            count, mean, sd = _margins(sem.raw, table, block)
            if table.levels > 1:  # the ratio undoes `std_ov`
                sd = np.sqrt(variances) * sd / _margins(sem.sample, table, block)[2].clip(1e-300)
        varies = sd > 1e-12 * np.abs(np.nan_to_num(mean))
        correlation = np.where((pairs > 0) & varies & varies[:, None], correlations(sample.covariance[0]), np.nan)
        own = [block.observed.index(name) for name in reported.observed]
        found.append(Described(count[own], mean[own], sd[own], correlation[np.ix_(own, own)]))
    return found


def _margins(sample: Sample, table: Table, block: Block) -> tuple[Array, Array, Array]:
    """The count, mean and SD of the values that were seen, with any weights; at level 2, of the cluster means."""
    rows = sample.rows(table, block.group)
    values = sample.as_given()[
        np.ix_(rows.positions, np.array([*map(sample.variables.index, block.observed)], dtype=int))
    ]
    weights = np.ones(len(values)) if rows.weights is None else rows.weights
    if block.level == 2:
        values = pd.DataFrame(values).groupby(rows.clusters).mean().to_numpy()
        weights = np.ones(len(values))
    seen = ~np.isnan(values)
    count, shares = seen.sum(axis=0), seen * weights[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = shares / shares.sum(axis=0)
        mean = (shares * np.nan_to_num(values)).sum(axis=0)
        return count, mean, np.sqrt((shares * np.nan_to_num(values - mean) ** 2).sum(axis=0) * count / (count - 1))

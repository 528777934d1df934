"""The expected outcome along a cause, with the moderators held at chosen values."""

import numpy as np

from pymc_inla_sem.analysis.effects.moderators import spread_of
from pymc_inla_sem.analysis.effects.paths import Paths, Settings
from pymc_inla_sem.analysis.estimates.product_columns import main_parts
from pymc_inla_sem.analysis.estimates.standardization import total_variances
from pymc_inla_sem.arrays import Array

_ROUNDS = 300  # of a feedback loop


def is_measured(paths: Paths, name: str) -> bool:
    """Whether a variable has units in the data. Any other is given as its distance from its mean."""
    return name in paths.block.observed and name not in paths.block.ordinal


def usual_values(paths: Paths, count: int) -> Array:
    """Of x, in the model's units: two SDs to either side of its mean, within its range."""
    fitted, block = paths.fitted, paths.block
    if not is_measured(paths, paths.x):
        variances = total_variances(fitted.sem.likelihood, np.median(fitted.values, axis=0, keepdims=True))
        return (
            np.linspace(-2, 2, count)
            * variances[fitted.table.blocks.index(block)][0, block.variables.index(paths.x)] ** 0.5
        )
    own = spread_of(fitted.sem, fitted.sem.sample, paths.x, block.group)
    reach = np.inf if own.is_binary else 2 * own.sd
    return np.linspace(max(own.low, own.mean - reach), min(own.high, own.mean + reach), count)


def expected_outcome(paths: Paths, settings: Settings) -> Array:
    """At the posterior medians. The variables in `settings` are set, and all others move from their means in answer."""
    sem, block, medians = paths.fitted.sem, paths.block, np.median(paths.fitted.values, axis=0)
    names = {part for name in block.variables for part in (name, *main_parts(paths.products, name))}
    means = {
        name: 0.0 if name in block.ordinal else np.nan_to_num(spread_of(sem, sem.sample, name, block.group).mean)
        for name in names
    }
    moved = {*settings, *paths.variables}
    rows = [
        (row, medians[position])
        for position, row in paths.fitted.table.rows_of(block)
        if row.is_path and (row.effect not in settings or (row.effect == paths.x and paths.has_loop))
        if row.cause not in paths.products or not moved.isdisjoint(main_parts(paths.products, row.cause))
    ]
    values = start = means | dict(settings)
    for _ in range(_ROUNDS if paths.has_loop else len(block.variables)):
        values, earlier = dict(start), values
        for row, slope in rows:
            values[row.effect] = values[row.effect] + slope * (paths.value(row.cause, earlier) - means[row.cause])
    return np.asarray(values[paths.y])

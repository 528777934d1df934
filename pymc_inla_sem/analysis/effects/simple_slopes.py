"""The expected outcome along a cause, with the moderators held at chosen values."""

from functools import partial

import numpy as np

from pymc_inla_sem.analysis.effects.moderators import median_moments, spread_of
from pymc_inla_sem.analysis.effects.paths import Paths, Settings
from pymc_inla_sem.analysis.estimates.product_columns import main_parts
from pymc_inla_sem.arrays import Array

_ROUNDS = 300  # of a feedback loop


def is_measured(paths: Paths, name: str) -> bool:
    """Whether a variable has units in the data. Any other is given as its distance from its mean."""
    return name in paths.block.observed and name not in paths.block.ordinal


def usual_values(paths: Paths, count: int) -> Array:
    """Of x, in the model's units: two SDs to either side of its mean, within its range."""
    fitted, block = paths.fitted, paths.block
    if not is_measured(paths, paths.x):
        place = block.variables.index(paths.x)
        return np.asarray(np.linspace(-2, 2, count) * median_moments(fitted, block).covariance[0, place, place] ** 0.5)
    own = spread_of(fitted.sem, fitted.sem.sample, paths.x, block.group)
    reach = np.inf if own.is_binary else 2 * own.sd
    return np.linspace(max(own.low, own.mean - reach), min(own.high, own.mean + reach), count)


def expected_outcome(paths: Paths, settings: Settings) -> Array:
    """At the posterior medians. The variables in `settings` are set, and all others move from their means in answer."""
    sem, block, upper = paths.fitted.sem, paths.block, paths.random.block
    implied = dict(zip(block.variables, median_moments(paths.fitted, block).mean[0], strict=True))
    means = {name: implied[name] if name in block.latent + block.products else 0.0 for name in implied}
    for name in {part for own in block.variables for part in (own, *main_parts(paths.products, own))}:
        if name not in block.latent + block.products + block.ordinal:
            means[name] = np.nan_to_num(spread_of(sem, sem.sample, name, block.group).mean)
    settings = {**settings, paths.x: settings[paths.x] + means[paths.x] * (not is_measured(paths, paths.x))}
    outcome = paths.averaged(partial(_moved, paths, means, implied), paths.with_columns(settings))
    if paths.random.names and paths.y in upper.observed:  # the moderators of level 2 move the intercept as well
        with_them, without = (paths.random.given((paths.y,), own)[0] for own in (paths.with_columns(settings), {}))
        outcome = outcome + np.median(with_them - without)
    return np.asarray(outcome - means[paths.y] * (not is_measured(paths, paths.y)))


def _moved(paths: Paths, means: dict[str, float], implied: dict[str, float], settings: Settings) -> Array:
    block, medians, moved = paths.block, np.median(paths.fitted.values, axis=0), {*settings, *paths.variables}
    rows = [
        (row, np.median(paths.coefficient(position, settings)), medians[position])
        for position, row in paths.fitted.table.rows_of(block)
        if row.is_arrow and (row.effect not in settings or (row.effect == paths.x and paths.has_loop))
        if row.cause not in paths.products or not moved.isdisjoint(main_parts(paths.products, row.cause))
    ]
    values = start = means | {name: settings[name] for name in means.keys() & settings.keys()}
    for _ in range(_ROUNDS if paths.has_loop else len(block.variables)):
        values, earlier = dict(start), values
        for row, slope, usual in rows:  # a random slope away from its usual value also acts on its cause's mean
            change = slope * (paths.value(row.cause, earlier) - means[row.cause]) + (slope - usual) * implied[row.cause]
            values[row.effect] = values[row.effect] + change
    return np.asarray(values[paths.y])

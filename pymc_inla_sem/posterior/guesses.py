"""Further starts for the search, which trust the data only for the size of each variable and for signs.

The first start is near the main peak of most models, and far off for some. These are never near, and never far off.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.specification.starts import expected_values, settled
from pymc_inla_sem.specification.units import factors_upwards
from pymc_inla_sem.table.coordinates.mirrors import find_turns
from pymc_inla_sem.table.rows import Block, Row, Table

_EXPLAINED = 0.5  # the share of an indicator's variance that its factors have together


@dataclass(frozen=True)
class Style:
    """Free loadings are `strength` times their `pattern`, to which `noise` is added. It also scatters the regressions
    and shrinks the factors. Regressions within a loop are `feedback` times the sign of their correlation."""

    pattern: str = "axis"
    strength: float = 1.0
    noise: float = 0.0
    feedback: float = 0.0


_PLAIN, _FAINT = Style(), Style(strength=0.1, noise=0.05)
_RANDOM = (Style(noise=0.5), Style("any item"), Style(strength=0.0, noise=0.8))
# The first round has only styles from which an easy model climbs quickly.
_FIRST = (_PLAIN, _FAINT, Style("closest pair"), Style("next cluster"), Style(feedback=2.0))
_LATER = (_PLAIN, _FAINT, Style("positive"), *_RANDOM * 4)
_first_guesses: WeakKeyDictionary[Sem, Array] = WeakKeyDictionary()


def guesses(sem: Sem, number: int = 0) -> Array:
    """Rows of feasible coordinates for one round of the search, the plainest first. No `random_seed` changes them."""
    if number:
        return _guesses(sem, _LATER, np.random.default_rng(number))
    if sem not in _first_guesses:  # the check of identification has them too
        _first_guesses[sem] = _guesses(sem, _FIRST, np.random.default_rng(0))
    return _first_guesses[sem]


def _guesses(sem: Sem, styles: Sequence[Style], rng: np.random.Generator) -> Array:
    """Of styles that give the same paths, only the first counts."""
    coordinates, found = sem.coordinates, []
    known, values = expected_values(coordinates, sem.units), np.tile(coordinates.start_values, (len(styles), 1))
    for block in sem.table.blocks:
        _guess_block(sem, block, known, styles, rng, values)
    keys = [tuple(paths) for paths in values[:, [row.is_path for row in sem.table.rows]].tolist()]
    for index in sorted(set(map(keys.index, keys))):
        with suppress(SemError):
            found.append(settled(coordinates, sem.likelihood, values[index], sem.units))
    return np.reshape(found, (len(found), len(coordinates.items)))


def _guess_block(
    sem: Sem, block: Block, known: Array, styles: Sequence[Style], rng: np.random.Generator, values: Array
) -> None:
    """Fill in the paths, variances and correlations of one block, in a row of `values` for each style."""
    table, rows, count = sem.table, sem.table.rows_of(block), len(styles)
    paths = [(i, row) for i, row in rows if row.is_path and known[i] != 0 and row.cause not in block.products]
    strength, noise, feedback = np.array([(s.strength, s.noise, s.feedback) for s in styles]).T
    causes = Counter(row.effect for _, row in paths if row.op == "=~" or not row.free)
    sds = sem.observations.descriptives(block).sd
    sd = {name: np.full(count, size) for name, size in zip(block.observed, sds, strict=True)}
    for name in block.ordinal:
        sd[name][:] = np.sqrt((table.rows[table.variance_of(name, block)].value or 1.0) / (1 - _EXPLAINED))
    patterns, standard = _patterns(sem, block, paths, known, styles, rng), {}
    for name in factors_upwards(table, block):
        arrows = [(i, row) for i, row in paths if row.cause == name and i in patterns and row.effect in sd]
        shrinkage = np.exp(-noise * rng.exponential(size=count))
        for i, row in arrows:
            free = strength * patterns[i] + noise * rng.normal(size=count)
            pattern = (
                np.maximum(np.abs(patterns[i]), 0.15) if row.value else free
            )  # a weak marker must not end a factor
            standard[i] = pattern * shrinkage * np.sqrt(_EXPLAINED / max(causes[row.effect], 1))
        variance = known[table.variance_of(name, block)]
        sd[name] = np.full(count, np.sqrt(variance) if variance > 0 else 0.7 * sem.units.of(name, block))
        if marked := [standard[i] * sd[row.effect] / abs(row.value) for i, row in arrows if row.value]:
            sd[name] = np.min(marked, axis=0)
    left = {name: np.ones(count) for name in sd}  # the share of each variance that is residual
    for i, row in paths:
        slope = standard[i] if i in standard else 0.4 * noise * rng.normal(size=count) + feedback * patterns.get(i, 0)
        values[:, i] = slope * sd[row.effect] / sd[row.cause] if np.isnan(known[i]) else known[i]
        left[row.effect] -= slope**2 if i in standard else -(slope**2)  # a strong loop needs large residuals
    for i, row in rows:
        if row.op == "~~":
            values[:, i] = np.maximum(left[row.lhs], 0.2) * sd[row.lhs] ** 2 if row.kind == "variance" else 0.0


def _patterns(
    sem: Sem,
    block: Block,
    paths: Sequence[tuple[int, Row]],
    known: Array,
    styles: Sequence[Style],
    rng: np.random.Generator,
) -> dict[int, Array]:
    """For each style, the relative size of each loading, with the sign that suits its factor's marker; and the sign
    of each regression within a loop."""
    data, found = sem.observations.descriptives(block), dict[int, Array]()
    correlation = data.covariance / np.outer(data.sd, data.sd)
    composites = dict(zip(block.observed, np.eye(len(correlation)), strict=True))
    for name in factors_upwards(sem.table, block):
        arrows = [(i, row) for i, row in paths if row.cause == name and row.effect in composites]
        if name in block.slopes or not (
            arrows := [(i, row) for i, row in arrows if row.op == "=~" or row.value] or arrows
        ):
            continue
        members, places = np.array([composites[row.effect] for _, row in arrows]), [i for i, _ in arrows]
        among, expected = members @ correlation @ members.T, np.nan_to_num(np.sign(known[places]))
        shapes = {kind: _oriented(shape, expected) for kind, shape in _shapes(among).items()}
        axis, shapes["axis"] = shapes["axis"], np.copysign(1.0, shapes["axis"])
        composites[name] = axis @ members / np.sqrt(max(axis @ among @ axis, 1e-3))
        chosen = [shapes[s.pattern] if s.pattern in shapes else _oriented(rng.choice(among), expected) for s in styles]
        found |= dict(zip(places, np.transpose(chosen), strict=True))
    for i, row in looped(sem.table, block):
        if i not in found and {row.cause, row.effect} <= composites.keys():
            found[i] = np.full(len(styles), np.sign(composites[row.cause] @ correlation @ composites[row.effect]))
    return found


def _shapes(among: Array) -> dict[str, Array]:
    """Loadings that the correlations among a factor's indicators suggest.

    If these fall into clusters, the factor has a peak on each. An item's correlations point to its own cluster.
    """
    others = 1 - np.eye(len(among))
    closest = among[np.argmax(np.abs(among * others).max(axis=1))]
    left = among - np.outer(closest, closest)
    following = among[np.argmax((left**2 * others).sum(axis=1))]
    axis, positive = np.linalg.eigh(among)[1][:, -1], np.ones(len(among))
    return {"axis": axis, "closest pair": 1.2 * closest, "next cluster": 1.2 * following, "positive": positive}


def _oriented(loadings: Array, expected: Array) -> Array:
    """To agree with the expected signs, or else with the first strong loading positive."""
    first = loadings[np.argmax(np.abs(loadings) >= np.abs(loadings).max() / 2)]
    return np.asarray(loadings * np.copysign(1, loadings @ expected or first))


def looped(table: Table, block: Block) -> list[tuple[int, Row]]:
    """The paths that lead on to their own cause."""
    paths = [(i, row) for i, row in table.rows_of(block) if row.is_path]
    while True:  # drop those at either end of a chain
        causes, effects = {row.cause for _, row in paths}, {row.effect for _, row in paths}
        inner = [(i, row) for i, row in paths if row.cause in effects and row.effect in causes]
        if len(inner) == len(paths):
            return paths
        paths = inner


def turned(sem: Sem, values: Array) -> Array:
    """The coordinates of these values of the rows, with each factor in turn upside down but for its fixed paths.

    To get there a search would have to cross a variance of 0.
    """
    if not (turns := find_turns(coordinates := sem.coordinates)):
        return np.zeros((0, len(coordinates.items)))
    found = (point := _coordinates_of(sem, values)) * np.array(turns)
    lower, upper = np.array([(item.lower, item.upper) for item in coordinates.items]).T
    return np.where((lower < found) & (found < upper), found, point)  # a path that is held to one sign acts as fixed


def _coordinates_of(sem: Sem, values: Array) -> Array:
    items, firsts = sem.coordinates.items, dict(sem.table.wiggles)
    point = values[[item.row for item in items]]
    for index, item in enumerate(items):
        if item.kind == "covariance":
            point[index] /= np.sqrt(values[list(sem.coordinates.variance_rows(index))].prod()) or 1.0
        elif item.kind == "difference":
            point[index] -= values[firsts[item.row]]
    return point

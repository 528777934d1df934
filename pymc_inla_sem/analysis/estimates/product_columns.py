"""Which predictors are products of others: those written as `x:w`, and those that the user computed in the data."""

from collections.abc import Iterator
from itertools import chain
from typing import TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.products import find_products
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.rows import product_parts

# A column as a sum of products of variables, each with its weight. Centring or scaling gives it several terms.
Terms: TypeAlias = dict[tuple[str, ...], float]
_LEAST_ROWS, _SCREENED_ROWS, _ROUNDING = 10, 150, 0.01


def product_columns(sem: Sem, group: int) -> dict[str, Terms]:
    """Those of one group. A part can itself be a product."""
    rows = sem.sample.rows(sem.table, group)
    found = {name: {parts: 1.0} for name in rows.variables + rows.blocks[0].products if (parts := product_parts(name))}
    for product in find_products(rows):
        pairs = product.terms.items()
        found[rows.variables[product.column]] = {tuple(rows.variables[i] for i in term): c for term, c in pairs}
    paths = [row for block in rows.blocks for _, row in sem.table.rows_of(block) if row.is_arrow]
    causes = {row.cause for row in paths} - found.keys() - sem.sample.categories.keys()
    computed = _computed(rows, [name for name in rows.variables if name in causes])
    explained = {row.effect for row in paths}
    # With codes of -1 and 1, each of x, w and xw is the product of the other two. The longest name is the product.
    for name, terms in sorted(computed, key=lambda pair: (len(pair[0]), rows.variables.index(pair[0])), reverse=True):
        if name not in found and name not in explained and name not in _all_parts(found, terms):
            found[name] = terms
    return found


def _all_parts(products: dict[str, Terms], terms: Terms) -> set[str]:
    parts = set(chain(*terms))
    return parts.union(*(_all_parts(products, products[part]) for part in parts & products.keys()))


def main_parts(products: dict[str, Terms], name: str) -> list[str]:
    """The plain variables that `name` multiplies, each as often as it counts; itself, if it is no product."""
    if name not in products:
        return [name]
    return [part for factor in max(products[name], key=len) for part in main_parts(products, factor)]


def _computed(rows: GroupRows, names: list[str]) -> Iterator[tuple[str, Terms]]:
    """Columns that follow from two others and their product, to the rounding of a file, but not without the product."""
    values = rows.values[:, rows.columns(names)] if names else rows.values[:0]
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) < _LEAST_ROWS:
        return
    some = thinned(values, _SCREENED_ROWS)
    for first in range(len(names)):
        for later, column in np.argwhere(_follows(some[:, first], some[:, first:], some)).tolist():
            a, b, target = values[:, first], values[:, [first + later]], values[:, [column]]
            if _follows(a, b, target)[0, 0]:
                one, other = names[first], names[first + later]
                yield names[column], _terms(a, b[:, 0], target[:, 0], one, other)


def _follows(first: Array, seconds: Array, columns: Array) -> Array:
    """Over second part and column."""
    first, seconds, columns = (_z_scores(values) for values in (first, seconds, columns))
    design = np.stack(np.broadcast_arrays(1.0, first, seconds.T, first * seconds.T), axis=1)
    gram, cross = design @ design.mT / len(first), design @ columns / len(first)
    linear, whole = (
        (columns**2).mean(axis=0) - (cross[:, :k] * (np.linalg.pinv(gram[:, :k, :k], 1e-10) @ cross[:, :k])).sum(axis=1)
        for k in (3, 4)
    )
    return np.asarray((linear > 1e-8) & (whole < _ROUNDING**2 * linear))


def _z_scores(values: Array) -> Array:
    spread = values.std(axis=0)
    return np.asarray((values - values.mean(axis=0)) / np.where(spread > 0, spread, 1))


def _terms(a: Array, b: Array, column: Array, one: str, other: str) -> Terms:
    """Fitted on centred parts, which keeps the precision when they are far from zero."""
    (mean_a, mean_b), (a, b) = (a.mean(), b.mean()), (a - a.mean(), b - b.mean())
    c, on_a, on_b, on_both = np.linalg.lstsq(np.column_stack([np.ones(len(a)), a, b, a * b]), column)[0].tolist()
    terms: Terms = {(): c - on_a * mean_a - on_b * mean_b + on_both * mean_a * mean_b, (one, other): on_both}
    terms[one,] = on_a - on_both * mean_b
    terms[other,] = terms.get((other,), 0.0) + on_b - on_both * mean_a
    return terms

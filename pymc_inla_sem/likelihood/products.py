"""Variables such as `m:w` that are products of other variables of the model."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import product_parts

_ROWS_TO_CHECK = 2000


@dataclass(frozen=True, eq=False)
class Product:
    """A column as a sum of products of columns. It has one term, unless it or its parts were centred or scaled."""

    column: int
    parts: tuple[int, ...]
    terms: dict[tuple[int, ...], float]

    def of(self, columns: dict[int, Array] | Array) -> Array:
        """Its value, given that of each of its parts by column."""
        return np.asarray(sum(math.prod((columns[i] for i in term), start=c) for term, c in self.terms.items()))


def find_products(rows: GroupRows) -> list[Product]:
    """Those whose parts are all in the model. A column of the user's own counts if it is such a sum."""
    found = []
    for column, name in enumerate(rows.variables):
        if (names := product_parts(name)) and set(names) <= set(rows.variables):
            parts = tuple(rows.columns(names).tolist())
            if terms := _terms(rows.values[rows.observed[:, [column, *parts]].all(axis=1)], column, parts):
                found.append(Product(column, parts, terms))
    return found


def _terms(values: Array, column: int, parts: tuple[int, ...]) -> dict[tuple[int, ...], float]:
    values = thinned(values, _ROWS_TO_CHECK)
    if np.allclose(values[:, column], values[:, parts].prod(axis=1), rtol=1e-12, atol=0):
        return {parts: 1.0}
    terms = list(dict.fromkeys(term for size in range(len(parts) + 1) for term in combinations(parts, size)))
    design = np.column_stack([values[:, list(term)].prod(axis=1) for term in terms])
    coefficients = np.linalg.lstsq(design, values[:, column])[0]
    is_exact = np.std(values[:, column] - design @ coefficients) <= 0.01 * np.std(values[:, column])  # files round
    return dict(zip(terms, coefficients.tolist(), strict=True)) if is_exact else {}


def open_products(products: list[Product], observed: Array) -> Array:
    """Over row and product: whether it is missing."""
    return ~observed[:, [product.column for product in products]]

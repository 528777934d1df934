"""From the free variables to the vectors that users read.

All gathering is done by products with constant matrices, which vectorise and differentiate on every backend.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.syntax.expressions import evaluate, function_table
from pymc_inla_sem.table.coordinates.coordinates import Coordinates
from pymc_inla_sem.table.rows import Table

Piece = tuple[Sequence[int], Any]  # some coordinates, and the symbolic vector of their values
_FUNCTIONS = function_table(pt, lambda: pt)


def _times(vector: Any, sources: Array, targets: Array, weights: Array, shape: tuple[int, int]) -> Any:
    """The product with a matrix that is given by its cells; no product at all if that is the identity."""
    if len(weights) == shape[0] == shape[1] and (sources == targets).all() and (weights == 1).all():
        return vector
    matrix = np.zeros(shape)
    matrix[sources, targets] = weights
    return pt.dot(vector, matrix)


def _places(chosen: Sequence[int], count: int) -> Array:
    """The place in `chosen` of each number below `count`, or -1."""
    places = np.full(count, -1)
    places[list(chosen)] = np.arange(len(chosen))
    return places


def _gathered(cells: tuple[Array, Array, Array], offsets: Array, pieces: Sequence[Piece], count: int) -> Any:
    """`offsets` plus what each piece adds. `cells` has places in the result, coordinates below `count`, and weights."""
    targets, columns, weights = cells
    terms = []
    for members, vector in pieces:
        sources = _places(members, count)[columns]
        if (kept := (sources >= 0) & (targets >= 0)).any():
            terms.append(_times(vector, sources[kept], targets[kept], weights[kept], (len(members), len(offsets))))
    terms += [pt.constant(offsets)] if offsets.any() or not terms else []
    return sum(terms[1:], terms[0])


def _row_vector(coordinates: Coordinates, rows: Sequence[int], pieces: Sequence[Piece]) -> Any:
    positions, columns, weights = coordinates.cells
    cells = (_places(rows, len(coordinates.forms))[positions], columns, weights)
    return _gathered(cells, coordinates.offsets[rows], pieces, len(coordinates.items))


def row_vectors(coordinates: Coordinates, pieces: Sequence[Piece]) -> dict[str, Any]:
    """The free rows of each kind. Variances come first, since they turn correlations into covariances."""
    by_kind = coordinates.table.free_by_kind
    variances = _row_vector(coordinates, by_kind["variance"], pieces) if "variance" in by_kind else None
    scaled = [(members, _as_covariances(coordinates, members, vector, variances)) for members, vector in pieces]
    return {
        kind: variances if kind == "variance" else _row_vector(coordinates, rows, scaled)
        for kind, rows in by_kind.items()
    }


def coordinate_vector(coordinates: Coordinates, chosen: Sequence[int], pieces: Sequence[Piece]) -> Any:
    """Some coordinates, from whichever variables hold them."""
    cells = (np.arange(len(chosen)), np.array(chosen), np.ones(len(chosen)))
    return _gathered(cells, np.zeros(len(chosen)), pieces, len(coordinates.items))


def _as_covariances(coordinates: Coordinates, members: Sequence[int], vector: Any, variances: Any) -> Any:
    if all(coordinates.items[index].kind != "covariance" for index in members):
        return vector
    table = coordinates.table
    slots = {row: slot for slot, row in enumerate(table.free_by_kind.get("variance", []))}
    powers, factors = np.zeros((len(slots), len(members))), np.ones(len(members))
    for position, index in enumerate(members):
        for row in coordinates.variance_rows(index) if coordinates.items[index].kind == "covariance" else ():
            if coordinates.forms[row].weights:
                powers[slots[row], position] += 0.5
            else:
                factors[position] *= np.sqrt(coordinates.offsets[row])
    vector = vector * pt.exp(pt.dot(pt.log(variances), powers)) if powers.any() else vector
    return vector if (factors == 1).all() else vector * factors


def vine_correlations(size: int, partials: Any) -> Any:
    """Correlations from the partial correlations of a C-vine, both in the order of the upper triangle.

    With s[k, j] the product of √(1 - z[l, j]²) over l < k, the Cholesky factor has z[k, j] s[k, j] below its
    diagonal and s[j, j] on it.
    """
    pairs = list(combinations(range(size), 2))
    place, pick = {pair: position for position, pair in enumerate(pairs)}, np.eye(len(pairs))
    logs = pt.log1p(-pt.square(partials)) / 2
    before = np.array([[j == column and k < row for row, column in pairs] for k, j in pairs], dtype=float)
    diagonal = np.array([[j == row for row, _ in pairs] for _, j in pairs], dtype=float)
    factor = partials * pt.exp(pt.dot(logs, before))
    triples = [(place[k, i], place[k, j], place[i, j]) for k, i, j in combinations(range(size), 3)]
    left, right, target = (pick[:, list(column)] for column in zip(*triples, strict=True))
    return factor * pt.exp(pt.dot(logs, diagonal)) + pt.dot(pt.dot(factor, left) * pt.dot(factor, right), target.T)


def defined_vector(table: Table, vectors: Mapping[str, Any]) -> Any:
    """The `:=` parameters."""
    used = {name.value for definition in table.definitions for name in definition.expression.names()}
    known: dict[str, Any] = {}
    for label in used & table.labels.keys():
        position = table.labels[label]
        row = table.rows[position]
        known[label] = (
            vectors[row.kind][table.free_by_kind[row.kind].index(position)]
            if row.free
            else pt.constant(row.value, dtype="float64")
        )
    for definition in table.definitions:
        known[definition.name] = pt.as_tensor(evaluate(definition.expression, known, _FUNCTIONS))
    return pt.stack([known[definition.name] for definition in table.definitions])

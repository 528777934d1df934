"""Covariance matrices as papers print them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)[*†‡]*")
_DASHES = str.maketrans(dict.fromkeys("−–—‐‑", "-"))


def covariance_matrix(text: str, names: str | Sequence[str], *, sd: Any = None) -> pd.DataFrame:
    """Read a matrix pasted from a paper, for `sample_cov=`.

    Parameters
    ----------
    text : str
        The lower or upper triangle, row by row, or the whole square. Numbers are separated by spaces, commas or
        semicolons. Stars after a number are ignored, and a line may start with its variable's name. A first
        line may name or number the columns. Numbers that are not laid out in rows are read as a lower triangle. In
        correlations, the diagonal may be dashes or be left out. `#` and `!` start comments.
    names : sequence of str, or str
        The variables in the order of the rows; as one string, separated by spaces or commas.
    sd : sequence, mapping or str, optional
        Standard deviations. The matrix is then one of correlations, and is turned into covariances.

    Returns
    -------
    pandas.DataFrame
        The symmetric matrix, labelled by `names`.

    Raises
    ------
    SemError
        If the numbers do not fill a matrix of that size, or no data can have given it.

    Examples
    --------
    >>> covariance_matrix("1 .5 1", ["x", "y"], sd=[2, 3]).loc["x", "y"].item()
    3.0
    """
    labels = names.replace(",", " ").split() if isinstance(names, str) else [str(name) for name in names]
    if not labels or len(set(labels)) < len(labels):
        raise SemError("names must list the variables of the matrix, each once.")
    if not isinstance(text, str):
        raise SemError(f"The matrix must be pasted as one string, not given as a {type(text).__name__}.")
    matrix = _filled(_rows(text, labels), labels)
    if sd is not None:
        spread = _spreads(sd, labels)
        if not np.allclose(np.diag(matrix), 1):
            raise SemError("With sd=, the matrix must hold correlations, with 1 on its diagonal. Check the text.")
        matrix = matrix * np.outer(spread, spread)
    return pd.DataFrame(checked_covariance(matrix, "The matrix"), labels, labels)


def _rows(text: str, labels: Sequence[str]) -> list[list[float]]:
    """The numbers in each line, with NaN for a dash."""
    names = "".join(f"{re.escape(label)}|" for label in labels if set(label) & set("#!"))  # such as Q1#2
    text = re.sub(f"{names}([#!][^\n\r]*)", lambda match: "" if match[1] else match[0], text)
    if "." not in text and re.search(r"\d,\d+[*]*[ \t;]+-?\d", text):
        raise SemError("The numbers seem to have decimal commas. Write them with points.")
    rows, lines = [], [line for line in re.split(r"[\n\r]", text.translate(_DASHES)) if line.strip()]
    has_header = len(lines) == len(labels) + 1 > 2 and _numbers_columns(lines[0], len(labels))
    for line in lines[has_header:]:
        words = re.sub(r"^\s*\d+[.)]\s+(?=[^\W\d])", "", line).replace(",", " ").replace(";", " ").split()
        if words and not (len(words) > 1 and words == list(labels)):
            words = words[1:] if words[0] in labels and not _NUMBER.fullmatch(words[0]) else words
            rows.append([_number(word) for word in words])
    return [row for row in rows if row]


def _numbers_columns(line: str, size: int) -> bool:
    """Whether it reads "1 2 3", perhaps after a word such as "Variable". The last column may be left out."""
    numbers = [word.rstrip(".") for word in line.replace(",", " ").split()]
    numbers = numbers[1:] if numbers and numbers[0].lower() in ("variable", "variables", "measure") else numbers
    return len(numbers) >= max(size - 1, 2) and numbers == [str(i + 1) for i in range(size)][: len(numbers)]


def _number(word: str) -> float:
    if not word.strip("-"):
        return np.nan
    if (match := _NUMBER.fullmatch(word)) is None:
        raise SemError(f"{word!r} is not a number. Paste only the numbers, with points for decimals.")
    return float(match[1])


def _filled(rows: list[list[float]], labels: Sequence[str]) -> Array:
    size, numbers = len(labels), np.array([number for row in rows for number in row])
    full, half = size * size, size * (size + 1) // 2
    lengths = [len(row) for row in rows]
    is_upper = len(lengths) > 1 and lengths == list(range(len(lengths), 0, -1))
    is_triangle = is_upper or lengths == list(range(1, len(lengths) + 1))
    # A triangle with its diagonal has as many numbers as the next larger one without.
    lacks_diagonal = len(numbers) == half - size and (np.abs(numbers) < 1).all()
    matrix = np.full((size, size), np.nan)
    if len(numbers) == full and (size == 1 or not is_triangle):
        matrix = numbers.reshape(size, size)
    elif len(numbers) == half or lacks_diagonal:
        cells = np.triu_indices(size, int(lacks_diagonal)) if is_upper else np.tril_indices(size, -int(lacks_diagonal))
        matrix[cells] = numbers
    else:
        raise SemError(
            f"The text has {len(numbers)} numbers, but {size} variables need {half} in a triangle with its diagonal, "
            f"or {full} in a square. Check the names, and leave out any means and SDs."
        )
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if np.isnan(np.diag(matrix)).all() and not (np.abs(matrix) > 1).any():
        np.fill_diagonal(matrix, 1.0)
    if np.isnan(matrix).any():
        lacking = np.array(labels)[np.isnan(matrix).any(axis=0)]
        raise SemError(f"The matrix has dashes in place of numbers for {listing(lacking)}. Fill them in.")
    return matrix


def _spreads(sd: Any, labels: Sequence[str]) -> Array:
    try:
        if isinstance(sd, str):
            sd = [number for row in _rows(sd, ()) for number in row]
        is_named = hasattr(sd, "keys") and not isinstance(getattr(sd, "index", None), pd.RangeIndex)
        spread = np.array([sd[name] for name in labels] if is_named else sd, dtype=float)
    except (KeyError, TypeError, ValueError):
        spread = np.zeros(0)
    if spread.shape != (len(labels),) or not ((spread > 0) & np.isfinite(spread)).all():
        raise SemError(f"sd must give one positive number for each of the {len(labels)} variables.")
    return spread


def checked_covariance(matrix: Array, subject: str, is_definite: bool = False) -> Array:
    """The symmetric matrix, of which one triangle may be NaN. A model may need only a definite part of it."""
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        raise SemError(f"{subject} must hold finite numbers, with no negative variance.")
    sd = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    correlation = matrix / np.outer(sd, sd)
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise SemError(f"{subject} is not symmetric. Correct it, or give only one triangle (NaN in the other).")
    if (np.abs(correlation) > 1 + 1e-6).any() or (is_definite and np.linalg.eigvalsh(correlation)[0] < -1e-9):
        raise SemError(f"{subject} is not positive definite, so no data can have given it. Check it for slips.")
    return np.asarray((matrix + matrix.T) / 2)


def refuse_matrix_as_data(frame: pd.DataFrame, values: Array, variables: Sequence[str], columns: Sequence[Any]) -> None:
    """Refuse "rows" that are those of a covariance or correlation matrix, perhaps with means, SDs and N below."""
    chosen = [position for position, name in enumerate(variables) if name in columns]
    if len(chosen) < 2 or len(frame) > len(columns) + 4:
        return
    names = [variables[position] for position in chosen]
    places = np.array([list(columns).index(name) for name in names])
    layouts = [places, places - 1]  # the first column may hold the names
    layouts += [frame.index.get_indexer(pd.Index(names))] if frame.index.is_unique and frame.index.nlevels == 1 else []
    for rows in (rows for rows in layouts if rows.min() >= 0 and rows.max() < len(frame)):
        square = values[np.ix_(rows, np.array(chosen))]
        mirrored = np.where(np.isnan(square), square.T, square)
        is_telling = len(names) > 4 or (mirrored != mirrored.round()).any()  # a few answers can agree by chance
        if is_telling and (np.diag(square) > 0).all() and np.allclose(mirrored, mirrored.T, rtol=1e-6, atol=0):
            raise SemError(
                "The data are a symmetric matrix, so they look like covariances or correlations and not like rows. "
                "Pass the matrix as sample_cov=, with the number of rows as sample_nobs=."
            )

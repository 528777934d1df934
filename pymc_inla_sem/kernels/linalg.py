"""Dense linear algebra on lanes. Results go to the workspace `work`."""

from typing import Any, TypeAlias

from pymc_inla_sem.kernels.elementary import log
from pymc_inla_sem.kernels.lanes import kernel, spread, sqrt
from pymc_inla_sem.kernels.views import empty

Lanes: TypeAlias = Any
Matrix: TypeAlias = Any
Stream: TypeAlias = Any


@kernel
def zeros(work: Stream, rows: int, columns: int) -> Matrix:
    result = empty(work, rows, columns)
    for i in range(rows):
        for j in range(columns):
            result[i, j] = 0.0
    return result


@kernel
def add_to(target: Matrix, factor: float, source: Matrix) -> None:
    """`target += factor * source`, over the shape of `source`."""
    for i in range(source.rows):
        for j in range(source.columns):
            target[i, j] += factor * source[i, j]


@kernel
def inner(left: Matrix, right: Matrix) -> Lanes:
    """The sum of the elementwise products."""
    total = spread(0.0)
    for i in range(left.rows):
        for j in range(left.columns):
            total += left[i, j] * right[i, j]
    return total


@kernel
def product(left: Matrix, right: Matrix, work: Stream) -> Matrix:
    """The matrix product, three rows by two columns at a time, since loads and not flops are what takes the time.

    A larger block would not fit in the registers of AVX2. A last block with fewer rows repeats its last one, which is
    quicker than a loop of its own.
    """
    result = empty(work, left.rows, right.columns)
    last, columns, i = left.rows - 1, right.columns, 0
    while i <= last:
        i1, i2, j = min(i + 1, last), min(i + 2, last), 0
        while j + 1 < columns:
            a0 = a1 = a2 = b0 = b1 = b2 = spread(0.0)
            for k in range(left.columns):
                a, b = right[k, j], right[k, j + 1]
                x0, x1, x2 = left[i, k], left[i1, k], left[i2, k]
                a0, a1, a2 = a0 + x0 * a, a1 + x1 * a, a2 + x2 * a
                b0, b1, b2 = b0 + x0 * b, b1 + x1 * b, b2 + x2 * b
            result[i, j], result[i1, j], result[i2, j] = a0, a1, a2
            result[i, j + 1], result[i1, j + 1], result[i2, j + 1] = b0, b1, b2
            j += 2
        if j < columns:
            a0 = a1 = a2 = spread(0.0)
            for k in range(left.columns):
                a = right[k, j]
                a0, a1, a2 = a0 + left[i, k] * a, a1 + left[i1, k] * a, a2 + left[i2, k] * a
            result[i, j], result[i1, j], result[i2, j] = a0, a1, a2
        i += 3
    return result


@kernel
def sum_of_logs(column: Matrix) -> Lanes:
    """A logarithm is dear, so take one for every six factors: too few to overflow."""
    total, factors = spread(0.0), spread(1.0)
    for i in range(column.rows):
        factors *= column[i]
        if i % 6 == 5 or i == column.rows - 1:
            total += log(factors)
            factors = spread(1.0)
    return total


@kernel
def invert(matrix: Matrix, work: Stream) -> Lanes:
    """Invert in place, from the lower triangle. Gives the log determinant: NaN unless positive definite."""
    size, mark = matrix.rows, work[0]
    reciprocals = empty(work, size, 1)
    for i in range(size):  # the Cholesky factor L, below the diagonal
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest * reciprocals[j]
            else:
                reciprocals[i] = 1.0 / sqrt(rest)
    for j in range(size):  # the transposed inverse of L, on and above it
        matrix[j, j] = reciprocals[j]
        for i in range(j + 1, size):
            rest = spread(0.0)
            for k in range(j, i):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[j, i] = rest * reciprocals[i]
    for i in range(size):  # their product; the diagonal comes last, as the row is needed until then
        for j in range(i + 1):
            total = spread(0.0)
            for k in range(i, size):
                total += matrix[i, k] * matrix[j, k]
            matrix[i, j] = total
    for i in range(size):
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    work[0] = mark
    return -2.0 * sum_of_logs(reciprocals)


@kernel
def submatrix(matrix: Matrix, index: Matrix, work: Stream) -> Matrix:
    """The rows and columns that the first column of `index` lists."""
    result = empty(work, index.rows, index.rows)
    for i in range(index.rows):
        for j in range(index.rows):
            result[i, j] = matrix[index[i], index[j]]
    return result


@kernel
def add_to_submatrix(target: Matrix, index: Matrix, factor: float, source: Matrix) -> None:
    for i in range(index.rows):
        for j in range(index.rows):
            target[index[i], index[j]] += factor * source[i, j]


@kernel
def add_half_to_submatrix(target: Matrix, index: Matrix, factor: float, source: Matrix) -> None:
    """Of a symmetric source, each pair of cells once. `symmetrize` then completes the target."""
    for i in range(index.rows):
        for j in range(i + 1):
            target[index[i], index[j]] += factor * source[i, j]


@kernel
def symmetrize(matrix: Matrix) -> None:
    """Put the sum of each two mirrored cells in both."""
    for i in range(matrix.rows):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = matrix[i, j] + matrix[j, i]


@kernel
def invert_paths(paths: Matrix, work: Stream) -> Matrix:
    """The inverse of I - B by Gauss-Jordan. Without feedback loops every pivot is 1, so none is chosen."""
    size = paths.rows
    result = zeros(work, size, size)
    add_to(result, -1.0, paths)
    for k in range(size):
        result[k, k] += 1.0
    for k in range(size):
        pivot = 1.0 / result[k, k]
        result[k, k] = 1.0
        for j in range(size):
            result[k, j] *= pivot
        for i in range(size):
            if i != k:
                factor = result[i, k]
                result[i, k] = 0.0
                for j in range(size):
                    result[i, j] -= factor * result[k, j]
    return result

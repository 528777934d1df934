"""Dense linear algebra on lanes. Results go to the workspace `work`."""

from typing import Any, TypeAlias

from pymc_inla_sem.likelihood.kernels.lanes import kernel, log, spread, sqrt
from pymc_inla_sem.likelihood.kernels.views import empty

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
    """The matrix product; four rows at a time, which hides the latency of each running sum."""
    result = empty(work, left.rows, right.columns)
    blocked = left.rows - left.rows % 4
    for block in range(blocked // 4):
        i = 4 * block
        for j in range(right.columns):
            first = second = third = fourth = spread(0.0)
            for k in range(left.columns):
                factor = right[k, j]
                first += left[i, k] * factor
                second += left[i + 1, k] * factor
                third += left[i + 2, k] * factor
                fourth += left[i + 3, k] * factor
            result[i, j], result[i + 1, j], result[i + 2, j], result[i + 3, j] = first, second, third, fourth
    for i in range(blocked, left.rows):
        for j in range(right.columns):
            total = spread(0.0)
            for k in range(left.columns):
                total += left[i, k] * right[k, j]
            result[i, j] = total
    return result


@kernel
def sum_of_logs(column: Matrix) -> Lanes:
    """A logarithm is no vector instruction, so take one for every six factors: too few to overflow."""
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

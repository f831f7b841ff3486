"""The Cholesky factor of a matrix with a fixed pattern: sparse columns, then a dense corner.

The values are those of the sparse columns, each led by its diagonal, and then the corner's by
columns. The factor overwrites the matrix, and holds the sparse columns' diagonals as reciprocals.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.loops import symbols
from pymc_circular.native import Floats, IntMatrix, Ints, address_of, call, compiled

_SAFE_PRODUCT = 1e100  # pivots are multiplied up to this, since a logarithm costs as much as one


class Lapack(NamedTuple):
    """Routines by their addresses in this process. Fortran takes even its options by address."""

    potrf: int
    trsv: int
    trmv: int
    syrk: int
    options: Ints  # lower, plain, transposed, and a stride of one
    scalars: Floats  # one and zero

    @classmethod
    def load(cls) -> "Lapack":
        blas = (symbols.address_of(f"{symbols.BLAS}.d{name}") for name in ("trsv", "trmv", "syrk"))
        options, scalars = np.array([*b"LNT", 1], np.int64), np.array([1.0, 0.0])
        return cls._make([symbols.address_of(f"{symbols.LAPACK}.dpotrf"), *blas, options, scalars])


class Pattern(NamedTuple):
    starts: Ints  # of each sparse column among the values, and then of the corner
    rows: Ints
    # For each column j, the earlier sparse ones with an entry in row j: its place, and their end.
    update_starts: Ints
    updates: IntMatrix
    corner: Ints  # its order, alone in an array so that it has an address


@compiled
def dense_factor(lapack: Lapack, order: Ints, matrix: Floats, status: Floats) -> float:
    """Returns the log determinant of the factor, or NaN. `status` is workspace."""
    size, total = address_of(order), 0.0
    if order[0] == 0:
        return total
    status[0] = 0.0
    call(
        lapack.potrf,
        (address_of(lapack.options), size, address_of(matrix), size, address_of(status)),
    )
    for j in range(order[0]):
        total += math.log(matrix[j * (order[0] + 1)])
    return math.nan if np.float64(status[0]).view(np.int64) else total


@compiled
def dense_apply(
    lapack: Lapack, routine: int, transposed: int, order: Ints, factor: Floats, x: Floats
) -> None:
    """Solve (`trsv`) or multiply (`trmv`) in place."""
    if order[0]:
        lower, size = address_of(lapack.options), address_of(order)
        form = lower, lower + 8 * (1 + transposed), lower + 8
        call(routine, (*form, size, address_of(factor), size, address_of(x), lower + 24))


@compiled
def dense_gram(lapack: Lapack, shape: Ints, rows: Floats, out: Floats) -> None:
    """One triangle of the inner products of a matrix's columns; `shape` is (columns, rows)."""
    lower, size, one = address_of(lapack.options), address_of(shape), address_of(lapack.scalars)
    given = one, address_of(rows), size, one + 8
    call(lapack.syrk, (lower, lower + 8, size, size + 8, *given, address_of(out), size))


@compiled
def _subtract_updates(
    pattern: Pattern, values: Floats, column: int, out: Floats, first_row: int
) -> None:
    for e in range(pattern.update_starts[column], pattern.update_starts[column + 1]):
        place, end = np.uint64(pattern.updates[e, 0]), np.uint64(pattern.updates[e, 1])
        multiple = values[place]
        for q in range(place, end):
            out[np.uint64(pattern.rows[q] - first_row)] -= multiple * values[q]


@compiled
def factorise(lapack: Lapack, pattern: Pattern, values: Floats, work: Floats) -> float:
    """Returns the log determinant of the factor, or NaN if the matrix is not positive definite."""
    count, order, total, product = len(pattern.starts) - 1, pattern.corner[0], 0.0, 1.0
    for j in range(count):
        first, end = np.uint64(pattern.starts[j]), np.uint64(pattern.starts[j + 1])
        for q in range(first, end):
            work[np.uint64(pattern.rows[q])] = values[q]
        _subtract_updates(pattern, values, j, work, np.int64(0))
        if not work[j] > 0:
            return math.nan
        pivot = math.sqrt(work[j])
        reciprocal = 1 / pivot
        for q in range(first, end):
            values[q] = work[np.uint64(pattern.rows[q])] * reciprocal
        values[first], product = reciprocal, product * pivot
        if not 1 / _SAFE_PRODUCT < product < _SAFE_PRODUCT:
            total, product = total + math.log(product), 1.0
    corner = values[pattern.starts[count] :]
    for j in range(order):
        _subtract_updates(pattern, values, count + j, corner[j * order :], count)
    return total + math.log(product) + dense_factor(lapack, pattern.corner, corner, work)


@compiled
def solve(lapack: Lapack, pattern: Pattern, values: Floats, x: Floats) -> None:
    """x becomes L⁻¹x."""
    count = len(pattern.starts) - 1
    for j in range(count):
        first = pattern.starts[j]
        x[j] = found = x[j] * values[np.uint64(first)]
        for q in range(np.uint64(first + 1), np.uint64(pattern.starts[j + 1])):
            x[np.uint64(pattern.rows[q])] -= found * values[q]
    corner = values[pattern.starts[count] :]
    dense_apply(lapack, lapack.trsv, np.int64(0), pattern.corner, corner, x[count:])


@compiled
def _below(pattern: Pattern, values: Floats, column: int, x: Floats) -> float:
    total = 0.0
    for q in range(np.uint64(pattern.starts[column] + 1), np.uint64(pattern.starts[column + 1])):
        total += values[q] * x[np.uint64(pattern.rows[q])]
    return total


@compiled
def solve_transposed(lapack: Lapack, pattern: Pattern, values: Floats, x: Floats) -> None:
    """x becomes L⁻ᵀx."""
    count = len(pattern.starts) - 1
    corner = values[pattern.starts[count] :]
    dense_apply(lapack, lapack.trsv, np.int64(1), pattern.corner, corner, x[count:])
    for j in range(count - 1, -1, -1):
        x[j] = (x[j] - _below(pattern, values, j, x)) * values[pattern.starts[j]]


@compiled
def multiply_transposed(lapack: Lapack, pattern: Pattern, values: Floats, x: Floats) -> None:
    """x becomes Lᵀx."""
    count = len(pattern.starts) - 1
    for j in range(count):
        x[j] = x[j] / values[pattern.starts[j]] + _below(pattern, values, j, x)
    corner = values[pattern.starts[count] :]
    dense_apply(lapack, lapack.trmv, np.int64(1), pattern.corner, corner, x[count:])

"""Products, factors and solutions for stacks of matrices: in loops if small, and else by BLAS."""

import functools
from typing import Any

import numpy as np

from pymc_circular.loops.array import FLOAT, INTEGER, Array, constant, like, spread, where
from pymc_circular.loops.assembling import add_part, concatenate, folded, parts_of, total, write
from pymc_circular.loops.functions import external, rounded, sqrt
from pymc_circular.loops.indexing import take
from pymc_circular.loops.nodes import (
    INPUT,
    RESULT,
    STATUS,
    Assembled,
    Routine,
    Shape,
    UnsupportedError,
    Within,
)
from pymc_circular.loops.recursion import Recursion
from pymc_circular.loops.symbols import BLAS, LAPACK

NARROW = 12  # columns, whose totals fit in registers, so that one pass over the rows does all
_SMALL_PRODUCT = 4096  # multiplications, which take about as long as calling BLAS does
_SMALL_SYSTEM = 4  # the same for equations, which are then solved one by one
_SERIES_NORM, _SERIES_TERMS = 1.0, 18  # the exponential's next term is then below rounding


def matmul(a: Array, b: Array) -> Array:
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    if inner != b.shape[-2]:
        raise UnsupportedError("The shapes of a product do not match.")
    if columns > rows:
        return matmul(b.swapaxes(), a.swapaxes()).swapaxes()
    if columns == 1 and 0 < inner <= min(rows, NARROW):
        return folded("add", [a[..., k : k + 1] * b[..., k : k + 1, :] for k in range(inner)])
    if columns == 1 and 0 < rows <= NARROW:
        sums = [total("add", a[..., k, :] * b[..., 0], [a.ndim - 2]) for k in range(rows)]
        return concatenate(sums, a.ndim - 2)[..., None]
    if rows * inner * columns <= _SMALL_PRODUCT or a.dtype.kind != "f":
        return total("add", a[..., None] * b[..., None, :, :], [a.ndim - 1])[..., 0, :]
    result = _by_columns(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), rows, columns)
    a, a_form, a_step = _for_blas(a)
    b, b_form, b_step = _for_blas(b)
    arguments: tuple[Any, ...]
    if columns == 1:
        stored = (rows, inner) if a_form == "N" else (inner, rows)
        step = 1 if b_form == "N" else b_step
        arguments = a_form, *stored, 1.0, INPUT, a_step, INPUT, step, 0.0, RESULT, 1
        write(result, constant(0.0))  # some libraries multiply what is there by 0
        _call(f"{BLAS}.dgemv", arguments, [a, b], result)
    else:
        factors = INPUT, a_step, INPUT, b_step
        arguments = a_form, b_form, rows, columns, inner, 1.0, *factors, 0.0, RESULT, rows
        _call(f"{BLAS}.dgemm", arguments, [a, b], result)
    return result


def convolve(a: Array, b: Array, is_full: bool) -> Array:
    """Along the last axes, as `numpy.convolve` does."""
    a, b = sorted((a, b), key=lambda x: -x.shape[-1])
    if not (width := b.shape[-1]):
        raise UnsupportedError("An empty array has no convolution.")
    if is_full:
        zeros = like(a, 0).broadcast_to((*a.shape[:-1], width - 1))
        a = concatenate([zeros, a, zeros], a.ndim - 1)
    shape = (*a.shape[:-1], a.shape[-1] - width + 1, width)
    windows = Array(a.node, shape, (*a.strides, a.strides[-1]), a.offset)
    return matmul(windows, b[..., ::-1, None])[..., 0]


def exponential(a: Array) -> Array:
    """Of one matrix, by Taylor's series for a fraction of it, squared as often as needed."""
    identity = constant(np.eye(_square_size(a)))
    norm = total("maximum", total("add", abs(a := a.astype(FLOAT)), [0]), [1])[0, 0]
    halvings = rounded("ceil", external("log2", norm / _SERIES_NORM))
    halvings = where((halvings > 0) & (halvings < np.inf), halvings, 0)
    part = a * external("exp2", -halvings)

    series = Recursion(_SERIES_TERMS)
    rest, order = series.cell(constant(np.zeros(a.shape))), np.arange(_SERIES_TERMS, 0.0, -1)
    further = part + matmul(part, series.entry(rest))
    series.store(rest, further * series.entry(constant(1 / order)))

    squaring = Recursion(2 * np.finfo(float).maxexp)
    cell, left = squaring.cell(identity + series.run()(rest)[0]), squaring.cell(halvings)
    proceed, old = squaring.cell(halvings > 0), squaring.entry(cell)
    squaring.store(cell, matmul(old, old))
    squaring.store(left, squaring.entry(left) - 1)
    squaring.store(proceed, squaring.entry(left) > 1)
    return squaring.run(proceed)(cell)[0]


def cholesky(a: Array) -> Array:
    """The lower factor, from the lower triangle; NaN if there is none."""
    size = _square_size(a)
    if size <= _SMALL_SYSTEM:
        return _small_cholesky(a.astype(FLOAT))
    result = _by_columns(a.shape[:-2], size, size)
    write(result, where(constant(np.tri(size, dtype=bool)), a, 0))
    _call(f"{LAPACK}.dpotrf", ("L", size, RESULT, size, STATUS), [], result)
    return result


def _small_cholesky(a: Array) -> Array:
    size, columns, pivots = a.shape[-1], list[Array](), []
    for k in range(size):
        rest = a[..., k : k + 1]
        for column in columns:
            rest = rest - column * column[..., k : k + 1, :]
        pivots.append(rest[..., k : k + 1, :])
        columns.append(rest / sqrt(pivots[-1]))
    factor = where(constant(np.tri(size, dtype=bool)), concatenate(columns, a.ndim - 1), 0)
    return where(folded("and", [pivot > 0 for pivot in pivots]), factor, np.nan)


def solve(a: Array, b: Array) -> Array:
    """By elimination with partial pivoting. A singular system gives entries that are not finite."""
    size, columns = _square_size(a), b.shape[-1]
    if size != b.shape[-2] or not columns:
        raise UnsupportedError("The shapes of a system do not match.")
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    both = [x.astype(FLOAT).broadcast_to(batch + x.shape[-2:]) for x in (a, b)]
    if size == 1:
        return both[1] / both[0]
    if size <= _SMALL_SYSTEM:
        reduced = concatenate(_eliminated(concatenate(both, len(batch) + 1))[0], len(batch))
        return solve_triangular(reduced[..., :size], reduced[..., size:], False, False)
    result, end = _side_by_side(both), size + columns
    arguments = size, columns, RESULT, size, Within(size * end), Within(size**2), size, STATUS
    _call(f"{LAPACK}.dgesv", arguments, [], result)
    return result[..., size:end]


def determinant_factors(a: Array) -> Array:
    """Along the last axis, numbers whose product is the determinant."""
    size, a = _square_size(a), a.astype(FLOAT)
    if size <= _SMALL_SYSTEM:
        rows, sign = _eliminated(a)
        diagonal = [row[..., k] for k, row in enumerate(rows)]
        return concatenate([diagonal[0] * sign[..., 0], *diagonal[1:]], a.ndim - 2)
    # A singular matrix is no failure here, so its status goes to a spare column.
    result = _side_by_side([a, constant(np.zeros((size, 1)))])
    batch, k = (slice(None),) * (a.ndim - 2), np.arange(size)
    arguments = size, size, RESULT, size, Within(size**2 + size), Within(size**2)
    _call(f"{LAPACK}.dgetrf", arguments, [], result)
    is_swapped = _row_numbers(result[..., size + 1].view(INTEGER)).differs(constant(k + 1))
    return take(result, (*batch, k, k)) * where(is_swapped, -1, 1)


def _row_numbers(words: Array) -> Array:
    """LAPACK's pivots, along the last axis, whether its integers have 32 bits or 64.

    They count from 1, so the high half of the first word is 0 only if it holds no second pivot.
    """
    batch, k = (slice(None),) * (words.ndim - 1), np.arange(words.shape[-1])
    halves = (take(words, (*batch, k // 2)) >> constant(32 * (k % 2))) & (2**32 - 1)
    return where((words[..., :1] >> constant(32)).equals(0), words, halves)


def _side_by_side(matrices: list[Array]) -> Array:
    """By columns, with a last one in which LAPACK may keep its pivots."""
    *batch, rows, _ = matrices[0].shape
    result, first = _by_columns(tuple(batch), rows, sum(x.shape[-1] for x in matrices) + 1), 0
    for x in [*matrices, constant(np.zeros((rows, 1)))]:
        write(result[..., first : (first := first + x.shape[-1])], x, is_apart=True)
    return result


def _eliminated(a: Array) -> tuple[list[Array], Array]:
    """Rows that are right from the diagonal on, and the sign of the exchanges among them."""
    rows = [a[..., k : k + 1, :] for k in range(a.shape[-2])]
    sign = constant(1.0).broadcast_to((*a.shape[:-2], 1, 1))
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            is_larger = abs(rows[i][..., k : k + 1]) > abs(rows[k][..., k : k + 1])
            choose = functools.partial(where, is_larger)
            rows[k], rows[i] = choose(rows[i], rows[k]), choose(rows[k], rows[i])
            sign = choose(-sign, sign)
        pivot = rows[k][..., k : k + 1]
        for i in range(k + 1, len(rows)):
            rows[i] = rows[i] - rows[i][..., k : k + 1] / where(pivot.equals(0), 1, pivot) * rows[k]
    return rows, sign


def solve_triangular(a: Array, b: Array, is_lower: bool, has_unit_diagonal: bool) -> Array:
    size, columns = _square_size(a), b.shape[-1]
    if size != b.shape[-2] or not columns:
        raise UnsupportedError("The shapes of a system do not match.")
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    if size <= _SMALL_SYSTEM:
        solved: dict[int, Array] = {}
        for i in range(size)[:: 1 if is_lower else -1]:
            row = b[..., i : i + 1, :]
            for j, known in solved.items():
                row = row - a[..., i : i + 1, j : j + 1] * known
            row = row if has_unit_diagonal else row / a[..., i : i + 1, i : i + 1]
            solved[i] = row.broadcast_to((*batch, 1, columns))
        return concatenate([solved[i] for i in range(size)], len(batch))
    result = _by_columns(batch, size, columns)
    write(result, b)
    a, form, step = _for_blas(a)
    kind = "L" if is_lower == (form == "N") else "U", form, "U" if has_unit_diagonal else "N"
    if columns == 1:
        _call(f"{BLAS}.dtrsv", (*kind, size, INPUT, step, RESULT, 1), [a], result)
    else:
        arguments = "L", *kind, size, columns, 1.0, INPUT, step, RESULT, size
        _call(f"{BLAS}.dtrsm", arguments, [a], result)
    return result


def _square_size(a: Array) -> int:
    if a.shape[-1] != a.shape[-2] or not a.size:
        raise UnsupportedError("The matrix is not square.")
    return a.shape[-1]


def _by_columns(batch: Shape, rows: int, columns: int) -> Array:
    shape = (*batch, columns, rows)
    axes = [k for k, length in enumerate(shape) if length != 1]
    return spread(Assembled(tuple(shape[k] for k in axes), FLOAT, (), ()), axes, shape).swapaxes()


def _for_blas(a: Array) -> tuple[Array, str, int]:
    """With "N" if it lies by columns or "T" if by rows, and the step from one to the next."""
    a = a.astype(FLOAT)
    for form, axis in (("N", -2), ("T", -1)):
        length, count, step = a.shape[axis], a.shape[-3 - axis], a.strides[-3 - axis]
        is_contiguous = a.strides[axis] == 1 or length == 1
        if is_contiguous and (step >= length or count == 1) and a.node.shape:
            return a, form, max(step, length)
    return a.swapaxes().copy().swapaxes(), "N", a.shape[-2]


def _call(symbol: str, arguments: tuple[Any, ...], matrices: list[Array], result: Array) -> None:
    batch, block = result.shape[:-2], result.shape[-2] * result.shape[-1]
    axes = range(len(batch))
    inputs = tuple(x[..., 0, 0].broadcast_to(batch).along(axes) for x in matrices)
    _, strides, offset = result.along(axes)
    previous = parts_of(result)
    add_part(
        result, Routine(batch, FLOAT, inputs, strides, offset, previous, symbol, arguments, block)
    )

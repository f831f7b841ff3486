"""Products, factors and solutions for stacks of matrices: in loops if small, and else by BLAS."""

from typing import Any

import numpy as np

from pymc_circular.loops.array import FLOAT, Array, constant, spread, where
from pymc_circular.loops.assembling import add_part, concatenate, folded, parts_of, total, write
from pymc_circular.loops.nodes import (
    INPUT,
    RESULT,
    STATUS,
    Assembled,
    Routine,
    Shape,
    UnsupportedError,
)
from pymc_circular.loops.symbols import BLAS, LAPACK

_NARROW = 12  # columns, whose totals fit in registers, so that one pass over the rows does all
_SMALL_PRODUCT = 4096  # multiplications, which take about as long as calling BLAS does
_SMALL_SYSTEM = 4  # the same for equations, which are then solved one by one


def matmul(a: Array, b: Array) -> Array:
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    if inner != b.shape[-2]:
        raise UnsupportedError("The shapes of a product do not match.")
    if columns > rows:
        return matmul(b.swapaxes(), a.swapaxes()).swapaxes()
    if columns == 1 and 0 < inner <= min(rows, _NARROW):
        return folded("add", [a[..., k : k + 1] * b[..., k : k + 1, :] for k in range(inner)])
    if columns == 1 and 0 < rows <= _NARROW:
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


def cholesky(a: Array) -> Array:
    """The lower factor, from the lower triangle; NaN if there is none."""
    size = _square_size(a)
    result = _by_columns(a.shape[:-2], size, size)
    write(result, where(constant(np.tri(size, dtype=bool)), a, 0))
    _call(f"{LAPACK}.dpotrf", ("L", size, RESULT, size, STATUS), [], result)
    return result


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

"""Arrays that are written a part at a time: totals, joins and updates."""

import functools
from collections.abc import Sequence

import numpy as np

from pymc_circular.loops.array import FLOAT, Array, apply, constant, loop_axes, spread
from pymc_circular.loops.nodes import (
    Assembled,
    Call,
    Part,
    Running,
    Shape,
    UnsupportedError,
    Write,
    identity_of,
)

# Sorted groups would make each addition wait for the last, so distant stretches take turns.
_STRETCHES = 8


def blank(shape: Shape, dtype: np.dtype) -> Array:
    """To be filled in by `write`."""
    axes = sorted((k for k, length in enumerate(shape) if length != 1), key=shape.__getitem__)
    return spread(Assembled(tuple(shape[k] for k in axes), dtype, (), ()), axes, shape)


def parts_of(array: Array) -> tuple[Part, ...]:
    assert isinstance(array.node, Assembled)
    return array.node.parts


def add_part(array: Array, part: Part) -> None:
    assert isinstance(array.node, Assembled)
    array.node.parts += (part,) * (part.size > 0)


def write(target: Array, values: Array, combine: str = "", is_apart: bool = False) -> None:
    """Into a view of a `blank`; if `is_apart`, one that overlaps none that was written before."""
    values = values.astype(target.dtype).broadcast_to(target.shape)
    if target.size:
        _write_along(_all_axes(values, target), target, [values], combine, is_apart)


def scatter(target: Array, positions: Array, values: Array, combine: str = "") -> None:
    """At `positions` in the node of a `blank`. Of repeated ones that are set, the last counts."""
    values = values.astype(target.dtype).broadcast_to(positions.shape)
    operands, whole = [values, positions], Array(target.node, (), ())
    if not positions.size:
        return
    if not combine or not positions.ndim:
        _write_along(range(values.ndim), whole, operands, combine)
        return
    order = _all_axes(values, positions)
    operands = [x.transpose(order or [None]) for x in operands]
    *outer, length = operands[0].shape
    each = length // _STRETCHES if length >= _STRETCHES**2 else 0
    in_turns = [
        Array(x.node, (*outer, each, _STRETCHES), (*x.strides, each * x.strides[-1]), x.offset)
        for x in operands
    ]
    for part in (in_turns, [x[..., each * _STRETCHES :] for x in operands]):
        _write_along(range(part[0].ndim), whole, part, combine)


def call(table: Array, arguments: Sequence[Array], size: int, is_wanted: Array) -> Array:
    """The `size` doubles that a C function gives for the arguments, end to end; see `Call`."""
    flat = [x.astype(FLOAT).reshape((x.size,)) for x in arguments]
    result, zero = blank((size + 1,), FLOAT), constant(np.zeros(1))  # so that neither is empty
    inputs = table[0], concatenate([*flat, zero], 0)[0], is_wanted
    write(result, zero)
    add_part(result, Call((), FLOAT, tuple(x.along(()) for x in inputs), (), 0, parts_of(result)))
    return result[:size]


def _all_axes(*arrays: Array) -> list[int]:
    """Also those along which nothing varies, since a total counts repeats."""
    shape, axes = arrays[0].shape, loop_axes(*arrays)
    return [k for k, length in enumerate(shape) if length > 1 and k not in axes] + axes


def _write_along(
    axes: Sequence[int],
    target: Array,
    operands: list[Array],
    combine: str,
    is_apart: bool = False,
    is_first: bool = False,
) -> None:
    shape = operands[0].shape
    _, strides, offset = target.broadcast_to(shape).along(axes)
    inputs, previous = tuple(x.along(axes) for x in operands), () if is_apart else parts_of(target)
    loop = tuple(shape[k] for k in axes)
    add_part(
        target, Write(loop, target.dtype, inputs, strides, offset, previous, combine, is_first)
    )


def total(combine: str, values: Array, axes: Sequence[int]) -> Array:
    """The `axes` remain, with length 1."""
    shape = tuple(1 if k in axes else length for k, length in enumerate(values.shape))
    if shape == values.shape:
        return values
    nothing = constant(identity_of(combine, values.dtype))
    if not values.size:
        if combine in ("maximum", "minimum") and 0 not in shape:
            raise UnsupportedError("An empty array has no extreme.")
        return nothing.broadcast_to(shape)
    result, order = blank(shape, values.dtype), _all_axes(values)
    is_summed = [k in axes for k in order]
    is_first = is_summed == sorted(is_summed)
    if not is_first:
        write(result, nothing)
    _write_along(order, result, [values], combine, is_first=is_first)
    return result


def folded(combine: str, terms: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: apply(combine, a.dtype, a, b), terms)


def running_total(combine: str, values: Array, axis: int) -> Array:
    if values.shape[axis] <= 1 or not values.size:
        return values
    axes = [*(k for k in loop_axes(values) if k != axis), axis]
    shape = tuple(values.shape[k] for k in axes)
    return spread(Running(shape, values.dtype, (values.along(axes),), combine), axes, values.shape)


def concatenate(pieces: Sequence[Array], axis: int) -> Array:
    if len({(x.shape[:axis], x.shape[axis + 1 :]) for x in pieces}) > 1:
        raise UnsupportedError("The pieces differ in shape.")
    shape, first = list(pieces[0].shape), 0
    shape[axis] = sum(piece.shape[axis] for piece in pieces)
    result = blank(tuple(shape), pieces[0].dtype)
    for piece in pieces:
        span = slice(first, first := first + piece.shape[axis])
        write(result[(*[slice(None)] * axis, span)], piece, is_apart=True)
    return result

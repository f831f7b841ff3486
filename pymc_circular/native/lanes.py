"""Arithmetic on several numbers at once, for code that a compiler would not vectorise by itself.

In compiled code `Lanes` are a tuple of floats, which LLVM keeps in vector registers.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_circular.loops import instructions
from pymc_circular.loops.array import Array, variable
from pymc_circular.loops.fusion import in_order
from pymc_circular.loops.nodes import Map, Node

LANES = 4  # one register on most processors; two were no faster
Lanes = tuple[float, ...]
_LANES, _VECTOR = types.UniTuple(types.float64, LANES), ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


def _as_vector(builder: Any, entries: list[Any]) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane, entry in enumerate(entries):
        vector = builder.insert_element(vector, entry, _INDEX(lane))
    return vector


def _as_tuple(builder: Any, vector: Any) -> Any:
    entries = [builder.extract_element(vector, _INDEX(lane)) for lane in range(LANES)]
    return cgutils.pack_array(builder, entries)


def _vectors(builder: Any, kind: Any, value: Any) -> Iterator[Any]:
    if kind == types.float64:
        yield _as_vector(builder, [value] * LANES)
    elif kind == _LANES:
        yield _as_vector(builder, cgutils.unpack_tuple(builder, value))
    else:
        for part, each in zip(kind, cgutils.unpack_tuple(builder, value), strict=True):
            yield from _vectors(builder, part, each)


def lanewise(function: Callable[..., tuple[Array, ...]]) -> Any:
    """For compiled code, from a function of scalar `Array`s that returns a tuple of them.

    It is called with one tuple of its arguments: `Lanes`, floats for all lanes, or tuples of those.
    """

    @intrinsic
    def traced(typing_context: Any, arguments: Any) -> Any:
        inputs: list[Node] = []

        def stand_in(kind: Any) -> Any:
            if kind not in (types.float64, _LANES):
                return tuple(map(stand_in, kind))
            array, _ = variable((), np.float64)
            inputs.append(array.node)
            return array

        outputs = [x.node for x in function(*map(stand_in, arguments))]

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            given = zip(arguments, cgutils.unpack_tuple(builder, args[0]), strict=True)
            vectors = [vector for pair in given for vector in _vectors(builder, *pair)]
            values = dict(zip(inputs, vectors, strict=True))
            for node in in_order(outputs):
                if isinstance(node, Map):
                    operands = [values[x.node] for x in node.inputs]
                    values[node] = instructions.perform(builder, node, operands)
                elif node.literal is not None:
                    entry = instructions.literal(node.literal)
                    values[node] = ir.VectorType(entry.type, LANES)([entry] * LANES)
            return cgutils.pack_array(builder, [_as_tuple(builder, values[x]) for x in outputs])

        return types.UniTuple(_LANES, len(outputs))(arguments), generate

    return traced


@intrinsic
def lane_total(typing_context: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (vector,) = _vectors(builder, lanes, args[0])
        while (half := vector.type.count // 2) > 0:
            masks = (ir.VectorType(_INDEX, half)(list(range(k, k + half))) for k in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, mask) for mask in masks))
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), generate


@intrinsic
def gather_lanes(typing_context: Any, values: Any, places: Any) -> Any:
    """`values[places]`, for `Floats` and `Ints` that are not negative."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, index = (
            context.make_array(kind)(context, builder, x).data
            for kind, x in zip(signature.args, args, strict=True)
        )
        at = [builder.load(builder.gep(index, [_INDEX(lane)])) for lane in range(LANES)]
        return cgutils.pack_array(builder, [builder.load(builder.gep(source, [i])) for i in at])

    return _LANES(values, places), generate


def _pointers(context: Any, builder: Any, kind: Any, args: Any, count: int) -> Iterator[Any]:
    matrix, row, column = context.make_array(kind)(context, builder, args[0]), args[1], args[2]
    width = builder.extract_value(matrix.shape, 1)
    for k in range(count):
        at = builder.add(builder.mul(builder.add(row, row.type(k)), width), column)
        yield builder.bitcast(builder.gep(matrix.data, [at]), _VECTOR.as_pointer())


@intrinsic(prefer_literal=True)
def read_lanes(typing_context: Any, matrix: Any, row: Any, column: Any, count: Any) -> Any:
    """From a constant `count` of rows of a `Matrix`, beginning at that entry."""
    rows = count.literal_value

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = [builder.load(x, align=8) for x in _pointers(context, builder, matrix, args, rows)]
        return cgutils.pack_array(builder, [_as_tuple(builder, vector) for vector in found])

    return types.UniTuple(_LANES, rows)(matrix, types.int64, types.int64, count), generate


@intrinsic
def write_lanes(typing_context: Any, matrix: Any, row: Any, column: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _pointers(context, builder, matrix, args, len(rows))
        for vector, pointer in zip(_vectors(builder, rows, args[3]), pointers, strict=True):
            builder.store(vector, pointer, align=8)

    return types.void(matrix, types.int64, types.int64, rows), generate

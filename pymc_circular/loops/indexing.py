"""NumPy's indexing, where an index is a known value or an `Array`."""

from typing import Any

import numpy as np

from pymc_circular.loops.array import INTEGER, Array, constant, entrywise, where
from pymc_circular.loops.assembling import blank, scatter, write
from pymc_circular.loops.nodes import Gather, Node, Shape, Strided, UnsupportedError

Index = tuple[Any, ...]


def take(array: Array, index: Index) -> Array:
    found, is_view = _locate(array, index)
    return found if is_view else _gather(array.node, found)


def updated(array: Array, index: Index, values: Array, combine: str = "") -> Array:
    result = blank(array.shape, array.dtype)
    write(result, array)
    write_at(result, index, values, combine)
    return result


def write_at(target: Array, index: Index, values: Array, combine: str = "") -> None:
    found, is_view = _locate(target, index)
    if is_view:
        write(found, values, combine)
    else:
        scatter(target, found, values, combine)


def _gather(node: Node, positions: Array) -> Array:
    def make(shape: Shape, inputs: tuple[Strided, ...]) -> Node:
        return Gather(shape, node.dtype, (*inputs, Strided(node, (0,) * len(shape))))

    return entrywise(make, [positions])


def _locate(array: Array, index: Index) -> tuple[Array, bool]:
    """A view if strides can describe the entries, and otherwise their positions in the node."""
    entries = [part for entry in index for part in _plain(entry)]
    if not any(isinstance(entry, np.ndarray | Array) for entry in entries):
        return array[tuple(entries)], True
    array = array[tuple(None if entry is None else slice(None) for entry in entries)]
    entries = [slice(None) if entry is None else entry for entry in entries]
    unknown = {axis: x for axis, x in enumerate(entries) if isinstance(x, Array)}
    # NumPy says where each entry goes, if an unknown index stands for its own places.
    lengths = [unknown[k].size if k in unknown else n for k, n in enumerate(array.shape)]
    for axis, x in unknown.items():
        entries[axis] = np.arange(x.size).reshape(x.shape)
    places = [
        np.broadcast_to(grid, lengths)[tuple(entries)] for grid in np.indices(lengths, sparse=True)
    ]
    known = np.full(places[0].shape, array.offset)
    terms = []
    for axis, (place, stride) in enumerate(zip(places, array.strides, strict=True)):
        if axis not in unknown:
            known += place * stride
        elif not array.shape[axis]:
            raise UnsupportedError("An empty axis has no entry.")
        elif stride and known.size:
            inside = _inside(unknown[axis], array.shape[axis]) * stride
            flat = inside.reshape((inside.size,))
            terms.append(take(flat, (place,)))
    if not terms and (view := _as_view(array.node, known)):
        return view, True
    if not terms:  # half the width is half the memory to read
        return constant(known.astype(np.int32) if array.node.size < 2**31 else known), False
    return sum(terms, constant(known)), False


def _plain(entry: Any) -> list[Any]:
    if isinstance(entry, slice):
        bounds = entry.start, entry.stop, entry.step
        if any(isinstance(bound, Array) for bound in bounds):
            raise UnsupportedError("The length of a slice is not known.")
        return [slice(*(None if bound is None else int(bound) for bound in bounds))]
    if entry is None:
        return [None]
    entry = entry if isinstance(entry, Array) else np.asarray(entry)
    if entry.dtype.kind == "b":
        if isinstance(entry, Array) or not entry.ndim:
            raise UnsupportedError("The length that a mask leaves is not known.")
        return list(entry.nonzero())
    return [entry if isinstance(entry, Array) or entry.ndim else int(entry)]


def _inside(index: Array, length: int) -> Array:
    """It is the caller who reports one that is out of range; this only keeps memory safe."""
    index = index.astype(INTEGER)
    index = where(index < 0, index + length, index)
    return where((index >= 0) & (index < length), index, 0)


def _as_view(node: Node, positions: np.ndarray) -> Array | None:
    if not positions.size:
        return Array(node, positions.shape, [0] * positions.ndim)
    steps = [np.diff(positions, axis=axis).ravel() for axis in range(positions.ndim)]
    if any((step != step[:1]).any() for step in steps):
        return None
    strides = (int(step[0]) if step.size else 0 for step in steps)
    return Array(node, positions.shape, strides, int(positions.flat[0]))

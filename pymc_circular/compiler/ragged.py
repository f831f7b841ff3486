"""Arrays whose length the state decides, such as the output of a scan that stops early.

Each is padded to a length that it cannot exceed. Only one axis may vary.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.fg import FunctionGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce

from pymc_circular.compiler import internals
from pymc_circular.compiler.op_lowering import Value, as_array
from pymc_circular.compiler.scalar_lowering import COMBINES
from pymc_circular.loops import functions, indexing
from pymc_circular.loops.array import INTEGER, Array, constant, where
from pymc_circular.loops.assembling import concatenate, folded, running_total, total
from pymc_circular.loops.indexing import Index
from pymc_circular.loops.nodes import (
    Assembled,
    Length,
    Map,
    Node,
    UnsupportedError,
    Write,
    identity_of,
)

MOST_PADDED = 100_000  # rows; each costs time whether it is used or not, and in Numba it does not
_OTHER_AXIS = "A length that depends on the state lies along an axis that has no rule."
_FIRST_LENGTH = {"Alloc": 1, "Split": 1, "AllocEmpty": 0, "Nonzero": 0, "ARange": 0}  # among inputs
_ANY = -(2**63), 2**63
_ON_CORNERS: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "product": operator.mul,
    "multiply": operator.mul,
    "divide": lambda a, b: a * (1 if b > 0 else -1),  # no quotient of integers is further from 0
    "negative": operator.neg,
    "minimum": min,
    "maximum": max,
    "select": lambda is_first, a, b: a if is_first else b,
    "cast": int,
}


class Ragged(NamedTuple):
    rows: Array  # from `length` on along the axis, they hold anything
    length: Array
    axis: int = 0


def ragged(rows: Array, length: Array, axis: int = 0) -> Ragged:
    if (most := rows.shape[axis]) > MOST_PADDED:
        raise UnsupportedError("A length that depends on the state has too high a limit.")
    length = length.astype(INTEGER)
    marked = Array(Length((), INTEGER, (length.along(()),), "copy", most), (), ())
    return Ragged(rows, length if isinstance(length.node, Length) else marked, axis)


def padded(x: Value, axis: int = 0) -> Ragged:
    if not isinstance(x, Ragged):
        return Ragged(as_array(x), constant(np.shape(x)[axis]), axis)
    if x.axis != axis:
        raise UnsupportedError(_OTHER_AXIS)
    return x


def applies(node: Any, given: list[Value]) -> bool:
    """Whether the node takes or gives such an array."""
    if any(isinstance(x, Ragged) for x in given):
        return True
    if isinstance(node.op, internals.READING_OPS + internals.WRITING_OPS):
        first = 2 if isinstance(node.op, internals.WRITING_OPS) else 1
        return any(map(_varies, internals.index_of(node, given[first:])))
    start = _FIRST_LENGTH.get(type(node.op).__name__)
    return start is not None and any(isinstance(x, Array) for x in given[start:])


def spelt_out(node: Any) -> FunctionGraph | None:
    """In Ops that have rules here, if it can be."""
    inputs, name = [x.type() for x in node.inputs], type(node.op).__name__
    if name == "Dot":
        a, b = inputs
        product = (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)
        return FunctionGraph(inputs, [product])
    if name == "Split":
        axis = node.op.axis if hasattr(node.op, "axis") else getattr(node.inputs[1], "data", None)
        ends = [0, *itertools.accumulate(inputs[-1][k] for k in range(len(node.outputs)))]
        pieces = [inputs[0][start:stop] for start, stop in itertools.pairwise(ends)]
        return FunctionGraph(inputs, pieces) if axis == 0 else None
    return None


class RaggedRules:
    """`plain` lowers a node of fixed shapes, and `require` makes an array need a condition."""

    def __init__(
        self,
        plain: Callable[[Any, list[Value]], list[Value]],
        require: Callable[[Array, Array], Array],
    ) -> None:
        self._plain, self._require = plain, require

    def outputs(self, node: Any, given: list[Value]) -> list[Value]:
        op, name, first = node.op, type(node.op).__name__, given[0]
        if isinstance(op, internals.READING_OPS):
            return [self._read(first, internals.index_of(node, given[1:]))]
        if isinstance(op, internals.WRITING_OPS):
            return [self._written(op, first, given[1], internals.index_of(node, given[2:]))]
        if name == "Elemwise":
            return self._entrywise(node, given)
        if name in ("Alloc", "AllocEmpty"):
            return [self._filled(node, given)]
        if name == "ARange":
            return [_counting(*given)]
        if name == "Nonzero":
            return list(_nonzero(as_array(first)))
        if name == "Join" and (parts := internals.joined_parts(node))[0] and not parts[1]:
            return [_joined(list(map(padded, given[-len(parts[0]) :])), node.outputs[0].dtype)]
        if not isinstance(first, Ragged) or any(isinstance(x, Ragged) for x in given[1:]):
            raise UnsupportedError(f"{op} has no rule for a length that depends on the state.")
        return [self._of_one(node, *given)]

    def fitted(self, x: Ragged, count: int) -> Array:
        """With exactly that length, or else an error."""
        return self._matched(x, count, constant(count))

    def _matched(self, x: Ragged, most: int, length: Array) -> Array:
        is_same = x.length.node is length.node or x.length.known == length.known is not None
        rows = _resized(x.rows, most, x.axis)
        return rows if is_same else self._require(rows, x.length.equals(length))

    def _of_one(self, node: Any, x: Ragged, *rest: Value) -> Value:
        op, name, rows, axis = node.op, type(node.op).__name__, x.rows, x.axis
        if name in ("Shape", "Shape_i"):
            shape = [x.length if k == axis else np.int64(n) for k, n in enumerate(rows.shape)]
            whole = concatenate([as_array(n)[None] for n in shape], 0)
            return whole if name == "Shape" else shape[op.i]
        if name == "SpecifyShape":
            return x
        if isinstance(op, CAReduce) and (op.axis is None or axis in op.axis):
            nothing = identity_of(COMBINES.get(type(op.scalar_op).__name__, ""), rows.dtype)
            return self._plain(node, [where(_is_used(x), rows, constant(nothing))])[0]
        if isinstance(op, CAReduce):
            axis -= sum(k < axis for k in op.axis)
        elif name == "DimShuffle" and axis in op.new_order:
            axis = op.new_order.index(axis)
        elif not (isinstance(op, CheckAndRaise) or (name == "CumOp" and op.axis is not None)):
            raise UnsupportedError(f"{op} has no rule for a length that depends on the state.")
        return Ragged(self._plain(node, [rows, *rest])[0], x.length, axis)

    def _entrywise(self, node: Any, given: list[Value]) -> list[Value]:
        axis = next(x.axis for x in given if isinstance(x, Ragged))
        full = {
            k: padded(x, axis)
            for k, x in enumerate(given)
            if isinstance(x, Ragged) or node.inputs[k].type.shape[axis] != 1
        }
        least = min(full.values(), key=lambda x: (x.length.known is None, x.rows.shape[axis]))
        rows = {k: self._matched(x, least.rows.shape[axis], least.length) for k, x in full.items()}
        found = self._plain(node, [rows.get(k, x) for k, x in enumerate(given)])
        return [least._replace(rows=x) if least.length.known is None else x for x in found]

    def _filled(self, node: Any, given: list[Value]) -> Value:
        count = len(given) - node.outputs[0].ndim
        values, shape = given[:count], given[count:]
        if (axis := next((k for k, n in enumerate(shape) if isinstance(n, Array)), None)) is None:
            value = self.fitted(given[0], int(shape[given[0].axis - given[0].rows.ndim]))
            return self._plain(node, [value, *shape])[0]
        length = shape[axis]
        shape[axis] = most = limit_of(length)
        values = [self._spread(x, most, length, axis - len(shape)) for x in values]
        return ragged(as_array(self._plain(node, values + shape)[0]), length, axis)

    def _spread(self, x: Value, most: int, length: Array, axis: int) -> Array:
        """Ready to broadcast to an array whose `axis`, counted from the end, has that length."""
        axis += x.rows.ndim if isinstance(x, Ragged) else np.ndim(x)
        if not isinstance(x, Ragged) and (axis < 0 or np.shape(x)[axis] == 1):
            return as_array(x)
        return self._matched(padded(x, axis), most, length)

    def _read(self, x: Value, index: Index) -> Value:
        whole, index, _, place = _varying_first(x, index)
        index, length = self._located(whole, index)
        found = indexing.take(whole.rows, index)
        return found if length is None else ragged(_moved(found, 0, place), length, place)

    def _written(self, op: Any, x: Value, y: Value, index: Index) -> Value:
        if getattr(op, "ignore_duplicates", False):
            raise UnsupportedError(f"{op} has no rule for a length that depends on the state.")
        whole, index, axis, place = _varying_first(x, index)
        index, length = self._located(whole, index)
        spare = whole.rows.shape[0]  # a further row, to which the padding is written
        if length is not None:
            shape = _moved(indexing.take(whole.rows, index), 0, place).shape
            y = self._spread(y, shape[place], length, place - len(shape))
            y, places = _moved(y.broadcast_to(shape), place, 0), as_array(index[0])
            index = where(_is_used(Ragged(places, length)), places, spare), *index[1:]
        combine = "" if op.set_instead_of_inc else "add"
        found = indexing.updated(_resized(whole.rows, spare + 1), index, as_array(y), combine)
        found = _moved(found[:spare], 0, axis)
        return x._replace(rows=found) if isinstance(x, Ragged) else found

    def _located(self, x: Ragged, index: Index) -> tuple[Index, Array | None]:
        """An index into the padded rows, and how many of its entries count if not all do."""
        first, *rest = index
        if isinstance(first, slice):
            positions, length = _sliced(x, first)
            return (positions, *rest), length
        if not isinstance(first, Ragged):
            first = as_array(first).astype(INTEGER)
            first = where(first < 0, first + x.length, first)
            is_inside = total("and", (first >= 0) & (first < x.length), range(first.ndim))
            return (self._require(first, is_inside.reshape(())), *rest), None
        most, length = first.rows.size, first.length
        rest = [self._matched(padded(y), most, length) if _is_array(y) else y for y in rest]
        positions = first.rows.astype(INTEGER)
        return (where(positions < 0, positions + x.length, positions), *rest), length


def _varies(entry: Any) -> bool:
    """Whether the state decides how many entries this part of an index takes."""
    if isinstance(entry, slice):
        return isinstance(entry.start, Array) or isinstance(entry.stop, Array)
    return isinstance(entry, Ragged) or (isinstance(entry, Array) and entry.dtype == bool)


def _is_array(entry: Any) -> bool:
    return isinstance(entry, Ragged) or np.ndim(entry) > 0


def _varying_first(x: Value, index: Index) -> tuple[Ragged, Index, int, int]:
    """Both with the varying axis in front; which that was, and where indexing would leave it."""
    entries: list[Any] = []
    for entry in index:
        entries += _nonzero(entry) if isinstance(entry, Array) and _varies(entry) else [entry]
    varying = [k for k, entry in enumerate(entries) if _varies(entry)]
    if not (varying or isinstance(x, Ragged) or len(entries) <= 1):  # only the values written vary
        raise UnsupportedError("No rule writes a length that depends on the state to fixed places.")
    axis = x.axis if isinstance(x, Ragged) else min(varying, default=0)
    entries += [slice(None)] * (axis + 1 - len(entries))
    arrays = [y.rows if isinstance(y, Ragged) else y for y in entries if _is_array(y)]
    place = sum(isinstance(y, slice) for y in entries[:axis])
    first, are_slices = entries.pop(axis), all(isinstance(y, slice) for y in entries)
    if (
        any(y is None for y in (first, *entries))
        or any(y.ndim > 1 or y.dtype == bool for y in arrays)
        or (arrays and not (_is_array(first) and (are_slices or not axis)))
        or (any(map(_varies, entries)) and not isinstance(first, Ragged))
    ):
        raise UnsupportedError(_OTHER_AXIS)
    whole = padded(x, axis)
    return Ragged(_moved(whole.rows, axis, 0), whole.length), (first, *entries), axis, place


def _moved(x: Array, source: int, target: int) -> Array:
    order = list(range(x.ndim))
    order.insert(target, order.pop(source))
    return x.transpose(order)


def _is_used(x: Ragged) -> Array:
    numbers = np.arange(x.rows.shape[x.axis]).reshape(-1, *[1] * (x.rows.ndim - 1 - x.axis))
    return constant(numbers) < x.length


def _resized(rows: Array, count: int, axis: int = 0) -> Array:
    rows = rows.swapaxes(0, axis)
    if (missing := count - rows.shape[0]) > 0:
        padding = constant(np.zeros((), rows.dtype)).broadcast_to((missing, *rows.shape[1:]))
        rows = concatenate([rows, padding], 0)
    return rows[:count].swapaxes(0, axis)


def _sliced(x: Ragged, span: slice) -> tuple[Value, Array]:
    """The positions that a slice takes, padded, and their number, by Python's rules."""
    if isinstance(span.step, Array):
        raise UnsupportedError("The step of a slice depends on the state.")
    step = 1 if span.step is None else int(span.step)
    least = constant(0 if step > 0 else -1)
    ends = [least, x.length + least][:: 1 if step > 0 else -1]
    for k, bound in enumerate((span.start, span.stop)):
        if bound is not None:
            bound = as_array(bound).astype(INTEGER)
            bound = where(bound < 0, bound + x.length, bound)
            ends[k] = functions.clip(bound, least, x.length + least)
    reach = ends[1] - ends[0] if step > 0 else ends[0] - ends[1]
    count = folded("maximum", [reach + (abs(step) - 1), constant(0)]) / abs(step)
    start = 0 if span.start is None else span.start
    if step > 0 and not isinstance(start, Array) and start >= 0:
        return np.arange(start, x.rows.shape[0], step), count
    return ends[0] + constant(step * np.arange(len(range(x.rows.shape[0])[::step]))), count


def _counting(*given: Value) -> Ragged:
    start, stop, step = map(as_array, given)
    if step.known != 1 or "f" in (start.dtype.kind, stop.dtype.kind):
        raise UnsupportedError("A shape depends on the state.")
    start, stop = start.astype(INTEGER), stop.astype(INTEGER)
    length = folded("maximum", [stop - start, constant(0)])
    return ragged(start + constant(np.arange(limit_of(length))), length)


def _joined(pieces: list[Ragged], dtype: str) -> Ragged:
    whole, end = concatenate([x.rows.astype(dtype) for x in pieces], 0), constant(0)
    positions = numbers = constant(np.arange(whole.shape[0]))
    for x in pieces:
        end = end + x.length
        positions = where(numbers >= end, positions + (x.rows.shape[0] - x.length), positions)
    return ragged(indexing.take(whole, (positions,)), end)


def _nonzero(x: Array) -> list[Ragged]:
    if not x.size:
        raise UnsupportedError("An empty mask has no rule.")
    is_set, size = x.astype(bool).reshape((x.size,)), x.size
    counts = running_total("add", is_set.astype(INTEGER), 0)
    places, spare = (where(is_set, counts - 1, size),), constant(np.zeros(size + 1, INTEGER))
    grids = [constant(grid.ravel()) for grid in np.indices(x.shape)]
    found = [indexing.updated(spare, places, grid)[:size] for grid in grids]
    length = ragged(found[0], counts[-1]).length
    return [Ragged(rows, length) for rows in found]


def limit_of(length: Value) -> int:
    """The most that it can be, by the arithmetic that gives it from other lengths."""
    if not isinstance(length, Array):
        return int(length)

    @functools.cache
    def of(node: Node) -> tuple[int, int]:
        if node.dtype.kind not in "iu":
            return (0, 1) if node.dtype == bool else _ANY
        if node.literal is not None:
            return int(node.literal), int(node.literal)
        if isinstance(node, Length):
            return 0, node.most
        if type(node) is Assembled and all(isinstance(x, Write) for x in node.parts):
            return _of_written([(x, of(x.inputs[0].node)) for x in node.parts])
        if not (isinstance(node, Map) and node.instruction in _ON_CORNERS):
            return _ANY
        corners = itertools.product(*(of(x.node) for x in node.inputs))
        values = list(itertools.starmap(_ON_CORNERS[node.instruction], corners))
        values += [0] * (node.instruction == "divide")
        return min(values), max(values)

    if (most := of(length.node)[1]) > MOST_PADDED:
        raise UnsupportedError("A shape depends on the state.")
    return max(most, 0)


def _of_written(parts: list[tuple[Any, tuple[int, int]]]) -> tuple[int, int]:
    """Of any entry of a shape or a count."""
    if not parts or any(part.combine not in ("", "add") for part, _ in parts):
        return _ANY
    stored = [n for part, ends in parts if not part.combine for n in ends] or [0]
    added = [n * part.size for part, ends in parts if part.combine for n in ends]
    return min(stored) + sum(min(n, 0) for n in added), max(stored) + sum(max(n, 0) for n in added)

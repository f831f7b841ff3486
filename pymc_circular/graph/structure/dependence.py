"""Which elements of some variables can affect each entry of an expression.

Wherever an Op has no rule, or a shape or an index is not fixed, every entry is taken to depend on
every element that goes in.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from scipy import sparse

from pymc_circular.compiler.internals import READING_OPS, WRITING_OPS, integer_indices
from pymc_circular.compiler.interpreter import fixed_values

_MOST_ENTRIES = 20_000_000
_REARRANGING = (DimShuffle, Reshape, SpecifyShape, Alloc, TypeCastingOp, *READING_OPS)


class UnknownError(Exception):
    """Nothing finer than "everything that goes in" can be established."""


class Dependence(NamedTuple):
    rows: sparse.csr_array | None  # an entry a row, an element a column
    common: np.ndarray  # elements on which every entry depends

    def anywhere(self) -> np.ndarray:
        found = self.common.copy()
        if self.rows is not None:
            found[self.rows.indices] = True
        return found

    def coarse(self) -> "Dependence":
        return Dependence(None, self.anywhere())

    def take(self, entries: np.ndarray) -> "Dependence":
        """Of the array whose entries are those of this one at the given flat positions."""
        entries = np.ravel(entries)
        if self.rows is None or np.diff(self.rows.indptr)[entries].sum() > _MOST_ENTRIES:
            return self.coarse()
        return Dependence(self.rows[entries], self.common)

    def pool(self, destinations: np.ndarray, size: int) -> "Dependence":
        """Of the array of `size` entries into which this one's entries are gathered."""
        if self.rows is None or size == 1:
            return self.coarse()
        sources = np.arange(destinations.size)
        ones = np.ones(destinations.size, dtype=bool)
        gather = sparse.csr_array((ones, (destinations.ravel(), sources)), (size, len(sources)))
        return Dependence(gather @ self.rows, self.common)


def _union(parts: Sequence[Dependence]) -> Dependence:
    rows = [part.rows for part in parts if part.rows is not None]
    common = np.any([part.common for part in parts], axis=0)
    return Dependence(sum(rows[1:], rows[0]) if rows else None, common)


def _positions(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


class ElementWise:
    """Elements are numbered through `sources` in order."""

    def __init__(self, nodes: Sequence[Any], sources: Sequence[Any]) -> None:
        sizes = [math.prod(source.type.shape) for source in sources]
        self.size = sum(sizes)
        identity = sparse.eye_array(self.size, dtype=bool, format="csr")
        self._found = {
            source: Dependence(identity[stop - size : stop], np.zeros(self.size, dtype=bool))
            for source, size, stop in zip(sources, sizes, np.cumsum(sizes), strict=True)
        }
        tensors = [x for node in nodes for x in node.outputs if isinstance(x.type, pt.TensorType)]
        vague = [x for x in tensors if None in x.type.shape]
        self._shapes = dict(zip(vague, fixed_values([x.shape for x in vague]), strict=True))
        for node in nodes:
            parts = [self._found[x] for x in node.inputs if x in self._found]
            if not parts:
                continue
            try:
                found = self._through(node)
            except UnknownError:
                found = _union([part.coarse() for part in parts])
            if found is not None:
                self._found.update(dict.fromkeys(node.outputs, found))

    def of(self, expression: Any) -> Dependence | None:
        return self._found.get(expression)

    def shape(self, expression: Any) -> tuple[int, ...]:
        if not isinstance(expression.type, pt.TensorType):
            raise UnknownError
        shape = self._shapes.get(expression, expression.type.shape)
        if shape is None or None in list(shape):
            raise UnknownError
        return tuple(int(length) for length in shape)

    def _through(self, node: Any) -> Dependence | None:
        op, inputs = node.op, node.inputs
        if isinstance(op, Shape | Shape_i):
            self.shape(inputs[0])  # a fixed shape depends on nothing
            return None
        shape = self.shape(node.outputs[0])
        if isinstance(op, Elemwise):
            return _union([self._broadcast(x, shape) for x in inputs if x in self._found])
        if isinstance(op, CheckAndRaise):
            checks = [self._found[x].coarse() for x in inputs[1:] if x in self._found]
            return _union([*checks, *(self._found[x] for x in inputs[:1] if x in self._found)])
        if isinstance(op, CAReduce):
            return self._reduce(inputs[0], op.axis)[0]
        if isinstance(op, Softmax | LogSoftmax):
            pooled, destinations = self._reduce(inputs[0], op.axis)
            return pooled.take(destinations)
        if isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot) and len(shape) == 2:
            return self._product(inputs[0], inputs[1], shape)
        if isinstance(op, Blockwise) and len(node.outputs) == 1:
            return self._batched(node, shape)
        if isinstance(op, READING_OPS) and any(x in self._found for x in inputs[1:]):
            return self._lookup(node)
        if isinstance(op, _REARRANGING):
            return self._rearrange(node, inputs[:1])
        if isinstance(op, WRITING_OPS) and node.op.set_instead_of_inc:
            return self._rearrange(node, inputs[:2])
        if isinstance(op, Join | MakeVector):
            is_data = [isinstance(op, MakeVector) or x.type.ndim > 0 for x in inputs]
            return self._rearrange(node, [x for x, yes in zip(inputs, is_data, strict=True) if yes])
        raise UnknownError

    def _broadcast(self, expression: Any, shape: tuple[int, ...]) -> Dependence:
        own = self.shape(expression)
        found = self._found[expression]
        return found if own == shape else found.take(np.broadcast_to(_positions(own), shape))

    def _reduce(self, expression: Any, axes: Any) -> tuple[Dependence, np.ndarray]:
        shape = self.shape(expression)
        axes = range(len(shape)) if axes is None else np.atleast_1d(axes) % max(len(shape), 1)
        kept = _positions([1 if axis in axes else length for axis, length in enumerate(shape)])
        destinations = np.broadcast_to(kept, shape)
        return self._found[expression].pool(destinations, kept.size), destinations

    def _product(self, left: Any, right: Any, shape: tuple[int, ...]) -> Dependence:
        if not left.type.ndim == right.type.ndim == 2:
            raise UnknownError
        row, column = np.indices(shape)
        sides = [(left, 1, row), (right, 0, column)]
        return _union([self._reduce(x, a)[0].take(at) for x, a, at in sides if x in self._found])

    def _batched(self, node: Any, shape: tuple[int, ...]) -> Dependence:
        """Whatever the core Op does, it sees one member of the batch at a time."""
        batch_ndim = node.op.batch_ndim(node)
        parts = []
        for x in (x for x in node.inputs if x in self._found):
            pooled, _ = self._reduce(x, tuple(range(batch_ndim, x.type.ndim)))
            batch = self.shape(x)[:batch_ndim] + (1,) * (len(shape) - batch_ndim)
            parts.append(pooled.take(np.broadcast_to(_positions(batch), shape)))
        return _union(parts)

    def _values(self, expressions: Sequence[Any]) -> list[Any]:
        if any(x in self._found for x in expressions):
            raise UnknownError
        symbolic = [x for x in expressions if not isinstance(x, Constant)]
        values = dict(zip(symbolic, fixed_values(symbolic), strict=True))
        if any(value is None for value in values.values()):
            raise UnknownError
        return [x.data if isinstance(x, Constant) else values[x] for x in expressions]

    def _rearrange(self, node: Any, data: Sequence[Any]) -> Dependence:
        """For an Op that only moves entries: run it on their numbers and see where they land."""
        controls = [x for x in node.inputs if x not in data]
        values = dict(zip(controls, self._values(controls), strict=True))
        blocks = []
        common = np.zeros(self.size, dtype=bool)
        count = 0
        for x in dict.fromkeys(data):
            values[x] = (count + _positions(self.shape(x))).astype(np.float64)
            count += values[x].size
            found = self._found.get(x, Dependence(None, common))
            empty = sparse.csr_array((values[x].size, self.size), dtype=bool)
            blocks.append(empty if found.rows is None else found.rows)
            common = common | found.common
        arrays = [np.asarray(values[x]) if x in data else values[x] for x in node.inputs]
        if isinstance(node.op, MakeVector):
            landed = np.array(arrays)
        else:
            symbols = [x.astype("float64") if x in data else x for x in node.inputs]
            landed = _perform(node.op.make_node(*symbols), arrays)
        return Dependence(sparse.vstack(blocks, format="csr"), common).take(landed.astype(np.int64))

    def _lookup(self, node: Any) -> Dependence:
        """For ``table[indices]`` where the elements control some of the indices."""
        table = node.inputs[0]
        axes = dict(integer_indices(node))
        own = self._read_along(node, axes) if table in self._found else None
        others = [i for i in range(1, len(node.inputs)) if i not in axes]
        if any(getattr(node.inputs[i].type, "dtype", None) == "bool" for i in others):
            raise UnknownError
        values = dict(zip(others, self._values([node.inputs[i] for i in others]), strict=True))
        joint = np.broadcast_shapes(*(self.shape(node.inputs[i]) for i in axes))
        # A stand-in table that answers each lookup with its place among the indices.
        first = min(axes)
        count = math.prod(joint)
        shape = list(self.shape(table))
        line = [1] * table.type.ndim
        shape[axes[first]] = line[axes[first]] = count
        values |= {i: np.zeros(joint, dtype=np.int64) for i in axes}
        values |= {0: np.broadcast_to(_positions(line), shape), first: _positions(joint)}
        landed = _perform(node, [values[i] for i in range(len(node.inputs))])
        indices = [node.inputs[i] for i in axes if node.inputs[i] in self._found]
        parts = [self._broadcast(index, joint).take(landed) for index in indices]
        return _union([*parts, own] if own else parts)

    def _read_along(self, node: Any, axes: dict[int, int]) -> Dependence:
        """Through the table itself: a lookup may read any entry along an axis that is not fixed."""
        table = node.inputs[0]
        moving = [i for i in axes if node.inputs[i] in self._found]
        pooled, places = self._reduce(table, [axes[i] for i in moving])
        values = {i: np.zeros(self.shape(node.inputs[i]), dtype=np.int64) for i in moving}
        fixed = [i for i in range(1, len(node.inputs)) if i not in moving]
        values |= zip(fixed, self._values([node.inputs[i] for i in fixed]), strict=True)
        return pooled.take(_perform(node, [places, *(values[i] for i in sorted(values))]))


def _perform(node: Any, arrays: list[Any]) -> np.ndarray:
    storage: list[list[Any]] = [[None]]
    node.op.perform(node, arrays, storage)
    return np.asarray(storage[0][0])

"""Compute a long matrix of few columns, such as one for each category, a column at a time.

A row's work then joins into one pass, where each reduction across the columns took its own.
"""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_circular.compiler.internals import READING_OPS, index_of, joined_parts
from pymc_circular.compiler.interpreter import fixed_values
from pymc_circular.compiler.rewrites import NoSlope
from pymc_circular.graph.rows.axes import Role, Rows, reduced_axes, roles_of
from pymc_circular.graph.rows.reading import DEEPEST, with_inputs
from pymc_circular.graph.structure.ops import Expression, kind_of
from pymc_circular.loops.linalg import NARROW

_FEWEST_ROWS = 2000  # fewer stay in the cache, and would not repay the longer code


class Unrolling:
    """Each of its rules gives a cheaper form of a node's output, or None."""

    def __init__(self) -> None:
        self._columns: dict[Rows, list[Expression]] = {}
        self._normalisers: dict[Expression, tuple[list[Expression], Expression]] = {}
        self._shapes: dict[Expression, tuple[int, ...]] = {}

    def across(self, node: Any) -> Expression | None:
        """For a reduction across the columns, or the choice of one in each row."""
        if not node.inputs or getattr(node.inputs[0].type, "ndim", 0) != 2:
            return None
        matrix = node.inputs[0]
        if isinstance(node.op, READING_OPS):
            return self._chosen(node)
        is_plain = isinstance(node.op, CAReduce)
        if not (is_plain or kind_of(node) == "LogSumExp") or reduced_axes(node) != [1]:
            return None
        if not self._is_narrow(matrix):
            return None
        if is_plain:
            return self._folded(node)[:, 0]
        excesses, top = self._normaliser(matrix)
        return (top + pt.log(pt.add(*map(pt.exp, excesses))))[:, 0]

    def checks(self, node: Any) -> Expression | None:
        """For a condition on all of a matrix whose columns are at hand, so that they serve both."""
        if kind_of(node) != "All" or node.outputs[0].ndim or node.inputs[0].ndim != 2:
            return None
        condition = node.inputs[0].owner
        if not (condition and isinstance(condition.op, Elemwise)):
            return None
        is_at_hand = any(map(self._is_at_hand, condition.inputs))
        return self._folded(node).all() if is_at_hand else None

    def _is_at_hand(self, x: Expression) -> bool:
        if x.owner and kind_of(x.owner) == "Softmax":
            return x.owner.inputs[0] in self._normalisers
        return Rows(x, 1) in self._columns and self._is_narrow(x)

    def _shape(self, x: Expression) -> tuple[int, ...]:
        """Zeros if it depends on the state."""
        if x not in self._shapes:
            shape = fixed_values([x.shape])[0] if None in x.type.shape else x.type.shape
            self._shapes[x] = (0,) * x.ndim if shape is None else tuple(map(int, shape))
        return self._shapes[x]

    def _is_narrow(self, matrix: Expression) -> bool:
        rows, columns = self._shape(matrix)
        return rows >= _FEWEST_ROWS and 1 < columns <= NARROW

    def _folded(self, node: Any) -> Expression:
        columns = self._columns_of(node.inputs[0])
        wide = [x.astype(node.op.acc_dtype or node.outputs[0].dtype) for x in columns]
        return functools.reduce(Elemwise(node.op.scalar_op), wide)

    def _chosen(self, node: Any) -> Expression | None:
        (output,) = node.outputs
        if len(node.inputs) != 3 or not isinstance(choices := node.inputs[2], Constant):
            return None
        if not output.ndim or roles_of(Rows(output, 0)) != [0, Role.NUMBERS, 0]:
            return None
        matrix = node.inputs[0]
        if not self._is_narrow(matrix) or self._shape(matrix)[0] != choices.data.size:
            return None
        found, *others = columns = self._columns_of(matrix)
        numbers = pt.constant(choices.data.reshape(-1, 1).astype(int) % len(columns))
        for number, column in enumerate(others, 1):
            found = pt.switch(pt.eq(numbers, number), column, found)
        return found if output.ndim == 2 else found[:, 0]

    def _columns_of(self, matrix: Expression) -> list[Expression]:
        return self._along(Rows(matrix, 1), self._shape(matrix)[1], 0)

    def _along(self, part: Rows, count: int, depth: int) -> list[Expression]:
        """Its `count` slices along the axis, which each keeps with a length of one."""
        if part not in self._columns:
            found = self._followed(part, count, depth + 1) if depth < DEEPEST else None
            self._columns[part] = found or _split(part, count)
        return self._columns[part]

    def _followed(self, part: Rows, count: int, depth: int) -> list[Expression] | None:
        if (node := part.array.owner) is None:
            return None
        kind = kind_of(node)
        if kind == "Dot" and not 0 < self._shape(node.inputs[0])[-1] <= NARROW:
            return None  # a wide matrix is best read just once
        if roles := roles_of(part):
            if Role.NUMBERS in roles:
                return None
            inputs = [
                self._along(Rows(x, role), count, depth)
                if isinstance(role, int)
                else [pt.constant(1, dtype="int64") if role else x] * count
                for x, role in zip(node.inputs, roles, strict=True)
            ]
            return [with_inputs(part.array, list(each)) for each in zip(*inputs, strict=True)]
        if (part.array.ndim, part.axis) != (2, 1):
            return None
        if kind in ("Softmax", "LogSoftmax") and reduced_axes(node) == [1]:
            excesses, _ = self._normaliser(node.inputs[0])
            total = pt.add(*map(pt.exp, excesses))
            if kind == "Softmax":
                return [pt.exp(x) * pt.reciprocal(total) for x in excesses]
            return [x - pt.log(total) for x in excesses]
        if kind == "Join":
            parts = joined_parts(node)[0]
            is_known = parts and all(self._shape(x)[1] for x in parts)
            return [x for each in parts for x in self._columns_of(each)] if is_known else None
        return self._sliced(node) if kind == "Subtensor" else None

    def _sliced(self, node: Any) -> list[Expression] | None:
        matrix, *bounds = node.inputs
        if not (matrix.ndim == 2 and all(isinstance(x, Constant) for x in bounds)):
            return None
        rows, columns = (*index_of(node, [x.data for x in bounds]), slice(None))[:2]
        is_plain = rows == slice(None) and self._is_narrow(matrix)
        return self._columns_of(matrix)[columns] if is_plain else None

    def _normaliser(self, matrix: Expression) -> tuple[list[Expression], Expression]:
        """The columns less their greatest, where that is finite; and what was subtracted."""
        if matrix not in self._normalisers:
            columns = self._columns_of(matrix)
            top = functools.reduce(pt.maximum, columns)
            top = NoSlope()(pt.switch(pt.isinf(top), 0, top))
            self._normalisers[matrix] = [x - top for x in columns], top
        return self._normalisers[matrix]


def _split(part: Rows, count: int) -> list[Expression]:
    array, axis = part
    if count == 1:
        return [pt.specify_broadcastable(array, axis)]
    if isinstance(array, Constant):
        return [pt.constant(x, dtype=array.dtype) for x in np.split(array.data, count, axis)]
    pieces = pt.split(array, [1] * count, n_splits=count, axis=axis)
    return [pt.specify_broadcastable(x, axis) for x in pieces]

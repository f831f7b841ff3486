"""Follow an axis of rows through the Ops that compute each row from that row of their inputs."""

from collections.abc import Iterator
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_circular.compiler.internals import READING_OPS, index_of, joined_parts
from pymc_circular.graph.structure.ops import SOLVING, Expression, kind_of

_KEEPING_SHAPE = "Softmax", "LogSoftmax", "CumSum"


class Rows(NamedTuple):
    array: Expression
    axis: int


class Role(Enum):
    """Of an input that holds no rows, but must change with their number."""

    COUNT = "how many there are"
    NUMBERS = "0, 1, 2 and so on, as an index that picks from each row"


# For each input, its axis of rows, a role, or None if it is the same for every row.
Roles = list[int | Role | None]


def roles_of(rows: Rows) -> Roles | None:
    """None if a row may depend on other rows, or on where it stands."""
    if (node := rows.array.owner) is None:
        return None
    op = node.op
    kind = kind_of(node)
    axis = rows.axis
    others: Roles = [None] * (len(node.inputs) - 1)
    if isinstance(op, Elemwise) or (isinstance(op, Blockwise) and axis < op.batch_ndim(node)):
        return [_unless_broadcast(x, axis) for x in node.inputs]
    if isinstance(op, CheckAndRaise):
        return [axis, *others]
    if isinstance(op, CAReduce) or kind == "LogSumExp":
        return [[k for k in range(node.inputs[0].ndim) if k not in reduced_axes(node)][axis]]
    if kind in _KEEPING_SHAPE:
        return None if axis in reduced_axes(node) else [axis]
    if kind == "DimShuffle":
        return None if op.new_order[axis] == "x" else [op.new_order[axis]]
    if kind in ("Alloc", "SpecifyShape"):
        others[axis] = Role.COUNT
        return [_unless_broadcast(node.inputs[0], axis - rows.array.ndim), *others]
    if kind == "Join":
        parts, joined = joined_parts(node)
        is_across = parts and joined % rows.array.ndim != axis
        return [axis if x in parts else None for x in node.inputs] if is_across else None
    if kind == "Dot" or kind in SOLVING:
        return _roles_in_product(node, axis)
    return _roles_in_index(node, axis) if isinstance(op, READING_OPS) else None


def rows_of_inputs(rows: Rows, roles: Roles) -> Iterator[Rows]:
    pairs = zip(rows.array.owner.inputs, roles, strict=True)
    return (Rows(x, role) for x, role in pairs if isinstance(role, int))


def reduced_axes(node: Any) -> list[int]:
    ndim = node.inputs[0].ndim
    axes = range(ndim) if node.op.axis is None else np.atleast_1d(node.op.axis).tolist()
    return [axis % ndim for axis in axes]


def _unless_broadcast(x: Expression, axis: int) -> int | None:
    """A negative axis counts from the last, and may be one that `x` lacks."""
    return None if axis < -x.ndim or x.broadcastable[axis] else axis % x.ndim


def _roles_in_product(node: Any, axis: int) -> Roles | None:
    left, right = node.inputs
    if left.ndim != 2 or right.ndim > 2 or (isinstance(node.op, Blockwise) and right.ndim < 2):
        return None
    if right.ndim == 2 and axis == node.outputs[0].ndim - 1:
        is_by_column = getattr(getattr(node.op, "core_op", node.op), "b_ndim", 2) == 2
        return [None, 1] if is_by_column else None
    return [0, None] if kind_of(node) == "Dot" else None


def _roles_in_index(node: Any, axis: int) -> Roles | None:
    base, *given = node.inputs
    entries = [_as_slice(x) or x for x in index_of(node, given)]
    entries += [slice(None)] * (base.ndim - len(entries))
    picking = {k: x for k, x in enumerate(entries) if not isinstance(x, slice)}
    if not all(np.dtype(getattr(x.type, "dtype", bool)).kind in "iu" for x in picking.values()):
        return None
    first = min(picking, default=0)
    added = max((x.type.ndim for x in picking.values()), default=0)
    if added and max(picking) - first >= len(picking):
        return None  # NumPy then moves the picked axes to the front
    roles: Roles = [None] * len(node.inputs)
    if not first <= axis < first + added:
        sliced = [k for k in range(base.ndim) if k not in picking]
        own = sliced[axis if axis < first else axis - added]
        roles[0] = own
        return roles if entries[own] == slice(None) else None
    for k, index in picking.items():
        if (varying := _unless_broadcast(index, axis - first - added)) is None:
            continue
        is_numbering = roles[0] is None and given.count(index) == 1 and _is_numbering(index)
        for place in (place for place, x in enumerate(given, 1) if x is index):
            roles[place] = Role.NUMBERS if is_numbering else varying
        roles[0] = k if is_numbering else roles[0]
    return roles


def _as_slice(entry: Any) -> slice | None:
    """PyTensor 2 wraps those of an advanced index in constants."""
    found = entry.data if isinstance(entry, Constant) else entry
    return found if isinstance(found, slice) else None


def _is_numbering(index: Expression) -> bool:
    if not (isinstance(index, Constant) and index.data.size == max(index.data.shape)):
        return False
    return np.array_equal(index.data.ravel(), np.arange(index.data.size))

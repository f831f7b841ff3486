"""Take what depends on the data alone out of a graph, so that new data need no new graph.

It does for data that may change what constant folding does for data that may not.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle

from pymc_circular.compiler.digest import digest
from pymc_circular.compiler.interpreter import interpret

_LARGEST_SHAPE = 16  # entries of an integer array that may be a shape, an axis or a bound


def _is_structural(value: np.ndarray) -> bool:
    """Rewrites need such a value, as that of a check which every observation passes."""
    if value.dtype == bool and value.size and value.min() == value.max():
        return True
    return value.dtype.kind != "f" and value.size <= _LARGEST_SHAPE


def _outline(values: list[np.ndarray]) -> list[Any]:
    return [(value.shape, _is_structural(value) and digest(value)) for value in values]


def _unviewed(x: Any) -> Any:
    """A transpose is left in the graph, so that it shares its memory with the original."""
    return _unviewed(x.owner.inputs[0]) if x.owner and isinstance(x.owner.op, DimShuffle) else x


def _replaced(outputs: Sequence[Any], parts: dict[Any, Any]) -> list[Any]:
    """The `graph_replace` of PyTensor 2 fails where one part is computed from another."""
    new = {part: part.type.filter_variable(x) for part, x in parts.items()}
    for node in toposort(outputs, blockers=list(parts)):
        if any(x in new for x in node.inputs):
            copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            new |= {x: y for x, y in zip(node.outputs, copy.outputs, strict=True) if x not in parts}
    return [new.get(x, x) for x in outputs]


class Unhoisted:
    """The same with nothing taken out, so that the `stand_ins` are for the data themselves."""

    def __init__(self, outputs: Sequence[Any], data: Sequence[Any]) -> None:
        self._data = data
        self.stand_ins = [pt.tensor(dtype=x.dtype, shape=x.get_value().shape) for x in data]
        self.outputs = _replaced(outputs, dict(zip(data, self.stand_ins, strict=True)))

    def values(self) -> list[np.ndarray] | None:
        return [x.get_value(borrow=True) for x in self._data]


class Hoisted:
    """`outputs` have `stand_ins` in place of the parts taken out."""

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], data: Collection[Any]
    ) -> None:
        nodes, moving, of_data = list(toposort(outputs)), set(inputs), set(data)
        for node in nodes:
            is_plain = all(type(x.type) is pt.TensorType for x in node.outputs)
            if moving.intersection(node.inputs):
                moving.update(node.outputs)
            elif of_data.intersection(node.inputs):
                (of_data if is_plain else moving).update(node.outputs)
        used = [x for node in nodes if node.outputs[0] in moving for x in node.inputs]
        parts = list(dict.fromkeys(map(_unviewed, (x for x in [*used, *outputs] if x in of_data))))
        self._compute = interpret([], parts)
        values = list(map(np.asarray, self._compute()))
        self._is_fixed, self._outline = list(map(_is_structural, values)), _outline(values)
        replacements = {
            part: pt.constant(value.copy(), dtype=part.dtype)
            if is_fixed
            else pt.tensor(dtype=part.dtype, shape=value.shape)
            for part, value, is_fixed in zip(parts, values, self._is_fixed, strict=True)
        }
        self.outputs = _replaced(outputs, replacements)
        self.stand_ins = [
            new
            for new, is_fixed in zip(replacements.values(), self._is_fixed, strict=True)
            if not is_fixed
        ]

    def values(self) -> list[np.ndarray] | None:
        """Of the stand-ins, for the data as they are now; None if the graph no longer holds."""
        values = list(map(np.asarray, self._compute()))
        if _outline(values) != self._outline:
            return None
        return [
            value for value, is_fixed in zip(values, self._is_fixed, strict=True) if not is_fixed
        ]

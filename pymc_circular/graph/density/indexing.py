"""Keep the array indices that the state controls in range, as compiled code may check none."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_circular.compiler import internals
from pymc_circular.compiler.internals import READING_OPS, WRITING_OPS, integer_indices
from pymc_circular.compiler.interpreter import fixed_values, interpret

Range = tuple[float, float]
UNBOUNDED: Range = (-np.inf, np.inf)
_KEEPING_VALUES = (DimShuffle, Reshape, SpecifyShape, ScalarFromTensor, *READING_OPS)


class GuardedIndex(NamedTuple):
    fits: Any
    is_from_end: Any  # in range, but negative


def guard_indices(
    outputs: Sequence[Any], sources: Mapping[Any, Range]
) -> tuple[list[Any], list[GuardedIndex]]:
    """Clamp every index that depends on `sources` and is not sure to be in range.

    Returns the new outputs and those indices.
    """
    ranges, changed, guarded = dict(sources), dict[Any, Any](), []
    nodes = list(toposort(outputs))
    fixed_shapes = _fixed_shapes(nodes)
    for node in nodes:
        inputs = [changed.get(x, x) for x in node.inputs]
        if any(x in ranges for x in node.inputs) and node not in fixed_shapes:
            ranges.update(dict.fromkeys(node.outputs, _range(node, ranges)))
            if isinstance(node.op, Scan) and (found := _guarded_scan(node, inputs, ranges)):
                changed.update(zip(node.outputs, found[0], strict=True))
                guarded.append(found[1])
                continue
        for position, axis in indices_of(node):
            known = ranges.get(node.inputs[position])
            if known is None or _fits(known, node.inputs[0], axis):
                continue
            index, length = pt.as_tensor(inputs[position]), inputs[0].shape[axis]
            fits = (index >= -length) & (index < length)
            guarded.append(GuardedIndex(fits, fits & (index < 0)))
            clamped = pt.clip(index, -length, length - 1).astype(index.dtype)
            if not isinstance(inputs[position].type, pt.TensorType):
                clamped = pt.scalar_from_tensor(clamped)
            inputs[position] = clamped
        if inputs != node.inputs:
            new = node.clone_with_new_inputs(inputs)
            changed.update(zip(node.outputs, new.outputs, strict=True))
    return [changed.get(output, output) for output in outputs], guarded


def _guarded_scan(
    node: Any, inputs: list[Any], ranges: Mapping[Any, Range]
) -> tuple[list[Any], GuardedIndex] | None:
    """Its outputs with the indices of its body clamped, and a guard for each step."""
    body, scan = internals.inner_graph(node.op), internals.scan_parts(node.op, node.inputs)
    ends = body.inputs[: len(scan.sequences)] + body.inputs[len(body.inputs) - len(scan.fixed) :]
    pairs = zip(ends, [*scan.sequences, *scan.fixed], strict=True)
    sources = {inner: ranges[outer] for inner, outer in pairs if outer in ranges}
    initial = [*(x.tape for x in scan.states), *[None] * len(scan.collected), *scan.carried]
    states = list(zip(initial, *internals.scan_places(node.op), strict=True))
    for _ in states:  # a dependence may pass through each in turn
        for first, read, written in states:
            leaves = graph_inputs([body.outputs[k] for k in written])
            if first in ranges or any(x in sources for x in leaves):
                sources.update((body.inputs[k], UNBOUNDED) for k in read)
    outputs, guards = guard_indices(body.outputs, sources)
    if not guards:
        return None
    fits = pt.all([x.fits.all() for x in guards])
    is_from_end = pt.any([x.is_from_end.any() for x in guards])
    # PyTensor 2 cannot differentiate a batch of scans that collect booleans.
    flags = [x.astype("float64") for x in (fits, is_from_end)]
    old, new = internals.scan_collecting(node.op, inputs, body.inputs, outputs, flags)
    return old, GuardedIndex(*(disconnected_grad(x) > 0 for x in new))


def fixed_index_check(named: Sequence[tuple[str, Any]], state: Sequence[Any]) -> Callable[[], None]:
    """A function that raises if an index which the state does not control is out of range."""
    moving, found = set(state), []
    for node in toposort([expression for _, expression in named]):
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
            found += [
                (node, *place) for place in indices_of(node) if node.inputs[place[0]] not in moving
            ]
    lengths = [node.inputs[0].type.shape[axis] for node, _, axis in found]
    vague = [k for k, length in enumerate(lengths) if length is None]
    shapes = [found[k][0].inputs[0].shape[found[k][2]] for k in vague]
    data = [x for x in graph_inputs(shapes) if isinstance(x, SharedVariable)]
    indices = [node.inputs[position] for node, position, _ in found]
    computed = list(dict.fromkeys(x for x in indices if not isinstance(x, Constant)))
    compute = interpret([], [pt.as_tensor(x) for x in computed]) if computed else list

    def check() -> None:
        now = {x: x.type.filter_variable(pt.constant(x.get_value())) for x in data}
        frozen = graph_replace(shapes, now) if now else shapes
        for k, length in zip(vague, fixed_values(frozen), strict=True):
            lengths[k] = length
        values = dict(zip(computed, compute(), strict=True))
        for (node, _, _), index, length in zip(found, indices, lengths, strict=True):
            value = np.asarray(index.data if isinstance(index, Constant) else values[index])
            if length is not None and len(bad := value[(value < -length) | (value >= length)]):
                name = next(name for name, x in named if node in set(toposort([x])))
                raise IndexError(
                    f"In {name!r}, the index {bad[0]} is outside an axis of length {length}. "
                    "Indices count from 0."
                )

    return check


def indices_of(node: Any) -> list[tuple[int, int]]:
    return integer_indices(node) if isinstance(node.op, READING_OPS + WRITING_OPS) else []


def _fixed_shapes(nodes: Sequence[Any]) -> set[Any]:
    """The nodes that read a shape which the state cannot change, and that an index needs."""
    indices = [node.inputs[position] for node in nodes for position, _ in indices_of(node)]
    readers = [node for node in toposort(indices) if isinstance(node.op, Shape | Shape_i)]
    values = fixed_values([node.outputs[0] for node in readers])
    return {node for node, value in zip(readers, values, strict=True) if value is not None}


def _range(node: Any, ranges: Mapping[Any, Range]) -> Range:
    """Of the values in a node's output; only what commonly lies between a label and its use."""
    first, scalar_op = ranges.get(node.inputs[0], UNBOUNDED), getattr(node.op, "scalar_op", None)
    if isinstance(node.op, _KEEPING_VALUES):
        return first
    if isinstance(scalar_op, ps.Cast) and node.outputs[0].dtype in ("int32", "int64"):
        return first if max(map(abs, first)) < 2**31 else UNBOUNDED
    if isinstance(scalar_op, ps.Clip) and node.outputs[0].dtype.startswith("int"):
        lower, upper = fixed_values(node.inputs[1:])
        if lower is not None and upper is not None and lower.size and upper.size:
            return min(lower.min(), upper.min()), max(lower.max(), upper.max())
    return UNBOUNDED


def _fits(known: Range, array: Any, axis: int) -> bool:
    if known == UNBOUNDED:
        return False
    length = array.type.shape[axis]
    if length is None:
        (length,) = fixed_values([array.shape[axis]])
    return length is not None and -length <= known[0] and known[1] < length

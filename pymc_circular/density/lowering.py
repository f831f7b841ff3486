"""Translate a PyTensor graph into `loops`, if its Ops are common ones and its shapes are fixed."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise

from pymc_circular.density import internals
from pymc_circular.density.interpreter import perform
from pymc_circular.density.op_lowering import Value, as_array, rule_for
from pymc_circular.loops.array import Array
from pymc_circular.loops.assembling import concatenate
from pymc_circular.loops.nodes import UnsupportedError

Rewrite = Callable[[FunctionGraph], None]
_BATCHED = "Dot", "Cholesky", "SolveTriangular", "CholeskySolve"  # whose rules take stacks
_LONGEST_UNROLLED = 16  # a stack for any other rule, since each of its members adds loops


def lower(graph: FunctionGraph, inputs: Sequence[Value], rewrite: Rewrite) -> list[Array]:
    """The outputs, after `rewrite`. Raises `UnsupportedError` for what has no rule."""
    return [as_array(x) for x in _evaluate(graph, inputs, rewrite)]


def _evaluate(graph: FunctionGraph, inputs: Sequence[Value], rewrite: Rewrite) -> list[Value]:
    if any(isinstance(x.op, Scan) for x in graph.apply_nodes):
        raise UnsupportedError("A scan has no rule.")  # known before the long work of rewriting
    rewrite(graph)
    values = dict(zip(graph.inputs, inputs, strict=True))

    def value_of(x: Any) -> Value:
        return x.data if isinstance(x, Constant) else values[x]

    for node in toposort(graph.outputs):
        given = list(map(value_of, node.inputs))
        found = _outputs(node, given, rewrite)
        values.update(zip(node.outputs, map(_conformed, found, node.outputs), strict=True))
    return list(map(value_of, graph.outputs))


def _outputs(node: Any, given: list[Value], rewrite: Rewrite) -> list[Value]:
    op = node.op
    if isinstance(op, OpFromGraph):
        is_own = internals.is_stable(op)
        return _evaluate(internals.inner_graph(op), given, (lambda _: None) if is_own else rewrite)
    if isinstance(op, Blockwise) and type(op.core_op).__name__ not in _BATCHED:
        return _one_by_one(node, list(map(as_array, given)), rewrite)
    if isinstance(op, HasInnerGraph) and not isinstance(op, ps.Composite):
        raise UnsupportedError(f"{op} has no rule.")
    if not any(isinstance(x, Array) for x in given):
        return perform(node, given)
    found = rule_for(op.core_op if isinstance(op, Blockwise) else op)(node, *given)
    return found if isinstance(found, list) else [found]


def _one_by_one(node: Any, given: list[Array], rewrite: Rewrite) -> list[Value]:
    depth = node.op.batch_ndim(node)
    batch = np.broadcast_shapes(*(x.shape[:depth] for x in given))
    if not 0 < math.prod(batch) <= _LONGEST_UNROLLED:
        raise UnsupportedError(f"{node.op} has no rule.")
    core = node.op.core_op.make_node(
        *(x.type.clone(shape=x.type.shape[depth:])() for x in node.inputs)
    )
    given = [x.broadcast_to(batch + x.shape[depth:]) for x in given]
    each = [_outputs(core, [x[index] for x in given], rewrite) for index in np.ndindex(batch)]
    stacks = [concatenate([as_array(x)[None] for x in part], 0) for part in zip(*each, strict=True)]
    return [x.reshape(batch + x.shape[1:]) for x in stacks]


def _conformed(value: Value, variable: Any) -> Value:
    if not isinstance(value, Array):
        return value
    declared = getattr(variable.type, "shape", ())
    if len(declared) != value.ndim or any(
        length not in (None, found) for length, found in zip(declared, value.shape, strict=True)
    ):
        raise UnsupportedError(f"{variable} has the shape {value.shape}, not {declared}.")
    return value.astype(variable.type.dtype)

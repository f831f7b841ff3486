"""An expression at many settings of its discrete inputs, and a gradient that survives them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.gradient import grad
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_circular.compiler.internals import READING_OPS, integer_indices
from pymc_circular.compiler.rewrites import NoSlope
from pymc_circular.graph.density.graph import Expression, dependants


def _lookup(node: Any, batched: Mapping[Expression, Expression]) -> Expression | None:
    """`table[indices]` on its leading axes, for which PyTensor would loop over the settings."""
    if not isinstance(node.op, READING_OPS) or batched.keys().isdisjoint(node.inputs[1:]):
        return None
    places = integer_indices(node)
    if places != [(k + 1, k) for k in range(len(node.inputs) - 1)]:
        return None
    indices = [batched[x] if x in batched else pt.as_tensor(x)[None] for x in node.inputs[1:]]
    depth, table = max(x.ndim for x in indices), node.inputs[0]
    if depth - 1 + table.ndim - len(indices) != node.outputs[0].ndim:
        return None
    if table in batched:
        table = batched[table]
        indices.insert(0, pt.arange(table.shape[0]))
    aligned = (x.dimshuffle(0, *"x" * (depth - x.ndim), *range(1, x.ndim)) for x in indices)
    return table[tuple(aligned)]


def at_settings(
    expression: Expression, settings: Mapping[Expression, Expression], check_bounds: bool
) -> Expression:
    """With a new first axis, as `settings` have."""
    batched = dict(settings)
    for node in toposort([expression]):
        if batched.keys().isdisjoint(node.inputs):
            continue
        own = {x: batched[x] for x in node.inputs if x in batched}
        if type(node.op).__name__ in ("ScalarFromTensor", "TensorFromScalar"):
            found = list(own.values())
        elif isinstance(node.op, NoSlope):
            found = [node.op(*own.values())]
        elif isinstance(node.op, CheckParameterValue):
            value, *conditions = (own.get(x, x) for x in node.inputs)
            value = value if node.inputs[0] in own else value[None]
            failed = -np.inf if node.op.can_be_replaced_by_ninf else np.nan
            for condition in conditions if check_bounds else ():
                holds = pt.shape_padright(pt.atleast_1d(condition), value.ndim - 1)
                value = pt.switch(holds, value, np.array(failed, value.dtype))
            found = [value]
        elif (entries := _lookup(node, own)) is not None:
            found = [entries]
        else:
            found = vectorize_graph(node.outputs, own)
        batched.update(zip(node.outputs, found, strict=True))
    return batched.get(expression, expression[None])


class _Guard(Op):
    """The identity, through which no NaN passes backwards."""

    __props__ = ()

    def make_node(self, x: Expression) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0].copy()

    def pullback(self, inputs: Any, outputs: Any, slopes: Any) -> list[Expression]:
        return [pt.switch(pt.isnan(slopes[0]), pt.zeros_like(slopes[0]), slopes[0])]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


def guarded_gradient(
    cost: Expression, inputs: Sequence[Expression], settings: Sequence[Expression]
) -> list[Expression]:
    """An impossible setting has no weight but an infinite slope, and their product is NaN.

    That is dropped wherever the settings part from what they share, before it can spoil the others.
    """
    moving, batched = dependants([cost], inputs), dependants([cost], settings)
    new: dict[Expression, Expression] = {}
    for node in toposort([cost]):
        given, output = [new.get(x, x) for x in node.inputs], node.outputs[0]
        is_shared = [
            x in moving and x not in batched and "float" in getattr(x.type, "dtype", "")
            for x in node.inputs
        ]
        parts = output in batched and any(is_shared) and "float" in output.type.dtype
        if parts and isinstance(node.op, Elemwise):
            like = node.op.make_node(*node.inputs).outputs[0]
            given = [
                _Guard()(pt.second(like, x)) if yes else x
                for x, yes in zip(given, is_shared, strict=True)
            ]
        if given != node.inputs or parts:
            rebuilt = node.op.make_node(*given).outputs
            if parts and not isinstance(node.op, Elemwise):
                rebuilt = [_Guard()(x) for x in rebuilt]
            new.update(zip(node.outputs, rebuilt, strict=True))
    found = grad(new.get(cost, cost), list(inputs), disconnected_inputs="ignore")
    while guards := [node for node in toposort(found) if isinstance(node.op, _Guard)]:
        found = graph_replace(found, {x.outputs[0]: x.inputs[0] for x in guards}, strict=False)
    return found

"""This package's own graph rewrites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.extra_ops import CumOp

_AFTER_CANONICAL = 1.1  # by when PyMC has turned the checks of its own densities into -inf
_SATURATING = ("Exp", "Sigmoid", "Erf", "Erfc", "Softmax")  # PyTensor rewrites what follows these


class NoSlope(TypeCastingOp):
    """The identity, with a gradient of 0. PyTensor 2 drops its own before it differentiates."""

    def make_node(self, x: Any) -> Apply:
        return Apply(self, [x], [x.type()])

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1]  # the shape of the input, in either version

    def pullback(self, inputs: Any, outputs: Any, slopes: Any) -> list[Any]:
        return [inputs[0].zeros_like()]

    if not hasattr(TypeCastingOp, "pullback"):  # its name before PyTensor 3
        L_op = pullback


@node_rewriter([CheckParameterValue])
def _nan_if_check_fails(graph: Any, node: Any) -> list[Any] | None:
    """A far start can round a parameter onto its bound, where NUTS would never have gone."""
    value, *conditions = node.inputs
    if not (isinstance(value.type, pt.TensorType) and value.dtype.startswith("float")):
        return None
    return [pt.switch(pt.all(conditions), value, np.array(np.nan, value.dtype))]


@node_rewriter([pt.le])
def _drop_check_of_sigmoid(graph: Any, node: Any) -> list[Any] | None:
    """That a chance is at most 1 would take a pass of its own over the data."""
    chance, most = node.inputs
    is_sigmoid = chance.owner is not None and chance.owner.op == pt.sigmoid
    if is_sigmoid and isinstance(most, Constant) and most.data.size == 1 and most.data == 1:
        return [pt.ones_like(chance, dtype="bool", opt=True)]
    return None


# Pairs of a rewriter and its place among PyTensor's own. The first changes no arithmetic.
NAN_FOR_FAILURE = [(WalkingGraphRewriter(_nan_if_check_fails), _AFTER_CANONICAL)]
REWRITES = [*NAN_FOR_FAILURE, (WalkingGraphRewriter(_drop_check_of_sigmoid), _AFTER_CANONICAL)]


def without_dims(outputs: Sequence[Any]) -> list[Any]:
    """Operations on named dimensions as plain ones, of the same inputs."""
    if not any(hasattr(x.type, "dims") for x in ancestors(outputs)):
        return list(outputs)
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    return rewrite_graph(graph, include=("lower_xtensor",)).outputs


def with_wide_totals(outputs: Sequence[Any]) -> list[Any]:
    """PyTensor declares a running total to be of its input's type, but counts in int64."""
    new: dict[Any, Any] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        if isinstance(node.op, CumOp) and inputs[0].dtype != "int64":
            is_narrow = np.dtype(inputs[0].dtype).kind in "biu" and inputs[0].dtype != "uint64"
            inputs = [inputs[0].astype("int64")] if is_narrow else inputs
        if inputs == node.inputs:
            continue
        try:
            rebuilt = node.op.make_node(*inputs)
        except (TypeError, ValueError):  # an Op that takes only the declared types
            pairs = zip(inputs, node.inputs, strict=True)
            rebuilt = node.op.make_node(
                *(x if x is old else x.astype(old.dtype) for x, old in pairs)
            )
        new.update(zip(node.outputs, rebuilt.outputs, strict=True))
    return [new.get(x, x) for x in outputs]


def _is_data(x: Any) -> bool:
    return isinstance(x, SharedVariable) or hasattr(x.tag, "is_data")


def _may_lose_digits(node: Any) -> bool:
    op = getattr(node.op, "scalar_op", node.op)
    if isinstance(op, ps.Log) and node.inputs[0].owner:
        return isinstance(getattr(node.inputs[0].owner.op, "scalar_op", None), ps.Add | ps.Sub)
    return type(op).__name__ in _SATURATING


def with_symbolic_data(outputs: Sequence[Any]) -> list[Any]:
    """`pm.Data` as shared variables again, so that PyTensor sees what it would under PyMC."""
    frozen = (x for x in graph_inputs(outputs) if isinstance(x, Constant) and _is_data(x))
    data = {x: pytensor.shared(x.data, borrow=True, shape=x.type.shape) for x in frozen}
    return graph_replace([data.get(x, x) for x in outputs], data, strict=False)


def with_stable_data(outputs: Sequence[Any]) -> list[Any]:
    """Stabilise functions of `pm.Data` as PyMC would, before their values are worked out.

    Once `exp(data)` has become a constant infinity, no rewrite can rescue `log(1 + exp(data))`.
    """
    leaves = list(graph_inputs(outputs))
    data = [x for x in leaves if _is_data(x) and type(x.type) is pt.TensorType]
    of_data, is_needed = set(data), False
    moving = {x for x in leaves if not (isinstance(x, Constant) or _is_data(x))}
    for node in toposort(outputs) if data else ():
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
        elif not of_data.isdisjoint(node.inputs):
            of_data.update(node.outputs)
            is_needed |= _may_lose_digits(node)
    if not is_needed:
        return list(outputs)
    symbols = {x: x.type() for x in data}
    symbolic = graph_replace([symbols.get(x, x) for x in outputs], symbols, strict=False)
    stable = rewrite_graph(symbolic, include=("canonicalize", "stabilize"))
    back = {symbol: x for x, symbol in symbols.items()}
    return graph_replace([back.get(x, x) for x in stable], back, strict=False)

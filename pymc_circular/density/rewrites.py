"""Graph rewrites that make densities faster without changing their values."""

import functools
import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import (
    MergeOptimizer,
    SequentialGraphRewriter,
    WalkingGraphRewriter,
    node_rewriter,
)
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_circular.density import internals
from pymc_circular.native import digest_of, elementary

_FEWEST_ELEMENTS = 128  # below this the gain would not repay the compiling
_AFTER_CANONICAL = 1.1
_BEFORE_FUSION = 48.7  # and after PyTensor has made logarithms of sigmoids stable
_IN_NUMPY: dict[str, Any] = {
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "decay": lambda x: np.exp(-abs(x)),
    "log1p_of_fraction": np.log1p,
}
_NAMES = {pt.exp: "exp", pt.log: "log", pt.log1p: "log1p"}


class _Elementary(Op):
    """A function of `native.elementary`, on a whole array."""

    __props__ = ("function",)

    def __init__(self, function: str) -> None:
        self.function = function

    def make_node(self, x: Any) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = _IN_NUMPY[self.function](inputs[0])

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1]


internals.translate_with(
    _Elementary,
    lambda op: (elementary.over_array(op.function), digest_of(elementary.__file__) + op.function),
)


def _is_long(x: Any) -> bool:
    shape = x.type.shape
    return x.dtype == "float64" and (None in shape or math.prod(shape) >= _FEWEST_ELEMENTS)


def _squeezed(x: Any) -> tuple[Any, tuple[int, ...]]:
    """Computed without its axes of length 1, which are returned too.

    A gradient multiplies a matrix by a column, and PyTensor then computes all that leads to the
    column a second time in that shape. This form is the same for both, so they merge.
    """
    axes = tuple(axis for axis, length in enumerate(x.type.shape) if length == 1)

    @functools.cache
    def without(x: Any) -> Any:
        op = x.owner.op if x.owner else None
        if isinstance(x, Constant):
            return pt.constant(np.squeeze(x.data, axes), dtype=x.dtype)
        if isinstance(op, Elemwise) and len(x.owner.outputs) == 1:
            return op(*map(without, x.owner.inputs))
        order = op.new_order if isinstance(op, DimShuffle) else range(x.ndim)
        source = x.owner.inputs[0] if isinstance(op, DimShuffle) else x
        kept = [entry for axis, entry in enumerate(order) if axis not in axes]
        return source if kept == list(range(source.ndim)) else source.dimshuffle(kept)

    return without(x) if axes else x, axes


@node_rewriter([pt.sigmoid, pt.softplus, *_NAMES])
def _use_vector_instructions(graph: Any, node: Any) -> list[Any] | None:
    """A logistic likelihood and its gradient also share one exponential, where they took four."""
    if not _is_long(node.inputs[0]):
        return None
    x, axes = _squeezed(node.inputs[0])
    negated = x.owner is not None and x.owner.op == pt.neg
    decay = _Elementary("decay")(x.owner.inputs[0] if negated else x)
    if node.op == pt.sigmoid:
        x, decay = (pt.expand_dims(part, axes) for part in (x, decay))
        return [pt.switch(x < 0, decay, 1) * pt.reciprocal(1 + decay)]
    if node.op == pt.softplus:
        found = pt.switch(x < 0, 0, x) + _Elementary("log1p_of_fraction")(decay)
    else:
        found = _Elementary(_NAMES[node.op])(x)
    return [pt.expand_dims(found, axes)]


@node_rewriter([pt.le])
def _drop_check_of_sigmoid(graph: Any, node: Any) -> list[Any] | None:
    """That a chance is at most 1 would take a pass of its own over the data."""
    chance, most = node.inputs
    is_sigmoid = chance.owner is not None and chance.owner.op == pt.sigmoid
    if is_sigmoid and isinstance(most, Constant) and most.data.size == 1 and most.data == 1:
        return [pt.ones_like(chance, dtype="bool", opt=True)]
    return None


# Pairs of a rewriter and its place among PyTensor's own, for this package's graphs alone.
SPEED_UPS = [
    (WalkingGraphRewriter(_drop_check_of_sigmoid), _AFTER_CANONICAL),
    (
        SequentialGraphRewriter(WalkingGraphRewriter(_use_vector_instructions), MergeOptimizer()),
        _BEFORE_FUSION,
    ),
]

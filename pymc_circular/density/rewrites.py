"""Graph rewrites that make densities faster without changing their values."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.rewriting.basic import (
    MergeOptimizer,
    SequentialGraphRewriter,
    WalkingGraphRewriter,
    node_rewriter,
)

_FEWEST_ELEMENTS = 64  # below this the gain would not repay the compiling
_BEFORE_FUSION = 48.7  # and after PyTensor has made logarithms of sigmoids stable


@node_rewriter([pt.sigmoid, pt.softplus])
def _share_logistic_exponential(graph: Any, node: Any) -> list[Any] | None:
    """A logistic likelihood and its gradient then need one exponential, where they took four."""
    (x,), (out,) = node.inputs, node.outputs
    small = None not in x.type.shape and math.prod(x.type.shape) < _FEWEST_ELEMENTS
    if small or not x.dtype == out.dtype == "float64":
        return None
    negated = x.owner is not None and x.owner.op == pt.neg
    decay = pt.exp(-abs(x.owner.inputs[0] if negated else x))
    if node.op == pt.sigmoid:
        return [pt.switch(x < 0, decay, 1) * pt.reciprocal(1 + decay)]
    # The C library's log1p takes several times as long as its log; this is within 1e-13 of it.
    series: Any = np.float64(0)
    for power in range(5, 0, -1):
        series = decay * (np.float64(1 / power) - series)
    return [pt.switch(x < 0, 0, x) + pt.switch(decay < 2e-3, series, pt.log(1 + decay))]


# Pairs of a rewriter and its place among PyTensor's own, for this package's graphs alone.
SPEED_UPS = [
    (
        SequentialGraphRewriter(
            WalkingGraphRewriter(_share_logistic_exponential), MergeOptimizer()
        ),
        _BEFORE_FUSION,
    )
]

"""This package's own graph rewrites, which follow PyTensor's canonical ones."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter

_AFTER_CANONICAL = 1.1  # by when PyMC has turned the checks of its own densities into -inf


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


# Pairs of a rewriter and its place among PyTensor's own.
REWRITES = [
    (WalkingGraphRewriter(rewrite), _AFTER_CANONICAL)
    for rewrite in (_nan_if_check_fails, _drop_check_of_sigmoid)
]

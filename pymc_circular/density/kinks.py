"""Round off the kinks that `abs` puts in a log density, for the force of a trajectory alone.

Where the force jumps, close chains cross the jump at different steps and are kicked apart, so they
never meet. Any force leaves a Metropolis-corrected trajectory exact, as long as the density itself
is untouched. So the force -k sign(x) of a term -k |x| becomes -k tanh(k x / width).
"""

import math
from collections.abc import Sequence
from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_circular.density.graph import Expression

# In nats. The rounding adds to a trajectory's energy error a variance of about the number of
# kinks times the cube of the width, which is held to the second figure.
_WIDEST, _ERROR_VARIANCE = 0.5, 2.0
ROUNDED_ACCEPT = 0.65  # the aim of adaptation, since no smaller step removes that error


def _is(node: Any, kind: type) -> bool:
    return node is not None and isinstance(getattr(node.op, "scalar_op", None), kind)


def _kinks(
    lp: Expression, gradients: Sequence[Expression]
) -> list[tuple[Expression, Expression, Expression]]:
    """Each product of k and sign(x) that differentiating `abs` has made, with k and x.

    If k depends on |x|, another part of the formula may cancel the kink, so it is left.
    """
    found, forward = [], set(ancestors([lp]))
    for node in toposort(gradients, blockers=forward):
        sign = node.inputs[-1] if _is(node, ps.Mul) and len(node.inputs) == 2 else None
        if sign is not None and sign not in forward and _is(sign.owner, ps.Sign):
            slope, (x,) = node.inputs[0], sign.owner.inputs
            # Differentiating a sum makes ones in the shape of its terms, whatever their values.
            fills = {y.owner.inputs[0] for y in ancestors([slope]) if _is(y.owner, ps.Second)}
            uses = (y.owner for y in ancestors([slope], blockers=fills) if y not in fills)
            if not any(_is(use, ps.Abs) and use.inputs[0] is x for use in uses):
                found.append((node.outputs[0], slope, x))
    return found


def rounded(lp: Expression, gradients: Sequence[Expression], size: int) -> list[Expression] | None:
    """None if they have no kinks. `size` stands for any length that the graph does not give."""
    if not (kinks := _kinks(lp, gradients)):
        return None
    count = sum(math.prod(length or size for length in x.type.shape) for _, _, x in kinks)
    width = min(_WIDEST, (_ERROR_VARIANCE / count) ** (1 / 3))
    forces = {
        old: old.type.filter_variable((k * pt.tanh(abs(k) * x / width)).astype(old.dtype))
        for old, k, x in kinks
    }
    return graph_replace(list(gradients), forces)

"""Round off the kinks of a log density, in the force of a trajectory alone.

Where the force jumps, close chains cross the jump at different steps and are kicked apart, so they
never meet. Any force leaves a Metropolis-corrected trajectory exact, as long as the density itself
is untouched. So the force -k sign(x) of a term -k |x| becomes -k tanh(k x / width).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_circular.graph.density.graph import Expression

# In nats. The rounding adds to a trajectory's energy error a variance of about the number of
# kinks times the cube of the width, which is held to the second figure.
_WIDEST, _ERROR_VARIANCE = 0.5, 2.0
ROUNDED_ACCEPT = 0.65  # the aim of adaptation, since no smaller step removes that error


def _is(node: Any, kind: type) -> bool:
    return node is not None and isinstance(getattr(node.op, "scalar_op", None), kind)


class _Kink(NamedTuple):
    """A part of the gradient that equals `middle + k * sign(x)`."""

    part: Expression
    x: Expression
    k: Expression
    middle: Expression = 0


def _uses_magnitude(k: Expression, x: Expression) -> bool:
    # Differentiating a sum makes ones in the shape of its terms, whatever their values.
    fills = {y.owner.inputs[0] for y in ancestors([k]) if _is(y.owner, ps.Second)}
    uses = (y.owner for y in ancestors([k], blockers=fills) if y not in fills)
    return any(_is(use, ps.Abs) and use.inputs[0] is x for use in uses)


def _kinks(lp: Expression, gradients: Sequence[Expression]) -> Iterator[_Kink]:
    """The products with sign(x) that come from differentiating `abs(x)`, or `x * sign(x)`."""
    forward = set(ancestors([lp]))
    products = [set(y.owner.inputs) for y in forward if _is(y.owner, ps.Mul)]
    for node in (node for node in toposort(gradients, blockers=forward) if _is(node, ps.Mul)):
        for sign in (y for y in node.inputs if _is(y.owner, ps.Sign)):
            part, k, (x,) = node.outputs[0], node.inputs[0], sign.owner.inputs
            if sign not in forward:
                # If k depends on |x|, another part of the formula may cancel the kink.
                if node.inputs == [k, sign] and not _uses_magnitude(k, x):
                    yield _Kink(part, x, k)
            elif x not in node.inputs and any({x, sign} <= each for each in products):
                # Other factors may depend on the sign too, so that the two sides differ in slope.
                ones = pt.ones_like(x, dtype=sign.dtype)
                above, below = (graph_replace(part, {sign: side}) for side in (ones, -ones))
                yield _Kink(part, x, (above - below) / 2, (above + below) / 2)


def rounded(lp: Expression, gradients: Sequence[Expression], size: int) -> list[Expression] | None:
    """None if they have no kinks. `size` stands for any length that the graph does not give."""
    if not (kinks := list(_kinks(lp, gradients))):
        return None
    count = sum(math.prod(length or size for length in kink.x.type.shape) for kink in kinks)
    width = min(_WIDEST, (_ERROR_VARIANCE / count) ** (1 / 3))
    forces = {}
    for part, x, k, middle in kinks:
        force = middle + k * pt.tanh(abs(k) * x / width)
        forces[part] = part.type.filter_variable(force.astype(part.dtype))
    return graph_replace(list(gradients), forces)

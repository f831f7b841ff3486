"""Find the variables in which the density has a wall or a jump, where Stein's identity is false.

The graph lists every operation that can be discontinuous. Most never are, as when a scale that is
an exponential is compared with zero, and some only join two pieces at a kink. So each is watched
along rays from the draws to far beyond them, and wherever it changes, the density is compared on
both sides.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_circular.density.function import ModelFunction
from pymc_circular.density.graph import Expression
from pymc_circular.density.layout import Variable, coordinates_of
from pymc_circular.density.target import Target
from pymc_circular.engine.chain import DENSITY
from pymc_circular.native import Floats, Matrix

_STEPPED = (
    ps.Sign,
    ps.Floor,
    ps.Ceil,
    ps.Trunc,
    ps.IntDiv,
    ps.RoundHalfToEven,
    ps.RoundHalfAwayFromZero,
)
_AT_A_POINT = (ps.EQ, ps.NEQ, ps.IsInf, ps.IsNan)  # true or false almost everywhere
_RAYS, _REACH = 256, 4.0  # times a draw's distance: a wall eight deviations out is hit by one in 44
_CHANGES_TRIED, _BISECTIONS = 6, 44
_JUMP, _ROUNDING = 1e-5, 1e-10  # nats, and relative to the log density
_OPAQUE, _BROKEN = "an Op whose smoothness is unknown", "a wall or a jump in the density"


def _moving_nodes(outputs: Sequence[Expression], inputs: Iterable[Expression]) -> Iterator[Any]:
    """Those with a real input that varies with `inputs`."""
    moving = set(inputs)
    for node in toposort(outputs):
        if moving.intersection(node.inputs) and not isinstance(node.op, Shape | Shape_i):
            moving.update(x for x in node.outputs if "float" in getattr(x.type, "dtype", "float"))
            yield node


def _branch(node: Any) -> Expression | None:
    """What stays constant for as long as the node is continuous; None if it always is."""
    scalar_op, output = getattr(node.op, "scalar_op", None), node.outputs[0]
    if isinstance(scalar_op, ps.Mod):
        return node.inputs[0] // node.inputs[1]
    if isinstance(scalar_op, ps.ArcTan2):
        return node.inputs[0] < 0
    is_whole = "float" not in getattr(output.type, "dtype", "float")
    return (
        output
        if isinstance(scalar_op, _STEPPED) or (is_whole and not isinstance(scalar_op, _AT_A_POINT))
        else None
    )


def _is_opaque(node: Any) -> bool:
    """A user's Op, or an inner graph with a branch that is more than a check of parameters."""
    op = getattr(node.op, "core_op", node.op)
    if not isinstance(op, HasInnerGraph):
        kind = type(getattr(op, "scalar_op", op))
        return bool(getattr(op, "itypes", None)) or not kind.__module__.startswith(
            ("pytensor.", "pymc.")
        )
    inner, used = (
        list(
            _moving_nodes(
                op.inner_outputs,
                [x for x in op.inner_inputs if "float" in getattr(x.type, "dtype", "")],
            )
        ),
        set(op.inner_outputs),
    )
    for each in reversed(list(toposort(op.inner_outputs))):
        if used.intersection(each.outputs):
            used.update(each.inputs[:1] if isinstance(each.op, CheckAndRaise) else each.inputs)
    return any(
        used.intersection(each.outputs) and (_branch(each) is not None or _is_opaque(each))
        for each in inner
    )


class Smoothness:
    def __init__(self, target: Target) -> None:
        self._target, graph = target, target.graph
        nodes = list(
            _moving_nodes([term for _, term in graph.terms], map(graph.input, target.continuous))
        )
        self._known = dict.fromkeys(
            graph.variables_in([node.outputs[0] for node in nodes if _is_opaque(node)]), _OPAQUE
        )
        self._known |= dict.fromkeys(target.gradient_free, "no gradient")
        self._known |= dict.fromkeys(target.layout.owners(target.layout.angles), "an angle")
        self._has_inner_checks = any(isinstance(node.op, HasInnerGraph) for node in nodes)
        branches = [branch for branch in map(_branch, nodes) if branch is not None]
        self._variables = [graph.variables_in([branch]) for branch in branches]
        # One number for each, under weights by which two changes can hardly cancel.
        flat = [pt.cast(branch, "float64").ravel() for branch in branches]
        outputs = [(x * pt.sqrt(pt.arange(2, 2 + x.size, dtype="float64"))).sum() for x in flat]
        spans = [slice(k, k + 1) for k in range(len(outputs))]
        self._function = (
            target.add_function(ModelFunction(graph.inputs, outputs, spans, False))
            if outputs
            else None
        )

    def rough_variables(self, positions: Matrix) -> dict[Variable, str]:
        """With the reason for each. The density is smooth in the other continuous variables."""
        rough, engine = dict(self._known), self._target.engine
        near = positions[np.linspace(0, len(positions) - 1, min(_RAYS, len(positions))).astype(int)]
        while free := [variable for variable in self._target.continuous if variable not in rough]:
            moved = coordinates_of(free)
            # Towards other draws as well, since a jump may lie among them.
            outwards, across = near.copy(), near.copy()
            outwards[:, moved] += (_REACH - 1) * (near - np.median(near, axis=0))[:, moved]
            across[:, moved] = np.roll(near[:, moved], 1, axis=0)
            begins, ends = np.vstack([near, near]), np.vstack([outwards, across])
            if broken := [v for v in self._first_broken(begins, ends) if v in free]:
                rough |= dict.fromkeys(broken, _BROKEN)
                continue
            # With no branch to explain it, minus infinity is an overflow, but NaN is a wall.
            lp = engine.call_rows(DENSITY, outwards)[:, -1]
            if np.isnan(lp).any() or (self._has_inner_checks and np.isinf(lp).any()):
                rough |= dict.fromkeys(free, _BROKEN)
            break
        return rough

    def _first_broken(self, begins: Matrix, ends: Matrix) -> list[Variable]:
        if self._function is None:
            return []
        engine = self._target.engine
        changes = engine.call_rows(self._function, begins) != engine.call_rows(self._function, ends)
        for branch in np.flatnonzero(changes.any(axis=0)).tolist():
            for ray in np.flatnonzero(changes[:, branch])[:_CHANGES_TRIED]:
                if self._jumps(branch, begins[ray], ends[ray]):
                    return self._variables[branch]
        return []

    def _jumps(self, branch: int, near: Floats, far: Floats) -> bool:
        engine, function = self._target.engine, self._function or 0
        value = engine.call(function, near)[branch]
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (
                (middle, far) if engine.call(function, middle)[branch] == value else (near, middle)
            )
        before, after = engine.density(near), engine.density(far)
        return before != after and not abs(before - after) < _JUMP + _ROUNDING * min(
            abs(before), abs(after)
        )

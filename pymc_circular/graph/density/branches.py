"""Make the branch of an `ifelse` that is not taken harmless, so that both may be computed.

PyMC never looks at that branch. Here it sees indices of 0, its checks pass, and no gradient comes
back from it. A computation that only a branch needs is copied for that branch.
"""

from collections import ChainMap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan

from pymc_circular.compiler import internals
from pymc_circular.compiler.internals import is_ifelse
from pymc_circular.compiler.interpreter import fixed_values
from pymc_circular.compiler.rewrites import NoSlope
from pymc_circular.graph.density.indexing import indices_of


def with_harmless_branches(
    outputs: Sequence[Any], as_switches: bool, is_taken: Any = None
) -> list[Any]:
    """`as_switches` puts a `switch`, which every analysis can read, wherever the shapes allow.

    `is_taken` is the condition under which all of the outputs are needed, if there is one.
    """
    if is_taken is None and not any(map(_has_ifelse, toposort(outputs))):
        return list(outputs)
    return _Graph(outputs, as_switches).rebuilt(outputs, is_taken, ChainMap())


def _within(node: Any) -> list[Any]:
    """A node, and all those of its inner graphs."""
    inner = toposort(node.op.inner_outputs) if isinstance(node.op, Scan | OpFromGraph) else ()
    return [node, *(each for x in inner for each in _within(x))]


def _has_ifelse(node: Any) -> bool:
    return any(is_ifelse(x.op) for x in _within(node))


def _may_fail(node: Any) -> bool:
    return any(indices_of(x) or isinstance(x.op, CheckAndRaise) for x in _within(node))


def _is_real(x: Any) -> bool:
    return type(x.type) is pt.TensorType and x.dtype.startswith("float")


def _branches(node: Any) -> tuple[list[Any], list[Any]]:
    count = len(node.outputs)
    return node.inputs[1 : 1 + count], node.inputs[1 + count :]


class _Graph:
    def __init__(self, outputs: Sequence[Any], as_switches: bool) -> None:
        self._as_switches = as_switches
        self._order = {node: place for place, node in enumerate(toposort(outputs))}
        leaves = graph_inputs(outputs)
        self._moving = {x for x in leaves if not isinstance(x, Constant | SharedVariable)}
        self._needs: dict[Any, set[Any]] = {}  # by `ifelse`, the nodes that both branches need
        for node in self._order:
            if not self._moving.isdisjoint(node.inputs):
                self._moving.update(node.outputs)
            if is_ifelse(node.op):
                self._needs[node] = set.intersection(*map(self._sure_nodes, _branches(node)))

    def _sure_nodes(self, outputs: Sequence[Any]) -> set[Any]:
        """Those that the outputs need whichever branches are taken."""
        found: set[Any] = set()
        waiting = [x.owner for x in outputs]
        while waiting:
            if (node := waiting.pop()) is None or node in found:
                continue
            found.add(node)
            if is_ifelse(node.op):
                waiting.append(node.inputs[0].owner)
                found |= self._needs[node]
            else:
                waiting += [x.owner for x in node.inputs]
        return found

    def rebuilt(self, outputs: Sequence[Any], is_taken: Any, outside: ChainMap) -> list[Any]:
        """`outside` holds what has been rebuilt for the enclosing branches, or for the whole."""
        own: dict[Any, Any] = {}
        known = outside.new_child(own)
        entering: dict[Any, Any] = {}

        def read(x: Any) -> Any:
            new = known.get(x, x)
            if is_taken is None or x in own or not (x in self._moving and _is_real(x)):
                return new
            if x not in entering:  # a slope of 0 times an undefined one would be NaN
                entering[x] = pt.switch(is_taken, new, NoSlope()(new))
            return entering[x]

        for node in sorted(self._sure_nodes(outputs), key=self._order.__getitem__):
            if node.outputs[0] in known:
                continue
            if is_ifelse(node.op):
                found = self._chosen(node, is_taken, known)
            else:
                found = self._applied(node, list(map(read, node.inputs)), is_taken)
            pairs = zip(node.outputs, found, strict=True)
            own.update((old, old.type.filter_variable(new)) for old, new in pairs)
        return [known.get(x, x) for x in outputs]

    def _chosen(self, node: Any, is_taken: Any, known: ChainMap) -> list[Any]:
        holds = pt.neq(known.get(node.inputs[0], node.inputs[0]), 0)
        conditions = [x if is_taken is None else is_taken & x for x in (holds, ~holds)]
        first, second = (
            self.rebuilt(branch, condition, known)
            for branch, condition in zip(_branches(node), conditions, strict=True)
        )
        if self._as_switches and all(map(_have_one_shape, *_branches(node))):
            return [pt.switch(holds, a, b) for a, b in zip(first, second, strict=True)]
        return node.op.make_node(holds, *first, *second).outputs

    def _applied(self, node: Any, inputs: list[Any], is_taken: Any) -> list[Any]:
        op = node.op
        is_opened = _has_ifelse(node) or (is_taken is not None and _may_fail(node))
        if is_opened and isinstance(op, Scan):
            body = internals.inner_graph(op)
            further = {} if is_taken is None else {is_taken.type(): is_taken}
            outputs = with_harmless_branches(body.outputs, self._as_switches, *further)
            return internals.scan_reading(op, inputs, body.inputs, outputs, further)
        if is_opened and isinstance(op, OpFromGraph) and not internals.is_stable(op):
            body = internals.inner_graph(op)
            outputs = with_harmless_branches(body.outputs, self._as_switches, is_taken)
            given = dict(zip(body.inputs, inputs, strict=True))
            return graph_replace([given.get(x, x) for x in outputs], given, strict=False)
        if is_taken is not None:
            inputs = _harmless(node, inputs, is_taken)
        return node.outputs if inputs == node.inputs else node.clone_with_new_inputs(inputs).outputs


def _have_one_shape(a: Any, b: Any) -> bool:
    if not (type(a.type) is type(b.type) is pt.TensorType):
        return False
    first, second = fixed_values([a.shape, b.shape])
    return first is not None and np.array_equal(first, second)


def _harmless(node: Any, inputs: list[Any], is_taken: Any) -> list[Any]:
    """The inputs, with stand-ins where the branch is not taken for any that could make it fail."""
    op, stand_ins = node.op, dict[int, Any]()
    if isinstance(op, CheckAndRaise):
        stand_ins = dict.fromkeys(range(1, len(inputs)), 1)
    elif isinstance(getattr(op, "scalar_op", None), ps.IntDiv | ps.Mod):
        stand_ins = {1: 1}
    elif indices := indices_of(node):
        stand_ins = {place: 0 for place, axis in indices if not _always_fits(node, place, axis)}
    elif not type(op).__module__.startswith(("pytensor.", "pymc.")):
        # An error in a user's Op is overlooked if it was given NaN, and can give that in turn.
        can_fail = all(map(_is_real, node.outputs))
        stand_ins = {k: np.nan for k, x in enumerate(inputs) if can_fail and _is_real(x)}
    inputs = list(inputs)
    for place, stand_in in stand_ins.items():
        old = pt.as_tensor(inputs[place])
        new = pt.switch(is_taken, old, np.array(stand_in, old.dtype))
        is_scalar = isinstance(inputs[place].type, ps.ScalarType)
        inputs[place] = pt.scalar_from_tensor(new) if is_scalar else new
    return inputs


def _always_fits(node: Any, place: int, axis: int) -> bool:
    index, length = fixed_values([pt.as_tensor(node.inputs[place]), node.inputs[0].shape[axis]])
    if index is None or length is None:
        return False
    return bool(np.all((-length <= index) & (index < length)))

"""Translate a PyTensor graph into `loops`, if its shapes are fixed or at least bounded."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.blockwise import Blockwise

from pymc_circular.compiler import internals, ragged
from pymc_circular.compiler.calls import Calls
from pymc_circular.compiler.evaluation import Evaluation, Failure
from pymc_circular.compiler.interpreter import interpreting, perform
from pymc_circular.compiler.op_lowering import Value, as_array, rule_for
from pymc_circular.compiler.ragged import Ragged
from pymc_circular.compiler.scan_lowering import lower_scan
from pymc_circular.loops.array import Array
from pymc_circular.loops.nodes import NoRuleError, UnsupportedError
from pymc_circular.loops.recursion import Recursion

# Those whose rules take stacks. Any other is applied to each member of one in turn.
_BATCHED = "Dot Convolve1d Cholesky Solve SolveTriangular CholeskySolve MatrixInverse Det SLogDet"
_MISFIT = CheckAndRaise(ValueError, "An array whose length depends on the state does not fit.")


class Lowering:
    """Raises `UnsupportedError` for a graph that has no form in loops."""

    def __init__(self, rewrite: Callable[[FunctionGraph], None], check_bounds: bool) -> None:
        self._rewrite, self._check_bounds = rewrite, check_bounds
        self.calls = Calls()
        self._ragged = ragged.RaggedRules(self._plain, partial(self.calls.checked, _MISFIT))

    def arrays(self, graph: FunctionGraph, inputs: Sequence[Value]) -> list[Array]:
        return [as_array(x) for x in self._values(graph, inputs)]

    def _values(
        self, graph: FunctionGraph, inputs: Sequence[Value], is_stable: bool = False
    ) -> list[Value]:
        if not is_stable:
            self._rewrite(graph)
        values = dict(zip(graph.inputs, inputs, strict=True))

        def value_of(x: Any) -> Value:
            return x.data if isinstance(x, Constant) else values[x]

        for node in toposort(graph.outputs):
            found = self._outputs(node, list(map(value_of, node.inputs)), graph.clients)
            values.update(zip(node.outputs, map(self._conformed, found, node.outputs), strict=True))
        return list(map(value_of, graph.outputs))

    def _outputs(self, node: Any, given: list[Value], clients: Any) -> list[Value]:
        op = node.op
        if isinstance(op, OpFromGraph):
            return self._values(internals.inner_graph(op), given, internals.is_stable(op))
        if isinstance(op, Scan) and _are_known(given):
            return self._in_python(node, given)
        if isinstance(op, Scan):
            return lower_scan(node, given, clients, self._values, self._ragged.fitted)
        if not ragged.applies(node, given):
            return self._plain(node, given, clients)
        if graph := ragged.spelt_out(node):
            return self._values(graph, given, is_stable=True)
        return self._ragged.outputs(node, given)

    def _plain(self, node: Any, given: list[Value], clients: Any = None) -> list[Value]:
        op = node.op
        core = op.core_op if isinstance(op, Blockwise) else op
        if _are_known(given) and not isinstance(core, AllocEmpty | Scan | OpFromGraph):
            return perform(node, given)
        try:
            if core is not op and type(core).__name__ not in _BATCHED.split():
                return self._one_by_one(node, given)
            found = rule_for(core)(node, *given)
        except NoRuleError:
            return self.calls.outputs(node, given, clients or {})
        return found if isinstance(found, list) else [found]

    def _in_python(self, node: Any, given: list[Value]) -> list[Value]:
        inputs = [x.type() for x in node.inputs]
        outputs = node.clone_with_new_inputs(inputs).outputs
        with interpreting():
            found = Evaluation(inputs, outputs, self._check_bounds, self._rewrite)(*given)
        if isinstance(found[0], Failure):
            raise UnsupportedError(f"{node.op} fails.")
        return found

    def _one_by_one(self, node: Any, given: list[Value]) -> list[Value]:
        depth = node.op.batch_ndim(node)
        batch = np.broadcast_shapes(*(np.shape(x)[:depth] for x in given))
        if not (count := math.prod(batch)):
            raise UnsupportedError(f"{node.op} has an empty stack.")
        core = node.op.core_op.make_node(
            *(x.type.clone(shape=x.type.shape[depth:])() for x in node.inputs)
        )
        loop = Recursion(count)

        def member(x: Value) -> Value:
            if math.prod(np.shape(x)[:depth]) == 1:  # so that a known value stays known
                return x[(0,) * depth + (...,)]
            shape = np.shape(x)[depth:]
            return loop.entry(as_array(x).broadcast_to(batch + shape).reshape((count, *shape)))

        stacks, clients = [], {x: [(core, 0)] for x in core.outputs}
        for x in map(as_array, self._outputs(core, list(map(member, given)), clients)):
            stacks.append(loop.collection(x, count))
            loop.store(stacks[-1], x)
        final = loop.run()
        return [final(x).reshape(batch + x.shape[1:]) for x in stacks]

    def _conformed(self, value: Value, variable: Any) -> Value:
        declared = getattr(variable.type, "shape", ())
        if isinstance(value, Ragged):
            value = value._replace(rows=value.rows.astype(variable.type.dtype))
            length = declared[value.axis]
            return value if length is None else self._ragged.fitted(value, length)
        if not isinstance(value, Array):
            return value
        if len(declared) != value.ndim or any(
            length not in (None, found) for length, found in zip(declared, value.shape, strict=True)
        ):
            raise UnsupportedError(f"{variable} has the shape {value.shape}, not {declared}.")
        return value.astype(variable.type.dtype)


def _are_known(values: list[Value]) -> bool:
    return not any(isinstance(x, Array | Ragged) for x in values)

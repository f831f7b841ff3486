"""Run a graph as it stands, node by node in Python, with nothing to compile first.

Each Op's own `perform` does the work, but for a few where NumPy is many times quicker.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise

from pymc_circular.compiler import internals

_Step = Callable[..., Sequence[Any]]  # from a node's inputs to its outputs
_OPERATORS = {ps.Add: operator.add, ps.Mul: operator.mul, ps.Sub: operator.sub}
_OF_DOUBLES: dict[type, Callable[..., Any]] = {
    ps.TrueDiv: np.divide,
    ps.Softplus: lambda x: np.logaddexp(0, x),
    **{kind: (lambda *x, f=f: functools.reduce(f, x)) for kind, f in _OPERATORS.items()},
}


class Failure(NamedTuple):
    """Stands for a value that could not be computed, and for all that needs it."""

    error: Exception


class Evaluation:
    """`rewrite` is applied to each inner graph. Call it within `interpreter.interpreting`."""

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        check_bounds: bool,
        rewrite: Callable[[FunctionGraph], None] = lambda graph: None,
        watch: Callable[[Any], None] = lambda node: None,
    ) -> None:
        """`watch` hears of each node whose result did not fit its boolean or small integer type."""
        self._options = check_bounds, rewrite, watch
        nodes = list(toposort(outputs, blockers=list(inputs)))
        every = [*inputs, *(x for node in nodes for x in (*node.inputs, *node.outputs)), *outputs]
        slots = {x: slot for slot, x in enumerate(dict.fromkeys(every))}
        self._blank = [x.data if isinstance(x, Constant) else None for x in slots]
        self._outputs = [slots[x] for x in outputs]
        last_use = {slots[x]: node for node in nodes for x in node.inputs if x not in outputs}
        self._steps = []
        for node in nodes:
            read, written = ([slots[x] for x in part] for part in (node.inputs, node.outputs))
            spent = [slot for slot in read if last_use.get(slot) is node]
            self._steps.append((self._step(node), read, written, spent))

    def __call__(self, *arguments: Any) -> list[Any]:
        values, has_failed = [*arguments, *self._blank[len(arguments) :]], False
        for step, read, written, spent in self._steps:
            given = [values[slot] for slot in read]
            try:
                if has_failed and step is not _choose:
                    _raise_any(given)
                found = step(*given)
            except Exception as error:
                found, has_failed = [Failure(error)] * len(written), True
            for slot, value in zip(written, found, strict=True):
                values[slot] = value
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self._outputs]

    def _step(self, node: Any) -> _Step:
        op, (check_bounds, rewrite, watch) = node.op, self._options
        if isinstance(op, Scan | OpFromGraph):
            graph = internals.inner_graph(op)
            if not internals.is_stable(op):
                rewrite(graph)
            inner = Evaluation(graph.inputs, graph.outputs, *self._options)
            if isinstance(op, Scan):
                return functools.partial(_scan, node, inner)
            return lambda *given: _raise_any(inner(*given))
        if internals.is_ifelse(op):
            return _choose
        if isinstance(op, CheckParameterValue) and not check_bounds:
            return lambda x, *_: [x]
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            return lambda x, *met: [x if all(met) else np.full(np.shape(x), -np.inf)]
        if isinstance(op, Elemwise) and (quick := _with_numpy(node, watch)):
            return quick
        return functools.partial(_perform, node)


def _raise_any(values: list[Any]) -> list[Any]:
    for value in values:
        if isinstance(value, Failure):
            raise value.error
    return values


def _choose(condition: Any, *branches: Any) -> Sequence[Any]:
    half = len(branches) // 2
    return branches[:half] if _raise_any([condition])[0] else branches[half:]


def _perform(node: Any, *given: Any) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    pairs = zip(given, node.inputs, strict=True)
    arrays = [np.asarray(x) if isinstance(x, np.generic) and _is_tensor(y) else x for x, y in pairs]
    node.op.perform(node, arrays, cells)
    return [value for (value,) in cells]


def _is_tensor(variable: Any) -> bool:
    return not isinstance(variable.type, ps.ScalarType)


def _with_numpy(node: Any, watch: Callable[[Any], None]) -> _Step | None:
    kind, dtype = type(node.op.scalar_op), np.dtype(node.outputs[0].dtype)
    if kind is ps.Cast:
        return lambda x: [np.asarray(x).astype(dtype)]
    if kind is ps.Second:
        return lambda like, x: [np.broadcast_arrays(like, x)[1].astype(dtype)]
    if kind is ps.Switch:
        return lambda *given: [np.where(*given).astype(dtype, copy=False)]
    if (function := _OF_DOUBLES.get(kind)) is None:
        return None
    if all(x.dtype == "float64" for x in node.inputs):
        return lambda *given: [function(*given)]
    if dtype.kind == "f":
        return lambda *given: [function(*(np.asarray(x, dtype) for x in given))]

    def in_integers(*given: Any) -> list[Any]:
        exact = function(*(np.asarray(x, np.int64) for x in given))
        if dtype.itemsize < exact.itemsize and (exact.astype(dtype) != exact).any():
            watch(node)
        return [exact.astype(dtype)]

    return in_integers if dtype.kind in "biu" else None


def _scan(node: Any, body: Evaluation, *given: Any) -> list[Any]:
    scan = internals.scan_parts(node.op, given)
    tapes, carried, steps = [np.array(x.tape) for x in scan.states], scan.carried, 0
    reads = [(tape, k) for tape, x in zip(tapes, scan.states, strict=True) for k in x.reads]
    writes = [(tape, k) for tape, x in zip(tapes, scan.states, strict=True) for k in x.writes]
    collected: list[list[Any]] = [[] for _ in scan.collected]
    while steps < scan.steps:
        now = [x[steps] for x in scan.sequences] + [tape[steps + k].copy() for tape, k in reads]
        found = iter(_raise_any(body(*now, *carried, *scan.fixed)))
        for tape, k in writes:
            tape[steps + k] = next(found)
        for values in collected:
            values.append(next(found))
        carried, steps = [next(found) for _ in carried], steps + 1
        if next(found, False):  # the condition for stopping
            break
    outputs = node.outputs[len(tapes) :]
    for values, length in zip(collected, scan.collected, strict=True):
        values += [np.zeros_like(x) for x in values[:1]] * int(length - scan.steps)
    stacks = [
        np.array(values, x.dtype) if values else np.empty((0,) * x.ndim, x.dtype)
        for values, x in zip(collected, outputs, strict=False)
    ]
    return [*(tape[: len(tape) - scan.steps + steps] for tape in tapes), *stacks, *carried]

"""The private hooks of PyTensor, which differ between its versions 2 and 3."""

import copy
import dataclasses
import inspect
import itertools
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pytensor
from pytensor.compile.io import In
from pytensor.compile.mode import get_mode, optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor import subtensor
from pytensor.tensor.basic import MakeVector

from pymc_circular._compat import PYMC_6
from pymc_circular._internals import private_hooks_of


def _subtensor_ops(*names: str) -> tuple[type, ...]:
    return tuple(vars(subtensor)[name] for name in names if name in vars(subtensor))


READING_OPS = _subtensor_ops("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
WRITING_OPS = _subtensor_ops("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_END_OF_ALGEBRA = 4  # among PyTensor's rewrites; later ones choose loops and reuse memory


def is_ifelse(op: Any) -> bool:
    """By name, since it has moved between versions."""
    return type(op).__name__ == "IfElse"


def index_of(node: Apply, values: Sequence[Any]) -> tuple[Any, ...]:
    """NumPy's index for an indexing node, from the values of the inputs that make it up."""
    if hasattr(node.op, "idx_list"):
        return tuple(subtensor.indices_from_subtensor(list(values), node.op.idx_list))
    return tuple(values)


def integer_indices(node: Apply) -> list[tuple[int, int]]:
    """(Position among the inputs, axis) for each integer index of an indexing node."""
    first = 2 if isinstance(node.op, WRITING_OPS) else 1
    entries = index_of(node, range(len(node.inputs) - first))  # stand-ins mark the positions
    found, axis = [], 0
    for entry in entries:
        index = None if isinstance(entry, slice) else node.inputs[first + entry]
        dtype = getattr(getattr(index, "type", None), "dtype", None)
        if index is not None and dtype == "bool":
            axis += index.type.ndim
        elif index is None or type(index.type).__name__ != "NoneTypeT":
            if dtype is not None:
                found.append((first + entry, axis))
            axis += 1
    return found


def joined_parts(node: Apply) -> tuple[list[Any], int]:
    """Of a `Join` or a `MakeVector`, with the axis; no parts if that is not fixed."""
    if isinstance(node.op, MakeVector) or hasattr(node.op, "axis"):
        return list(node.inputs), getattr(node.op, "axis", 0)
    axis, *parts = node.inputs
    return (parts, int(axis.data)) if hasattr(axis, "data") else ([], 0)


def rebuild_inner_output(output: Any, given: dict[Any, Any]) -> Any:
    """An output of an inner graph, which may be frozen, as an ordinary graph on `given` inputs."""
    new = dict(given)
    for node in toposort([output], blockers=list(given)):
        outputs = node.op.make_node(*(new.get(x, x) for x in node.inputs)).outputs
        new.update(zip(node.outputs, outputs, strict=True))
    return new.get(output, output)


def inner_graph(op: Any) -> FunctionGraph:
    """A copy of that of an `OpFromGraph` or a scan, which may be rewritten."""
    given = {x: x.type() for x in op.inner_inputs}
    outputs = [rebuild_inner_output(output, given) for output in op.inner_outputs]
    return FunctionGraph(list(given.values()), outputs, clone=True)


def is_stable(op: Any) -> bool:
    """PyTensor's own inner graphs, such as a softmax's, need no rewrite, which would undo them."""
    return type(op).__module__.startswith("pytensor.tensor.")


class ScanState(NamedTuple):
    """Step t reads the rows t + `reads` of the tape, and then writes the rows t + `writes`."""

    tape: Any
    reads: list[int]
    writes: list[int]


class ScanParts(NamedTuple):
    """The body takes an entry of each sequence, what the states read, `carried` and `fixed`.

    It returns what the states write, what is collected, `carried`, and perhaps whether to stop.
    The scan returns the tapes, the collections and `carried`.
    """

    steps: Any
    sequences: list[Any]
    states: list[ScanState]
    carried: list[Any]  # states of which only the last value is kept
    collected: list[Any]  # the length of each, which PyTensor 2 may make more than the steps
    fixed: list[Any]


def scan_parts(op: Any, inputs: Sequence[Any]) -> ScanParts:
    """`inputs` may be the node's, or anything that stands for them."""
    info, (steps, *rest) = op.info, inputs
    sequences, rest = rest[: info.n_seqs], rest[info.n_seqs :]
    states = []
    for k, taps in enumerate(info.tap_array):
        written = info.mit_mot_out_slices[k] if k < info.n_mit_mot else [0]
        first = min(0, *taps)
        states.append(ScanState(rest[k], [t - first for t in taps], [t - first for t in written]))
    first_fixed = len(rest) - info.n_non_seqs
    carried = rest[len(states) : first_fixed - info.n_nit_sot]
    collected = rest[first_fixed - info.n_nit_sot : first_fixed]
    return ScanParts(steps, sequences, states, carried, collected, rest[first_fixed:])


def scan_places(op: Any) -> tuple[list[list[int]], list[list[int]]]:
    """For each output of a scan, the inputs of its body that read it and the outputs that write."""
    scan = scan_parts(op, range(op.info.n_outer_inputs))
    reads = (
        [len(x.reads) for x in scan.states] + [0] * len(scan.collected) + [1] * len(scan.carried)
    )
    writes = [len(x.writes) for x in scan.states] + [1] * len(scan.collected + scan.carried)
    inputs, outputs = itertools.count(len(scan.sequences)), itertools.count()
    return (
        [list(itertools.islice(inputs, count)) for count in reads],
        [list(itertools.islice(outputs, count)) for count in writes],
    )


def scan_collecting(
    op: Any, inputs: list[Any], body_inputs: list[Any], body_outputs: list[Any], more: list[Any]
) -> tuple[list[Any], list[Any]]:
    """The outputs of a like scan with this body, and its value of each of `more` at every step."""
    info = dataclasses.replace(op.info, n_nit_sot=op.info.n_nit_sot + len(more))
    carried = len(scan_parts(op, inputs).carried)
    last = len(body_outputs) - carried - info.as_while
    body_outputs = body_outputs[:last] + more + body_outputs[last:]
    first_fixed = len(inputs) - info.n_non_seqs
    new = type(op)(body_inputs, body_outputs, info, op.mode, None, op.truncate_gradient, op.name)
    outputs = new.make_node(
        *inputs[:first_fixed], *inputs[:1] * len(more), *inputs[first_fixed:]
    ).outputs
    end = len(outputs) - carried
    return outputs[: end - len(more)] + outputs[end:], outputs[end - len(more) : end]


def scan_reading(
    op: Any,
    inputs: list[Any],
    body_inputs: list[Any],
    body_outputs: list[Any],
    more: dict[Any, Any],
) -> list[Any]:
    """The outputs of a like scan with this body, whose further inputs are fixed at `more`."""
    info = dataclasses.replace(op.info, n_non_seqs=op.info.n_non_seqs + len(more))
    body = [*body_inputs, *more], body_outputs
    new = type(op)(*body, info, op.mode, None, op.truncate_gradient, op.name)
    return new.make_node(*inputs, *more.values()).outputs


def runs_in_python(op: Any) -> bool:
    """Whether PyTensor has no Numba code for an Op."""
    with private_hooks_of("PyTensor"):
        from pytensor.link.numba.dispatch.basic import numba_funcify, numba_funcify_and_cache_key

    tables = numba_funcify, numba_funcify_and_cache_key
    return all(table.dispatch(type(op)) is table.dispatch(object) for table in tables)


def output_shapes(node: Any, input_shapes: Sequence[Any]) -> list[Any]:
    """By the Op's own rule. Raises `NotImplementedError` or `ShapeError` if it has none."""
    if (infer := getattr(node.op, "infer_shape", None)) is None:
        raise NotImplementedError
    takes_graph = len(inspect.signature(infer).parameters) == 3
    return infer(*[None] * takes_graph, node, list(input_shapes))


def rewrite(graph: FunctionGraph, check_bounds: bool, extra: list[Any], for_numba: bool) -> None:
    """In place, as `pm.compile` would for the numba backend, or else only the algebra of that."""
    with private_hooks_of("PyTensor"):
        if PYMC_6:
            from pytensor.compile.aliasing import add_supervisor_to_fgraph
        else:
            from pytensor.compile.function.types import add_supervisor_to_fgraph

    check = "local_check_parameter_to_ninf_switch"
    mode = get_mode("NUMBA").including(check if check_bounds else "local_remove_check_parameter")
    mode = mode.register(*extra)
    if not PYMC_6 and "pytensor.sparse.rewriting" in sys.modules:
        # It probes for a BLAS that C code could link to, and warns of its lack; numba needs none.
        mode = mode.excluding("local_usmm")
    if for_numba:
        add_supervisor_to_fgraph(graph, [In(variable, mutable=False) for variable in graph.inputs])
        rewriter = mode.optimizer
    else:
        # Those of scans shorten their tapes to rings, and take longer than all the rest. The last
        # brings in LU factors, which have no loops of their own.
        unwanted = "scan", "scan_save_mem_no_prealloc", "reuse_decomposition_multiple_solves"
        query = copy.copy(mode._optimizer.excluding(*unwanted))
        query.position_cutoff = _END_OF_ALGEBRA
        rewriter = optdb.query(query)
    with pytensor.config.change_flags(mode=mode):
        rewriter.rewrite(graph)


def numba_function(
    graph: FunctionGraph, translate: Callable[..., Any]
) -> tuple[Callable[..., Any], str | None]:
    """A rewritten graph as a lazily compiled function, with a key if it may be cached on disk.

    Each plain Op, in scans and other inner graphs too, goes through ``translate(op, node,
    runs_in_python, funcify)``, where `funcify` is what PyTensor would have done with an Op.
    """
    with private_hooks_of("PyTensor"):
        from pytensor.link.numba.dispatch.basic import numba_funcify, numba_funcify_and_cache_key

        default, in_python = (
            numba_funcify_and_cache_key.dispatch(object),
            numba_funcify.dispatch(object),
        )
    caller = threading.current_thread()

    def intercept(op: Any, node: Any = None, **options: Any) -> Any:
        def funcify(op: Any) -> Any:
            return default(op, node=node, **options)

        if threading.current_thread() is not caller:
            return funcify(op)
        return translate(op, node, numba_funcify.dispatch(type(op)) is in_python, funcify)

    numba_funcify_and_cache_key.register(object, intercept)
    try:
        function, key = numba_funcify_and_cache_key(graph)
    finally:
        numba_funcify_and_cache_key.register(object, default)
    if key is None or not pytensor.config.numba__cache:
        return function, None
    return function, f"{key}{pytensor.__version__}{pytensor.config.numba__fastmath}"


def define_cacheable(source: str, name: str, scope: dict[str, Any], key: str | None) -> Any:
    """Execute generated source so that numba can cache the function in PyTensor's folder."""
    with private_hooks_of("PyTensor"):
        from pytensor.link.numba.cache import compile_numba_function_src

    return compile_numba_function_src(source, name, scope, cache_key=key)

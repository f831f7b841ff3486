"""PyTensor's scans, forward and reverse, as recursions of `loops`."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.subtensor import Subtensor

from pymc_circular.compiler import internals
from pymc_circular.compiler.op_lowering import Value, as_array
from pymc_circular.compiler.ragged import Ragged, limit_of, padded, ragged
from pymc_circular.loops.array import INTEGER, Array, constant
from pymc_circular.loops.nodes import UnsupportedError
from pymc_circular.loops.recursion import Recursion

Lower = Callable[[FunctionGraph, Sequence[Value]], list[Value]]
Fit = Callable[[Ragged, int], Array]


def lower_scan(node: Any, given: list[Value], clients: Any, lower: Lower, fit: Fit) -> list[Value]:
    """An output that nothing needs is None. `clients` are those of the node's graph."""
    scan, body = internals.scan_parts(node.op, given), internals.inner_graph(node.op)
    read, written = internals.scan_places(node.op)
    needed = _needed([k for k, x in enumerate(node.outputs) if clients[x]], node.op, body)
    is_cut_short = node.op.info.as_while or isinstance(scan.steps, Array)
    most = _most_steps(scan)
    loop, inputs = Recursion(most), dict[int, Value]()
    inputs.update(enumerate(loop.entry(_rows(x)) for x in scan.sequences))
    inputs.update(enumerate(scan.fixed, len(body.inputs) - len(scan.fixed)))

    first_carried = len(scan.states) + len(scan.collected)
    tapes, cells = dict[int, Array](), dict[int, Array]()
    for k in needed:
        if k >= first_carried:
            cells[k] = loop.cell(as_array(scan.carried[k - first_carried]))
        elif k < len(scan.states):
            tape, reads, writes = scan.states[k]
            is_whole = isinstance(tape, Ragged) or _rows(tape).shape[0] == most + 1
            is_plain = is_whole and (reads, writes) == ([0], [1])
            if is_plain and all(map(_reads_last_row, clients[node.outputs[k]])):
                cells[k] = loop.cell(_rows(tape)[0])
            else:
                tapes[k] = loop.tape(_rows(tape))
                inputs.update(zip(read[k], (loop.entry(tapes[k], x) for x in reads), strict=True))
    inputs.update((read[k][0], loop.entry(cell)) for k, cell in cells.items())

    places = [place for k in needed for place in written[k]] + [-1] * node.op.info.as_while
    step = FunctionGraph([body.inputs[k] for k in inputs], [body.outputs[k] for k in places])
    found = dict(zip(places, lower(step, list(inputs.values())), strict=True))
    for k in needed:
        if k not in tapes and k not in cells:
            row = as_array(found[written[k][0]])
            tapes[k] = loop.collection(
                row, max(most, limit_of(scan.collected[k - len(scan.states)]))
            )
        aheads = scan.states[k].writes if k in tapes and k < len(scan.states) else [0]
        for place, ahead in zip(written[k], aheads, strict=True):
            tape, new = tapes.get(k) or cells[k], found[place]
            new = fit(new, tape.shape[1 + new.axis]) if isinstance(new, Ragged) else as_array(new)
            if new.shape != tape.shape[1:]:
                raise UnsupportedError("The state of a scan changes shape.")
            loop.store(tape, new, ahead)

    outputs: dict[int, Value]
    if not is_cut_short:
        final = loop.run()
        outputs = {k: final(tape) for k, tape in tapes.items()}
    else:
        limit, count = as_array(scan.steps).astype(INTEGER), loop.cell(constant(0))
        proceed, goes_on = loop.cell(limit > 0), loop.entry(count) + 1 < limit
        loop.store(count, loop.entry(count) + 1)
        loop.store(proceed, goes_on & ~as_array(found[-1]).astype(bool) if -1 in found else goes_on)
        final = loop.run(proceed)
        taken, lengths = final(count)[0], [padded(x.tape).length for x in scan.states]
        lengths += [as_array(x).astype(INTEGER) for x in scan.collected]
        outputs = {k: ragged(final(x), taken + (lengths[k] - limit)) for k, x in tapes.items()}
    for k, cell in cells.items():
        last = final(cell)[0]
        outputs[k] = last if k >= first_carried else last.broadcast_to((most + 1, *last.shape))
    return [outputs.get(k) for k in range(len(node.outputs))]


def _rows(value: Value) -> Array:
    return padded(value).rows


def _most_steps(scan: internals.ScanParts) -> int:
    if isinstance(scan.steps, Array):
        limits = [_rows(x).shape[0] for x in scan.sequences]
        limits += [_rows(x.tape).shape[0] - max(x.reads + x.writes) for x in scan.states]
        steps = min(limits, default=0)
    else:
        steps = int(scan.steps)
    if steps < 1:
        raise UnsupportedError("A scan has no steps, or no limit to them.")
    return steps


def _needed(used: Collection[int], op: Any, body: FunctionGraph) -> list[int]:
    """The outputs that are used, and the states on which they or the stopping depend."""
    (read, written), needed = internals.scan_places(op), set(used)
    while True:
        places = [place for k in needed for place in written[k]] + [-1] * op.info.as_while
        leaves = set(graph_inputs([body.outputs[place] for place in places]))
        more = {k for k, own in enumerate(read) if any(body.inputs[x] in leaves for x in own)}
        if more <= needed:
            return sorted(needed)
        needed |= more


def _reads_last_row(client: tuple[Any, int]) -> bool:
    """As of the total of a gradient, for which a tape would only waste memory."""
    node, position = client
    if not isinstance(node.op, Subtensor) or position:
        return False
    values = [x.data if isinstance(x, Constant) else x for x in node.inputs[1:]]
    first = internals.index_of(node, values)[0]
    return isinstance(first, int | np.integer | np.ndarray) and first == -1

"""Whether a density is cheap, by its graph: a timing would make draws depend on the machine."""

import math
from collections.abc import Sequence
from typing import Any

from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan

from pymc_circular.graph.density.graph import dependants

_MOST_ENTRIES = 12_000  # in all intermediate arrays: a few microseconds
_WORK_PER_ENTRY, _WORK_PER_CUBE = (
    0.5,
    0.3,
)  # the second for the order of a matrix that is factorised
_EXPENSIVE_WORK = 1e5  # a run then takes about a second, beside which compiling is quick
_FACTORISING = "Cholesky", "Solve", "MatrixInverse", "SLogDet", "Det", "Eigh"


def is_cheap(expression: Any, inputs: Sequence[Any]) -> bool:
    """False wherever the graph does not show the cost: loops, factorisations, the user's Ops."""
    entries, moving = 0, dependants([expression], inputs)
    of_data = [x for x in ancestors([expression]) if x not in moving]  # computed just once
    for variable in ancestors([expression], blockers=of_data):
        op = variable.owner.op if variable.owner and variable in moving else None
        op = getattr(op, "core_op", op)
        module, shape = type(op).__module__, getattr(variable.type, "shape", ())
        plain = module.startswith(("pytensor.", "pymc.")) and "linalg" not in module
        opaque = isinstance(op, HasInnerGraph) or getattr(op, "itypes", None)
        if None in shape or (op is not None and (opaque or not plain)):
            return False
        entries += math.prod(shape)
    return entries <= _MOST_ENTRIES


def is_expensive(expression: Any, inputs: Sequence[Any]) -> bool:
    """An Op of the user's own is taken to be."""
    modules = (type(node.op).__module__ for node in toposort([expression]))
    is_own = any(not x.startswith(("pytensor.", "pymc.", "pymc_circular.")) for x in modules)
    return is_own or evaluation_work([expression], inputs) > _EXPENSIVE_WORK


def evaluation_work(terms: Sequence[Any], inputs: Sequence[Any]) -> float:
    """Of the density with its gradient, in about nanoseconds; it may be out by a factor of five."""
    moving, sizes, work = dependants(terms, inputs), dict[Any, float](), 0.0
    for node in toposort(terms):
        largest = max((sizes.get(x) or _size(x) or 1 for x in node.inputs), default=1)
        sizes.update({x: _size(x) or largest for x in node.outputs})
        if node.outputs[0] in moving:
            size, op = sizes[node.outputs[0]], getattr(node.op, "core_op", node.op)
            work += _WORK_PER_ENTRY * (max(size, largest) if type(op).__name__ == "Dot" else size)
            if type(op).__name__ in _FACTORISING and size > 1:
                work += _WORK_PER_CUBE * largest**1.5
            if isinstance(op, Scan):
                work += largest * evaluation_work(op.inner_outputs, op.inner_inputs)
        work += getattr(node.op, "work", 0.0)
    return work


def _size(variable: Any) -> int:
    """Or 0, if the graph does not say."""
    return math.prod(length or 0 for length in getattr(variable.type, "shape", ()))

"""Whether a density is cheap, by its graph: a timing would make draws depend on the machine."""

import math
from collections.abc import Sequence
from typing import Any

from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors

from pymc_circular.density.graph import dependants

_MOST_ENTRIES = 12_000  # in all intermediate arrays: a few microseconds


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

"""All the rewrites over rows, in order. They read the data's values, so new data need new ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pymc_circular.compiler.interpreter import fixed_values, interpret
from pymc_circular.graph.rows.columns import Unrolling
from pymc_circular.graph.rows.pooling import Pooling
from pymc_circular.graph.rows.products import by_index
from pymc_circular.graph.structure.ops import Expression, kind_of
from pymc_circular.graph.structure.structure import Structure


def with_fewer_rows(total: Expression, inputs: Sequence[Expression]) -> Expression | None:
    """None if nothing is saved. `total` must be stabilised, since no rewrite sees past an index."""
    found = folded = _with_constant_data(_with_constant_shapes(total), inputs)
    unrolling = Unrolling()
    for rule in (by_index, Pooling(), unrolling.across, unrolling.checks):
        found = _rewritten(found, rule)
    return None if found is folded else found


def _with_constant_shapes(total: Expression) -> Expression:
    shapes = [
        node.outputs[0] for node in toposort([total]) if kind_of(node) in ("Shape", "Shape_i")
    ]
    pairs = zip(shapes, fixed_values(shapes), strict=True)
    return _replaced(total, {x: value for x, value in pairs if value is not None})


def _with_constant_data(total: Expression, inputs: Sequence[Expression]) -> Expression:
    """With a constant for each array that the state does not reach."""
    structure = Structure([total], inputs)
    moving = [node for node in structure.nodes if structure.is_reached(node.outputs[0])]
    fixed = dict.fromkeys(
        x
        for node in moving
        for x in node.inputs
        if type(x.type) is pt.TensorType
        and not (structure.is_reached(x) or isinstance(x, Constant))
    )
    values = interpret([], list(fixed))() if fixed else []
    return _replaced(total, dict(zip(fixed, values, strict=True)))


def _replaced(output: Expression, values: dict[Expression, Any]) -> Expression:
    constants = {x: pt.constant(np.array(value), dtype=x.dtype) for x, value in values.items()}
    return _rewritten(output, lambda node: None, constants)


def _rewritten(
    output: Expression,
    rule: Callable[[Any], Expression | None],
    replacements: dict[Expression, Expression] | None = None,
) -> Expression:
    """A copy of what changes. The rule sees each node after those that it depends on."""
    new = dict(replacements or {})
    for node in toposort([output], blockers=list(new)):
        inputs = [new.get(x, x) for x in node.inputs]
        copy = node if inputs == node.inputs else node.clone_with_new_inputs(inputs, strict=False)
        outputs = copy.outputs
        if (found := rule(copy)) is not None and found is not outputs[0]:
            outputs = [outputs[0].type.filter_variable(found.astype(outputs[0].dtype))]
        new |= {x: y for x, y in zip(node.outputs, outputs, strict=True) if x not in new}
    return new.get(output, output)

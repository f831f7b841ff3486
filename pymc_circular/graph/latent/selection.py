"""Which variables form the field: all that the density is nearly quadratic in, given the rest."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_circular.compiler.internals import rebuild_inner_output
from pymc_circular.graph.density.graph import Expression, ModelGraph
from pymc_circular.graph.density.layout import Variable
from pymc_circular.graph.density.sufficient import totals_of
from pymc_circular.graph.density.twins import transform_of
from pymc_circular.graph.latent.roles import Roles
from pymc_circular.graph.structure.structure import Structure

FEW_ELEMENTS = 8  # so many hyperparameters still move well together
SMALLEST_FIELD = 16  # a smaller one is within reach of a dense metric and a fitted map


def log_density(graph: ModelGraph) -> Expression:
    """With the data as they are now, and with PyTensor's compound Ops, such as `einsum`, opened."""
    terms = [term for _, term in graph.terms]
    live = [x for x in graph_inputs(terms) if isinstance(x, SharedVariable)]
    data = {x: x.type.filter_variable(pt.constant(x.get_value(), dtype=x.dtype)) for x in live}
    # A copy, since rewriting works in place and the model is known by its terms.
    terms = clone_replace(graph_replace(terms, data, strict=False))
    lp = rewrite_pregrad(pt.add(np.float64(0), *totals_of(terms, graph)))
    while node := next(filter(_is_compound, toposort([lp])), None):
        given = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
        opened = {
            old: old.type.filter_variable(rebuild_inner_output(inner, given))
            for old, inner in zip(node.outputs, node.op.inner_outputs, strict=True)
        }
        lp = graph_replace(lp, opened, strict=False)
    return lp


def _is_compound(node: Any) -> bool:
    is_own = type(node.op).__module__.startswith("pytensor.tensor.")
    return is_own and isinstance(node.op, OpFromGraph)


def _is_curved(graph: ModelGraph, variable: Variable) -> bool:
    transform = transform_of(graph.model, graph.model[variable.name])
    return transform is not None and not isinstance(transform, ZeroSumTransform)


def candidates(graph: ModelGraph) -> list[Variable]:
    """A long positive variable may be a field of log-normal effects, but a short one is a scale.

    No field can be followed through an opaque Op, such as a scan.
    """
    found = [
        variable
        for variable in graph.layout.variables
        if variable.size > FEW_ELEMENTS * _is_curved(graph, variable)
        and not variable.discrete
        and variable.offset not in graph.layout.angles
    ]
    if not _is_field(found):
        return []
    obscured = Structure([term for _, term in graph.terms], graph.inputs).obscured
    found = [variable for variable in found if graph.input(variable) not in obscured]
    return found if _is_field(found) else []


def _is_field(variables: Collection[Variable]) -> bool:
    sizes = [variable.size for variable in variables]
    return sum(sizes) >= SMALLEST_FIELD and max(sizes) > FEW_ELEMENTS


def select_field(graph: ModelGraph, lp: Expression) -> tuple[list[Variable], Roles] | None:
    """Whatever scales a part of the field is left out, unless it is itself a field for a scale."""
    members = {graph.input(variable): variable for variable in candidates(graph)}

    def size(inputs: Collection[Expression]) -> int:
        return sum(members[x].size for x in inputs)

    while _is_field(members.values()):
        roles = Roles(lp, graph.inputs, members)
        leaving: set[Expression] = set()
        for scaled, scales, is_affine in roles.scalings():
            if curved := {x for x in scales if _is_curved(graph, members[x])}:
                leaving = curved
            elif size(scales) <= (size(scaled) if is_affine else min(size(scaled), FEW_ELEMENTS)):
                leaving = set(scales)
            if leaving:
                break
        else:
            return list(members.values()), roles
        members = {x: variable for x, variable in members.items() if x not in leaving}
    return None

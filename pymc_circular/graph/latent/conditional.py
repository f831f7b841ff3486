"""The density as a function of the field, with all that depends on the rest computed beforehand."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.tensor.elemwise import Elemwise

from pymc_circular.graph.density.graph import Expression
from pymc_circular.graph.density.kinks import rounded
from pymc_circular.graph.latent.probes import Probes
from pymc_circular.graph.latent.roles import Roles
from pymc_circular.graph.structure.ops import kind_of
from pymc_circular.graph.structure.structure import Degree


class Conditional(NamedTuple):
    prepared: list[Expression]  # its inputs after the state's, in the order of `Probes.prepared`
    outputs: list[Expression]  # the gradients, the density, the fitted sites, and their scores
    sites: list[Expression]  # those, in the model's own graph
    is_rounded: bool  # whether the gradients and scores have kinks rounded off


def _parent(x: Expression, roles: Roles) -> Expression | None:
    """That of which it is only an elementwise multiple or shift."""
    varying = roles.varying(x.owner) if x.owner and isinstance(x.owner.op, Elemwise) else []
    is_alike = len(varying) == 1 and varying[0].broadcastable == x.broadcastable
    return varying[0] if is_alike else None


def _derives_from_site(x: Expression, roles: Roles) -> bool:
    """Such as y η beside exp(η). They nearly cancel, so they must be frozen together."""
    parent = _parent(x, roles)
    return parent is not None and (parent in roles.fitted or _derives_from_site(parent, roles))


def _is_prepared(x: Expression, roles: Roles) -> bool:
    """A view or a broadcast is left in the graph, where it takes no memory."""
    is_view = x.owner is None or kind_of(x.owner) in ("DimShuffle", "Alloc")
    return roles.degree(x) == Degree.OTHERS and type(x.type) is pt.TensorType and not is_view


def conditional(
    lp: Expression, field: Sequence[Expression], roles: Roles, probes: Probes, may_round: bool
) -> Conditional:
    new: dict[Expression, Expression] = {}
    marked: dict[Expression, Expression] = {}  # each site as its nonlinear uses see it
    prepared, sites = [], [x for x in roles.fitted if not _derives_from_site(x, roles)]

    def rebuilt(node: Any, inputs: list[Expression]) -> list[Expression]:
        return node.clone_with_new_inputs(inputs, strict=False).outputs

    def mark(x: Expression) -> Expression:
        if x not in marked and _derives_from_site(x, roles):
            parent = _parent(x, roles)
            (marked[x],) = rebuilt(
                x.owner, [mark(y) if y is parent else new.get(y, y) for y in x.owner.inputs]
            )
        elif x not in marked:
            marked[x] = Elemwise(ps.identity)(new.get(x, x))
        return marked[x]

    needed = {lp}
    for node in reversed(roles.nodes):
        if any(x in needed and not _is_prepared(x, roles) for x in node.outputs):
            needed.update(node.inputs)
    for node in roles.nodes:
        if any(x in needed and not _is_prepared(x, roles) for x in node.outputs):
            is_fitted = roles.degree(node.outputs[0]) > Degree.AFFINE and node not in roles.exact
            inputs = [
                mark(x) if is_fitted and x in roles.fitted else new.get(x, x) for x in node.inputs
            ]
            if roles.degree(node.outputs[0]) > Degree.FIXED or any(x in new for x in node.inputs):
                new.update(zip(node.outputs, rebuilt(node, inputs), strict=True))
        for x in (x for x in node.outputs if x in needed and _is_prepared(x, roles)):
            probes.prepare(x)
            prepared.append(pt.tensor(dtype="float64", shape=probes.shape(x)))
            new[x] = x.type.filter_variable(prepared[-1].astype(x.dtype))
    lp, values = new[lp], [marked[x] for x in sites]
    slopes = grad(lp, [*field, *values], disconnected_inputs="ignore")
    longest = max(math.prod(probes.shape(x)) for x in (*field, *sites))
    forces = rounded(lp, slopes, longest) if may_round else None
    slopes = forces or slopes
    outputs = [*slopes[: len(field)], lp, *values, *slopes[len(field) :]]
    outputs = [x.astype(np.dtype(float).name) for x in outputs]
    return Conditional(prepared, outputs, sites, is_rounded=bool(forces))

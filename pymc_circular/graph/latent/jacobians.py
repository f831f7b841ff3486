"""The form of each affine expression, found by following the field forward through the graph."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from scipy import sparse

from pymc_circular.compiler.internals import index_of
from pymc_circular.compiler.interpreter import perform
from pymc_circular.graph.density.graph import Expression
from pymc_circular.graph.latent.forms import Features, Form, accumulated, added, ranges, stacked
from pymc_circular.graph.latent.probes import CONSTANT, Probes
from pymc_circular.graph.latent.roles import Roles
from pymc_circular.graph.latent.selection import SMALLEST_FIELD
from pymc_circular.graph.structure.ops import MOVING, SOLVING, is_real, kind_of
from pymc_circular.graph.structure.structure import Degree
from pymc_circular.native import Ints


def numbered(shape: Sequence[int]) -> Ints:
    return np.arange(math.prod(shape)).reshape(shape)


def differencing(field: Sequence[Expression], roles: Roles, probes: Probes) -> sparse.csr_array:
    """The basis T: it differences each variable as often as the model sums it cumulatively."""
    blocks = []
    for x in field:
        shape, depth, block = x.type.shape, {x: 0}, sparse.eye_array(math.prod(x.type.shape))
        deepest = 0
        for node in roles.nodes:
            before = [depth[y] for y in node.inputs if y in depth]
            if not before or roles.degree(node.outputs[0]) != Degree.AFFINE:
                continue
            depth.update(dict.fromkeys(node.outputs, max(before) + (kind_of(node) == "CumSum")))
            if depth[node.outputs[0]] > deepest and max(shape, default=0) >= SMALLEST_FIELD:
                deepest, summed = deepest + 1, node.op.axis or 0
                length = probes.shape(node.outputs[0])[summed]
                axis = min(range(x.ndim), key=lambda k: (abs(shape[k] - length), k != summed))
                lines = np.moveaxis(numbered(shape), axis, -1)
                steps = lines[..., 1:].ravel(), lines[..., :-1].ravel()
                block = (
                    block - sparse.csr_array((np.ones(len(steps[0])), steps), block.shape) @ block
                )
        blocks.append(block)
    return sparse.csr_array(sparse.block_diag(blocks))


def contraction(left: Ints, right: Ints, is_used: Any = True) -> tuple[Ints, Ints, Ints]:
    """The entries of a matrix product and of its two factors, for each term of its sums.

    Terms are left out where `is_used`, which has the shape of `left`, is false.
    """
    left, right = np.atleast_2d(left), right if right.ndim > 1 else right[:, None]
    batch, width = np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), right.shape[-1]
    left, right = (np.broadcast_to(x, batch + x.shape[-2:]) for x in (left, right))
    *member, row, inner = np.nonzero(np.broadcast_to(is_used, left.shape))
    firsts = numbered((*batch, left.shape[-2]))[(*member, row)] * width
    outputs = ranges(firsts, np.full(len(firsts), width))
    return outputs, np.repeat(left[(*member, row, inner)], width), right[(*member, inner)].ravel()


class Jacobians:
    def __init__(self, field: Sequence[Expression], roles: Roles, probes: Probes) -> None:
        self._roles, self._probes = roles, probes
        self.basis = differencing(field, roles, probes)
        size = self.basis.shape[0]
        self.features, whole = (
            Features(size),
            Form(self.basis, np.arange(size), np.zeros(size, int)),
        )
        ends = np.cumsum([math.prod(x.type.shape) for x in field])
        parts = np.split(np.arange(size), ends[:-1])
        self._found = {x: whole.take(rows) for x, rows in zip(field, parts, strict=True)}

    def form(self, x: Expression, shape: Sequence[int] | None = None) -> Form:
        """Of an expression of degree 1 or less, broadcast to `shape`."""
        if self._roles.degree(x) < Degree.AFFINE:
            entries = self._probes.entries(x)
            found = self.features.scaled(self.features.constant(entries.atoms.size), entries)
        else:
            for node in toposort([x], blockers=self._found) if x not in self._found else ():
                if self._roles.degree(node.outputs[0]) == Degree.AFFINE:
                    self._found.update(zip(node.outputs, self._through(node), strict=True))
            found = self._found[x]
        own = self._probes.shape(x)
        return found if shape in (None, own) else found.take(np.broadcast_to(numbered(own), shape))

    def _scaled(self, form: Form, factor: Expression, shape: tuple[int, ...]) -> Form:
        return self.features.scaled(form, self._probes.entries(factor).broadcast_to(shape))

    def _through(self, node: Any) -> list[Form]:
        kind, shape = kind_of(node), self._probes.shape(node.outputs[0])
        first, last = node.inputs[0], node.inputs[-1]
        if kind in MOVING:
            return self._moved(node)
        if kind == "Dot" or kind in SOLVING:
            return [self.features.with_sums(self._multiplied(node))]
        if kind in ("Sum", "CumSum"):
            return [self._summed(node)]
        if kind == "Switch":
            shares = pt.neq(first, 0), pt.eq(first, 0)
            branches = zip(node.inputs[1:], shares, strict=True)
            return [added([self._scaled(self.form(x, shape), by, shape) for x, by in branches])]
        if kind in ("Add", "Sub", "Neg"):
            parts = [self.form(x, shape) for x in node.inputs]
            parts[-1] = parts[-1]._replace(matrix=parts[-1].matrix * (1 if kind == "Add" else -1))
            return [added(parts)]
        (x,) = self._roles.varying(node)
        found = self.form(x, shape)
        factors = {
            "Mul": [y for y in node.inputs if y is not x],
            "TrueDiv": [1.0 / last] if kind == "TrueDiv" else [],
        }
        for factor in factors.get(kind, ()):
            found = self._scaled(found, factor, shape)
        return [found]

    def _summed(self, node: Any) -> Form:
        (x,), axes = node.inputs, node.op.axis
        shape = self._probes.shape(x)
        if kind_of(node) == "CumSum":
            lines = (
                numbered(shape).ravel() if axes is None else np.moveaxis(numbered(shape), axes, -1)
            )
            return accumulated(self.form(x), lines.reshape(-1, lines.shape[-1]))
        kept = numbered([1 if axes is None or k in axes else n for k, n in enumerate(shape)])
        return self.features.with_sums(self.form(x).pooled(kept.size, np.broadcast_to(kept, shape)))

    def _multiplied(self, node: Any) -> Form:
        """By a matrix on either side, or by the inverse of one."""
        (matrix, x), shape = node.inputs, self._probes.shape(node.outputs[0])
        op, results = getattr(node.op, "core_op", node.op), numbered(shape)
        if is_flipped := self._roles.degree(matrix) == Degree.AFFINE:
            matrix, x = x, matrix
        operand = numbered(self._probes.shape(x))
        if kind_of(node) in SOLVING:
            settings = op._props_dict() | {"b_ndim": 2}
            identity = pt.constant(np.eye(self._probes.shape(matrix)[-1]))
            matrix = pt.vectorize(type(op)(**settings), "(m,m),(m,n)->(m,n)")(matrix, identity)
            operand = operand[..., None] if op.b_ndim == 1 else operand
        entries = self._probes.entries(matrix)
        places, is_used = numbered(entries.atoms.shape), entries.multiples != 0
        if is_flipped:
            results = results.swapaxes(-1, -2) if min(places.ndim, operand.ndim) > 1 else results
            places, is_used, operand = (
                y.swapaxes(-1, -2) if y.ndim > 1 else y for y in (places, is_used, operand)
            )
        outputs, factors, rows = contraction(places, operand, is_used)
        outputs, entries = results.ravel()[outputs], entries.take(factors)
        form = self.form(x)
        if (entries.atoms == CONSTANT).all():
            fixed = sparse.csr_array(
                (entries.multiples, (outputs, rows)), (results.size, operand.size)
            )
            return form._replace(matrix=fixed @ form.matrix)
        return self.features.scaled(form.take(rows), entries).pooled(results.size, outputs)

    def _moved(self, node: Any) -> list[Form]:
        """The Op itself, applied to the numbers of the entries, shows where each one goes."""
        linear = range(len(node.inputs))[MOVING[kind_of(node)]]
        has_axis = (
            kind_of(node) == "Join" and not is_real(node.inputs[0]) and not node.inputs[0].ndim
        )
        given, parts, count = list(map(self._probes.value, node.inputs)), [], 0
        for i in linear[has_axis:]:
            parts.append(self.form(node.inputs[i]))
            given[i] = np.asarray(count + numbered(self._probes.shape(node.inputs[i])), np.float64)
            count += given[i].size
        whole = stacked(parts) if len(parts) > 1 else parts[0]
        if not getattr(node.op, "set_instead_of_inc", True):
            targets = given[0][index_of(node, given[2:])]
            sources = np.append(given[0], np.broadcast_to(given[1], np.shape(targets))).astype(int)
            return [
                whole.take(sources).pooled(given[0].size, np.append(given[0], targets).astype(int))
            ]
        symbols = [
            x.astype("float64") if i in linear[has_axis:] else x for i, x in enumerate(node.inputs)
        ]
        if kind_of(node) == "MakeVector":
            return [whole]
        return [
            whole.take(np.asarray(y).astype(int))
            for y in perform(node.op.make_node(*symbols), given)
        ]

"""The log density as factors, each of which holds a few discrete elements."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot

from pymc_circular.compiler.internals import is_ifelse
from pymc_circular.compiler.interpreter import interpret
from pymc_circular.graph.density.blankets import split_term
from pymc_circular.graph.density.graph import Expression, ModelGraph, dependants, penalty
from pymc_circular.graph.density.layout import Variable
from pymc_circular.graph.structure.dependence import UnknownError
from pymc_circular.graph.structure.structure import Structure
from pymc_circular.graph.summing.change_points import by_running_totals
from pymc_circular.native import Floats, IntMatrix

NONE = -1  # pads a scope
_WIDEST_SCOPE = 16  # elements in one factor: even binary ones then have 65,536 settings


class TooLargeError(Exception):
    """The sum would cost more than it could save."""


class Unknown(NamedTuple):
    """A discrete array of the graph: a free variable, or a running total of binary ones."""

    input: Expression
    lower: Floats
    upper: Floats
    first: int  # the number of its first element
    definition: Expression | None = None  # of a running total, from the unknowns before it

    @property
    def elements(self) -> slice:
        return slice(self.first, self.first + len(self.lower))


class Factors(NamedTuple):
    """A vector of log factors."""

    expression: Expression
    scopes: IntMatrix  # the elements that each entry holds
    unknowns: frozenset[int]


def _without_inner_products(term: Expression) -> Expression:
    """PyTensor writes one as the only entry of a product of matrices, where no sum shows."""
    sums = {}
    for node in toposort([term]):
        inner = node.inputs[0].owner if isinstance(node.op, DimShuffle) else None
        if (
            inner
            and node.outputs[0].ndim == 0
            and isinstance(getattr(inner.op, "core_op", inner.op), Dot)
        ):
            left, right = inner.inputs
            sums[node.outputs[0]] = (left * right.T).sum().astype(node.outputs[0].dtype)
    return graph_replace(sums.get(term, term), sums, strict=False)


def _pieces(term: Expression, check_bounds: bool) -> Iterator[Expression]:
    """Arrays whose entries add up to the term's total, as fine as its linear arithmetic allows."""
    for piece in split_term(_without_inner_products(term), check_bounds):
        op = getattr(getattr(piece.owner, "op", None), "scalar_op", None)
        parts = piece.owner.inputs if op is not None and piece.ndim == 0 else []
        is_sum = [x.owner is not None and any(y.ndim for y in x.owner.inputs) for x in parts]
        signed: list[tuple[Any, Expression]] = []
        if parts and isinstance(op, ps.Neg | ps.Sub):
            signed = list(zip([1, -1][-len(parts) :], parts, strict=True))
        elif parts and isinstance(op, ps.TrueDiv):
            signed = [(1 / parts[1].astype("float64"), parts[0])]
        elif sum(is_sum) == 1 and isinstance(op, ps.Mul):
            others = [x for x, yes in zip(parts, is_sum, strict=True) if not yes]
            signed = [(math.prod(others), parts[is_sum.index(True)])]
        for scale, part in signed:
            yield from (scale * x.astype("float64") for x in _pieces(part, check_bounds))
        if not signed:
            yield piece


def _is_binary(expression: Expression, unknowns: Sequence[Unknown]) -> bool:
    """Whether each entry is 0 or 1, and follows from at most one binary element."""
    leaves = {x for x in graph_inputs([expression]) if not hasattr(x, "data")}
    own = [u for u in unknowns if u.input in leaves and (u.upper - u.lower <= 1).all()]
    if not own or len(own) < len(leaves):
        return False
    found = Structure([expression], [u.input for u in own]).elements(expression)
    if not found or found.rows is None or found.common.any() or found.rows.sum(axis=1).max() > 1:
        return False
    evaluate = interpret([u.input for u in own], [expression])
    ends = ([x.reshape(u.input.type.shape) for x in (u.lower, u.upper)] for u in own)
    return all(np.isin(evaluate(*end)[0], (0, 1)).all() for end in zip(*ends, strict=True))


def _as_chains(terms: list[Expression], unknowns: list[Unknown]) -> list[Expression]:
    """A running product or sum ties each value to all before it, but is itself a Markov chain.

    So it becomes an unknown of its own, under a constraint, and is appended to `unknowns`.
    """
    while node := next(
        (x for x in toposort(terms) if type(x.op) is CumOp and _is_binary(x.inputs[0], unknowns)),
        None,
    ):
        (steps,), (total,), axis = node.inputs, node.outputs, node.op.axis
        if axis is None:
            steps, axis = steps.ravel(), 0
        shape = Structure([steps + 0], [unknowns[0].input]).shape(steps)
        state, combine = pt.tensor(dtype="float64", shape=shape), getattr(pt, node.op.mode)
        upper = np.ones(shape) if node.op.mode == "mul" else np.ones(shape).cumsum(axis)
        first = unknowns[-1].elements.stop
        unknowns.append(Unknown(state, np.zeros(upper.size), upper.ravel(), first, total))
        stand_in = total.type.filter_variable(state.astype(total.dtype))
        terms = graph_replace(terms, {total: stand_in}, strict=False)
        now, steps = (pt.moveaxis(x, axis, 0) for x in (state, steps))
        rules = pt.eq(now[:1], steps[:1]), pt.eq(now[1:], combine(now[:-1], steps[1:]))
        terms += map(penalty, rules)
    return terms


class FactorGraph:
    """The `factors` and the `rest` add up to the log density; only factors hold these variables."""

    def __init__(self, graph: ModelGraph, variables: Sequence[Variable]) -> None:
        self.graph, self.variables, self.unknowns, first = graph, variables, list[Unknown](), 0
        for v in variables:
            bounds = graph.lower[v.span], graph.upper[v.span]
            self.unknowns.append(Unknown(graph.input(v), *bounds, first))
            first += v.size
        own = [term for _, term in graph.terms if set(variables) & set(graph.variables_in([term]))]
        self.parents = [v for v in graph.variables_in(own) if v.size and v not in variables]
        self.rest = [(name, term) for name, term in graph.terms if term not in own]
        terms = _as_chains(own, self.unknowns)
        inputs = [u.input for u in self.unknowns]
        discrete, check_bounds = dependants(terms, inputs), graph.model.check_bounds
        if any(x.owner and is_ifelse(x.owner.op) for x in discrete):
            raise UnknownError  # its branches differ in shape, so its settings make no array
        pieces = [x for term in terms for x in _pieces(term, check_bounds)]
        pieces = [by_running_totals(piece, inputs) for piece in pieces]
        self.structure = Structure([x + 0 for x in pieces], inputs)
        self.owners = np.repeat(np.arange(len(inputs)), [len(u.lower) for u in self.unknowns])
        alike: dict[Any, list[Factors]] = {}
        for piece in pieces:
            if (found := self.structure.elements(piece)) is None or not found.anywhere().any():
                self.rest.append((variables[0].name, self.with_fixed_shapes([piece])[0]))
                continue
            factors = self._scoped(piece)
            alike.setdefault((factors.scopes.shape, factors.scopes.tobytes()), []).append(factors)
        self.factors = [
            each[0]._replace(expression=functools.reduce(pt.add, (x.expression for x in each)))
            for each in alike.values()
        ]

    @functools.cached_property
    def _totals(self) -> list[Any]:
        own = self.unknowns[len(self.variables) :]
        inputs = [*self.graph.inputs, *(u.input for u in own)]
        return [interpret(inputs[: k - len(own)], [u.definition]) for k, u in enumerate(own)]

    def totals(self, position: Floats) -> Floats:
        """The elements of the running totals, at a position of the whole model."""
        arrays = self.graph.layout.arrays(position)
        for total in self._totals:
            arrays.append(total(*arrays)[0].astype(np.float64))
        return np.concatenate([[], *(x.ravel() for x in arrays[len(self.graph.inputs) :])])

    def _scoped(self, piece: Expression) -> Factors:
        """Entries that hold the same elements all along an axis are added up."""
        found = self.structure.elements(piece)
        assert found is not None
        unknowns = frozenset(self.owners[found.anywhere()].tolist())
        shape = self.structure.shape(piece)
        common, size = np.flatnonzero(found.common), math.prod(shape)
        own = None if found.rows is None else found.rows[:, ~found.common].tocsr().sorted_indices()
        counts = np.zeros(size, dtype=np.int64) if own is None else np.diff(own.indptr)
        if len(common) + (width := counts.max(initial=0)) > _WIDEST_SCOPE:
            raise TooLargeError
        scopes = np.hstack([np.tile(common, (size, 1)), np.full((size, width), NONE)])
        if own is not None:
            elements = np.flatnonzero(~found.common)[own.indices]
            scopes[:, len(common) :][np.arange(width) < counts[:, None]] = elements
        scopes, axes = scopes.reshape(*shape, -1), []
        for axis in range(len(shape)):
            if (scopes == scopes.take([0], axis)).all():
                scopes = scopes.take([0], axis)
                axes.append(axis)
        scopes, piece = scopes.reshape(-1, scopes.shape[-1]), piece.astype("float64")
        total = piece.sum(axes) if axes else piece
        total = total if total.ndim == 1 else total.reshape((len(scopes),))
        return Factors(pt.specify_shape(total, (len(scopes),)), scopes, unknowns)

    def with_fixed_shapes(self, outputs: list[Expression]) -> list[Expression]:
        """So that nothing seems to depend on an unknown through its shape alone."""
        fixed = {}
        for node in toposort(outputs):
            if type(node.op).__name__ in ("Shape", "Shape_i") and self.structure.elements(
                node.inputs[0]
            ):
                try:
                    shape = np.array(self.structure.shape(node.inputs[0]), dtype=np.int64)
                except UnknownError:
                    continue
                fixed[node.outputs[0]] = pt.constant(shape[getattr(node.op, "i", ...)])
        return graph_replace(outputs, fixed, strict=False) if fixed else outputs

    def sizes(self, expression: Expression) -> tuple[list[int], list[int]]:
        """Of the arrays that follow from the unknowns: alone, and with other variables."""
        inputs = [u.input for u in self.unknowns]
        own = dependants([expression], inputs)
        moving = dependants([expression], [x for x in self.graph.inputs if x not in inputs])
        return [self._size(x) for x in own - moving], [self._size(x) for x in own & moving]

    @functools.cached_property
    def plain_work(self) -> int:
        """The entries of all the arrays that the density computes as it is written."""
        terms = [term for _, term in self.graph.terms]
        return sum(map(self._size, dependants(terms, self.graph.inputs)))

    def _size(self, x: Expression) -> int:
        try:
            return math.prod(self.structure.shape(x))
        except UnknownError:
            return 1


def linked_groups(graph: ModelGraph) -> list[tuple[Variable, ...]]:
    """Of the discrete variables that share terms. A group is summed out whole, or not at all."""
    groups = [{v} for v in graph.layout.variables if v.discrete and v.size]
    for _, term in graph.terms:
        own = set(graph.variables_in([term]))
        if len(linked := [group for group in groups if group & own]) > 1:
            groups = [*(group for group in groups if not group & own), set.union(*linked)]
    ordered = [tuple(sorted(group, key=lambda v: v.offset)) for group in groups]
    return sorted(ordered, key=lambda group: group[0].offset)

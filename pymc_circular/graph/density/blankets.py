"""Find the terms of the density that involve some variables, and which elements are independent."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.shape import SpecifyShape
from scipy import sparse

from pymc_circular.chains.engine.blanket import Blanket
from pymc_circular.compiler.function import ModelFunction
from pymc_circular.compiler.interpreter import fixed_values
from pymc_circular.graph.density.graph import Expression, ModelGraph, penalty
from pymc_circular.graph.density.layout import Variable, coordinates_of
from pymc_circular.graph.structure.structure import Structure


class Neighbourhood(NamedTuple):
    blanket: Blanket
    neighbours: list[Variable]  # whose values the conditionals read; itself if not independent


def _scalar_op(expression: Expression) -> Any:
    op = getattr(expression.owner, "op", None)
    return op.scalar_op if isinstance(op, Elemwise) else None


def _conjuncts(condition: Expression) -> Iterator[Expression]:
    op = getattr(condition.owner, "op", None)
    joins = isinstance(op, All | MakeVector | ScalarFromTensor | DimShuffle)
    if joins or (isinstance(_scalar_op(condition), ps.AND) and condition.dtype == "bool"):
        for part in condition.owner.inputs:
            yield from _conjuncts(part)
    else:
        yield pt.as_tensor(condition)


def _same_shape(parts: Sequence[Expression]) -> bool:
    shapes = fixed_values([part.shape for part in parts])
    return all(shape is not None and np.array_equal(shape, shapes[0]) for shape in shapes)


def split_term(term: Expression, check_bounds: bool) -> Iterator[Expression]:
    """Undo sums and whole-array parameter checks, which would tie every element together."""
    op, scalar_op = getattr(term.owner, "op", None), _scalar_op(term)
    parts = term.owner.inputs if term.owner else []
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        yield from split_term(parts[0], check_bounds)
        for condition in parts[1:] if check_bounds else ():
            yield from map(penalty, _conjuncts(condition))
    elif isinstance(op, Alloc | SpecifyShape) and _same_shape([term, parts[0]]):
        yield from split_term(parts[0], check_bounds)
    elif isinstance(op, Sum) or (isinstance(scalar_op, ps.Add) and _same_shape(parts)):
        for part in parts:
            yield from split_term(part, check_bounds)
    elif isinstance(scalar_op, ps.Mul) and term.ndim == 0 and len(parts) == 2:
        sums = [part for part in parts if isinstance(getattr(part.owner, "op", None), Sum)]
        if len(sums) == 1:
            yield parts[1 - parts.index(sums[0])] * sums[0].owner.inputs[0]
        else:
            yield term
    else:
        yield term


def colour_elements(incidence: sparse.csr_array) -> np.ndarray:
    """Greedy colouring: give each element the first group with which it shares no term."""
    if incidence.nnz == 0 or np.bincount(incidence.indices).max() == 1:
        return np.zeros(incidence.shape[0], dtype=np.int64)
    taken = [0] * incidence.shape[1]  # for each term, a bit for each group that appears in it
    groups = np.empty(incidence.shape[0], dtype=np.int64)
    for element, terms in enumerate(np.split(incidence.indices, incidence.indptr[1:-1])):
        used = 0
        for term in terms.tolist():
            used |= taken[term]
        first_free = ~used & (used + 1)
        groups[element] = first_free.bit_length() - 1
        for term in terms.tolist():
            taken[term] |= first_free
    return groups


def find_neighbourhood(
    graph: ModelGraph, variables: Sequence[Variable], number: int
) -> tuple[ModelFunction, Neighbourhood]:
    """Returns the function that computes the terms, which the caller files under `number`."""
    check_bounds = graph.model.check_bounds
    inputs = {graph.input(variable) for variable in variables}
    relevant = [term for _, term in graph.terms if not inputs.isdisjoint(graph_inputs([term]))]
    pieces = [piece for term in relevant for piece in split_term(term, check_bounds)]
    structure = Structure(pieces, [graph.input(variable) for variable in variables])
    outputs, blocks = [], []
    for piece in pieces:
        found = structure.elements(piece)
        if found is None:
            continue
        if found.rows is None or found.common.any():
            outputs.append(piece.sum())
            blocks.append(sparse.csr_array(found.anywhere()[None]))
        else:
            outputs.append(piece)
            blocks.append(found.rows)
    if not outputs:  # a flat density
        outputs, blocks = (
            [pt.zeros(())],
            [sparse.csr_array((1, len(coordinates_of(variables))), dtype=bool)],
        )
    stops = np.cumsum([block.shape[0] for block in blocks]).tolist()
    spans = [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]

    incidence = sparse.vstack(blocks).T.tocsr()
    groups = colour_elements(incidence)
    order = np.argsort(groups, kind="stable")
    incidence, coordinates = incidence[order], coordinates_of(variables)[order]
    blanket = Blanket(
        function=number,
        term_count=stops[-1],
        coordinates=coordinates,
        group_starts=np.searchsorted(groups[order], np.arange(groups.max() + 2)),
        term_starts=incidence.indptr.astype(np.int64),
        terms=incidence.indices.astype(np.int64),
        lower=np.maximum(graph.lower[coordinates], -math.ldexp(1, 52)),
        upper=np.minimum(graph.upper[coordinates], math.ldexp(1, 52)),
    )
    neighbours = [v for v in graph.variables_in(outputs) if v not in variables or groups.any()]
    function = ModelFunction(graph.inputs, outputs, spans, check_bounds, backend=graph.backend)
    return function, Neighbourhood(blanket, neighbours)

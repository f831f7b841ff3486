"""The log density term by term, and which observations inform each element of the state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import toposort
from scipy import sparse

from pymc_circular.analysis.comparing.likelihood import Likelihood
from pymc_circular.analysis.comparing.variants import RowFunction
from pymc_circular.graph.density.blankets import split_term
from pymc_circular.graph.density.graph import Expression, ModelGraph
from pymc_circular.graph.density.layout import Layout
from pymc_circular.graph.structure.structure import Structure
from pymc_circular.native import Floats, Matrix


class _Held(NamedTuple):
    """The elements that some terms hold. As in `Dependence`, it may overstate."""

    rows: sparse.csr_array  # (term, element)
    common: np.ndarray  # elements that all of them hold


class Terms:
    """The observations' own terms come first. All of them add up to the log density."""

    def __init__(self, likelihood: Likelihood, layout: Layout, position: Floats) -> None:
        model, self.layout, self.observations = likelihood.model, layout, likelihood.table.size
        self.graph = graph = ModelGraph(model, layout)
        terms = [term for _, term in graph.terms]
        written = graph.written_terms[likelihood.place][1]
        if dims := getattr(written.type, "dims", None):
            order = [dims.index(dim) for dim in likelihood.rv.type.dims if dim in dims]
            terms[likelihood.place] = terms[likelihood.place].transpose(order)
        terms, checks = _checks_apart(terms)
        own = terms.pop(likelihood.place)
        groups = [[own], *(list(split_term(x, model.check_bounds)) for x in [*terms, *checks])]
        pieces = [piece for group in groups for piece in group]
        self._structure = Structure([piece + 0 for piece in pieces], graph.inputs)
        self._function = RowFunction(graph.inputs, pieces, position)
        sizes = dict(zip(pieces, self._function.sizes, strict=True))
        held = [[self._held(piece, sizes[piece]) for piece in group] for group in groups]
        self.size = sum(self._function.sizes)
        # Only for the elements that are not `is_shared`.
        self.incidence = sparse.vstack([x.rows for group in held for x in group], format="csr")
        self.is_shared = np.any([x.common for group in held for x in group], axis=0)
        self.informers = self._informers(held[1:])

    def _held(self, piece: Expression, size: int) -> _Held:
        found, width = self._structure.elements(piece), self.layout.size
        nothing = sparse.csr_array((size, width), dtype=bool)
        if found is None:
            return _Held(nothing, np.zeros(width, dtype=bool))
        if size == 1:
            return _Held(sparse.csr_array(found.anywhere()[None]), np.zeros(width, dtype=bool))
        return _Held(nothing if found.rows is None else found.rows, found.common)

    def _informers(self, priors: Sequence[Sequence[_Held]]) -> sparse.csr_array:
        """(element, observation): those whose terms hold it, or hold a descendant of it."""
        found = self.incidence[: self.observations].T.tocsr()
        for variable, prior in reversed(list(zip(self.layout.variables, priors, strict=False))):
            for rows, _ in prior:
                parents = rows[:, : variable.offset].T
                if parents.nnz:
                    inherited = parents @ (rows[:, variable.span] @ found[variable.span])
                    inherited.resize(found.shape)
                    found = found + inherited
                    shared = rows[:, variable.span] @ self.is_shared[variable.span]
                    self.is_shared[: variable.offset] |= parents @ shared
        return found

    def __call__(self, positions: Matrix) -> Matrix:
        """(position, term). What cannot be computed counts as impossible."""
        found = self._function(positions)
        found[~np.isfinite(found)] = -math.inf
        return found


def _checks_apart(terms: Sequence[Expression]) -> tuple[list[Expression], list[Expression]]:
    """A check of a whole array would tie all of a term's entries together."""
    new: dict[Expression, Expression] = {}
    checks = []
    for node in toposort(terms):
        inputs = [new.get(x, x) for x in node.inputs]
        if isinstance(node.op, CheckParameterValue):
            new[node.outputs[0]] = inputs[0]
            if node.op.can_be_replaced_by_ninf:
                checks.append(node.op(pt.zeros(()), *inputs[1:]))
        elif inputs != node.inputs:
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return [new.get(term, term) for term in terms], checks

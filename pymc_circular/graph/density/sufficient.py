"""Add up a term over its rows in advance, if it is quadratic in the data.

The squared length of ``columns @ weights`` is that of ``R @ weights``, for the triangular factor R
of the columns. So a normal regression costs the same for any number of rows. Unlike the columns'
inner products, R loses no digits when they are nearly collinear or far from zero.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum

from pymc_circular.compiler.function import NUMBA
from pymc_circular.compiler.interpreter import interpret
from pymc_circular.compiler.rewrites import with_stable_data
from pymc_circular.compiler.vectorise import FEWEST_ALIKE
from pymc_circular.graph.density.cost import evaluation_work
from pymc_circular.graph.density.graph import Expression, ModelGraph
from pymc_circular.graph.structure.ops import kind_of
from pymc_circular.graph.structure.structure import Structure
from pymc_circular.native import Matrix

_ROWS_PER_COLUMN, _FEWEST_ROWS = 4, 100  # with fewer, one fused pass over the rows is as quick
_MOST_PARTS = 64  # of one sum; more would take longer to compile than its rows do to add up


class _NotQuadraticError(Exception):
    pass


class _Product(NamedTuple):
    columns: Expression | None  # of data alone; None stands for one column of ones
    weights: Expression  # a vector


class _Form(NamedTuple):
    """A vector that is the sum of some products, and of multiples of the squares of such sums."""

    products: list[_Product]
    squares: list[tuple[Expression, list[_Product]]]

    def times(self, factor: Expression) -> "_Form":
        products = [_Product(columns, weights * factor) for columns, weights in self.products]
        return _Form(products, [(multiple * factor, base) for multiple, base in self.squares])

    def rows_times(self, data: Expression) -> "_Form":
        column = data.astype("float64")[:, None]
        products = [_Product(column if x is None else x * column, w) for x, w in self.linear()]
        return _Form(products, [])

    def squared(self) -> "_Form":
        return _Form([], [(np.float64(1), self.linear())])

    def linear(self) -> list[_Product]:
        if self.squares:
            raise _NotQuadraticError
        return self.products


def triangular_factor(columns: Matrix) -> Matrix:
    """By Gram and Schmidt's method, twice over. BLAS would give other bits on other threads."""
    rows = np.array(columns.T, np.float64, order="C")
    factor = np.zeros((len(rows), len(rows)))
    with np.errstate(all="ignore"):
        for k, row in enumerate(rows):
            for _ in range(2):
                shares = np.einsum("ij,j->i", rows[:k], row)
                row -= np.einsum("i,ij->j", shares, rows[:k])
                factor[:k, k] += shares
            factor[k, k] = length = math.sqrt(np.square(row).sum())
            # What is left of a column that the others span is rounding, and has no direction.
            is_spanned = length <= np.finfo(float).eps * np.abs(factor[:, k]).max()
            row[:] = 0.0 if is_spanned else row / length
    return factor


class _TriangularFactor(Op):
    __props__ = ("width",)

    def __init__(self, width: int) -> None:
        self.width = width

    def make_node(self, columns: Expression) -> Apply:
        return Apply(self, [columns], [pt.tensor(dtype="float64", shape=(self.width,) * 2)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = triangular_factor(inputs[0])


class _Reader:
    """Finds the form of a vector with an entry for each row."""

    def __init__(self, structure: Structure) -> None:
        self._depends, self._parts = structure.is_reached, 0

    def form(self, x: Expression) -> _Form:
        self._parts += 1
        if x.ndim != 1 or self._parts > _MOST_PARTS:
            raise _NotQuadraticError
        if _is_uniform(x):
            return _Form([_Product(None, x.astype("float64"))], [])
        if not self._depends(x):
            return _Form([_Product(x.astype("float64")[:, None], pt.constant(np.ones(1)))], [])
        if x.owner is None or x.dtype != "float64":
            raise _NotQuadraticError
        if _passes_on(x):
            return self.form(x.owner.inputs[0])
        if isinstance(x.owner.op, Elemwise):
            return self._of_arithmetic(kind_of(x.owner), x.owner.inputs)
        return _Form([self._product(x)], [])

    def _of_arithmetic(self, kind: str, inputs: list[Expression]) -> _Form:
        first, last = inputs[0], inputs[-1]
        if kind == "Add":
            return _added(list(map(self.form, inputs)))
        if kind == "Sub":
            return _added([self.form(first), self.form(last).times(-1)])
        if kind == "Neg":
            return self.form(first).times(-1)
        if kind == "Sqr":
            return self.form(first).squared()
        if kind == "TrueDiv":
            return self._scaled(self.form(first), [1 / last.astype("float64")])
        if kind == "Mul":
            main = max(inputs, key=lambda x: (not _is_uniform(x), self._depends(x)))
            others = [x for x in inputs if x is not main]
            if (power := len(inputs) - len(others)) <= 2:
                form = self.form(main)
                return self._scaled(form.squared() if power == 2 else form, others)
        raise _NotQuadraticError

    def _scaled(self, form: _Form, factors: list[Expression]) -> _Form:
        for factor in factors:
            if not _is_uniform(factor) and self._depends(factor):
                raise _NotQuadraticError
            form = form.times(factor[0]) if _is_uniform(factor) else form.rows_times(factor)
        return form

    def _product(self, x: Expression) -> _Product:
        """A matrix of data times a vector, in any of the ways to write that."""
        whole = x.owner.inputs[0] if isinstance(x.owner.op, DimShuffle) else x
        op, operands = (whole.owner.op, whole.owner.inputs) if whole.owner else (None, [])
        is_dot = isinstance(getattr(op, "core_op", op), Dot)
        if isinstance(op, Sum) and op.axis == (1,) and whole is x and operands[0].owner:
            op, operands = operands[0].owner.op, operands[0].owner.inputs
            pairs = [operands, operands[::-1]] if op == pt.mul and len(operands) == 2 else []
            pairs = [[a, b.T] for a, b in pairs if not (a.broadcastable[1] or b.broadcastable[1])]
        else:
            pairs = [operands, [a.T for a in operands[::-1]]] if is_dot else []
        for columns, weights in pairs:
            is_vector = weights.ndim == 1 or weights.broadcastable[1:] == (True,)
            if columns.ndim == 2 and is_vector and not self._depends(columns):
                return _Product(columns.astype("float64"), weights.flatten().astype("float64"))
        raise _NotQuadraticError


def _is_uniform(x: Expression) -> bool:
    return all(x.broadcastable)


def _passes_on(x: Expression) -> bool:
    """Whether it is its first input over again."""
    is_kind = x.owner is not None and kind_of(x.owner) in ("Alloc", "SpecifyShape", "ViewOp")
    return is_kind and x.ndim == x.owner.inputs[0].ndim == 1 and not _is_uniform(x.owner.inputs[0])


def _added(forms: list[_Form]) -> _Form:
    return _Form(*([part for parts in kind for part in parts] for kind in zip(*forms, strict=True)))


def _total(form: _Form) -> Expression:
    every = [*form.products, *(product for _, base in form.squares for product in base)]
    data = [columns for columns, _ in every if columns is not None]
    shapes = {x: x.type.shape for x in data}
    if unknown := [x for x, shape in shapes.items() if None in shape]:
        shapes.update(zip(unknown, map(np.shape, interpret([], unknown)()), strict=True))
    rows = {count for count, _ in shapes.values()}
    widest = max(sum(shapes[x][1] for x, _ in base if x is not None) for _, base in form.squares)
    if len(rows) != 1 or min(rows) < max(_FEWEST_ROWS, _ROWS_PER_COLUMN * widest):
        raise _NotQuadraticError

    def merged(products: list[_Product]) -> tuple[Expression, Expression, int]:
        """With the ones first, so that the other columns are centred before anything else."""
        uniform = [weights for x, weights in products if x is None]
        parts = (
            [(pt.ones((min(rows), 1), "float64"), pt.add(np.float64(0), *uniform), 1)]
            if uniform
            else []
        )
        parts += [(x, weights, shapes[x][1]) for x, weights in products if x is not None]
        if any(weights.type.shape[0] not in (None, width) for _, weights, width in parts):
            raise _NotQuadraticError  # the model's own error will say more
        columns, weights, widths = zip(*parts, strict=True)
        weights = list(map(pt.specify_shape, weights, widths))
        return pt.concatenate(columns, axis=1), pt.concatenate(weights), sum(widths)

    squares = [merged(base) for _, base in form.squares]
    lines = [merged(form.products)] if form.products else []
    statistics = [_TriangularFactor(width)(columns) for columns, _, width in squares]
    statistics += [pt.specify_shape(columns.sum(axis=0), width) for columns, _, width in lines]
    if not any(isinstance(x, SharedVariable) for x in graph_inputs(statistics)):
        statistics = interpret([], with_stable_data(statistics))()
    parts = [(weights * statistics[-1]).sum() for _, weights, _ in lines]
    for (multiple, _), (_, weights, _), factor in zip(
        form.squares, squares, statistics, strict=False
    ):
        parts.append(multiple * pt.sqr((weights * factor).sum(axis=1)).sum())
    return pt.add(np.float64(0), *parts)


def totals_of(terms: Sequence[Expression], graph: ModelGraph) -> list[Expression]:
    """As `summed` gives them, unless the graph is to be compiled as it is written."""
    if graph.backend == NUMBA:
        return [term.sum(dtype="float64") for term in terms]
    return summed(terms, graph.inputs)


def work_by_row(graph: ModelGraph) -> float:
    """Of the density and its gradient, where only these terms are added up in advance."""
    return evaluation_work(totals_of([term for _, term in graph.terms], graph), graph.inputs)


def summed(terms: Sequence[Expression], inputs: Sequence[Expression]) -> list[Expression]:
    """The total of each term. Many alike ones are better served by being merged."""
    structure, totals = Structure(terms, inputs), [term.sum(dtype="float64") for term in terms]
    found = {}
    for k, term in enumerate(terms):
        checks = []
        while term.owner and (isinstance(term.owner.op, CheckAndRaise) or _passes_on(term)):
            checks += [term.owner] * isinstance(term.owner.op, CheckAndRaise)
            term = term.owner.inputs[0]
        with contextlib.suppress(_NotQuadraticError):
            if (form := _Reader(structure).form(term)).squares:
                found[k] = form, checks
    for k, (form, checks) in found.items() if len(found) < FEWEST_ALIKE else ():
        with contextlib.suppress(_NotQuadraticError):
            total = _total(form)
            for check in checks:
                total = check.op(total, *check.inputs[1:])
            totals[k] = total
    return totals

"""Every factor at every setting of its elements, as a few evaluations of whole arrays.

Elements that share a factor get different colours. Giving all elements of a colour the same value,
in every combination of the colours' values, then shows each factor all of its settings.
"""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace, graph_replace
from scipy import sparse

from pymc_circular.chains.kernels.elimination import Elimination
from pymc_circular.compiler.function import ModelFunction
from pymc_circular.compiler.rewrites import with_stable_data
from pymc_circular.graph.density.blankets import colour_elements
from pymc_circular.graph.density.graph import Expression
from pymc_circular.graph.density.layout import Variable
from pymc_circular.graph.summing.batching import at_settings, guarded_gradient
from pymc_circular.graph.summing.factors import NONE, FactorGraph, Factors, TooLargeError
from pymc_circular.graph.summing.ordering import Addresses, plan_elimination
from pymc_circular.native import Floats, Ints, Matrix

_MOST_ENTRIES = 2**22  # in a table, or in all the cliques: each chain holds a few such arrays
_LARGEST_ARRAY = 2**24  # entries, on the way to the table
_WORK_PER_SOURCE = 8  # elimination takes an exponential and a few passes
_COARSE_VALUES = 64  # enough that the midpoint rule is close, even for a term with an edge
_MOST_APART = 2  # settings that each get a graph of their own, in which a zero can remove much work


Grids = dict[Expression, Expression]  # from a stand-in to its settings


class _Block(NamedTuple):
    """A part of the table, with a row for each setting and a column for each factor."""

    factors: Factors
    strides: Ints  # for each element, the rows between its values; the last is for NONE
    rows: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, len(self.factors.scopes)


class CompiledTable(NamedTuple):
    table: ModelFunction
    gradient: ModelFunction | None  # of the table's total under some weights
    plan: Elimination


class Table:
    """`counts` are the values of each variable."""

    def __init__(self, source: FactorGraph, counts: Sequence[int]) -> None:
        totals = (int(u.upper.max()) + 1 for u in source.unknowns[len(counts) :])
        self.source, self.counts = source, [*counts, *totals]
        self._compiled: CompiledTable | None = None
        self._grid_inputs: list[Expression] = []
        self._sizes = np.array(self.counts)[source.owners]
        self._spans = np.concatenate([u.upper - u.lower for u in source.unknowns])
        self._blocks = [self._coloured(x) for x in source.factors] + self._limits()
        if sum(math.prod(block.shape) for block in self._blocks) > _MOST_ENTRIES:
            raise TooLargeError
        is_windowed = np.append(self._sizes <= self._spans, False)
        for block in self._blocks:
            if is_windowed[block.factors.scopes].sum(axis=1).max() > 1:
                raise TooLargeError  # one count's tail says nothing of what lies beyond the other's
            folded, computed = source.sizes(block.factors.expression)
            if block.rows * max(folded + computed, default=0) > _LARGEST_ARRAY:
                raise TooLargeError

    def _coloured(self, factors: Factors) -> _Block:
        rows, columns = np.nonzero(factors.scopes != NONE)
        shape = len(self._sizes), len(factors.scopes)
        places = factors.scopes[rows, columns], rows
        incidence = sparse.csr_array((np.ones(len(rows), dtype=bool), places), shape)
        strides, count = np.zeros(shape[0] + 1, dtype=np.int64), 1
        for k in sorted(factors.unknowns):
            own = self.source.unknowns[k].elements
            colours = colour_elements(incidence[own])
            if (total := count * self.counts[k] ** int(colours.max() + 1)) > _MOST_ENTRIES:
                raise TooLargeError
            strides[own], count = count * self.counts[k] ** colours, total
        return _Block(factors, strides, count)

    def _limits(self) -> list[_Block]:
        """Constant factors for elements that have fewer values than their array, or no factor."""
        is_odd = np.ones(len(self._sizes) + 1, dtype=bool)
        for factors in self.source.factors:
            is_odd[factors.scopes] = False
        is_odd = is_odd[:-1] | (self._sizes - 1 > self._spans)
        blocks = []
        for k, count in enumerate(self.counts):
            if len(odd := np.flatnonzero(is_odd & (self.source.owners == k))):
                penalties = np.where(np.arange(count)[:, None] > self._spans[odd], -np.inf, 0.0)
                factors = Factors(pt.constant(penalties), odd[:, None], frozenset())
                blocks.append(_Block(factors, np.ones(len(is_odd) + 1, dtype=np.int64), count))
        return blocks

    @cached_property
    def _addresses(self) -> list[Addresses]:
        found, first = [], 0
        for block in self._blocks:
            scopes, (rows, columns) = block.factors.scopes, block.shape
            strides = block.strides[scopes] * columns
            found.append(Addresses(scopes, strides, first + np.arange(columns)))
            first += rows * columns
        return found

    @property
    def windowed(self) -> tuple[Variable, ...]:
        """Those that have more values than it holds."""
        pairs = zip(self.source.variables, self.source.unknowns, self.counts, strict=False)
        return tuple(v for v, own, count in pairs if count <= (own.upper - own.lower).max())

    @cached_property
    def plan(self) -> Elimination:
        size = sum(math.prod(block.shape) for block in self._blocks)
        is_windowed = self._sizes <= self._spans
        return plan_elimination(self._addresses, size, self._sizes, is_windowed, _MOST_ENTRIES)

    @property
    def work(self) -> int:
        """The entries of all the arrays that one evaluation computes; constants are folded."""
        each = (x.rows * sum(self.source.sizes(x.factors.expression)[1]) for x in self._blocks)
        return sum(each) + _WORK_PER_SOURCE * len(self.plan.sources)

    def joint_density(self, table: Floats, values: Ints) -> float:
        """From the table's entries, where the elements have these values, counted from 0."""
        values = np.append(values, 0)
        places = (x.firsts + (x.strides * values[x.scopes]).sum(axis=1) for x in self._addresses)
        return float(sum(table[each].sum() for each in places))

    def _settings(self, block: _Block, k: int) -> Matrix:
        unknown = self.source.unknowns[k]
        digits = np.arange(block.rows)[:, None] // block.strides[unknown.elements]
        values = np.minimum(unknown.lower + digits % self.counts[k], unknown.upper)
        return values.reshape(-1, *unknown.input.type.shape)

    def _values(self, block: _Block, k: int, rows: int | slice) -> Expression:
        return pt.constant(self._settings(block, k)[rows], dtype="float64")

    def _parts(self, block: _Block, expression: Expression, grids: Grids) -> list[Expression]:
        """Its rows, in terms of stand-ins for the settings, which are added to `grids`."""

        def stand_ins(rows: int | slice) -> dict[Expression, Expression]:
            given = {}
            for k in sorted(block.factors.unknowns):
                values = self._values(block, k, rows)
                given[self.source.unknowns[k].input] = stand_in = values.type()
                grids[stand_in] = values
            return given

        if not block.factors.unknowns:
            return [expression]
        if block.rows <= _MOST_APART:
            rows = (
                graph_replace(expression, stand_ins(k), strict=False) for k in range(block.rows)
            )
            return [pt.broadcast_to(row, block.shape[1:]) for row in rows]
        check_bounds = self.source.graph.model.check_bounds
        table = at_settings(expression, stand_ins(slice(None)), check_bounds)
        return [pt.broadcast_to(table, block.shape)]

    @np.errstate(all="ignore")  # impossible settings are folded too
    def compile(self, with_gradient: bool) -> CompiledTable:
        """As functions of the factors' parents. Done once."""
        if self._compiled:
            return self._compiled
        source, grids, parts = self.source, Grids(), []
        parents = list(map(source.graph.input, source.parents))
        inputs = [*parents, *self._grid_inputs]
        expressions = source.with_fixed_shapes([x.factors.expression for x in self._blocks])
        # PyTensor rewrites in place, and the model's own terms must stay as they are.
        for block, expression in zip(self._blocks, clone_replace(expressions), strict=True):
            parts += self._parts(block, expression, grids)

        def function(given: list, found: list, like: list) -> ModelFunction:
            ends = np.cumsum([0, *(math.prod(x.type.shape) for x in like)]).tolist()
            outputs, spans = graph_replace(found, grids, strict=False), map(slice, ends, ends[1:])
            check_bounds = source.graph.model.check_bounds
            return ModelFunction([*inputs, *given], outputs, list(spans), check_bounds)

        weights = [pt.tensor(dtype="float64", shape=part.type.shape) for part in parts]
        table, gradient = function([], parts, parts), None
        if with_gradient and parents:
            totals = ((w * x).sum() for w, x in zip(weights, parts, strict=True))
            (cost,) = with_stable_data([pt.add(np.float64(0), *totals)])
            moving = [source.graph.input(v) for v in source.parents if not v.discrete]
            found = guarded_gradient(rewrite_pregrad(cost), moving, list(grids))
            slopes = dict(zip(moving, found, strict=True))
            gradient = function(weights, [slopes.get(x, x.zeros_like()) for x in parents], parents)
        self._compiled = CompiledTable(table, gradient, self.plan)
        return self._compiled


class CoarseTable(Table):
    """The values of its `windowed` variables lie on a grid, which follows the position as input."""

    def __init__(self, source: FactorGraph, windowed: Collection[Variable]) -> None:
        self._is_coarse = [variable in windowed for variable in source.variables]
        counts = [
            _COARSE_VALUES if is_coarse else int((unknown.upper - unknown.lower).max()) + 1
            for unknown, is_coarse in zip(source.unknowns, self._is_coarse, strict=False)
        ]
        super().__init__(source, counts)
        elements = sum(variable.size for variable in source.variables)
        self._grid_inputs = [pt.tensor(dtype="float64", shape=(elements,)) for _ in range(2)]

    def _values(self, block: _Block, k: int, rows: int | slice) -> Expression:
        if not (k < len(self._is_coarse) and self._is_coarse[k]):
            return super()._values(block, k, rows)
        unknown, settings = self.source.unknowns[k], self._settings(block, k)[rows]
        shape = unknown.input.type.shape
        lower, upper = unknown.lower.reshape(shape), unknown.upper.reshape(shape)
        offsets, strides = (x[unknown.elements].reshape(shape) for x in self._grid_inputs)
        values = pt.minimum(lower + offsets + strides * (settings - lower), upper)
        return pt.specify_shape(values, settings.shape)

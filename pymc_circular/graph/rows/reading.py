"""What an expression's rows are computed from, and the same expression on other rows."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import Elemwise

from pymc_circular.compiler.internals import READING_OPS
from pymc_circular.graph.rows.axes import Role, Roles, Rows, roles_of, rows_of_inputs
from pymc_circular.graph.rows.cells import Cells
from pymc_circular.graph.structure.ops import LINEAR, Expression, kind_of

DEEPEST = 100  # Ops that are followed in a row, well within Python's limit on recursion
# For each entry, in units of looking one up by an index, with the gradient of each.
_ARITHMETIC, _SPECIAL_FUNCTION = 0.1, 1.0
MULTIPLICATION = 0.2  # by an entry of a matrix of data, which must be read from memory
_PLAIN = {*LINEAR, "Mul", "Sqr", "Abs", "EQ", "NEQ", "LT", "LE", "GT", "GE", "AND", "OR", "Invert"}


class RowReader:
    """A *source* is an array whose rows are not followed further. It is data if it is constant."""

    def __init__(self) -> None:
        self.roles: dict[Rows, Roles | None] = {}  # None for a source
        self._sources: dict[Rows, dict[Rows, None]] = {}
        self._costs: dict[Rows, float] = {}
        self._cells: dict[frozenset[Rows], Cells | None] = {}

    def sources(self, rows: Rows, depth: int = 0) -> list[Rows]:
        """In an order that the graph alone decides."""
        if rows not in self._sources:
            self.roles[rows] = roles = roles_of(rows) if depth < DEEPEST else None
            inputs = list(rows_of_inputs(rows, roles)) if roles else []
            below = (x for each in inputs for x in self.sources(each, depth + 1))
            self._sources[rows] = dict.fromkeys(below if roles else [rows])
            own = _cost_of_entry(rows, roles) * width_of(rows) if roles else 0.0
            self._costs[rows] = own + sum(self._costs[x] for x in inputs)
        return list(self._sources[rows])

    def count(self, rows: Rows) -> int:
        """By its data; 0 if it has none, or if they disagree."""
        data = (x for x in self.sources(rows) if isinstance(x.array, Constant))
        counts = {x.array.data.shape[x.axis] for x in data}
        return counts.pop() if len(counts) == 1 else 0

    def cost(self, rows: Rows) -> float:
        """Of one row."""
        self.sources(rows)
        return self._costs[rows]

    def cells(self, sources: Collection[Rows], count: int) -> Cells | None:
        if not all(isinstance(x.array, Constant) for x in sources):
            return None
        if not sources:
            return Cells.single(count)
        if (key := frozenset(sources)) not in self._cells:
            self._cells[key] = self._find_cells(list(sources), count)
        return self._cells[key]

    def _find_cells(self, sources: list[Rows], count: int) -> Cells | None:
        if len(sources) == 1:
            return Cells.single(count).divided_by(table_of(sources[0]).T)
        last = self.cells(sources[-1:], count)
        rest = last and self.cells(sources[:-1], count)
        return last and rest and rest.divided_by([last.labels])

    def on_data(self, rows: Rows, count: int, data: Callable[[Rows], np.ndarray]) -> Rows:
        """With `data` in place of each source, all of which have `count` rows."""
        done: dict[Rows, Expression] = {}

        def rebuilt(part: Rows) -> Expression:
            if part in done:
                return done[part]
            if (roles := self.roles[part]) is None:
                values = data(part)
                return done.setdefault(part, pt.constant(values, dtype=values.dtype))
            node = part.array.owner
            inputs = map(new_input, node.inputs, roles)
            return done.setdefault(part, with_inputs(part.array, list(inputs)))

        def new_input(x: Expression, role: int | Role | None) -> Expression:
            if role is Role.COUNT:
                return pt.constant(count, dtype="int64")
            if role is Role.NUMBERS:
                shape = [count if length > 1 else 1 for length in x.data.shape]
                return pt.constant(np.arange(count).reshape(shape))
            return x if role is None else rebuilt(Rows(x, role))

        self.sources(rows)
        return Rows(rebuilt(rows), rows.axis)

    def at(self, rows: Rows, chosen: np.ndarray) -> Rows:
        return self.on_data(rows, len(chosen), lambda x: x.array.data.take(chosen, x.axis))


def with_inputs(output: Expression, inputs: list[Expression]) -> Expression:
    """Of the same Op. They may have other shapes."""
    node = output.owner
    return output if inputs == node.inputs else node.op(*inputs, return_list=True)[output.index]


def table_of(data: Rows) -> np.ndarray:
    """With a line for each row."""
    values = np.moveaxis(data.array.data, data.axis, 0)
    return values.reshape(len(values), -1)


def width_of(rows: Rows) -> int:
    """The entries in one row, as far as the graph says."""
    return math.prod(n or 1 for k, n in enumerate(rows.array.type.shape) if k != rows.axis)


def _cost_of_entry(rows: Rows, roles: Any) -> float:
    node = rows.array.owner
    kind = kind_of(node)
    if kind == "Dot":
        return MULTIPLICATION * width_of(next(rows_of_inputs(rows, roles)))
    if isinstance(node.op, READING_OPS):
        return float(any(role is not None for role in roles[1:]))
    if kind in _PLAIN:
        return _ARITHMETIC * isinstance(node.op, Elemwise)
    return _SPECIAL_FUNCTION

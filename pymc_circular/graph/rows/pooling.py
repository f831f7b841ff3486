"""Reduce over one weighted row for each cell, in place of all rows."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.math import Sum

from pymc_circular.graph.rows.axes import Rows, reduced_axes
from pymc_circular.graph.rows.cells import LEAST_SAVING
from pymc_circular.graph.rows.moments import stand_in_count, stand_ins
from pymc_circular.graph.rows.reading import RowReader, table_of, width_of, with_inputs
from pymc_circular.graph.rows.sharing import FEWEST_ROWS, SHARED_SAVING, Sharing
from pymc_circular.graph.structure.ops import Expression, is_real, kind_of
from pymc_circular.graph.structure.structure import Degree, Structure

_IDEMPOTENT = "All", "Any", "Max", "Min"


class Pooling:
    def __init__(self) -> None:
        self._reader = RowReader()
        self._shared = Sharing(self._reader)

    def __call__(self, node: Any) -> Expression | None:
        """A cheaper form of the node's output, if it reduces over many rows."""
        if not isinstance(node.op, CAReduce) or not reduced_axes(node):
            return None
        (array,) = node.inputs
        rows = max((Rows(array, axis) for axis in reduced_axes(node)), key=self._reader.count)
        if self._reader.count(rows) < FEWEST_ROWS:
            return None
        if isinstance(node.op, Sum) and is_real(array):
            return self._total(node.outputs[0], rows)
        if kind_of(node) not in _IDEMPOTENT:
            return None
        return with_inputs(node.outputs[0], [self._shared(self._distinct(rows)[0])])

    def _total(self, total: Expression, rows: Rows) -> Expression:
        node = rows.array.owner
        if node and kind_of(node) == "Check":
            inner = self._total(total, Rows(node.inputs[0], rows.axis))
            if inner.owner.inputs == node.inputs[:1]:
                return with_inputs(total, [rows.array])
            return node.op(inner, *node.inputs[1:])
        totals = []
        for part in self._parts(rows):
            pooled, weights = self._summarised(part) or self._distinct(part)
            array = self._shared(pooled)
            if weights is not None:
                shape = [-1 if k == rows.axis else 1 for k in range(array.ndim)]
                array = array * weights.astype(float).reshape(shape)
            totals.append(with_inputs(total, [array]))
        return totals[0] if len(totals) == 1 else pt.add(*totals)

    def _parts(self, rows: Rows) -> list[Rows]:
        """That add up to it. An addend with far fewer cells than the whole is a part of its own."""
        addends = [Rows(x, rows.axis) for x in _addends(rows.array)]
        whole = [x for x in addends if x.array.broadcastable == rows.array.broadcastable]
        most = self._cell_count(rows) / SHARED_SAVING
        whole = [x for x in whole if self._reader.count(x) and self._reader.cost(x)]
        # The largest stays, so that what is broadcast is added to every row.
        apart = [x for x in sorted(whole, key=self._cell_count)[:-1] if self._cell_count(x) <= most]
        if not apart:
            return [rows]
        return [*apart, Rows(pt.add(0, *(x.array for x in addends if x not in apart)), rows.axis)]

    def _cell_count(self, rows: Rows) -> int:
        count = self._reader.count(rows)
        cells = self._reader.cells(self._reader.sources(rows), count)
        return len(cells.firsts) if cells else count

    def _distinct(self, rows: Rows) -> tuple[Rows, np.ndarray | None]:
        """With the number of times that each occurs, unless it is left as it is."""
        reader = self._reader
        cells = reader.cells(reader.sources(rows), reader.count(rows))
        return (reader.at(rows, cells.firsts), cells.sizes) if cells else (rows, None)

    def _summarised(self, rows: Rows) -> tuple[Rows, np.ndarray] | None:
        """On stand-ins, with their weights, if there are far fewer of those than distinct rows."""
        reader = self._reader
        sources = reader.sources(rows)
        varying = [x for x in sources if isinstance(x.array, Constant) and _is_quadratic(rows, [x])]
        if not (varying and _is_quadratic(rows, varying)):
            return None
        cells = reader.cells([x for x in sources if x not in varying], reader.count(rows))
        widths = list(map(width_of, varying))
        if not cells or LEAST_SAVING * stand_in_count(cells, sum(widths)) > self._cell_count(rows):
            return None
        found = stand_ins(cells, np.hstack(list(map(table_of, varying))))
        tables = np.split(found.values, np.cumsum(widths)[:-1], axis=1)

        def data(source: Rows) -> np.ndarray:
            values = source.array.data
            if source not in varying:
                return values.take(found.rows, source.axis)
            shape = np.delete(values.shape, source.axis)
            return np.moveaxis(tables[varying.index(source)].reshape(-1, *shape), 0, source.axis)

        return reader.on_data(rows, len(found.rows), data), found.weights


def _is_quadratic(rows: Rows, data: list[Rows]) -> bool:
    arrays = [x.array for x in data]
    if not all(map(is_real, arrays)):
        return False
    degree = Structure([rows.array], arrays).degree(rows.array)
    return Degree.AFFINE <= degree <= Degree.QUADRATIC


def _addends(array: Expression) -> list[Expression]:
    found = []
    left = [(array, False)]
    while left:
        x, is_negated = left.pop()
        kind = kind_of(x.owner) if x.owner and is_real(x) else ""
        if kind in ("Add", "Sub"):
            signs = [is_negated ^ (kind == "Sub" and k == 1) for k in range(len(x.owner.inputs))]
            left += zip(x.owner.inputs, signs, strict=True)
        else:
            found.append(-x.astype("float64") if is_negated else x.astype("float64"))
    return found

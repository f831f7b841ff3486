"""Compute a part of an expression once for each of its own cells, and look it up for each row."""

import pytensor.tensor as pt

from pymc_circular.graph.rows.axes import Rows
from pymc_circular.graph.rows.cells import Cells
from pymc_circular.graph.rows.reading import RowReader, width_of, with_inputs
from pymc_circular.graph.structure.ops import Expression, kind_of

FEWEST_ROWS = 500  # fewer take about as long as the rest of a step
SHARED_SAVING = 4  # rows for each cell, which repays the looking up
_LEAST_COST = 1.5  # of an entry, in units of looking it up


class Sharing:
    def __init__(self, reader: RowReader) -> None:
        self._reader = reader
        self._done: dict[Rows, Expression] = {}

    def __call__(self, rows: Rows) -> Expression:
        """The same values, or the same expression if no part of it repeats."""
        if rows not in self._done:
            self._done[rows] = self._shared(rows)
        return self._done[rows]

    def _shared(self, rows: Rows) -> Expression:
        reader = self._reader
        if reader.count(rows) < FEWEST_ROWS or (roles := reader.roles[rows]) is None:
            return rows.array
        if reader.cost(rows) > _LEAST_COST * width_of(rows) and (cells := self._few_cells([rows])):
            for_each_cell = self(reader.at(rows, cells.firsts))
            return for_each_cell[(*[slice(None)] * rows.axis, pt.constant(cells.labels))]
        node = rows.array.owner
        pairs = list(zip(node.inputs, roles, strict=True))
        if kind_of(node) == "Add":
            groups = self._groups([Rows(x, role) for x, role in pairs if isinstance(role, int)])
            pairs = [(x, role) for x, role in pairs if role is None] if groups else pairs
            pairs += [(pt.add(*group) if group[1:] else group[0], rows.axis) for group in groups]
        inputs = [self(Rows(x, role)) if isinstance(role, int) else x for x, role in pairs]
        return with_inputs(rows.array, inputs)

    def _few_cells(self, parts: list[Rows]) -> Cells | None:
        """Of all the parts together."""
        reader = self._reader
        sources = dict.fromkeys(x for part in parts for x in reader.sources(part))
        count = reader.count(parts[0])
        cells = reader.cells(sources, count) if count else None
        return cells if cells and SHARED_SAVING * len(cells.firsts) <= count else None

    def _groups(self, addends: list[Rows]) -> list[list[Expression]]:
        """Each has few cells or one addend. Empty unless grouping them makes a difference."""
        repeating = [(cells, x) for x in addends if (cells := self._few_cells([x]))]
        groups: list[list[Rows]] = []
        for _, addend in sorted(repeating, key=lambda pair: len(pair[0].firsts)):
            if groups and self._few_cells([*groups[-1], addend]):
                groups[-1].append(addend)
            else:
                groups.append([addend])
        groups += [[x] for x in addends if not self._few_cells([x])]
        if len(groups) in (1, len(addends)):
            return []
        return [[x.array for x in group] for group in groups]

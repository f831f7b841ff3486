"""Relabellings and sign flips: ways to reorder a position that leave its density alike.

A symmetry puts K *components* in any order. Its `table` has a row for each quantity that every
component has, such as a mean, and that row lists the K entries which hold it. The entries are the
position's, followed by *balances*: each is minus the sum of a run of coordinates, as the last
entry of a simplex is on PyMC's unconstrained scale. A sign flip exchanges coordinates with their
own balances. All these maps preserve volume.

To *fold* a position is to put its components in the order that best matches a reference. Every
reordering of a position folds to the same point, so one chart serves all K! modes.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import (
    Entry,
    Floats,
    IntMatrix,
    Ints,
    Matrix,
    Packed,
    as_matrix,
    compiled,
    unpack,
)


class Symmetry(NamedTuple):
    table: IntMatrix  # rows are applied in turn, so an entry may be in one for each of its axes
    balances: IntMatrix  # a row for each: the first coordinate of its run, and the one past it
    labels: Ints  # coordinates whose values are the numbers of components
    centre: Matrix  # the reference, for the first rows of `table`
    scale: Matrix

    @property
    def components(self) -> int:
        return self.table.shape[1]

    def coordinates(self, size: int) -> Ints:
        return np.union1d(self.table[self.table < size], self.labels)

    def work_size(self, size: int) -> int:
        return size + len(self.balances) + self.components * (self.components + 1)

    def reordered(self, positions: Matrix, order: Ints) -> Matrix:
        """Component k becomes what component ``order[k]`` was; of one position or of rows."""
        return self._convert(positions, order)

    def folded(self, positions: Matrix) -> Matrix:
        return self._convert(positions, np.empty(0))

    def _convert(self, positions: Matrix, order: np.ndarray) -> Matrix:
        rows = np.array(positions, ndmin=2, order="C")
        work = np.empty(self.work_size(rows.shape[1]))
        job = _Rows(rows, order.astype(float), np.empty(self.components), work)
        _convert_rows(Packed(self), Packed(job))
        return rows.reshape(positions.shape)


class _Rows(NamedTuple):
    rows: Matrix
    order: Floats  # empty to fold
    found: Floats
    work: Floats


@compiled
def _list_entries(symmetry: Symmetry, position: Floats, work: Floats) -> int:
    size = len(position)
    copy(work[:size], position)
    for b in range(len(symmetry.balances)):
        work[size + b] = 0.0
        for i in range(symmetry.balances[b, 0], symmetry.balances[b, 1]):
            work[size + b] -= position[i]
    return size + len(symmetry.balances)


@compiled
def is_in_order(order: Floats) -> bool:
    k = 0
    while k < len(order) and order[k] == k:
        k += 1
    return k == len(order)


@compiled
def reorder(symmetry: Symmetry, position: Floats, order: Floats, undo: bool, work: Floats) -> None:
    """In place. An order is held as floats, since kernels have no other workspace."""
    if is_in_order(order):
        return
    entries, table = work[: _list_entries(symmetry, position, work)], symmetry.table
    held = work[len(entries) :]
    for row in range(len(table)):
        for k in range(len(order)):
            held[k] = entries[table[row, int(order[k]) if not undo else k]]
        for k in range(len(order)):
            entries[table[row, int(order[k]) if undo else k]] = held[k]
    copy(position, entries)
    for k in range(len(order)):
        held[k if undo else int(order[k])] = order[k] if undo else k
    for n in range(len(symmetry.labels)):
        i = symmetry.labels[n]
        position[i] = held[int(position[i])]


@compiled
def fold(symmetry: Symmetry, position: Floats, order: Floats, work: Floats) -> None:
    """In place, filling in the `order` that was applied: the closest pairs are matched first."""
    entries, count = work[: _list_entries(symmetry, position, work)], len(order)
    costs = as_matrix(work[len(entries) :], count, count)
    for k in range(count):
        order[k] = -1.0
        for source in range(count):
            cost = 0.0
            for row in range(len(symmetry.centre)):
                offset = entries[symmetry.table[row, source]] - symmetry.centre[row, k]
                cost += (offset / symmetry.scale[row, k]) ** 2
            costs[k, source] = cost if cost < 1e300 else 1e300  # infinity marks a matched one
    for _ in range(count):
        least, place, taken = math.inf, 0, 0
        for k in range(count):
            for source in range(count):
                if order[k] < 0 and costs[k, source] < least:
                    least, place, taken = costs[k, source], k, source
        order[place] = taken
        for k in range(count):
            costs[k, taken] = math.inf
    reorder(symmetry, position, order, np.bool_(False), work)


@Entry
def _convert_rows(settings: int, rows: int) -> None:
    symmetry, job = unpack(settings, Symmetry), unpack(rows, _Rows)
    for n in range(len(job.rows)):
        if len(job.order):
            reorder(symmetry, job.rows[n], job.order, np.bool_(False), job.work)
        else:
            fold(symmetry, job.rows[n], job.found, job.work)

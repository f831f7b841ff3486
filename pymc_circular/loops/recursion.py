"""Loops whose steps depend on earlier ones. The body is written once, with ordinary arrays.

Whatever in it does not change from step to step is computed beforehand.
"""

from collections.abc import Callable

from pymc_circular.loops.array import BOOL, Array, like, spread
from pymc_circular.loops.assembling import blank, write
from pymc_circular.loops.fusion import in_order, needs
from pymc_circular.loops.nodes import (
    Assembled,
    Cursor,
    Given,
    Node,
    Recurrence,
    Store,
    Strided,
    UnsupportedError,
    Updated,
)


class Recursion:
    """Every read within a step sees the tapes as they were before it."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._slots: dict[Node, int] = {}  # what the body takes from outside
        self._cursors: set[Node] = set()
        self._tapes: list[Node] = []
        self._stores: list[Store] = []

    def entry(self, sequence: Array, ahead: int = 0) -> Array:
        """At step t, its row t + `ahead`."""
        if sequence.shape[0] < self._steps + ahead:
            raise UnsupportedError("A sequence is shorter than its loop.")
        row = sequence[ahead]
        if not (row.size and (sequence.strides[0] or sequence.node in self._tapes)):
            return row
        return row.over(self._cursor(row.node, sequence.strides[0]))

    def tape(self, initial: Array) -> Array:
        """A copy whose rows the steps may `store` to. Each row lies as a `blank` would."""
        shape = initial.shape
        axes = sorted((k for k in range(1, len(shape)) if shape[k] != 1), key=shape.__getitem__)
        axes = [0] * (shape[0] != 1) + axes
        tape = spread(Assembled(tuple(shape[k] for k in axes), initial.dtype, (), ()), axes, shape)
        write(tape, initial)
        self._tapes.append(tape.node)
        return tape

    def collection(self, row: Array, count: int) -> Array:
        """A tape of zeros, for so many rows like this one."""
        return self.tape(like(row, 0).broadcast_to((count, *row.shape)))

    def cell(self, initial: Array) -> Array:
        """A tape of one row, to which every step returns."""
        return self.tape(initial[None]).broadcast_to((self._steps, *initial.shape))

    def store(self, tape: Array, values: Array, ahead: int = 0) -> None:
        if (row := self.entry(tape, ahead)).size:
            new = blank(row.shape, row.dtype)
            write(new, values)
            assert isinstance(row.node, Cursor)
            self._stores.append(Store(new.node, row.node, row.offset))

    def run(self, proceed: Array | None = None) -> Callable[[Array], Array]:
        """Returns what gives a tape as it ends up. It stops once the cell `proceed` is False."""
        self._close_body()
        flag = None if proceed is None else self._slot(proceed.node)
        inputs = tuple(Strided(x, ()) for x in self._slots)
        tapes = tuple(self._slots[x] for x in self._tapes if x in self._slots)
        loop = Recurrence((), BOOL, inputs, self._steps, tuple(self._stores), tapes, flag)

        def final(tape: Array) -> Array:
            node = tape.node
            whole = Strided(node, (0,) * len(node.shape))
            return tape.over(Updated(node.shape, node.dtype, (whole,), (), loop))

        return lambda tape: final(tape) if tape.size else tape

    def _slot(self, node: Node) -> int:
        return self._slots.setdefault(node, len(self._slots))

    def _cursor(self, node: Node, step: int) -> Cursor:
        data = node.data if isinstance(node, Given) and node.is_fixed and not step else None
        cursor = Cursor(node.shape, node.dtype, (), data, data is not None, self._slot(node), step)
        self._cursors.add(cursor)
        return cursor

    def _close_body(self) -> None:
        """Find the nodes that belong to a step, and have them reach all others by cursors."""
        results = [store.values for store in self._stores]
        nodes, inside = in_order(results), {*self._cursors, *results}
        for node in nodes:
            if not inside.isdisjoint(needs(node)):
                inside.add(node)
        for node in (x for x in reversed(nodes) if x in inside):  # what is written in place
            if isinstance(node, Assembled):
                inside.update(node.parts)
            elif isinstance(node, Recurrence):
                inside.update(node.inputs[slot].node for slot in node.tapes)
        fixed: dict[Node, Node] = {}
        for node in (x for x in nodes if x in inside):
            for x in (x.node for x in node.inputs):
                if x not in inside and x not in fixed and x.literal is None:
                    fixed[x] = self._cursor(x, 0)
            node.inputs = tuple(x._replace(node=fixed.get(x.node, x.node)) for x in node.inputs)

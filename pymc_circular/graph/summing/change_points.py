"""A term over n times that a change point cuts in two, as a pair of running totals.

As written, it takes n² operations at all n values of the change point. The totals take 2n.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from pymc_circular.compiler.interpreter import fixed_values
from pymc_circular.graph.density.graph import Expression, dependants
from pymc_circular.graph.structure.dependence import UnknownError
from pymc_circular.graph.structure.structure import Structure

_COMPARISONS = ps.LT, ps.LE, ps.GT, ps.GE
_SHORTEST = 4  # times; fewer gain nothing


def _sorted_axis(cut: Expression, own: set[Expression]) -> tuple[int, bool] | None:
    """For a comparison of unknowns with sorted constants: their axis, and its value early on."""
    if sum(is_own := [x in own for x in cut.owner.inputs]) != 1:
        return None
    point, times = cut.owner.inputs if is_own[0] else cut.owner.inputs[::-1]
    (values,) = fixed_values([times])
    for axis in range(cut.ndim) if values is not None else ():
        steps = np.diff(values.astype(np.float64), axis=axis)
        is_rising, is_falling = (steps >= 0).all(), (steps <= 0).all()
        if (
            point.type.shape[axis] == 1
            and values.shape[axis] >= _SHORTEST
            and is_rising != is_falling
        ):
            is_less = isinstance(cut.owner.op.scalar_op, ps.LT | ps.LE)
            return axis, bool(is_less ^ is_own[0] ^ is_falling)
    return None


def by_running_totals(piece: Expression, unknowns: Sequence[Expression]) -> Expression:
    """An array with the same total; `piece` itself unless the unknowns enter it through one cut."""
    own = dependants([piece], unknowns)
    cuts = {
        cut: found
        for node in toposort([piece])
        if (cut := node.outputs[0]) in own
        and isinstance(getattr(node.op, "scalar_op", None), _COMPARISONS)
        and (found := _sorted_axis(cut, own))
    }
    try:
        return _totals(piece, unknowns, cuts) if cuts else piece
    except UnknownError:
        return piece


def _totals(
    piece: Expression, unknowns: Sequence[Expression], cuts: dict[Expression, tuple[int, bool]]
) -> Expression:
    first, (axis, early) = next(iter(cuts.items()))
    if len({_boundary(cut) for cut in cuts}) > 1:
        return piece
    shape = Structure([first + 0], unknowns).shape(first)
    is_early = pt.tensor(dtype="bool", shape=shape)
    sides = {cut: is_early if value else ~is_early for cut, (_, value) in cuts.items()}
    sides = {cut: cut.type.filter_variable(side) for cut, side in sides.items()}
    term = graph_replace(piece + np.float64(0), sides, strict=False)
    structure = Structure([term], [is_early, *unknowns])
    found, size = structure.elements(term), math.prod(shape)
    if not found or found.rows is None or found.common.any() or found.anywhere()[size:].any():
        return piece
    if (np.diff(found.rows.indptr) != 1).any():
        return piece
    places = found.rows.indices  # of each entry's comparison

    def side(value: bool) -> Expression:
        """Gathered into the cut's shape, with time last."""
        entries = graph_replace(term, {is_early: pt.constant(np.full(shape, value))}).ravel()
        if not np.array_equal(places, np.arange(size)):
            entries = pt.zeros(size, dtype="float64")[places].inc(entries)
        return pt.moveaxis(entries.reshape(shape), axis, -1).reshape((-1, shape[axis]))

    rows = size // shape[axis]
    nothing = pt.zeros((rows, 1), dtype="float64")
    before = pt.concatenate([nothing, side(True).cumsum(1)], axis=1)
    after = pt.concatenate([nothing, side(False)[:, ::-1].cumsum(1)], axis=1)[:, ::-1]
    count = (first if early else ~first).sum(axis, dtype="int64").reshape((rows,))
    return (before + after)[np.arange(rows), count]


def _boundary(cut: Expression) -> tuple[object, ...]:
    """Equal for comparisons such as t < k and t >= k, which part the times at the same place."""

    def source(x: Expression) -> object:
        if (value := fixed_values([x])[0]) is not None:
            return value.shape, value.astype(np.float64).tobytes()
        is_view = x.owner and type(x.owner.op).__name__ == "DimShuffle"
        return (source(x.owner.inputs[0]), x.owner.op.new_order) if is_view else x

    left, right = map(source, cut.owner.inputs)
    is_turned = isinstance(cut.owner.op.scalar_op, ps.GT | ps.LE)
    return (right, left) if is_turned else (left, right)

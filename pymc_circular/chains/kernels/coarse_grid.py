"""Move a grid of evenly spaced counts onto the values that matter, however large they are.

A sum over such a grid, times its spacing, is the midpoint rule. It is close to the whole sum for a
smooth term, so it shows the search and the pilot what lies beyond the windows. No draw rests on it.
"""

import math

from pymc_circular.chains.kernels.elimination import Beliefs, Elimination, marginal
from pymc_circular.native import Floats, Matrix, compiled

# The rows of a grid, which has a column for each element. Value number k is offset + k * stride.
OFFSET, STRIDE = 0, 1
_MATTERS = 1e-10
_LARGEST = 1e9  # beyond which the log of a factorial is mostly rounding error
_EXTENSION = 8  # of a grid that has not reached the end of the mass
_WORTH_REFINING = 2  # a grid that is so many times too coarse


@compiled
def _rows(plan: Elimination, place: int) -> int:
    return plan.batches[plan.elements[place, 1], 0]


@compiled
def _rows_that_matter(plan: Elimination, beliefs: Beliefs, place: int) -> tuple[int, int]:
    """The first and the last; that is -1 if there is none."""
    first, last = _rows(plan, place), -1
    for row in range(_rows(plan, place)):
        if marginal(plan, beliefs, place, row) > _MATTERS:
            first, last = min(first, row), row
    return first, last


@compiled
def farthest(plan: Elimination, beliefs: Beliefs, grid: Matrix) -> float:
    """After `weigh`: the largest value that matters, of any windowed element."""
    found = 0.0
    for place in plan.windowed:
        element, last = plan.elements[place, 0], _rows_that_matter(plan, beliefs, place)[1]
        found = max(found, grid[OFFSET, element] + last * grid[STRIDE, element])
    return found


@compiled
def _stride_for(width: float, rows: int) -> float:
    """Odd, so that each cell has a middle value, and the grid has both even and odd ones."""
    return 2.0 * math.ceil(max(width / rows - 1, 0.0) / 2) + 1


@compiled
def _spread(grid: Matrix, element: int, low: float, high: float, span: float, rows: int) -> None:
    """Over the values from `low` to `high`, as far as they lie from 0 to `span`."""
    span = min(span, _LARGEST)
    stride = _stride_for(min(high, span) - max(low, 0.0) + 1, rows)
    grid[OFFSET, element] = max(min(low, span + 1 - rows * stride), 0.0) + (stride - 1) / 2
    grid[STRIDE, element] = stride


@compiled
def cover(plan: Elimination, grid: Matrix, spans: Floats, reach: float) -> None:
    """Spread each windowed element's grid over its first so many values."""
    for element in range(grid.shape[1]):
        grid[OFFSET, element], grid[STRIDE, element] = 0.0, 1.0
    for place in plan.windowed:
        element = plan.elements[place, 0]
        _spread(grid, element, 0.0, reach, spans[element], _rows(plan, place))


@compiled
def refine(plan: Elimination, beliefs: Beliefs, grid: Matrix, spans: Floats) -> bool:
    """After `weigh`; returns whether any element's grid has moved."""
    has_moved = False
    for place in plan.windowed:
        element, rows = plan.elements[place, 0], _rows(plan, place)
        offset, stride = grid[OFFSET, element], grid[STRIDE, element]
        first, last = _rows_that_matter(plan, beliefs, place)
        # Two rows of margin, since every other value may be impossible.
        low, high = offset + (first - 2) * stride, offset + (last + 2) * stride
        is_short_below = first < 2 and offset >= stride
        is_short_above = last >= rows - 2 and offset + rows * stride < min(spans[element], _LARGEST)
        if last < 0:  # no value on the grid is possible
            low, high = 0.0, offset + _EXTENSION * rows * stride
        elif is_short_below or is_short_above:
            low -= _EXTENSION * rows * stride if is_short_below else 0.0
            high += _EXTENSION * rows * stride if is_short_above else 0.0
        elif _WORTH_REFINING * _stride_for(high - low, rows) > stride:
            continue
        _spread(grid, element, low, high, spans[element], rows)
        has_moved = True
    return has_moved

"""Gibbs sampling of continuous elements by a numerical inverse CDF, with a Metropolis correction.

Each element's conditional is tabulated on a range that is found without looking at the element's
own value. The table, log-linear between its knots and with heavy tails beyond them, is thus an
independence proposal, and the Hastings test makes the update exact however rough the table is.
"""

import math
from typing import NamedTuple

from pymc_circular.chains.engine.blanket import Blanket, conditional_densities, settle
from pymc_circular.chains.engine.chain import Chain, acceptance, count_proposal
from pymc_circular.chains.engine.schedule import implements
from pymc_circular.chains.engine.stream import uniforms
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Floats, Matrix, as_matrix, compiled, unpack

_CELLS = 24
_DEPTH = 10.0  # the range covers log densities within this much of the highest
_FIRST_RADIUS = 6.0
_MAX_SEARCHES = 40
_QUANTILES = 1


class NumericGibbs(NamedTuple):
    blanket: Blanket

    def scratch_size(self) -> int:
        return self.blanket.term_count + (_CELLS + 6) * self.blanket.largest_group()


class _Tables(NamedTuple):
    left: Floats
    spacing: Floats
    heights: Matrix  # an element a row


@compiled
def _improve_range(tables: _Tables, k: int) -> bool:
    """Widen or narrow an element's range; return False if it will do as it is."""
    heights, spacing = tables.heights[k], tables.spacing[k]
    top = -math.inf
    for knot in range(_CELLS + 1):
        top = max(top, heights[knot])
    low, high = _CELLS, 0
    for knot in range(_CELLS + 1):
        if heights[knot] >= top - _DEPTH:
            low, high = min(low, knot), max(high, knot)
    if low > 0 and high < _CELLS and high - low >= _CELLS // 2:
        return False
    low = low - 1 if low > 0 else -_CELLS
    high = high + 1 if high < _CELLS else 2 * _CELLS
    tables.left[k] += low * spacing
    tables.spacing[k] = (high - low) * spacing / _CELLS
    return True


@compiled
def _tabulate(blanket: Blanket, chain: Chain, first: int, tables: _Tables, row: Floats) -> None:
    for k in range(len(row)):
        tables.left[k], tables.spacing[k] = -_FIRST_RADIUS, 2 * _FIRST_RADIUS / _CELLS
    for search in range(_MAX_SEARCHES + 1):
        for knot in range(_CELLS + 1):
            for k in range(len(row)):
                value = tables.left[k] + knot * tables.spacing[k]
                chain.proposal[blanket.coordinates[first + k]] = value
            conditional_densities(blanket, chain, first, row)
            for k in range(len(row)):
                tables.heights[k, knot] = row[k]
        changed = False
        for k in range(len(row) if search < _MAX_SEARCHES else 0):
            changed |= _improve_range(tables, k)
        if not changed:
            return


@compiled
def _normalise(heights: Floats) -> None:
    """Make every knot finite, so that the proposal reaches wherever the target does."""
    top, previous = -math.inf, -math.inf
    for knot in range(_CELLS + 1):
        height = heights[knot]
        if height == -math.inf:  # a wall: keep the cell that holds it level
            heights[knot] = max(previous, heights[min(knot + 1, _CELLS)])
        top, previous = max(top, height), height
    for knot in range(_CELLS + 1):
        heights[knot] = max(heights[knot] - top, -1.5 * _DEPTH) if top > -math.inf else 0.0


@compiled
def _mass(heights: Floats, cell: int) -> float:
    """Cells -1 and `_CELLS` are the tails, which fall off as an inverse square."""
    if cell < 0 or cell == _CELLS:
        return math.exp(heights[max(cell, 0)])
    slope = heights[cell + 1] - heights[cell]
    return math.exp(heights[cell]) * (math.expm1(slope) / slope if slope else 1.0)


@compiled
def _quantile(heights: Floats, u: float) -> float:
    """In units of cells from the first knot."""
    total = 0.0
    for cell in range(-1, _CELLS + 1):
        total += _mass(heights, cell)
    cell, remaining = -1, u * total
    while cell < _CELLS and remaining > _mass(heights, cell):
        remaining -= _mass(heights, cell)
        cell += 1
    share = remaining / _mass(heights, cell)
    if cell < 0:
        return 1 - 1 / share
    if cell == _CELLS:
        return _CELLS + share / (1 - share)
    slope = heights[cell + 1] - heights[cell]
    return cell + (math.log1p(share * math.expm1(slope)) / slope if slope else share)


@compiled
def _log_proposal(heights: Floats, place: float) -> float:
    if not place > 0:
        return heights[0] - 2 * math.log1p(-place)
    if place >= _CELLS:
        return heights[_CELLS] - 2 * math.log1p(place - _CELLS)
    cell = int(place)
    return heights[cell] + (place - cell) * (heights[cell + 1] - heights[cell])


@compiled
def _update_group(blanket: Blanket, chain: Chain, first: int, stop: int) -> None:
    size, coordinates = stop - first, blanket.coordinates[first:stop]
    work = as_matrix(chain.scratch[blanket.term_count :], 5, size)
    before, after, accept = work[0], work[1], work[2]
    heights = as_matrix(chain.scratch[blanket.term_count + 5 * size :], size, _CELLS + 1)
    tables = _Tables(work[3], work[4], heights)
    conditional_densities(blanket, chain, first, before)
    _tabulate(blanket, chain, first, tables, after)
    for k in range(size):
        u, accept[k], _, _ = uniforms(chain.status, _QUANTILES, first + k)
        _normalise(heights[k])
        new = _quantile(heights[k], u)
        old = (chain.state[coordinates[k]] - tables.left[k]) / tables.spacing[k]
        before[k] += _log_proposal(heights[k], new) - _log_proposal(heights[k], old)
        chain.proposal[coordinates[k]] = tables.left[k] + new * tables.spacing[k]
    conditional_densities(blanket, chain, first, after)
    for k in range(size):
        i, probability = coordinates[k], acceptance(after[k] - before[k])
        settle(chain, i, chain.proposal[i] if accept[k] < probability else chain.state[i])
        count_proposal(chain, probability)


@implements(NumericGibbs)
def _apply(settings: int, chain_address: int) -> None:
    blanket, chain = unpack(settings, NumericGibbs).blanket, unpack(chain_address, Chain)
    copy(chain.proposal, chain.state)
    for group in range(len(blanket.group_starts) - 1):
        _update_group(blanket, chain, blanket.group_starts[group], blanket.group_starts[group + 1])

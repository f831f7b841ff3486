"""Scales measured from the density's values alone, for wherever its curvature cannot be believed.

At a kink, on a straight or level stretch and beside a boundary, curvature says nothing about width.
The slice through a point, on which the density stays within a nat of its value there, always does.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.native import Floats, Ints

_DEPTH = 1.0  # nats: a slice this deep holds most of the mass along its line
_NORMAL_WIDTH = 2 * math.sqrt(2 * _DEPTH)  # of the slice at a standard normal's mode
_PRECISION = 2.0  # the ratio to which an end is bracketed
_WIDEST = 1e12  # times the position, or absolutely: an improper density has no end
_NARROWEST = 1e-14  # relative to the position, below which floats cannot tell
_NEGLIGIBLE = 0.05  # an end this near, beside the other one's distance, need not be found


class Slices(NamedTuple):
    scale: Floats
    is_resolved: bool  # False if some slice is narrower than can be measured
    evaluations: int


def measure_slices(engine: Engine, position: Floats, coordinates: Ints, guess: Floats) -> Slices:
    """Along each coordinate in turn: about six evaluations, and more if `guess` is far off."""
    floor = engine.density(position) - _DEPTH
    moved = position.copy()
    evaluations = 1

    def is_inside(coordinate: int, offset: float) -> bool:
        nonlocal evaluations
        evaluations += 1
        moved[coordinate] = position[coordinate] + offset
        lp = engine.density(moved)
        moved[coordinate] = position[coordinate]
        return lp >= floor

    ends = np.empty((len(coordinates), 2))
    is_resolved = True
    for k, i in enumerate(coordinates.tolist()):
        size = abs(position[i])
        least = max(_NARROWEST * size, np.finfo(float).tiny ** 0.25)
        most = _WIDEST * max(size, 1)
        first = min(max(float(guess[k]), least), most)
        up = _reach(lambda h: is_inside(i, h), first, least, most)  # noqa: B023
        enough = max(least, _NEGLIGIBLE * up)
        down = _reach(lambda h: is_inside(i, -h), max(first, up), enough, most)  # noqa: B023
        is_resolved &= max(up, down) > least
        ends[k] = -down, up
    return Slices((ends[:, 1] - ends[:, 0]) / _NORMAL_WIDTH, is_resolved, evaluations)


def _reach(is_inside: Callable[[float], bool], first: float, least: float, most: float) -> float:
    """How far the slice extends one way: bracketed by ever longer leaps, then bisected."""
    inside = 0.0
    outside = math.inf
    distance = first
    leap = _PRECISION
    while outside > _PRECISION * inside:
        if is_inside(distance):
            inside = distance
        else:
            outside = distance
        if inside >= most or outside <= least:
            return distance
        if outside == math.inf:
            distance = min(inside * leap, most)
        elif inside == 0:
            distance = max(outside / leap, least)
        else:
            distance = math.sqrt(inside * outside)
        leap = min(leap**2, _WIDEST)
    return math.sqrt(inside * outside)

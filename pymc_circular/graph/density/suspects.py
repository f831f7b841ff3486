"""Which of the states that a compiled density ruled out to ask PyMC about, and in what order."""

import numpy as np

from pymc_circular.graph.density.graph import ModelGraph
from pymc_circular.native import Ints, Matrix

_NEAR = 4.0  # standard deviations of the draws, within which one state is as telling as another
_MOST_MOVES, _MOST_ENTRIES = 64, 2**17
_LONGEST_MOVE = 1024


def moved_by_whole_numbers(graph: ModelGraph, draws: Matrix) -> Matrix:
    """Draws with one discrete element changed, as sums and Gibbs updates try but never report."""
    discrete, rng = graph.layout.discrete, np.random.default_rng(0)
    if not len(discrete):
        return draws[:0]
    count = np.clip(_MOST_ENTRIES // graph.layout.size, 1, _MOST_MOVES)
    moved = draws[rng.integers(len(draws), size=count)]
    for position, k in zip(moved, rng.choice(discrete, count), strict=True):
        reach = np.ceil(_LONGEST_MOVE ** (rng.random() ** 2))  # most moves are short
        lowest = max(graph.lower[k], position[k] - reach)
        highest = min(graph.upper[k], position[k] + reach)
        position[k] = lowest + rng.integers(highest - lowest + 1)
    return moved


def _scales(draws: Matrix) -> np.ndarray:
    spread = draws.std(axis=0)
    return np.where(spread > 0, spread, 1.0)


@np.errstate(all="ignore")
def nearest_first(suspects: Matrix, draws: Matrix) -> Matrix:
    """Those near the draws come in no order, so that one common kind cannot crowd out the rest."""
    suspects = np.random.default_rng(0).permutation(suspects[np.isfinite(suspects).all(axis=1)])
    distances = (abs(suspects - draws.mean(axis=0)) / _scales(draws)).max(axis=1, initial=_NEAR)
    return suspects[distances.argsort(kind="stable")]


@np.errstate(all="ignore")
def nearest_draws(suspects: Matrix, draws: Matrix) -> Ints:
    scales = _scales(draws)
    found = [np.square((draws - x) / scales).sum(axis=1).argmin() for x in suspects]
    return np.array(found, dtype=np.int64)

"""Search harder where optimisations keep ending at modes that no other reached.

The share of those estimates the chance that the next finds another (Good and Turing). A narrow mode
may then hide among many, and thousands of points cost no more than some tens of optimisations.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.density.cost import evaluation_work
from pymc_circular.engine.chain import DENSITY
from pymc_circular.engine.engine import Engine
from pymc_circular.engine.schedule import Schedule
from pymc_circular.execution.scheduler import Call, Job
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.search.modes import CLEARLY_HEAVIER, Mode, find_modes
from pymc_circular.pilot.trials import Trials
from pymc_circular.steps.design import Design

# Nats for each dimension, within which optimisations agree. So do a mode's relabellings.
_SAME_HEIGHT = 0.03
_LONELY_SHARE = 0.2  # of optimisations
_POINTS = 1000, 2000, 4000, 4000, 8000, 8000, 16_000, 16_000  # in each round
_DRY_ROUNDS = 3  # in a row, with no mode clearly heavier, after which the search is finished
_NEAR = 5  # scales from a mode
_BATCHES = 2  # of fresh starts in each round, whose draws from the prior show its range
_OUTER = 8  # values reach beyond the starts by as much as so many of the outermost span
_OPTIMISED = 8  # in each round, from its highest points
_AFFORDABLE_WORK, _MOST_ENTRIES = 1e9, 2_000_000  # of a round
_SUMMED_VALUES = 10  # roughly, for each element that is summed out
_WHOLE_SHARE = 0.25  # of points are new in every coordinate; the others move one of a mode's


class Search(NamedTuple):
    modes: list[Mode]  # the heaviest first
    is_finished: bool


class _Densities(NamedTuple):
    lp: Floats
    evaluations: int


def _densities(engine: Engine, points: Matrix) -> _Densities:
    lp = engine.call_rows(DENSITY, points)[:, -1]
    return _Densities(np.where(np.isfinite(lp), lp, -np.inf), len(points))


def _lonely(modes: Sequence[Mode]) -> np.ndarray:
    """Whether each is a mode at a height that no other optimisation reached."""
    heights = np.array([mode.height if np.isfinite(mode.log_mass) else np.nan for mode in modes])
    is_alone = (abs(heights - heights[:, None]) < _SAME_HEIGHT * len(modes[0].scale)).sum(
        axis=1
    ) == 1
    return is_alone & [mode.has_converged for mode in modes]


def _scattered(
    modes: Sequence[Mode], starts: Matrix, count: int, rng: np.random.Generator
) -> tuple[Matrix, np.ndarray]:
    """With the mode that each was made from, or -1. New values are spread as the starts' are."""
    size, positions = starts.shape[1], np.array([mode.position for mode in modes])
    knots = np.sort(starts, axis=0)
    knots = np.vstack([2 * knots[0] - knots[_OUTER], knots, 2 * knots[-1] - knots[-1 - _OUTER]])
    below = rng.integers(len(knots) - 1, size=(count, size)), range(size)
    fresh = knots[below] + rng.random((count, size)) * np.diff(knots, axis=0)[below]
    sources = np.where(rng.random(count) < _WHOLE_SHARE, -1, rng.integers(len(modes), size=count))
    # A mode hides along the coordinates in which those found are far apart for their width.
    apart = 1 + positions.std(axis=0) / np.median([mode.scale for mode in modes], axis=0)
    moved = rng.choice(size, (count, 1), p=apart / apart.sum())
    is_moved = (np.arange(size) == moved) | (sources[:, None] < 0)
    return np.where(is_moved, fresh, positions[sources]), sources


def search(
    trials: Trials,
    design: Design,
    starts: Sequence[Floats],
    more_starts: Callable[[], Sequence[Floats]],
) -> Job[Search]:
    """From `starts`, and then harder if need be, until it finds nothing heavier."""
    modes = yield from find_modes(trials, design.target, design.discrete_updates, starts)
    is_lonely = _lonely(modes)
    if is_lonely.mean() < _LONELY_SHARE:
        return Search(modes, True)
    target, graph = design.target, design.whole.graph
    work = evaluation_work([term for _, term in graph.terms], graph.inputs)
    work *= _SUMMED_VALUES if design.summation else 1
    dry, is_finished = 0, not is_lonely[0]
    for count in () if trials.budget.is_sparing else _POINTS:
        if count * work > _AFFORDABLE_WORK or count * target.layout.size > _MOST_ENTRIES:
            break
        best = [mode for mode in modes[:_OPTIMISED] if np.isfinite(mode.log_mass)]
        spread = np.array([*starts, *(x for _ in range(_BATCHES) for x in more_starts())])
        points, sources = _scattered(best, spread, count, trials.rng)
        ((lp, _),) = yield from trials.gather([Call(_densities, (points,))])
        # A point that has hardly left its mode is high too, and would only lead back there.
        for k, mode in enumerate(best):
            is_near = (abs(points - mode.position) < _NEAR * mode.scale).all(axis=1)
            lp[is_near & (sources == k)] = -np.inf
        chosen = [k for k in np.argsort(-lp, kind="stable")[:_OPTIMISED] if lp[k] > -np.inf]
        found = (
            (yield from find_modes(trials, target, Schedule(()), list(points[chosen])))
            if chosen
            else []
        )
        heavier = [x for x in found if x.log_mass > modes[0].log_mass + CLEARLY_HEAVIER]
        modes = sorted(modes + found, key=lambda mode: -mode.log_mass)
        dry, is_finished = 0 if heavier else dry + 1, not heavier
        if dry == _DRY_ROUNDS:
            break
    return Search(modes, is_finished)

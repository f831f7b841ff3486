"""Search harder where climbs keep ending at modes that no other climb reached.

The share of such climbs estimates the chance that the next finds another (Good and Turing). A
narrow mode may then hide among many, and thousands of points cost no more than some tens of climbs.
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
from pymc_circular.pilot.mode_search import Peak, find_peaks
from pymc_circular.pilot.trials import Trials
from pymc_circular.steps.design import Design

# Nats for each dimension, within which climbs end. A mode's relabellings are level with it too.
_SAME_HEIGHT = 0.03
_LONELY_SHARE = 0.2  # of climbs
_POINTS = 1000, 2000, 4000, 4000, 8000, 8000, 16_000, 16_000  # in each round
_DRY_ROUNDS = 3  # in a row, with no mode clearly heavier, after which the search is finished
_CLEARLY_HEAVIER = 3.0  # in log mass, which a climb gives only roughly
_NEAR = 5  # scales from a mode
_BATCHES = 3  # of fresh starts in each round, whose draws from the prior show its range
_OUTER = 8  # values reach beyond the starts by as much as so many of the outermost span
_CLIMBS = 8  # in each round, from its highest points
_AFFORDABLE_WORK, _MOST_ENTRIES = 1e9, 2_000_000  # of a round
_SUMMED_VALUES = 10  # roughly, for each element that is summed out
_WHOLE_SHARE = 0.25  # of points are new in every coordinate; the others move one of a mode's


class Search(NamedTuple):
    peaks: list[Peak]  # the heaviest first
    is_finished: bool


class _Densities(NamedTuple):
    lp: Floats
    evaluations: int


def _densities(engine: Engine, points: Matrix) -> _Densities:
    lp = engine.call_rows(DENSITY, points)[:, -1]
    return _Densities(np.where(np.isfinite(lp), lp, -np.inf), len(points))


def _lonely(peaks: Sequence[Peak]) -> np.ndarray:
    """Whether each is a mode at a height that no other climb reached."""
    heights = np.array([peak.height if np.isfinite(peak.log_mass) else np.nan for peak in peaks])
    is_alone = (abs(heights - heights[:, None]) < _SAME_HEIGHT * len(peaks[0].scale)).sum(
        axis=1
    ) == 1
    return is_alone & [peak.at_mode for peak in peaks]


def _scattered(
    peaks: Sequence[Peak], starts: Matrix, count: int, rng: np.random.Generator
) -> tuple[Matrix, np.ndarray]:
    """With the peak that each was made from, or -1. New values are spread as the starts' are."""
    size, positions = starts.shape[1], np.array([peak.position for peak in peaks])
    knots = np.sort(starts, axis=0)
    knots = np.vstack([2 * knots[0] - knots[_OUTER], knots, 2 * knots[-1] - knots[-1 - _OUTER]])
    below = rng.integers(len(knots) - 1, size=(count, size)), range(size)
    fresh = knots[below] + rng.random((count, size)) * np.diff(knots, axis=0)[below]
    sources = np.where(rng.random(count) < _WHOLE_SHARE, -1, rng.integers(len(peaks), size=count))
    # A mode hides along the coordinates in which those found are far apart for their width.
    apart = 1 + positions.std(axis=0) / np.median([peak.scale for peak in peaks], axis=0)
    moved = rng.choice(size, (count, 1), p=apart / apart.sum())
    is_moved = (np.arange(size) == moved) | (sources[:, None] < 0)
    return np.where(is_moved, fresh, positions[sources]), sources


def search_harder(
    trials: Trials, design: Design, peaks: list[Peak], more_starts: Callable[[], Sequence[Floats]]
) -> Job[Search]:
    """Until it finds nothing heavier. Only climbs in continuous variables alone end at modes."""
    is_lonely = _lonely(peaks)
    if is_lonely.mean() < _LONELY_SHARE or trials.is_sparing:
        return Search(peaks, True)
    target, graph = design.target, design.whole.graph
    work = evaluation_work([term for _, term in graph.terms], graph.inputs)
    work *= _SUMMED_VALUES if design.summation else 1
    dry, is_finished = 0, not is_lonely[0]
    for count in _POINTS:
        if count * work > _AFFORDABLE_WORK or count * target.layout.size > _MOST_ENTRIES:
            break
        best = [peak for peak in peaks[:_CLIMBS] if np.isfinite(peak.log_mass)]
        starts = np.vstack([more_starts() for _ in range(_BATCHES)])
        points, sources = _scattered(best, starts, count, trials.rng)
        ((lp, _),) = yield from trials.gather([Call(_densities, (points,))])
        # A point that has hardly left its mode is high too, and would only lead back there.
        for k, peak in enumerate(best):
            is_near = (abs(points - peak.position) < _NEAR * peak.scale).all(axis=1)
            lp[is_near & (sources == k)] = -np.inf
        chosen = [k for k in np.argsort(-lp, kind="stable")[:_CLIMBS] if lp[k] > -np.inf]
        found = (
            (yield from find_peaks(trials, target, Schedule(()), list(points[chosen])))
            if chosen
            else []
        )
        heavier = [x for x in found if x.log_mass > peaks[0].log_mass + _CLEARLY_HEAVIER]
        peaks = sorted(peaks + found, key=lambda peak: -peak.log_mass)
        dry, is_finished = 0 if heavier else dry + 1, not heavier
        if dry == _DRY_ROUNDS:
            break
    return Search(peaks, is_finished)

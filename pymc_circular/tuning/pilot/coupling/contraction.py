"""Measure how fast coupled chains draw together, and add the grids that join them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.runs import Leg
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.native import Floats
from pymc_circular.tuning.pilot.budget import STAGE_SHARE
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.closing import RAREST_CLOSING
from pymc_circular.tuning.steps.design import Design

Pairs = Sequence[tuple[Floats, Floats]]
_CLOSE = -6.0  # the log distance from which on chains have nothing more to show
_SHORTEST_STRETCH = 6  # between two looks at the distance, each of which costs a call
_SHORTEST_TRIAL, _TRIAL_CORRELATION_TIMES = 20, 6  # chains that contract have clearly done so
# For automatic steps; a user's own may need a good part of the circle.
_LONGEST_TRIAL, _MOST_TRIAL_STEPS = 300, 3000
_RAREST_AUTOMATIC_GRID = 0.01  # in case the rate was measured far too low
_FEWEST_GRIDS = 20  # in a circle
_FREQUENT_GRID = 1 / 3  # for updates that stop contracting at some distance, like Metropolis
_CONTRACTION_TRIALS_PER_CIRCLE, _MEETING_TRIALS_PER_CIRCLE = 4, 2  # slower would fail the run
_LIMIT_PER_MEETING = 4  # roughly, over the work of a pair; it decides only where they run
_FIRST_PAIRS = 2
_FEWEST_MEETINGS = 0.5  # counted if there was none, so that the mean is large but finite


def _log_distances(transition: Transition, metric: Metric, pairs: np.ndarray) -> Floats:
    first = pairs[:, 0]
    second = pairs[:, 1]
    if not transition.map.keeps_state:
        first = transition.map.to_state(first)
        second = transition.map.to_state(second)
    offsets = metric.whitened_offsets((first - second)[:, metric.coordinates])
    return np.maximum(np.log(np.square(offsets).mean(axis=1) + 1e-300) / 2, 2 * _CLOSE)


def contraction_rate(
    trials: Trials, transition: Transition, metric: Metric, pairs: Pairs, limit: int
) -> Job[float]:
    """The mean fall in the log distance between coupled chains, for each transition."""
    shared = trials.share(transition)
    keys = [trials.key() for _ in pairs]
    states = np.array(pairs)
    first = last = _log_distances(transition, metric, states)
    time = transitions = 0
    while time < limit and len(apart := np.flatnonzero(last > _CLOSE)):
        times = range(time, min(limit, time + max(_SHORTEST_STRETCH, time // 2)))
        legs = [Leg(keys[k], states[k, 0], times, states[k, 1]) for k in apart]
        for k, run in zip(
            apart, (yield from trials.run_legs(shared, legs, 2 * len(times))), strict=True
        ):
            states[k] = run.end, run.end if run.partner_end is None else run.partner_end
        time = times.stop
        last = _log_distances(transition, metric, states)
        transitions += len(times) * len(apart)
    return float((first - last).sum()) / max(1, transitions)


def meeting_times(
    trials: Trials, transition: Transition, pairs: Pairs, limit: int
) -> Job[list[int | None]]:
    legs = [Leg(trials.key(), a, range(limit), b) for a, b in pairs]
    runs = yield from trials.run_legs(trials.share(transition), legs, limit // _LIMIT_PER_MEETING)
    return [run.meeting for run in runs]


def meeting_times_if_any(
    trials: Trials, transition: Transition, pairs: Pairs, limit: int
) -> Job[list[int | None]]:
    """For an expensive trial, which ends early if none of its first pairs meets."""
    times = yield from meeting_times(trials, transition, pairs[:_FIRST_PAIRS], limit)
    if any(time is not None for time in times):
        times += yield from meeting_times(trials, transition, pairs[_FIRST_PAIRS:], limit)
    return times


def mean_meeting_time(times: Sequence[int | None], limit: int) -> float:
    """The estimate for exponential times with censoring."""
    met = sum(time is not None for time in times)
    return sum(limit if time is None else time for time in times) / max(met, _FEWEST_MEETINGS)


def grid_share(rate: float, size: int) -> float:
    """How often to try a random grid.

    A grid that fails leaves chains a whole cell apart in some coordinate, about √size times too
    far for the next to succeed, so they must be given the time to contract in between.
    """
    return float(np.clip(rate / (0.5 * np.log(size) + 0.5), RAREST_CLOSING, 1.0))


def add_grids(
    trials: Trials,
    design: Design,
    transition: Transition,
    window: Window,
    length: int,
) -> Job[Transition]:
    """Add the random grid, as often as the measured contraction makes it useful."""
    sampler, seen, geometry = window.sampler, window.draws, window.geometry
    pairs = [
        (design.with_momentum(a, trials.rng), design.with_momentum(b, trials.rng))
        for a, b in seen.pairs()
    ]
    usual = int(_TRIAL_CORRELATION_TIMES * seen.correlation_time) + _SHORTEST_TRIAL
    wanted = (
        min(usual, _LONGEST_TRIAL, max(_SHORTEST_TRIAL, int(_MOST_TRIAL_STEPS / sampler.cost)))
        if design.automatic
        else length // _CONTRACTION_TRIALS_PER_CIRCLE + 1
    )
    limit = trials.budget.allow(wanted, STAGE_SHARE)
    rate = yield from contraction_rate(trials, transition, geometry.metric, pairs, limit)
    share = grid_share(rate, sampler.size)

    def closed(share: float) -> Transition:
        return replace(transition, schedule=design.closed(transition.schedule, geometry, share))

    if design.automatic:
        return closed(max(share, _RAREST_AUTOMATIC_GRID))
    share = max(share, _FEWEST_GRIDS / length)
    options = [closed(s) for s in sorted({min(share, _FREQUENT_GRID), _FREQUENT_GRID})]
    limit = trials.budget.allow(length // _MEETING_TRIALS_PER_CIRCLE + 1) if len(options) > 1 else 0
    if not limit:
        return options[0]
    costs = []
    for option in options:
        times = yield from meeting_times(trials, option, 2 * pairs, limit)
        costs.append(mean_meeting_time(times, limit))
    return options[1] if costs[1] < costs[0] else options[0]

"""Stage 3: sample from the peaks that lie away from the main region, to see which stay away."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.engine.metric import Metric
from pymc_circular.engine.runs import Keep, Run
from pymc_circular.execution.scheduler import Job, together
from pymc_circular.geometry.geometry import Geometry
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.pilot.coordinates import Coordinates, unmapped
from pymc_circular.pilot.mode_search import Peak, hopeless_margin
from pymc_circular.pilot.regions import Home, Region, are_separate
from pymc_circular.pilot.sampler import Draws, Sampler, geometry_of
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.verification import FRESH_STEP

_ROWS = 16  # kept of each round: enough for a centre and a rough mass
_ROUNDS, _FURTHER_ROUNDS = 4, 4  # each twice as long as the last; the further are for outskirts
_SHORTEST_FIRST, _LONGEST_FIRST = 12, 128  # the first round lasts two correlation times
_SHORTEST_ROUND, _LONGEST_ROUND = 4, 2048  # even with the budget spent, no mode is dropped unseen
_ROUND_SHARE = 0.3  # of the budget that is left
_ENTRIES_AT_ONCE, _FEWEST_AT_ONCE = 3_000_000, 4  # bounds memory, yet keeps cores busy
_ADAPTATION = 1.5  # brisk, since the main region's step size may be far off here
_MOST_STEPS = 32  # most chains soon reach the main region, and should do so cheaply
_MOST_STEPS_IN_ROUND = 4096  # of one chain: one that is stuck would cost more than the circles
_STILL_TO_CLIMB = 100  # how many times lower a peak may be if it is not yet a mode
_FAR_WIDER = 100  # than the main region: more than the rounds' steps could cross
_STIFLED = 4  # a step this many times below the main region's calls for another metric
_SAME_MODE = 1.0  # a whitened distance within which two climbs have found one mode
_NESTED = 2.0  # nats of height and of volume: trajectories seldom enter a mode that much narrower
_APPROACH = 3  # one row in so many is of a chain that is still arriving
_PLACES_TRIED = 3  # of a region's draws: its chain may have been on the way up a neck, or down
_RISE = 3.0  # nats, beyond the root of the size by which the log density varies within a mode


class _Candidate(NamedTuple):
    """A chain that may be in a region of its own."""

    position: Floats
    scale: Floats  # of its peak
    sampler: Sampler


class Found(NamedTuple):
    regions: list[Region]  # the main one first
    dropped_mass: float  # that of the heaviest region judged negligible, over the main one's


def _distinct(peaks: Sequence[Peak], metric: Metric) -> tuple[list[Peak], list[float]]:
    """The peaks after the first, less repeats and hopeless ones; and how far modes among those
    fall short in log mass.
    """
    best = peaks[0]
    margin = hopeless_margin(len(best.position))
    with np.errstate(all="ignore"):
        places = metric.whitened(np.array([peak.position for peak in peaks]))
        heights = np.array([peak.height for peak in peaks])
    is_repeat = np.zeros(len(peaks), dtype=bool)
    kept, deficits = [], []
    for k, peak in enumerate(peaks):
        if peak.log_mass < best.log_mass - margin * (1 if peak.at_mode else _STILL_TO_CLIMB):
            deficits += [best.log_mass - peak.log_mass] * peak.at_mode
        elif not (peak.at_mode and is_repeat[k]):
            kept.append(peak)
            if peak.at_mode or not k:
                with np.errstate(all="ignore"):
                    is_near = np.linalg.norm(places - places[k], axis=1) < _SAME_MODE
                    is_repeat |= is_near & (abs(heights - heights[k]) < _SAME_MODE)
    return kept[1:], deficits


def _excess(height: float, size: int, main: Region) -> int:
    """1 if a mode is far higher than the main region's own would be, -1 if far lower, or else 0."""
    excess = height - main.height - size / 2
    return int(np.sign(excess)) if abs(excess) > _NESTED + np.sqrt(size) else 0


def _out_of_level(peaks: list[Peak], sampler: Sampler, main: Region, plain: Region) -> list[Peak]:
    """Modes whose height no map explains, as it does that of a neck. `plain` is `main` unmapped."""
    found = []
    for peak in (peak for peak in peaks if peak.at_mode):
        size, mapped = len(peak.scale), peak.height
        if sampler.transport:
            level = np.append(np.zeros_like(peak.position), peak.height)
            mapped = sampler.transport.pull_back(peak.position[None], level[None])[1][0, -1]
        if _excess(peak.height, size, plain) * _excess(mapped, size, main) > 0:
            found.append(peak)
    return found


def _nested(trials: Trials, sampler: Sampler, main: Region, peaks: list[Peak]) -> Job[list[Region]]:
    """Modes far narrower or wider than the main region, which need not lie apart from it."""
    found, keep = [], Keep(states=True, gradients=True)
    for peak in peaks:
        own = _with_own_metric(sampler, peak.position, peak.scale)
        (run,) = yield from trials.run_chains(own.transition(), [peak.position], _ROWS, keep)
        region = Region.around(run.states, run.gradients, run.lp, own.hmc.metric)
        volume = region.metric.log_volume + np.log(region.width).sum()
        is_unlike = abs(volume - main.metric.log_volume) > _NESTED
        if is_unlike and not region.is_negligible_beside(main):
            found.append(region)
    return found


def _candidate_at(peak: Peak, main: Sampler) -> _Candidate:
    """Under a metric that is far too narrow, chains in one wide region would all seem apart."""
    if np.any(peak.scale > _FAR_WIDER * main.hmc.metric.scale):
        main = _with_own_metric(main, peak.position, peak.scale)
    return _Candidate(peak.position, peak.scale, main)


def _with_own_metric(sampler: Sampler, position: Floats, scale: Floats) -> Sampler:
    coordinates = sampler.hmc.metric.coordinates
    metric = Metric.diagonal(coordinates, position[coordinates], scale)
    return sampler.with_hmc(metric=metric, scale=np.array([FRESH_STEP]))


def _moved_on(candidate: _Candidate, run: Run, region: Region, main: Sampler) -> _Candidate:
    """Where the main metric all but stops a chain, as in a funnel's neck, give it its own."""
    sampler, metric = candidate.sampler.adapted([run]), region.metric
    if metric is not main.hmc.metric:
        sampler = sampler.with_hmc(metric=metric._replace(scale=metric.scale * region.width))
    elif sampler.hmc.scale[0] < main.hmc.scale[0] / _STIFLED:
        sampler = _with_own_metric(sampler, run.end, candidate.scale)
    return candidate._replace(position=run.end, sampler=sampler)


def _may_be_an_outskirt(region: Region, main: Region) -> bool:
    """A neck or a tail of the main region, which a chain leaves if it is given time."""
    is_alike = region.metric is main.metric and region.is_level_with(main)
    return not is_alike and region.log_mass < main.log_mass + main.doubt


def _is_rising(lp: Floats, size: int) -> bool:
    return bool(lp[-1] - lp[len(lp) // 2] > _RISE + np.sqrt(size))


def _one_of_each(
    away: list[tuple[_Candidate, Region]], geometry: Geometry, discrete: Ints
) -> list[tuple[_Candidate, Region]]:
    """Of chains that have come to the same place, only the heaviest need go on."""
    kept: list[tuple[_Candidate, Region]] = []
    for candidate, region in sorted(away, key=lambda pair: -pair[1].log_mass):
        level = (other for _, other in kept if other.is_level_with(region))
        if all(are_separate(other.draws, region.draws, geometry, discrete) for other in level):
            kept.append((candidate, region))
    return kept


def find_regions(
    trials: Trials,
    sampler: Sampler,
    seen: Draws,
    peaks: Sequence[Peak],
    discrete: Ints,
    is_new: Callable[[Matrix], bool] = lambda positions: True,
) -> Job[Found]:
    """The main region, then each other that held a chain and is not clearly negligible."""
    main = same = Region.of(sampler, seen)
    plain, draws = sampler, seen
    if sampler.transport:
        plain, draws = yield from unmapped(trials, Coordinates(sampler, seen))
        same = Region.of(plain, draws)._replace(log_mass=main.log_mass, error=main.error)
    away, deficits = _distinct(peaks, plain.hmc.metric)
    nested = yield from _nested(trials, plain, same, _out_of_level(away, sampler, main, same))
    if sampler.transport:  # a map leads out of its own region's necks, but may misjudge any other
        places = [peak.position for peak in away]
        is_drawn = yield from _drawn_in(trials, sampler, seen, main, places, discrete)
        away = list(itertools.compress(away, ~is_drawn))
    others, dropped = yield from _other_regions(trials, plain, draws, same, away, discrete, is_new)
    # A chain from too far down for the map may since have come within its reach.
    for region in [x for x in others if sampler.transport and not x.is_level_with(same)]:
        places = list(region.draws[:: -(-len(region.draws) // _PLACES_TRIED)])
        if (yield from _drawn_in(trials, sampler, seen, main, places, discrete)).any():
            others = [other for other in others if other is not region]
    if not others:
        others = sorted(nested, key=lambda region: -region.log_mass)
    deficits += [main.log_mass - region.log_mass for region in dropped]
    return Found([main, *others], float(np.exp(-min(deficits, default=np.inf))))


def _drawn_in(
    trials: Trials,
    sampler: Sampler,
    seen: Draws,
    main: Region,
    positions: list[Floats],
    discrete: Ints,
) -> Job[np.ndarray]:
    """For each position, whether the main region's own sampler comes back from it."""
    transition = sampler.with_hmc(max_steps=min(_MOST_STEPS, trials.most_steps)).transition()
    home = Home(main.draws, geometry_of(sampler, seen), discrete)
    starts = transition.state_at(np.reshape(positions, (-1, seen.states.shape[1])))
    away, is_drawn = dict(enumerate(starts)), np.zeros(len(positions), dtype=bool)
    for number in range(_ROUNDS):
        if not away:
            break
        iterations = max(trials.allow(_SHORTEST_FIRST << number, _ROUND_SHARE), _SHORTEST_ROUND)
        keep = Keep(thin=-(-iterations // _ROWS), states=True)
        runs = yield from trials.run_chains(transition, list(away.values()), iterations, keep)
        for (k, start), run in zip(list(away.items()), runs, strict=True):
            late, away[k] = run.states[len(run.lp) // _APPROACH :], run.end
            is_drawn[k] = np.isfinite(run.lp[-1]) and not home.excludes(late)
            # A chain that cannot move at all pays for every retry, to no end.
            if is_drawn[k] or np.array_equal(start, run.end, equal_nan=True):
                del away[k]
    return is_drawn


def _other_regions(
    trials: Trials,
    sampler: Sampler,
    seen: Draws,
    main: Region,
    peaks: list[Peak],
    discrete: Ints,
    is_new: Callable[[Matrix], bool],
) -> Job[tuple[list[Region], list[Region]]]:
    """Those that may matter, and those that were dropped as negligible."""
    if not peaks:
        return [], []
    geometry, dropped, keeps = geometry_of(sampler, seen), [], dict[int, Keep]()
    home = Home(main.draws, geometry, discrete)

    def follow(candidate: _Candidate, iterations: int) -> Job[list[tuple[_Candidate, Region]]]:
        """The list is empty unless the chain stayed away, and may matter."""
        iterations = min(iterations, int(_MOST_STEPS_IN_ROUND / candidate.sampler.steps))
        keep = Keep(thin=-(-iterations // _ROWS), states=True, gradients=True)
        keep = keeps.setdefault(keep.thin, keep)  # runs that share one can be made together
        (run,) = yield from trials.run_chains(
            candidate.sampler.transition(), [candidate.position], iterations, keep, _ADAPTATION
        )
        states = run.states[late := slice(len(run.lp) // _APPROACH, None)]
        if not (home.excludes(states) and is_new(states)):
            return []
        own = candidate.sampler.hmc.metric
        region = Region.around(states, run.gradients[late], run.lp[late], own)
        if region.is_negligible_beside(main) and not _is_rising(run.lp, len(main.centre)):
            dropped.append(region)
            return []
        return [(_moved_on(candidate, run, region, sampler), region)]

    # A chain that the main metric fails gets its own, which costs less than retries would.
    brisk = sampler.with_hmc(max_steps=min(_MOST_STEPS, trials.most_steps), retries=False)
    pending = [_candidate_at(peak, brisk) for peak in peaks]
    length, others = int(np.clip(2 * seen.correlation_time, _SHORTEST_FIRST, _LONGEST_FIRST)), []
    group = max(_FEWEST_AT_ONCE, _ENTRIES_AT_ONCE // (_ROWS * len(main.centre)))
    # Where the main chains themselves hardly mix, a neck would take all the rounds to leave.
    rounds = _ROUNDS + _FURTHER_ROUNDS * seen.are_mixing
    length = length if seen.are_mixing else _SHORTEST_FIRST
    for number in range(rounds):
        if not pending:
            break
        allowed = trials.allow(min(length << number, _LONGEST_ROUND), _ROUND_SHARE)
        iterations = max(allowed, _SHORTEST_ROUND)
        away: list[tuple[_Candidate, Region]] = []
        for first in range(0, len(pending), group):
            jobs = [follow(candidate, iterations) for candidate in pending[first : first + group]]
            away += itertools.chain(*(yield from together(jobs)))
        last = number + 1 == rounds or trials.is_sparing or not trials.has_budget
        pending, away = [], _one_of_each(away, geometry, discrete) if number else away
        for candidate, region in away:
            if number + 1 < _ROUNDS and not trials.is_sparing:
                pending.append(candidate)
            elif region.is_negligible_beside(main):
                dropped.append(region)
            elif not last and _may_be_an_outskirt(region, main):
                pending.append(candidate)
            else:
                others.append(region)

    regions: list[Region] = []
    for region in sorted(others, key=lambda region: -region.log_mass):
        if all(are_separate(x.draws, region.draws, geometry, discrete) for x in regions):
            regions.append(region)
    return regions, dropped

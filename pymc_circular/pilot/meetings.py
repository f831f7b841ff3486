"""Stage 7: time how long dispersed starts take to meet, and hasten that where it is slow."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_circular.engine.engine import Transition
from pymc_circular.engine.runs import Keep
from pymc_circular.engine.schedule import Schedule
from pymc_circular.execution.scheduler import Job
from pymc_circular.kernels.independence import Independence
from pymc_circular.native import Matrix
from pymc_circular.pilot.coupling import mean_meeting_time, meeting_times
from pymc_circular.pilot.dispersal import Dispersal
from pymc_circular.pilot.regions import StartDistribution
from pymc_circular.pilot.sampler import Draws, Sampler
from pymc_circular.pilot.trials import Trials
from pymc_circular.steps.automatic import LARGEST_INDEPENDENT

_PAIRS = 8  # gives the mean meeting time to within about a third
_SHORTEST_TRIAL, _TRIAL_CORRELATION_TIMES = 200, 40  # pairs that will meet have mostly met by then
_LONGEST_TRIAL, _MOST_TRIAL_STEPS = 3000, 40_000  # a slower meeting could not be afforded anyway
_DEAR_TRIAL, _FIRST_PAIRS = 10_000, 3  # steps from which it ends if none of so many pairs meets
_UNTRIED_CORRELATION_TIMES = 5  # stands for the meeting time if the budget left no trial
_SLOW, _SLOW_CORRELATION_TIMES = 25, 5  # chains then mix, but are not drawn together
_FAR_FROM_NORMAL = 0.2  # in misfit: tails may then be slow, though no trial went far into them
_WORTHWHILE = 2.5  # times sooner, which the noise of two trials seldom explains
_CHAINS, _MIXING_TRIAL = 4, 192  # gives a short correlation time to within about a third


class Meetings(NamedTuple):
    """In transitions."""

    mean: float
    longest: int  # of those that met; 0 if none did
    limit: int
    mixing_time: float  # a bound on the correlation time; an independence proposal meets sooner
    stranded: bool  # whether the start in some other region never came
    evaluations: float  # of the density by one of the two chains, for each meeting
    has_heavy_tails: bool = False  # whether a proposal was added that reaches far in one move


def may_gain_independence(sampler: Sampler) -> bool:
    return 0 < sampler.size <= LARGEST_INDEPENDENT and sampler.wrap is None


def with_independence(transition: Transition, sampler: Sampler) -> Transition:
    """Unchanged if it has that proposal already, or could not use one."""
    updates = transition.schedule.updates
    if not may_gain_independence(sampler) or any(isinstance(u, Independence) for u in updates):
        return transition
    return replace(transition, schedule=Schedule((*updates, Independence(sampler.hmc.metric))))


def _correlation_time(
    trials: Trials, transition: Transition, starts: Matrix, otherwise: float
) -> Job[float]:
    if trials.allow(_MIXING_TRIAL) < _MIXING_TRIAL:
        return otherwise
    runs = yield from trials.run_chains(transition, list(starts), _MIXING_TRIAL, Keep(states=True))
    return Draws(runs, 1).correlation_time


def time_meetings(
    trials: Trials,
    transition: Transition,
    p0: StartDistribution,
    dispersal: Dispersal,
    sampler: Sampler,
    correlation_time: float,
    may_add: bool,
) -> Job[tuple[Transition, Meetings]]:
    """Where the density is straight, trajectories keep their distance, and a heavy tail holds
    them for long. An independence proposal cures both, if it is accepted often enough.
    """
    main, rng = p0.regions[0], trials.rng
    homes = np.array([0] * _PAIRS + list(range(1, min(_PAIRS, len(p0.regions)))))
    partners = main.draws[rng.integers(len(main.draws), size=len(homes))]
    if p0.transport and not transition.transport:
        partners = p0.transport.to_model(partners)
    starts = transition.state_at(p0.around(homes, dispersal, rng))
    pairs = list(zip(starts, partners, strict=True))

    def timed(transition: Transition, wanted: float) -> Job[Meetings]:
        limit, before = trials.allow(int(wanted)), trials.evaluations
        first = _FIRST_PAIRS if limit * sampler.cost > _DEAR_TRIAL else len(pairs)
        times = yield from meeting_times(trials, transition, pairs[:first], limit)
        if any(time is not None for time in times):
            times += yield from meeting_times(trials, transition, pairs[first:], limit)
        stranded = limit > 0 and None in times[_PAIRS:]
        # No affordable circle would join a region from which a trial never came back.
        times = times[:_PAIRS] + [time for time in times[_PAIRS:] if time is not None]
        untried = _UNTRIED_CORRELATION_TIMES * correlation_time
        mean = mean_meeting_time(times, limit) if limit else untried
        longest = max((time for time in times if time is not None), default=0)
        met = sum(time is not None for time in times)
        evaluations = (trials.evaluations - before) / (2 * max(met, 1))
        return Meetings(mean, longest, limit, mean, stranded, evaluations)

    wanted = _SHORTEST_TRIAL + _TRIAL_CORRELATION_TIMES * correlation_time
    plain = yield from timed(
        transition, min(_LONGEST_TRIAL, _MOST_TRIAL_STEPS / sampler.cost, wanted)
    )
    is_slow = plain.mean > max(_SLOW, _SLOW_CORRELATION_TIMES * correlation_time)
    is_slow |= sampler.misfit > _FAR_FROM_NORMAL
    added = with_independence(transition, sampler) if may_add and is_slow else transition
    if added is transition or not trials.has_budget:
        return transition, plain
    found = yield from timed(added, min(plain.limit, plain.mean + 1))
    if found.longest and _WORTHWHILE * found.mean < plain.mean:
        mixing = yield from _correlation_time(trials, added, partners[:_CHAINS], plain.mean)
        return added, found._replace(mixing_time=min(plain.mean, mixing), has_heavy_tails=True)
    return transition, plain

"""Stage 6: choose the transitions for each stored draw, and so the length of the circle."""

import math

from pymc_circular.engine.engine import Transition
from pymc_circular.execution.scheduler import Job
from pymc_circular.pilot.coupling import mean_meeting_time, meeting_times
from pymc_circular.pilot.dispersal import Dispersal
from pymc_circular.pilot.regions import StartDistribution
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.pilot.trials import Trials

_PAIRS = 8  # gives the mean meeting time to within about a third
_MEETINGS_PER_CIRCLE = 40  # N over the mean meeting time: even the slowest start then has room
_LONGEST_PER_CIRCLE = 10  # N over the longest time seen, in case the times have a long tail
_CENSORED_PER_CIRCLE = 4  # N over a trial's length, if no pair met: a longer circle seldom helps
_SHORTEST_TRIAL, _TRIAL_CORRELATION_TIMES = 200, 40  # pairs that will meet have mostly met by then
_LONGEST_TRIAL, _MOST_TRIAL_STEPS = 3000, 40_000
# Past these a target needs another form, and the user should hear so without a long wait.
_LONGEST_CIRCLE, _MOST_STEPS = 200_000, 400_000
_USUAL_DRAWS = 1000  # whoever asks for more still needs each to be worth keeping
_UNTRIED_CORRELATION_TIMES = 5  # stands for the meeting time if the budget left no trial
_DRAWS_PER_CORRELATION_TIME = 1.3  # more would be nearly repeats
# The less normal a target is, the slower are its tails, which a short pilot hardly sees. Beside
# discrete variables most misfit is of another kind: gradients are conditional on them.
_TAIL_ALLOWANCE, _TAIL_ALLOWANCE_IF_DISCRETE = 3, 1
_FEW_STEPS = 12  # for each draw; a cheap density's run is then mostly fixed costs


def choose_thin(
    trials: Trials,
    transition: Transition,
    p0: StartDistribution,
    dispersal: Dispersal,
    sampler: Sampler,
    correlation_time: float,
    draws: int,
    is_cheap: bool,
) -> Job[int]:
    """Enough that starts meet in a small part of the circle, and that few draws are wasted."""
    main, rng = p0.regions[0], trials.rng
    homes = [main] * _PAIRS + list(p0.regions[1:_PAIRS])
    partners = main.draws[rng.integers(len(main.draws), size=len(homes))]
    pairs = [(p0.around(r, dispersal, rng), y) for r, y in zip(homes, partners, strict=True)]
    wanted = _SHORTEST_TRIAL + _TRIAL_CORRELATION_TIMES * correlation_time
    limit = trials.allow(int(min(_LONGEST_TRIAL, _MOST_TRIAL_STEPS / sampler.steps, wanted)))
    times = yield from meeting_times(trials, transition, pairs, limit)
    # No affordable circle would join a region from which a trial never came back.
    times = times[:_PAIRS] + [time for time in times[_PAIRS:] if time is not None]
    untried = _UNTRIED_CORRELATION_TIMES * correlation_time
    mean = mean_meeting_time(times, limit) if limit else untried
    longest = max((time for time in times if time is not None), default=0)
    needed = max(_MEETINGS_PER_CIRCLE * mean, _LONGEST_PER_CIRCLE * longest)
    if limit and not longest:
        needed = _CENSORED_PER_CIRCLE * limit

    has_discrete = bool(sampler.discrete.updates)
    allowance = _TAIL_ALLOWANCE_IF_DISCRETE if has_discrete else _TAIL_ALLOWANCE
    allowed = 1 + allowance * math.sqrt(min(sampler.misfit, 1.0))
    slowest = min(correlation_time, max(mean, 1)) * allowed
    thin = max(math.ceil(needed / draws), round(slowest / _DRAWS_PER_CORRELATION_TIME))
    if is_cheap and sampler.size and not has_discrete and thin * sampler.steps < _FEW_STEPS:
        thin *= 2
    affordable = min(_LONGEST_CIRCLE, _MOST_STEPS / sampler.steps) / draws
    return max(1, min(thin, int(affordable * max(1, draws / _USUAL_DRAWS))))

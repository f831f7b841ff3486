"""Stage 8: choose the transitions for each stored draw, and so the length of the circle."""

import math
from typing import NamedTuple

from pymc_circular.pilot.meetings import Meetings
from pymc_circular.pilot.sampler import Sampler

MEETINGS_PER_CIRCLE = 40  # N over the mean meeting time: even the slowest start then has room
_LONGEST_PER_CIRCLE = 10  # N over the longest time seen, in case the times have a long tail
_CENSORED_PER_CIRCLE = 4  # N over a trial's length, if no pair met: a longer circle seldom helps
# Past these a target needs another form, and the user should hear so without a long wait.
_LONGEST_CIRCLE, _MOST_STEPS = 200_000, 400_000
_MOST_STEPS_IF_STRANDED = 100_000  # such a run will fail; a cheaper one may still show its regions
_FEWEST_MEETINGS = 9  # mean times in a circle: with fewer, some one of 40 starts is seldom in time
USUAL_DRAWS = 1000  # whoever asks for more still needs each to be worth keeping
_DRAWS_PER_CORRELATION_TIME = 1.3  # more would be nearly repeats
# The less normal a target is, the slower are its tails, which a short pilot hardly sees. Beside
# discrete variables most misfit is of another kind: gradients are conditional on them. And a
# heavy-tailed proposal leaves a tail at once.
_TAIL_ALLOWANCE, _MILD_TAIL_ALLOWANCE = 3, 1
_FEW_STEPS = 2  # for each draw; with fewer, rejections leave it less ESS than NUTS gives


class Length(NamedTuple):
    thin: int
    # If no affordable circle could pass, the `thin` that might; the run is then kept short.
    thin_needed: int = 0


def choose_thin(
    meetings: Meetings, sampler: Sampler, correlation_time: float, draws: int
) -> Length:
    """Enough that starts meet in a small part of the circle, and that few draws are wasted."""
    needed = max(MEETINGS_PER_CIRCLE * meetings.mean, _LONGEST_PER_CIRCLE * meetings.longest)
    if meetings.limit and not meetings.longest:
        needed = _CENSORED_PER_CIRCLE * meetings.limit

    has_discrete = bool(sampler.discrete.updates)
    is_conditional = has_discrete and not sampler.transport
    is_milder = is_conditional or meetings.has_heavy_tails
    allowance = _MILD_TAIL_ALLOWANCE if is_milder else _TAIL_ALLOWANCE
    allowed = 1 + allowance * math.sqrt(min(sampler.misfit, 1.0))
    slowest = min(correlation_time, max(meetings.mixing_time, 1)) * allowed
    thin = max(math.ceil(needed / draws), round(slowest / _DRAWS_PER_CORRELATION_TIME))
    if sampler.size and not has_discrete and thin * sampler.steps < _FEW_STEPS:
        thin += 1
    affordable = min(_LONGEST_CIRCLE, _MOST_STEPS / sampler.cost) / draws
    most = max(1, int(affordable * (allotments := max(1, draws / USUAL_DRAWS))))
    is_too_slow = _FEWEST_MEETINGS * meetings.mean > most * draws
    if not has_discrete and sampler.difference_steps is None:  # each evaluation is then a step
        # Far from the warm-up's draws, retries can make a transition many times dearer.
        is_too_slow |= _FEWEST_MEETINGS * meetings.evaluations > _MOST_STEPS * allotments
    is_dear = min(thin, most) * min(draws, USUAL_DRAWS) * sampler.cost > _MOST_STEPS_IF_STRANDED
    if is_too_slow or (meetings.stranded and is_dear):
        return Length(1, max(thin, math.ceil(MEETINGS_PER_CIRCLE * meetings.mean / draws)))
    return Length(max(1, min(thin, most)))

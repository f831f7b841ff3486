"""Choose the transitions for each stored draw, and so the length of the circle."""

import math
from typing import NamedTuple

MEETINGS_PER_CIRCLE = 40  # N over the mean meeting time: even the slowest start then has room
USUAL_DRAWS = 1000  # whoever asks for more still needs each to be worth keeping
_LONGEST_PER_CIRCLE = 10  # N over the longest time seen, in case the times have a long tail
_CENSORED_PER_CIRCLE = 4  # N over a trial's length, if no pair met: a longer circle seldom helps
# Past these a target needs another form, and the user should hear so without a long wait.
_LONGEST_CIRCLE, _MOST_STEPS = 200_000, 400_000
_FEWEST_MEETINGS = 9  # mean times in a circle: with fewer, some one of 40 starts is seldom in time
_DRAWS_PER_CORRELATION_TIME = 1.3  # more would be nearly repeats
_FEW_STEPS = 2  # for each draw; with fewer, rejections leave it less ESS than NUTS gives


class Length(NamedTuple):
    thin: int
    # If no affordable circle could pass, the `thin` that might; the run is then kept short.
    thin_needed: int = 0


class Performance(NamedTuple):
    """Of a transition, in trials. Times are in transitions."""

    meeting_time: float  # the mean, from dispersed starts
    longest_meeting: int  # of those that met; 0 if none did
    trial_length: int
    mixing_time: float  # the correlation time, with an allowance for tails that no trial saw
    steps: float  # evaluations of the whole density in a transition
    price: float = 1.0  # of each, in gradients
    steps_to_meet: float = 0.0  # if they were counted: retries can make far starts cost much more
    is_stranded: bool = False  # whether the start in some other region never came

    @property
    def shortest_circle(self) -> float:
        """In which starts meet with room to spare."""
        if self.trial_length and not self.longest_meeting:
            return _CENSORED_PER_CIRCLE * self.trial_length
        return max(
            MEETINGS_PER_CIRCLE * self.meeting_time, _LONGEST_PER_CIRCLE * self.longest_meeting
        )

    @property
    def thin_to_mix(self) -> float:
        return max(self.mixing_time / _DRAWS_PER_CORRELATION_TIME, 1.0)

    @property
    def cost(self) -> float:
        """In gradients for each draw of a usual run. Transitions are compared by this alone."""
        to_meet = max(self.shortest_circle, MEETINGS_PER_CIRCLE * self.meeting_time) / USUAL_DRAWS
        return max(max(to_meet, self.thin_to_mix) * self.steps, _FEW_STEPS) * self.price


def choose_thin(found: Performance, draws: int, is_hmc_alone: bool) -> Length:
    """Enough that starts meet in a small part of the circle, and that few draws are wasted."""
    thin = max(math.ceil(found.shortest_circle / draws), round(found.thin_to_mix))
    thin += is_hmc_alone and thin * found.steps < _FEW_STEPS
    allotments = max(1, draws / USUAL_DRAWS)
    most = max(1, int(allotments * min(_LONGEST_CIRCLE, _MOST_STEPS / found.steps) / draws))
    is_too_slow = _FEWEST_MEETINGS * found.meeting_time > most * draws
    is_too_slow |= _FEWEST_MEETINGS * found.steps_to_meet > _MOST_STEPS * allotments
    # A run with a stranded start will fail. A cheap one may still show its regions.
    is_expensive = 4 * min(thin, most) * min(draws, USUAL_DRAWS) * found.steps > _MOST_STEPS
    if is_too_slow or (found.is_stranded and is_expensive):
        return Length(1, max(thin, math.ceil(MEETINGS_PER_CIRCLE * found.meeting_time / draws)))
    return Length(max(1, min(thin, most)))

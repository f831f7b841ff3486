"""Everything that is fixed before the circles begin."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pymc_circular.chains.engine.runs import Keep
from pymc_circular.chains.engine.transition import Transition


def default_max_coalescence(transitions: int) -> int:
    """Just under half a lap, as the theorem of §2.2 asks."""
    return (transitions - 1) // 2


class Pace(NamedTuple):
    """How a long run is cut up, to have something to show at any time. No draw depends on it."""

    segments: int = 0  # that a circle begins at once; 0 for all
    draws: int = 0  # in one call; 0 for a whole segment's
    seconds: float = 0.0  # that the circles are expected to take
    transition_seconds: float = math.inf
    meeting_time: float = math.inf  # in transitions, as the pilot found it


@dataclass(frozen=True)
class Plan:
    transition: Transition
    keep: Keep
    seed: int
    draws: int
    starts: int
    max_coalescence: int
    parallel: bool
    max_restarts: int
    wrap: bool
    first_starts: int = 0  # unless 0, the starts beyond so many were added later
    pace: Pace = Pace()  # noqa: RUF009

    @property
    def length(self) -> int:
        return self.draws * self.keep.thin

    @cached_property
    def departures(self) -> list[tuple[int, int]]:
        """The time and the number of each start, in order of time.

        The first ones are spread evenly. Later ones halve the gaps, and move none of the others.
        """
        evenly, numbers = self.first_starts or self.starts, {}
        for number in range(self.starts):
            lap, gap = divmod(number, evenly)
            within = int(f"{lap:b}"[::-1], 2) * self.length >> lap.bit_length()
            time = (gap * self.length + within) // evenly
            while time in numbers:
                time = (time + 1) % self.length
            numbers[time] = number
        return sorted(numbers.items())

    @cached_property
    def keep_trail(self) -> Keep:
        return Keep(lp=False, recorder=self.keep.recorder, traced=self.keep.traced)

    @cached_property
    def _lap(self) -> list[range]:
        bounds = [time for time, _ in self.departures]
        return list(map(range, bounds, [*bounds[1:], self.length + bounds[0]]))

    def times(self, segment: int) -> range:
        """Segments past the last continue an unwrapped chain."""
        lap, index = divmod(segment, self.starts)
        first, before = self._lap[index], lap * self.length
        return range(before + first.start, before + first.stop) if lap else first

    def pieces(self, times: range) -> Iterator[range]:
        """Cut only where a draw begins."""
        first, size = times.start, self.pace.draws * self.keep.thin
        while size and (cut := first - first % self.keep.thin + size) < times.stop:
            yield range(first, cut)
            first = cut
        yield range(first, times.stop)

"""What the runs over one segment have shown, so that no stretch is run without need."""

import math
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.runs import Run
from pymc_circular.native import Ints, Matrix

State = bytes  # so that equality is equality of bits


class _Meeting(NamedTuple):
    time: float  # infinite if there is none within the segment
    exact: bool  # otherwise `time` is only an upper limit


class Segment:
    """Chains are known by their states at the segment's first time."""

    def __init__(self) -> None:
        self.held: State = b""  # the chain whose draws are stored; empty before the first run
        self.ends: dict[State, State] = {}
        self._meetings: dict[State, _Meeting] = {}  # with the held chain
        self._trails: dict[State, tuple[Ints, Matrix]] = {}

    @property
    def end(self) -> State:
        return self.ends[self.held]

    def adopt(self, start: State, end: State) -> None:
        """Hold a chain that was run before, and has left no trail."""
        self.held, self.ends[start] = start, end

    def hold(self, start: State, run: Run) -> None:
        """Take in a run from `start`, whose partner was the chain held so far."""
        offsets, values = run.trail_offsets, run.trail
        if run.meeting is None:
            self.check_replay(self.held, run)
            self.ends[start], time = run.end.tobytes(), math.inf
        else:
            self.ends[start], time = self.end, run.meeting
        if run.meeting is None:
            self._trails[start] = offsets, values
        elif self.held in self._trails:
            offsets, later = self._trails[self.held]
            self._trails[start] = offsets, np.concatenate([values, later[len(values) :]])
        # If a meets b, and b meets c at another time, then a meets c at the later of the two.
        self._meetings = {
            state: known if known.time > time else _Meeting(time, known.time < time)
            for state, known in self._meetings.items()
        }
        self._meetings[start] = _Meeting(0, True)
        self.held = start

    def compared(self, start: State, run: Run) -> None:
        """Take in a run from `start` beside the held chain, which stored no draws."""
        if run.meeting is not None:
            self._meetings[start] = _Meeting(run.meeting, True)
        if start not in self._trails or len(run.trail) > len(self._trails[start][1]):
            self._trails[start] = run.trail_offsets, run.trail

    def meeting(self, start: State) -> float | None:
        """When a chain meets the held one: infinite if not in this segment, None if unknown."""
        if start not in self._trails:
            return None
        if start in self.ends and self.ends[start] != self.end:
            return math.inf
        known = self._meetings.get(start)
        return known.time if known and known.exact else None

    def trail(self, start: State, transitions: int) -> tuple[Ints, Matrix]:
        offsets, values = self._trails[start]
        count = offsets.searchsorted(transitions)
        return offsets[:count], values[:count]

    def check_replay(self, partner: State, run: Run) -> None:
        """A failure to meet says something about mixing only if the partner repeated itself."""
        if run.partner_end is None or partner not in self.ends:
            return
        if run.partner_end.tobytes() != self.ends[partner]:
            raise RuntimeError(
                "Transitions that were run twice, from the same state and on the same random "
                "numbers, gave different results, so chains cannot be joined exactly. This is not "
                "slow mixing. The usual causes are a Python Op that is random or keeps state "
                "between calls, a threaded BLAS (leave `blas_cores` at its default), and Dask "
                "workers with different processors or libraries."
            )

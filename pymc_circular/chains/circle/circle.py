"""One wrapped chain and its auxiliary chains, built from runs over segments.

Both methods run the same segments from the same starts, and remember where each run ended, so
they give the same result to the bit and differ only in what can run at once. A rerun finds its
earlier self by running that alongside it again. A chain that is known already, as when a circle
is extended, only saves work: the result is a function of the plan and the starts alone.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.chains.circle.plan import Plan
from pymc_circular.chains.circle.record import Record
from pymc_circular.chains.circle.segment import Segment, State
from pymc_circular.chains.engine.runs import KEEP_NOTHING, Key, Leg, Run
from pymc_circular.chains.execution.bundles import run_leg
from pymc_circular.chains.execution.scheduler import Call, Job, together
from pymc_circular.native import Floats, Ints, Matrix

_DRAWS, _TRAIL, _NOTHING = "draws", "trail", "nothing"  # what a run keeps


class Approach(NamedTuple):
    """How the chain from one start fared against the wrapped chain."""

    time: int
    difference: Floats | None  # between the two states at the end, if they had not met
    trail_times: Ints
    trail: Matrix


class Earlier(NamedTuple):
    """A chain from time 0 on the same transition and stream, whose draws the caller has."""

    transitions: int
    anchors: Matrix


def _array(state: State) -> Floats:
    return np.frombuffer(state, dtype=np.float64)


def _joined(trails: list[tuple[Ints, Matrix]]) -> tuple[Ints, Matrix]:
    offsets, values = zip(*trails, strict=True)
    return trails[0] if len(trails) == 1 else (np.concatenate(offsets), np.concatenate(values))


class Circle:
    """`run` is the job that fills `record` and the rest; `shared` stands for the transition."""

    def __init__(
        self,
        plan: Plan,
        shared: Any,
        chain: int,
        starts: Matrix,
        draws: Matrix,
        earlier: Earlier | None = None,
    ) -> None:
        self._plan, self._shared, self.chain, self._earlier = plan, shared, chain, earlier
        self._starts = [starts[number].tobytes() for _, number in plan.departures]
        self._segments: dict[int, Segment] = defaultdict(Segment)
        self._begun: dict[int, tuple[State, int]] = {}  # a first run's start, and how far it is
        self.record = Record(plan, draws, starts.shape[1])
        self.restarts = np.zeros(plan.starts, dtype=np.int64)
        self.approaches: list[Approach] = []
        self.stages = self.transitions = self.evaluations = 0
        self.progress = 0  # the transitions that have been run at least once
        self.wrapped = self.finished = False
        self._key, self._meeting_time = Key(plan.seed, chain), plan.pace.meeting_time

    def run(self) -> Job[None]:
        plan = self._plan
        if self._earlier:
            yield from self._adopt(self._earlier)
        if not (plan.parallel and (yield from self._run_in_stages())) or self._earlier:
            yield from self._run_in_order()
        self.wrapped = plan.wrap and self._segments[plan.starts - 1].end == self._segments[0].held
        self.approaches = yield from together([self._follow(i) for i in range(plan.starts)])
        self.finished = True
        self._starts.clear()
        self._segments.clear()

    def unbroken_draws(self) -> int:
        """How many of the first draws are those of one chain, at this moment."""
        plan, state = self._plan, b""
        for i in range(0 if self.finished else plan.starts):
            segment, times = self._segments[i], plan.times(i)
            start, stop = self._begun.get(i, (b"", times.start))
            if i and (segment.held or start) != state:
                return times.start // plan.keep.thin
            if not segment.held:
                return stop // plan.keep.thin
            state = segment.end
        return plan.draws

    def _run_in_stages(self) -> Job[bool]:
        """§2.4; returns whether every segment came to rest before the cap."""
        plan, segments, everywhere = self._plan, self._segments, range(self._plan.starts)
        held, ends, width = {}, {}, plan.pace.segments or plan.starts
        for first in everywhere[::width]:
            wave = everywhere[first : first + width]
            yield from self._place_all((i, segments[i].held or self._starts[i]) for i in wave)
            for i in wave:
                held[i], ends[i] = segments[i].held, segments[i].end
            if wave[-1] < everywhere[-1] and plan.max_restarts:  # the first stage, ahead of time
                yield from self._place_all((i, ends[i - 1]) for i in wave if i)
        while True:
            followers = range(0 if plan.wrap else 1, plan.starts)
            offers = {i: ends[(i - 1) % plan.starts] for i in followers}
            changed = [i for i, start in offers.items() if start != held[i]]
            if not changed:
                return True
            # After a whole lap, more stages could close a circle that §2.1 reports as open.
            if self.stages == plan.starts or self.restarts[changed].max() >= plan.max_restarts:
                return False
            self.stages += 1
            self.restarts[changed] += 1
            yield from self._place_all((i, offers[i]) for i in changed)
            for i in changed:
                held[i], ends[i] = segments[i].held, segments[i].end

    def _run_in_order(self) -> Job[None]:
        """§2.1, skipping whatever has been run already."""
        state = self._starts[0]
        for lap_is_last in (False, True) if self._plan.wrap else (True,):
            for i in range(self._plan.starts):
                segment = self._segments[i]
                if state not in segment.ends or (lap_is_last and segment.held != state):
                    yield from self._place(i, state)
                state = segment.ends[state]

    def _place_all(self, starts: Iterable[tuple[int, State]]) -> Job[Any]:
        return together(
            [self._place(i, start) for i, start in starts if start != self._segments[i].held]
        )

    def _place(self, index: int, start: State) -> Job[None]:
        """Make a segment's draws those of the chain from `start`."""
        segment, times, waiting = self._segments[index], self._plan.times(index), []

        def take(piece: range, run: Run) -> None:
            if segment.held:  # half a rerun would leave a break among the draws
                waiting.append((piece.start, run))
                return
            self.record.store(index, piece.start, run)
            self._begun[index], self.progress = (start, piece.stop), self.progress + len(piece)

        run = yield from self._advance(_DRAWS, times, start, segment.held, take)
        for time, part in waiting:
            self.record.store(index, time, part)
        self.transitions += len(times) if run.meeting is None else run.meeting
        segment.hold(start, run)

    def _advance(
        self,
        kept: str,
        times: range,
        state: State,
        partner: State = b"",
        take: Callable[[range, Run], None] = lambda piece, run: None,
    ) -> Job[Run]:
        """In pieces, each given to `take`; returns the last, with the meeting and trail of all."""
        plan, trails = self._plan, []
        keep = plan.keep if kept == _DRAWS else plan.keep_trail if kept == _TRAIL else KEEP_NOTHING
        for piece in plan.pieces(times):
            elapsed = piece.start - times.start
            label = f"({self.chain}, '{kept}', {piece}, {elapsed})".encode()
            name = hashlib.sha256(label + state + partner).hexdigest()
            expected = 2 * self._meeting_time if partner and not elapsed else math.inf
            seconds = min(len(piece), expected) * plan.pace.transition_seconds
            leg = Leg(
                self._key, _array(state), piece, _array(partner) if partner else None, elapsed
            )
            (run,) = yield [Call(run_leg, (self._shared, leg, keep, 0.0), name, seconds)]
            self.evaluations += run.evaluations
            take(piece, run)
            trails.append((run.trail_offsets, run.trail))
            if run.meeting is not None:
                run = run._replace(meeting=run.meeting + elapsed) if elapsed else run
                break
            if partner and len(piece) > expected:  # the pilot's figure is no guide
                self._meeting_time = math.inf
            state, partner = run.end.tobytes(), partner and run.partner_end.tobytes()
        if len(trails) == 1:
            return run
        offsets, trail = _joined(trails)
        return run._replace(trail_offsets=offsets, trail=trail)

    def _adopt(self, earlier: Earlier) -> Job[None]:
        """Hold the earlier chain in each segment that it reaches, run on to that one's end."""
        plan, thin, every = self._plan, self._plan.keep.thin, self._plan.keep.anchor_every
        self.record.anchors[: len(earlier.anchors)] = earlier.anchors
        reached = [i for i in range(plan.starts) if plan.times(i).start < earlier.transitions]

        def state_at(time: int) -> Job[State]:
            number = min(time // every, len(earlier.anchors) - 1)
            state, times = earlier.anchors[number].tobytes(), range(number * every, time)
            return (
                (yield from self._advance(_NOTHING, times, state)).end.tobytes() if times else state
            )

        def fill(index: int, times: range) -> Job[State]:
            def take(piece: range, run: Run) -> None:
                self.record.store(index, piece.start, run)

            state = yield from state_at(times.start)
            return (
                (yield from self._advance(_DRAWS, times, state, take=take)).end.tobytes()
                if times
                else state
            )

        def end_of(index: int) -> Job[State]:
            """A draw that two segments share is run again, since its tally must be split."""
            times = plan.times(index)
            if times.start % thin:
                yield from fill(index, times[: -times.start % thin])
            first = max(times.start, min(times.stop - times.stop % thin, earlier.transitions))
            return (yield from fill(index, range(first, times.stop)))

        start = earlier.anchors[0].tobytes()
        for index, end in zip(
            reached, (yield from together(list(map(end_of, reached)))), strict=True
        ):
            self._segments[index].adopt(start, end)
            start, self.progress = end, self.progress + len(plan.times(index))

    def _follow(self, start: int) -> Job[Approach]:
        """§2.3: run the chain from one start until it meets the wrapped chain, or is censored."""
        plan, index, elapsed = self._plan, start, 0
        z, y = self._starts[start], self._segments[start].held
        trails: list[tuple[Ints, Matrix]] = []
        while z != y and elapsed < plan.max_coalescence:
            times = plan.times(index)[: plan.max_coalescence - elapsed]
            taken, z_end, y = yield from self._cross(index, times, z, y)
            offsets, values = self._segments[index].trail(z, taken)
            trails.append((elapsed + offsets if elapsed else offsets, values))
            elapsed, z, index = elapsed + taken, z_end, index + 1
            if plan.wrap and z != y and times.stop == plan.length:
                index, y = 0, self._segments[0].held
        trails = trails or [(np.empty(0, dtype=np.int64), np.empty((0, len(plan.keep.traced))))]
        return Approach(elapsed, None if z == y else _array(z) - _array(y), *_joined(trails))

    def _cross(self, index: int, times: range, z: State, y: State) -> Job[tuple[int, State, State]]:
        """The transitions taken and the two states after them, both empty if the chains met."""
        segment, whole = self._segments[index], times == self._plan.times(index)
        meeting = segment.meeting(z)
        if meeting is not None and meeting <= len(times):
            return int(meeting), b"", b""
        if whole and meeting == math.inf:
            return len(times), segment.ends[z], segment.end
        run = yield from self._advance(_TRAIL, times, z, y)
        segment.compared(z, run)
        if run.partner_end is None:
            assert run.meeting is not None
            return run.meeting, b"", b""
        if whole:
            segment.check_replay(y, run)
        return len(times), run.end.tobytes(), run.partner_end.tobytes()

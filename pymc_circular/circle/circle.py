"""One wrapped chain and its auxiliary chains, built from runs over segments.

Both methods run the same segments from the same starts, and remember where each run ended, so
they give the same result to the bit and differ only in what can run at once. States inside a
segment are never kept: a rerun finds its earlier self by running that alongside it again.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.circle.segment import Segment, State
from pymc_circular.engine.chain import TALLY
from pymc_circular.engine.engine import Engine, Keep, Key, Run, Transition
from pymc_circular.execution.scheduler import Call, Job, together
from pymc_circular.native import Floats, Ints, Matrix


def default_max_coalescence(transitions: int) -> int:
    """Just under half a lap, as the theorem of §2.2 asks."""
    return (transitions - 1) // 2


@dataclass(frozen=True)
class Plan:
    """Everything that is fixed before the circles begin."""

    transition: Transition
    keep: Keep
    seed: int
    draws: int
    starts: int
    max_coalescence: int
    parallel: bool
    max_restarts: int
    wrap: bool

    @property
    def length(self) -> int:
        return self.draws * self.keep.thin

    def times(self, segment: int) -> range:
        """Segments past the last continue an unwrapped chain."""
        first, stop = (i * self.length // self.starts for i in (segment, segment + 1))
        return range(first, stop)


class Approach(NamedTuple):
    """How the chain from one start fared against the wrapped chain."""

    time: int
    difference: Floats | None  # between the two states at the end, if they had not met
    trail_times: Ints
    trail: Matrix


def _record(
    engine: Engine,
    plan: Plan,
    chain: int,
    segment: int,
    start: Floats,
    partner: Floats | None = None,
) -> Run:
    key = Key(plan.seed, chain)
    return engine.run(plan.transition, key, start, plan.times(segment), plan.keep, partner)


def _compare(engine: Engine, plan: Plan, chain: int, times: range, a: Floats, b: Floats) -> Run:
    keep = Keep(lp=False, recorder=plan.keep.recorder, traced=plan.keep.traced)
    return engine.run(plan.transition, Key(plan.seed, chain), a, times, keep, b)


def _array(state: State) -> Floats:
    return np.frombuffer(state, dtype=np.float64)


class Circle:
    """`run` is the job that fills `draws`, `lp` and the rest; `shared` stands for `plan`."""

    def __init__(self, plan: Plan, shared: Any, chain: int, starts: Matrix, draws: Matrix) -> None:
        self._plan, self._shared, self._chain = plan, shared, chain
        self._starts = [start.tobytes() for start in starts]
        self._segments: dict[int, Segment] = defaultdict(Segment)
        self._tallies: dict[int, np.ndarray] = {}
        self.draws, self.lp = draws, np.empty(plan.draws)
        self.restarts = np.zeros(plan.starts, dtype=np.int64)
        self.approaches: list[Approach] = []
        self.stages = self.transitions = self.evaluations = 0
        self.progress = 0  # the transitions that have been run at least once
        self.wrapped = self.finished = False

    def run(self) -> Job[None]:
        plan = self._plan
        if not (plan.parallel and (yield from self._run_in_stages())):
            yield from self._run_in_order()
        self.wrapped = plan.wrap and self._segments[plan.starts - 1].end == self._segments[0].held
        self.approaches = yield from together([self._follow(i) for i in range(plan.starts)])
        self._starts.clear()
        self._segments.clear()
        self.finished = True

    def tallies(self) -> np.ndarray:
        """For each draw, what happened in the transitions from it to the next."""
        total = np.zeros(self._plan.draws, dtype=TALLY)
        for segment, rows in sorted(self._tallies.items()):
            first, shared = divmod(self._plan.times(segment).start, self._plan.keep.thin)
            if shared:
                rows = rows.copy()
                rows["energy"][0] *= total["trajectories"][first] == 0
                rows["region"][0] = 0
            total[first : first + len(rows)].view(np.float64)[:] += rows.view(np.float64)
        return total

    def _run_in_stages(self) -> Job[bool]:
        """§2.4; returns whether every segment came to rest before the cap."""
        plan, segments = self._plan, self._segments
        yield [self._place(i, start) for i, start in enumerate(self._starts)]
        while True:
            followers = range(0 if plan.wrap else 1, plan.starts)
            offers = {i: segments[(i - 1) % plan.starts].end for i in followers}
            changed = [i for i, start in offers.items() if start != segments[i].held]
            if not changed:
                return True
            # After a whole lap, more stages could close a circle that §2.1 reports as open.
            if self.stages == plan.starts or self.restarts[changed].max() >= plan.max_restarts:
                return False
            self.stages += 1
            self.restarts[changed] += 1
            yield [self._place(i, offers[i]) for i in changed]

    def _run_in_order(self) -> Job[None]:
        """§2.1, skipping whatever has been run already."""
        state = self._starts[0]
        for lap_is_last in (False, True) if self._plan.wrap else (True,):
            for i in range(self._plan.starts):
                segment = self._segments[i]
                if state not in segment.ends or (lap_is_last and segment.held != state):
                    yield [self._place(i, state)]
                state = segment.ends[state]

    def _place(self, index: int, start: State) -> Call:
        """The call that makes a segment's draws those of the chain from `start`."""
        segment, length = self._segments[index], len(self._plan.times(index))

        def digest(run: Run) -> None:
            self.progress += 0 if segment.held else length
            self.transitions += length if run.meeting is None else run.meeting
            self.evaluations += run.evaluations
            segment.hold(start, run)
            self._store(index, run)

        states = [_array(state) for state in (start, segment.held) if state]
        return Call(_record, (self._shared, self._chain, index, *states), digest)

    def _store(self, index: int, run: Run) -> None:
        first, shared = divmod(self._plan.times(index).start, self._plan.keep.thin)
        skip, stop = int(shared > 0), first + len(run.tallies)
        self.draws[first + skip : stop] = run.draws[skip:]
        self.lp[first + skip : stop] = run.lp[skip:]
        if index in self._tallies:
            self._tallies[index][: len(run.tallies)] = run.tallies
        else:
            self._tallies[index] = run.tallies.copy()  # what a cluster sends may be read-only

    def _follow(self, start: int) -> Job[Approach]:
        """§2.3: run the chain from one start until it meets the wrapped chain, or is censored."""
        plan, index, elapsed = self._plan, start, 0
        z, y = self._starts[start], self._segments[start].held
        trails = [(np.empty(0, dtype=np.int64), np.empty((0, len(plan.keep.traced))))]
        while z != y and elapsed < plan.max_coalescence:
            times = plan.times(index)[: plan.max_coalescence - elapsed]
            taken, z_end, y = yield from self._cross(index, times, z, y)
            offsets, values = self._segments[index].trail(z, taken)
            trails.append((elapsed + offsets, values))
            elapsed, z, index = elapsed + taken, z_end, index + 1
            if plan.wrap and z != y and times.stop == plan.length:
                index, y = 0, self._segments[0].held
        trail_times, trail = (np.concatenate(part) for part in zip(*trails, strict=True))
        return Approach(elapsed, None if z == y else _array(z) - _array(y), trail_times, trail)

    def _cross(self, index: int, times: range, z: State, y: State) -> Job[tuple[int, State, State]]:
        """The transitions taken and the two states after them, both empty if the chains met."""
        segment, whole = self._segments[index], times == self._plan.times(index)
        meeting = segment.meeting(z)
        if meeting is not None and meeting <= len(times):
            return int(meeting), b"", b""
        if whole and meeting == math.inf:
            return len(times), segment.ends[z], segment.end
        (run,) = yield [Call(_compare, (self._shared, self._chain, times, _array(z), _array(y)))]
        self.evaluations += run.evaluations
        segment.compared(z, run)
        if run.meeting is not None:
            return run.meeting, b"", b""
        if whole:
            segment.check_replay(y, run)
        return len(times), run.end.tobytes(), run.partner_end.tobytes()

"""Runs the pilot's trial chains, within its budget, and counts what they cost."""

import itertools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_circular.engine.engine import Transition
from pymc_circular.engine.runs import KEEP_NOTHING, Keep, Key, Leg, Run
from pymc_circular.execution.bundles import run_leg
from pymc_circular.execution.scheduler import Call, Job
from pymc_circular.native import Floats

# Circles use the streams from 0 up, so the pilot shares no random number with them.
_FIRST_STREAM = 2**48
_PILOT_PURPOSE = 1
STAGE_SHARE = 0.4  # of the budget that is left, so that later stages still get some
# A smaller budget than ample also shortens climbs and trajectories, by a level for each halving.
_LEAST_BUDGET, _AMPLE_BUDGET, _FEWEST_STEPS, _THOROUGH = 8, 256, 4, 3
_CLIMBING_ROUNDS = (2, 3, 5, 8, 13, 24)  # of L-BFGS; the last is some 1,300 iterations in all
_EVALUATIONS_PER_ITERATION = 100  # of a small budget, on a hard posterior, with the climbs
_USUAL_ITERATIONS, _USUAL_STEPS = 32, 3  # of a call, and in an iteration
_SLOWING = 1.5  # later iterations take more steps than earlier ones


class Trials:
    """Under a time limit it lowers its own budget, but only to one under which every answer so far
    would have been the same. That budget, given as `tune`, therefore replays the pilot.
    """

    def __init__(
        self,
        seed: int,
        share: Callable[[Any], Any],
        budget: int | None,
        seconds_left: Callable[[], float] | None = None,
        affordable_evaluations: float = math.inf,
        evaluation_seconds: float = math.inf,
    ) -> None:
        self.rng = np.random.default_rng([seed, _PILOT_PURPOSE])
        self._share, self._seed, self.budget = share, seed, budget
        self._streams, self._calls = itertools.count(_FIRST_STREAM), itertools.count()
        self.evaluations, self._evaluation_seconds = 0, evaluation_seconds
        self.iterations = 0  # along the longest line of runs
        self._steps = float(_USUAL_STEPS)  # in an iteration, as the last chains took them
        self._history = 0  # a checksum of the budget's answers, on which the calls depend

        affordable = max(affordable_evaluations / _EVALUATIONS_PER_ITERATION, _LEAST_BUDGET)
        self.was_hurried = self._is_clocked = affordable < min(budget or math.inf, _AMPLE_BUDGET)
        self.budget = int(affordable) if self._is_clocked else budget
        self._effort = (
            min(
                max((self.budget or _AMPLE_BUDGET) // _LEAST_BUDGET, 1).bit_length(),
                len(_CLIMBING_ROUNDS),
            )
            - 1
        )
        self._least_budget = min(_LEAST_BUDGET << self._effort, self.budget or _AMPLE_BUDGET)
        self._seconds_left, self._left_at_first, self._clock = seconds_left, 0.0, seconds_left

    @property
    def climbing_rounds(self) -> int:
        return _CLIMBING_ROUNDS[self._effort]

    @property
    def most_steps(self) -> int:
        """In a trajectory."""
        return _FEWEST_STEPS << self._effort

    @property
    def steps(self) -> float:
        """Evaluations in an iteration, as the last chains took them."""
        return self._steps

    @property
    def is_sparing(self) -> bool:
        """Whether the budget is too small for checks that cost evaluations for each coordinate."""
        return self._effort < _THOROUGH

    def seconds_for(self, share: float) -> float:
        """Of the pilot's time that is left; without end unless there is a time limit."""
        return share * max(self._clock(), 0.0) if self._clock else math.inf

    def share(self, value: Any) -> Any:
        if isinstance(value, Transition):
            value.load()  # compiling changes the warning filters, so no sampling thread may do it
        return self._share(value)

    def key(self) -> Key:
        return Key(self._seed, next(self._streams))

    @property
    def has_budget(self) -> bool:
        return self.could_allow(1, 1.0)

    def could_allow(self, iterations: int, share: float) -> bool:
        return self._granted(iterations, share) == iterations

    def allow(self, iterations: int, share: float = 1.0) -> int:
        """Book up to `iterations`, taking no more than a share of the budget that is left."""
        granted = self._granted(iterations, share)
        self.iterations += granted
        return granted

    def _granted(self, iterations: int, share: float) -> int:
        needed, granted = self.iterations + math.ceil(iterations / share) + (share < 1), iterations
        if self._seconds_left and not self.iterations:
            self._left_at_first = self._seconds_left()
        elif self._seconds_left:
            left = self._seconds_left()
            each = _SLOWING * max(self._left_at_first - left, 1e-9) / self.iterations
            budget = max(self._least_budget, self.iterations + int(max(left, 0) / each))
            if budget < min(needed, self.budget or math.inf):
                self.budget, self._is_clocked = budget, True
        if self.budget is not None:
            left = self.budget - self.iterations
            granted = min(iterations, left, max(1, int(share * left)))
        if granted < iterations:  # no other budget would give this answer
            self._seconds_left = None
            self.was_hurried |= self._is_clocked and share < 1
        self._least_budget = max(self._least_budget, needed)
        self._history = zlib.crc32(str(granted).encode(), self._history)
        return granted

    def gather(self, calls: Sequence[Call], iterations: int = _USUAL_ITERATIONS) -> Job[list[Any]]:
        """Each call is taken to be about as much work as so many `iterations`."""
        seconds = iterations * self._steps * self._evaluation_seconds
        names = (f"{self._effort}-{self._history}-{next(self._calls)}" for _ in calls)
        results = yield [
            Call(call.function, call.arguments, name, seconds)
            for call, name in zip(calls, names, strict=True)
        ]
        self.evaluations += sum(result.evaluations for result in results)
        return results

    def run_chains(
        self,
        transition: Transition,
        starts: Sequence[Floats],
        iterations: int,
        keep: Keep,
        adaptation_rate: float = 0.0,
    ) -> Job[list[Run]]:
        """Independent chains, one from each start."""
        shared, legs = (
            self.share(transition),
            [Leg(self.key(), x, range(iterations)) for x in starts],
        )
        runs = yield from self.run_legs(shared, legs, iterations, keep, adaptation_rate)
        self._steps = sum(run.evaluations for run in runs) / max(iterations * len(runs), 1)
        return runs

    def run_legs(
        self,
        shared: Any,
        legs: Sequence[Leg],
        iterations: int = _USUAL_ITERATIONS,
        keep: Keep = KEEP_NOTHING,
        adaptation_rate: float = 0.0,
    ) -> Job[list[Run]]:
        """`shared` stands for the transition."""
        calls = [Call(run_leg, (shared, leg, keep, adaptation_rate)) for leg in legs]
        return self.gather(calls, iterations)

"""Runs the pilot's trial chains, and counts what they cost."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_circular.chains.engine.runs import KEEP_NOTHING, Keep, Key, Leg, Run
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.bundles import run_leg
from pymc_circular.chains.execution.scheduler import Call, Job
from pymc_circular.native import Floats
from pymc_circular.tuning.pilot.budget import Budget

# Circles use the streams from 0 up, so the pilot shares no random number with them.
_FIRST_STREAM = 2**48
_PILOT_PURPOSE = 1
_USUAL_ITERATIONS = 32  # of a call, for the executor's choice of where to run it


class Trials:
    def __init__(
        self,
        seed: int,
        share: Callable[[Any], Any],
        budget: Budget | None = None,
        evaluation_seconds: float = math.inf,
    ) -> None:
        self.rng = np.random.default_rng([seed, _PILOT_PURPOSE])
        self.budget = budget or Budget()
        self._share, self._seed, self._evaluation_seconds = share, seed, evaluation_seconds
        self._streams = itertools.count(_FIRST_STREAM)
        self._calls = itertools.count()
        self.evaluations = 0
        self.steps = 3.0  # evaluations in an iteration, as the last chains took them

    def share(self, value: Any) -> Any:
        if isinstance(value, Transition):
            value.load()  # compiling changes the warning filters, so no sampling thread may do it
        return self._share(value)

    def key(self) -> Key:
        return Key(self._seed, next(self._streams))

    def gather(self, calls: Sequence[Call], iterations: int = _USUAL_ITERATIONS) -> Job[list[Any]]:
        """Each call is taken to be about as much work as so many `iterations`."""
        seconds = iterations * self.steps * self._evaluation_seconds
        names = (f"{self.budget.checksum}-{next(self._calls)}" for _ in calls)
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
        legs = [Leg(self.key(), start, range(iterations)) for start in starts]
        shared = self.share(transition)
        runs = yield from self.run_legs(shared, legs, iterations, keep, adaptation_rate)
        self.steps = sum(run.evaluations for run in runs) / max(iterations * len(runs), 1)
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

"""Runs the pilot's trial chains, within its budget, and counts what they cost."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_circular.engine.engine import Engine, Keep, Key, Run, Transition
from pymc_circular.execution.scheduler import Call, Job
from pymc_circular.native import Floats

# Circles use the streams from 0 up, so the pilot shares no random number with them.
_FIRST_STREAM = 2**48
_PILOT_PURPOSE = 1
STAGE_SHARE = 0.4  # of the budget that is left, so that later stages still get some


class Trials:
    def __init__(self, seed: int, share: Callable[[Any], Any], budget: int | None) -> None:
        self.rng = np.random.default_rng([seed, _PILOT_PURPOSE])
        self._share, self._seed, self._budget = share, seed, budget
        self._streams = itertools.count(_FIRST_STREAM)
        self.evaluations = 0
        self.iterations = 0  # along the longest line of runs

    def share(self, value: Any) -> Any:
        if isinstance(value, Transition):
            value.load()  # compiling changes the warning filters, so no sampling thread may do it
        return self._share(value)

    def key(self) -> Key:
        return Key(self._seed, next(self._streams))

    @property
    def has_budget(self) -> bool:
        return self._budget is None or self.iterations < self._budget

    def could_allow(self, iterations: int, share: float) -> bool:
        return self._budget is None or iterations <= share * (self._budget - self.iterations)

    def allow(self, iterations: int, share: float = 1.0) -> int:
        """Book up to `iterations`, taking no more than a share of the budget that is left."""
        if self._budget is not None:
            left = self._budget - self.iterations
            iterations = min(iterations, left, max(1, int(share * left)))
        self.iterations += iterations
        return iterations

    def gather(self, calls: Sequence[Call]) -> Job[list[Any]]:
        results = yield calls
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
        shared, times = self.share(transition), range(iterations)
        arguments = [(shared, self.key(), x, times, keep, None, adaptation_rate) for x in starts]
        return (yield from self.gather([Call(Engine.run, a) for a in arguments]))

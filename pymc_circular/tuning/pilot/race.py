"""Choose between kinds of map by the work that each foretells, without tuning them all.

The entrant whose forecast is lowest goes on, a batch of calls at a time. Until it has finished, its
forecast grows with what it has spent. The first that finishes and is still lowest wins.
"""

from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.tuning.pilot.warmup.guess import Kind


class Finished(Protocol):
    @property
    def work(self) -> float: ...


T = TypeVar("T", bound=Finished)


class Entrant(Generic[T]):
    def __init__(self, kind: Kind, job: Job[T | None], evaluations: int = 0) -> None:
        """The job gives None if it withdraws. `evaluations` count against it from the outset."""
        self._kind, self._job, self._evaluations = kind, job, evaluations
        self._results: Any = None
        self.has_ended = False
        self.found: T | None = None

    def forecast(self) -> float:
        kind = self._kind
        spent = (self._evaluations - kind.least_pilot) * kind.design.evaluation_work
        work = self.found.work if self.found else max(kind.least_work, spent / kind.pilot_share)
        return work / kind.preference

    def advance(self) -> Job[None]:
        trials = self._kind.trials
        before = trials.evaluations
        try:
            calls = self._job.send(self._results)
        except StopIteration as stop:
            self.found = stop.value
            self.has_ended = True
            return
        self._evaluations += trials.evaluations - before
        self._results = yield calls


def race(entrants: Sequence[Entrant[T]]) -> Job[T]:
    """At least one must never withdraw."""
    while True:
        left = [each for each in entrants if each.found or not each.has_ended]
        leader = min(left, key=Entrant.forecast) if len(left) > 1 else left[0]
        if leader.found:
            return leader.found
        yield from leader.advance()

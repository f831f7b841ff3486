"""The one scheduling algorithm, over a thin seam behind which the work may run anywhere.

A *job* is a generator. It yields a batch of calls, and is resumed with their results once all are
in, so what it computes cannot depend on timing or on the number of workers.
"""

import math
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from pymc_circular.chains.execution.turns import giving_way

T = TypeVar("T")
_TICK_SECONDS = 0.1
_WAIT_SECONDS = 0.1  # on some systems Ctrl-C is heard only between waits


class Call(NamedTuple):
    """Stands for ``function(engine, *arguments)``, which must be a pure function."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    name: str = ""  # unique within a stage of a run, if a checkpoint may remember the result
    seconds: float = math.inf  # that it may be expected to take; only where it runs depends on this


Job = Generator[Sequence[Call], list[Any], T]


class Executor(Protocol):
    workers: int  # the calls that can run at once

    def share(self, value: Any) -> Any:
        """A stand-in for an argument that many calls use, so that it is sent once a worker."""

    def require(self, probe: Call) -> None:
        """All workers must return the same array for this call, to the bit."""

    def submit(self, call: Call, rank: int, ticket: Any) -> None:
        """Queue a call; lower ranks run first."""

    def collect(self, timeout: float) -> list[tuple[Any, Any]]:
        """Wait for some calls to end, and return their tickets and results, or raise an error."""

    def close(self) -> None:
        """Abandon whatever is unfinished."""


class _Batch:
    def __init__(self, job: int, rank: int, size: int) -> None:
        self.job, self.rank, self.missing = job, rank, size
        self.results: list[Any] = [None] * size


def drive(executor: Executor, jobs: Sequence[Job[T]], tick: Callable[[], None]) -> list[T]:
    """Run jobs to their ends, abreast, so that an interrupt finds them about equally far."""
    returned: dict[int, T] = {}

    def resume(job: int, results: Any) -> Sequence[Call]:
        """The job's next calls; none if it has ended."""
        try:
            while not (calls := jobs[job].send(results)):
                results = []
        except StopIteration as stop:
            returned[job] = stop.value
            return ()
        return calls

    def submit(job: int, rank: int, calls: Sequence[Call]) -> None:
        batch = _Batch(job, rank, len(calls))
        for index, call in enumerate(calls):
            executor.submit(call, rank, (batch, index))

    def hand_over() -> list[tuple[int, int, Sequence[Call]]]:
        """Results can be as large as the draws, so all are let go before more calls begin."""
        with giving_way():
            arrivals = executor.collect(_WAIT_SECONDS)
        further = []
        for (batch, index), result in arrivals:
            batch.results[index] = result
            batch.missing -= 1
            if not batch.missing:
                further.append((batch.job, batch.rank + 1, resume(batch.job, batch.results)))
                batch.results = []  # an idle thread still holds its last ticket
        return further

    for job in range(len(jobs)):
        submit(job, 0, resume(job, None))
    next_tick = 0.0
    while len(returned) < len(jobs):
        for job, rank, calls in hand_over():
            submit(job, rank, calls)
        if time.monotonic() >= next_tick:
            tick()
            next_tick = time.monotonic() + _TICK_SECONDS
    return [returned[job] for job in range(len(jobs))]


def run_calls(executor: Executor, calls: Sequence[Call]) -> list[Any]:
    def job() -> Job[list[Any]]:
        return (yield calls)

    return drive(executor, [job()], lambda: None)[0]


def together(jobs: Sequence[Job[T]]) -> Job[list[T]]:
    """Several jobs as one, whose batches are theirs side by side."""
    returned: dict[int, T] = {}
    inboxes: dict[int, Any] = dict.fromkeys(range(len(jobs)))
    while inboxes:
        batches = {}
        for index in list(inboxes):
            try:
                batches[index] = jobs[index].send(inboxes.pop(index))
            except StopIteration as stop:
                returned[index] = stop.value
        inboxes = _dealt(batches, (yield [call for calls in batches.values() for call in calls]))
    return [returned[index] for index in range(len(jobs))]


def _dealt(batches: dict[int, Sequence[Call]], results: list[Any]) -> dict[int, list[Any]]:
    remaining = iter(results)
    return {index: [next(remaining) for _ in calls] for index, calls in batches.items()}

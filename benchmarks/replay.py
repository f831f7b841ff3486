"""Record what each call of a run costs, and replay the costs on any number of workers."""

import heapq
import time
from collections import deque
from typing import NamedTuple
from unittest import mock

from pymc_circular import sample_circular
from pymc_circular.chains.execution import cluster, executors


class Recording(NamedTuple):
    """With one chain, each batch of calls waits for the one before."""

    seconds: list[list[float]]  # of each call, by batch
    gradients: list[list[int]]
    expected: list[list[float]]  # the seconds by which an executor would group them
    caller_seconds: float  # outside the calls, and so on one core however many there are
    caller_gradients: int


class _RecordingExecutor:
    """Runs calls one at a time in the caller's thread."""

    def __init__(self):
        self.seconds, self.gradients, self.expected, self._pending = [], [], [], deque()

    def start(self, engine, workers, limit_blas):
        self._engine, self.workers = engine, 2**20  # so that every segment begins at once
        return self

    def share(self, value):
        return value

    def require(self, probe):
        """There is one process, so nothing to compare."""

    def submit(self, call, rank, ticket):
        if not self._pending:
            self.seconds.append([])
            self.gradients.append([])
            self.expected.append([])
        self.expected[-1].append(call.seconds)
        self._pending.append((call, ticket))

    def collect(self, timeout):
        (call, ticket), began = self._pending.popleft(), time.perf_counter()
        result = call.function(self._engine, *call.arguments)
        self.seconds[-1].append(time.perf_counter() - began)
        self.gradients[-1].append(result.evaluations)
        return [(ticket, result)]

    def close(self):
        self._pending.clear()


def record(draws, **settings):
    """The result of sampling one chain, and its recording."""
    executor = _RecordingExecutor()
    with mock.patch.object(executors, "ThreadExecutor", executor.start):
        result = sample_circular(draws, chains=1, **settings)
    totals = result["sample_stats"].attrs
    return result, Recording(
        executor.seconds,
        executor.gradients,
        executor.expected,
        totals["sampling_time"] - sum(map(sum, executor.seconds)),
        totals["gradient_evaluations"] - sum(map(sum, executor.gradients)),
    )


def as_tasks(recording, workers):
    """The seconds of each task, by batch, as the calls would be sent to Dask."""
    for costs, expected in zip(recording.seconds, recording.expected, strict=True):
        size = cluster.calls_per_task(expected, 0, workers)
        yield [sum(costs[first : first + size]) for first in range(0, len(costs), size)]


def critical_path(batches, workers, round_trip=0.0, per_task=0.0):
    """Each call goes to the first free worker; a scheduler hands one out every `per_task`."""
    total = 0.0
    for costs in batches:
        free_at = [0.0] * min(workers, len(costs))
        for place, cost in enumerate(costs):
            heapq.heapreplace(free_at, max(free_at[0], place * per_task) + cost)
        total += round_trip + max(free_at)
    return total

"""The embedded executor. Compiled code releases the GIL, so threads use every core."""

import itertools
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.execution.bundles import Bundle, bundled, perform
from pymc_circular.chains.execution.scheduler import Call

_FIRST = -1
_PATIENCE_SECONDS = 0.5
_BRIEF_SECONDS = 1e-3  # threads take about as long to wake, and to pass the GIL to and fro
_SHORT_RUN = 1.0  # seconds, after which waking a thread is no great part of the wait
_BUNDLE_SECONDS = 1e-2  # long beside that, yet short enough to share out evenly and to wait for


class ThreadExecutor:
    """Even one core gets its own thread, which leaves the caller's free to hear Ctrl-C.

    The caller takes a share only early in a run, of work that should be over in a moment.
    """

    def __init__(
        self, engine: Engine, workers: int, limit_blas: Callable[[], Any] = lambda: None
    ) -> None:
        self._engine = engine
        # A Python Op may keep global state, and would only fight over the GIL.
        self.workers = workers = 1 if engine.calls_python else workers
        self._helps_until = -math.inf if engine.calls_python else time.monotonic() + _SHORT_RUN
        self._pending: queue.PriorityQueue[tuple[int, int, Any]] = queue.PriorityQueue()
        self._finished: deque[tuple[Any, Any]] = deque()
        self._short: Bundle = []
        self._short_rank = self._unfinished = 0
        self._errors: list[BaseException] = []
        self._attention = threading.Event()
        self._order = itertools.count()
        ready = threading.Barrier(workers + 1)

        def prepare() -> None:
            try:
                limit_blas()
            finally:
                ready.wait()  # so that no thread sets a limit after the run has lifted it

        self._threads = [
            threading.Thread(target=self._work, args=(prepare,), name="pymc_circular", daemon=True)
            for _ in range(workers)
        ]
        for thread in self._threads:
            thread.start()
        ready.wait()

    def share(self, value: Any) -> Any:
        return value

    def require(self, probe: Call) -> None:
        """Threads run the caller's own machine code, so there is nothing to compare."""

    def submit(self, call: Call, rank: int, ticket: Any) -> None:
        if call.seconds < _BUNDLE_SECONDS:
            self._short.append((call, ticket))
            self._short_rank = rank
        else:
            self._queue(rank, [(call, ticket)])

    def _queue(self, rank: int, bundle: Bundle) -> None:
        self._unfinished += len(bundle)
        self._pending.put((rank, next(self._order), bundle))

    def collect(self, timeout: float) -> list[tuple[Any, Any]]:
        # What has arrived may bring more short calls, to go along with those that wait.
        if self._short and not self._finished and (own := self._share_out()):
            return self._perform(own)
        if not self._finished:
            self._attention.wait(timeout)
        self._attention.clear()
        if self._errors:
            raise self._errors[0]
        self._unfinished -= (arrived := len(self._finished))
        return [self._finished.popleft() for _ in range(arrived)]

    def _share_out(self) -> Bundle:
        """Queue the short calls, but for those that the caller is to make."""
        short, self._short = self._short, []
        seconds = sum(call.seconds for call, _ in short)
        rounds = math.ceil(seconds / self.workers / _BUNDLE_SECONDS)
        bundles = bundled(short, 1 if seconds < _BRIEF_SECONDS else self.workers * rounds)
        takes_part = rounds <= 1 and not self._unfinished and time.monotonic() < self._helps_until
        own = bundles.pop() if takes_part else []
        for bundle in bundles:
            self._queue(self._short_rank, bundle)
        return own

    def _perform(self, bundle: Bundle) -> list[tuple[Any, Any]]:
        calls, tickets = zip(*bundle, strict=True)
        return list(zip(tickets, perform(self._engine, calls), strict=True))

    def _work(self, prepare: Callable[[], None]) -> None:
        prepare()
        while bundle := self._pending.get()[2]:
            try:
                self._finished.extend(self._perform(bundle))
            except BaseException as error:
                self._errors.append(error)
            # Waking the caller costs as much as a small call, so wait until the work runs low.
            if self._errors or self._pending.qsize() < len(self._threads):
                self._attention.set()

    def close(self) -> None:
        self._engine.stop()
        for _ in self._threads:
            self._pending.put((_FIRST, next(self._order), None))
        for thread in self._threads:
            # One that is inside a slow Op of the user's ends by itself when the Op returns.
            thread.join(_PATIENCE_SECONDS / len(self._threads))
        self._engine.was_abandoned = any(thread.is_alive() for thread in self._threads)

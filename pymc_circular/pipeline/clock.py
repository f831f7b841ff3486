"""The time that a run has left."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pymc_circular.native import is_compiling, seconds_compiling

_MOMENT = 0.2  # seconds, by which a limit may be overrun
_LOOK_SECONDS = 0.05  # between an alarm's looks at a clock that may stand still


class Clock:
    """It stands still while kernels compile, which some do only when the pilot first needs them."""

    def __init__(self, limit: float | None, spent: float = 0.0) -> None:
        self.limit = limit or math.inf
        self.evaluation_seconds = 0.0  # of the density, once it has been timed
        self._began = time.perf_counter() - seconds_compiling() - spent

    def elapsed(self) -> float:
        return time.perf_counter() - seconds_compiling() - self._began

    def left(self) -> float:
        return self.limit - self.elapsed()

    def affords(self, evaluations: int) -> bool:
        """Whether so many, which cannot be stopped midway, leave half of what is left."""
        return evaluations * self.evaluation_seconds <= max(self.left() / 2, _MOMENT)

    @contextmanager
    def alarm(self, share: float, ring: Callable[[], None]) -> Iterator[None]:
        """Call `ring`, on another thread, if this block outlasts that share of the limit."""
        has_ended = threading.Event()

        def watch() -> None:
            while not has_ended.wait(max(share * self.limit - self.elapsed(), _LOOK_SECONDS)):
                if self.elapsed() >= share * self.limit and not is_compiling():
                    ring()
                    return

        watcher = threading.Thread(target=watch, name="pymc_circular", daemon=True)
        if self.limit < threading.TIMEOUT_MAX:
            watcher.start()
        try:
            yield
        finally:
            has_ended.set()
            if watcher.is_alive():
                watcher.join()

"""The time that a run has left."""

import math
import time

from pymc_circular.native import seconds_compiling


class Clock:
    """It stands still while kernels compile, which some do only when the pilot first needs them."""

    def __init__(self, limit: float | None, spent: float = 0.0) -> None:
        self.limit = limit or math.inf
        self._began = time.perf_counter() - seconds_compiling() - spent

    def elapsed(self) -> float:
        return time.perf_counter() - seconds_compiling() - self._began

    def left(self) -> float:
        return self.limit - self.elapsed()

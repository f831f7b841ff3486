"""Once the circles have ended, neither Ctrl-C nor an error may lose their draws."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from pymc_circular.warning import warn


class Ending:
    """From `begin` to the end of its block, Ctrl-C stops only work that can be done without."""

    def __init__(self) -> None:
        self.has_draws = self.was_interrupted = self._is_optional = False
        self._usual: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.cancel()

    def cancel(self) -> None:
        """Ctrl-C works as usual again."""
        if self._usual:
            signal.signal(signal.SIGINT, self._usual)

    def begin(self) -> None:
        """Only the main thread hears Ctrl-C, and a handler of the user's own is left to work."""
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._usual = signal.signal(signal.SIGINT, self._hear)

    def _hear(self, *details: object) -> None:
        self.was_interrupted = True
        if self._is_optional:
            self._is_optional = False
            raise KeyboardInterrupt

    @contextmanager
    def tidying(self) -> Iterator[None]:
        """Round a run, whose cluster, checkpoint or progress bar may fail to close."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            if not self.has_draws:
                raise
            warn(f"The run has ended, but could not tidy up: {error!r}")

    @contextmanager
    def optional(self, work: str) -> Iterator[None]:
        """Ctrl-C or an error ends this work with a warning."""
        try:
            self._is_optional = True
            yield
            self._is_optional = False
        except (Exception, KeyboardInterrupt) as error:
            self._is_optional = False
            warn(f"{work} could not be computed: {error!r}")

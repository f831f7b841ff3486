"""Progress by phase: a bar in PyMC's style, or plain lines where output goes to a file."""

import math
import time
from collections.abc import Callable
from datetime import timedelta
from types import TracebackType
from typing import Any

from pymc.progress_bar import CustomProgress, default_progress_theme
from rich.console import Console
from rich.progress import (
    BarColumn,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Column
from rich.theme import Theme

# Lines come at a tenth of the time so far, so a log shows life without filling up.
_LINE_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.1, 5.0, 300.0
WORTH_SAYING = 60.0  # seconds: a longer run is announced
_TRUSTED = 0.1  # the share of a phase from which its own pace outweighs the forecast


def as_duration(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e13))))


class Progress:
    def __init__(self, show: bool, theme: Any = None, first_phase: str = "Starting") -> None:
        self._bar: Any = None
        self._lines: Console | None = None
        self._fraction: Callable[[], float] | None = None
        self._name, self._began, self._next_line = first_phase, time.monotonic(), 0.0
        self._phase_began, self._forecast, self._most = self._began, 0.0, math.inf
        if not show:
            return
        console = Console(theme=theme if isinstance(theme, Theme) else default_progress_theme)
        # Rich draws a bar in a file only once it has finished.
        self._lines = None if console.is_interactive or console.is_jupyter else console
        self._bar = CustomProgress(
            BarColumn(bar_width=None, table_column=Column("Progress", ratio=1)),
            TextColumn("{task.description}", table_column=Column("Phase", width=28)),
            TaskProgressColumn(table_column=Column("Done")),
            TimeElapsedColumn(table_column=Column("Elapsed")),
            TextColumn("{task.fields[left]}", table_column=Column("Remaining")),
            console=console,
            include_headers=True,
            expand=True,
        )
        self._task = self._bar.add_task(self._name, total=None, left="")

    def __enter__(self) -> "Progress":
        if self._bar:
            self._bar.__enter__()
            self.phase(self._name)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._bar:
            self._bar.__exit__(kind, error, traceback)

    def phase(
        self,
        name: str,
        fraction: Callable[[], float] | None = None,
        forecast: float = 0.0,
        most: float = math.inf,
    ) -> None:
        """The bar pulses until the first phase that has a `fraction`. The rest are in seconds."""
        self._name, self._fraction, self._next_line = name, fraction, 0.0
        self._phase_began, self._forecast, self._most = time.monotonic(), forecast, most
        if self._bar:
            self._bar.update(self._task, description=name, total=1.0 if fraction else None)
            self.tick()

    def tick(self) -> None:
        status = ""
        if self._bar and self._fraction:
            done, spent = self._fraction(), time.monotonic() - self._phase_began
            whole = (spent + _TRUSTED * self._forecast) / (done + _TRUSTED)
            left = as_duration(max(min((1 - done) * whole, self._most - spent), 0))
            self._bar.update(self._task, completed=done, left=left)
            status = f": {done:.0%}" + f", about {left} left" * (done < 1)
        elapsed = time.monotonic() - self._began
        if self._lines and elapsed >= self._next_line:
            self._lines.out(f"{as_duration(elapsed)} {self._name}{status}", highlight=False)
            pause = min(max(_LINE_SHARE * elapsed, _LEAST_SECONDS), _MOST_SECONDS)
            self._next_line = elapsed + pause

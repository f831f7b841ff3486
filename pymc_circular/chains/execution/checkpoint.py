"""A folder that remembers the results of calls. Calls are pure, so a rerun can skip them.

Each file is a zip archive, filled under another name as results arrive and then renamed. It holds
`manifest.json`, which says what run this is, and results in the form of `archive.py`. Zip's
checksums show any damage, and what is damaged is simply not remembered.
"""

import contextlib
import heapq
import itertools
import json
import os
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from pymc_circular.chains.execution.archive import Schema, read, write
from pymc_circular.chains.execution.scheduler import Call, Executor
from pymc_circular.warning import warn

T = TypeVar("T")
_SUFFIX, _UNFINISHED, _LOCK, _MANIFEST = (
    ".circular.zip",
    ".circular.part",
    "circular.lock",
    "manifest.json",
)
_PAUSE_SECONDS, _PAUSE_PER_WRITE = 1.0, 50  # between files: waiting for the disk stays near 2%
_BACKLOG = 2**22  # bytes of results that may be under way, beyond two for each worker


def _members(path: Path) -> tuple[dict[str, Any] | None, list[str]]:
    try:
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read(_MANIFEST)), archive.namelist()
    except Exception:  # damage can take any form
        return None, []


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """Changes nothing in the folder."""
    found = (_members(path)[0] for path in sorted(folder.glob(f"*{_SUFFIX}")))
    return next(filter(None, found), None)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system lifts the lock when its process ends, however that happens."""
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"The checkpoint {str(folder)!r} is in use by a run that is still going. Wait for that "
            "run or stop it, or name another folder."
        ) from None
    except OSError as error:
        raise ValueError(
            f"`checkpoint={str(folder)!r}` is no folder that can be written: {error}"
        ) from error
    try:
        yield
    finally:
        lock.release()


class Checkpoint:
    """For a folder that is locked, and holds no other run."""

    def __init__(self, folder: Path, manifest: dict[str, Any], schema: Schema) -> None:
        self._folder, self._manifest = folder, json.dumps(manifest)
        self._places: dict[str, list[Path]] = {}
        self._open: tuple[Path, zipfile.ZipFile] | None = None
        self._next_write, self._has_warned = 0.0, False
        self._stage, self._schema = "run", schema
        for path in folder.glob(f"*{_UNFINISHED}"):
            path.unlink()
        for path in folder.glob(f"*{_SUFFIX}"):
            for name in _members(path)[1]:
                self._places.setdefault(name, []).append(path)
        if not self._places:  # so that the seed is on record from the start
            with self._writing():
                self._archive()
            self.flush()

    def begin(self, stage: str, schema: Schema) -> None:
        """`stage` begins the names of new files."""
        self.flush()
        self._stage, self._schema = stage, schema

    def prefixes(self) -> set[str]:
        """Of the calls that the folder held of this stage, when it was opened."""
        return {
            name.partition("-")[0]
            for name, paths in self._places.items()
            if name != _MANIFEST and any(path.name.startswith(self._stage) for path in paths)
        }

    def recall(self, name: str) -> Any:
        """None if it is not there, or is damaged."""
        for path in self._places.get(f"{name}.npz", ()):
            with (
                contextlib.suppress(Exception),
                zipfile.ZipFile(path) as archive,
                archive.open(f"{name}.npz") as member,
            ):
                return read(member, self._schema)
        return None

    def remember(self, name: str, value: Any) -> int:
        """Write it at once, and return its size. It counts only after a `flush`."""
        with self._writing():
            archive, name = self._archive(), f"{name}.npz"
            if name not in archive.NameToInfo:
                with archive.open(name, "w", force_zip64=True) as member:
                    write(member, value, self._schema)
            return archive.getinfo(name).file_size
        return 0

    def flush(self, only_if_due: bool = False) -> bool:
        """Returns whether a file was added."""
        if not self._open or (only_if_due and time.monotonic() < self._next_write):
            return False
        (path, archive), began, is_safe = self._open, time.monotonic(), False
        with self._writing():
            archive.close()
            with path.open("r+b") as file:
                os.fsync(file.fileno())
            path.replace(path.with_name(path.name.replace(_UNFINISHED, _SUFFIX)))
            self._open, is_safe = None, True
        now = time.monotonic()
        pause = min(_PAUSE_PER_WRITE * (now - began), 10 * _PAUSE_SECONDS)
        self._next_write = now + max(_PAUSE_SECONDS, pause)
        return is_safe

    def forget(self, stage: str) -> None:
        for path in self._folder.glob(f"{stage}-*{_SUFFIX}"):
            with contextlib.suppress(OSError):
                path.unlink()

    def _archive(self) -> zipfile.ZipFile:
        if not self._open:
            path = self._folder / f"{self._stage}-{uuid.uuid4().hex}{_UNFINISHED}"
            self._open = path, zipfile.ZipFile(path, "w")
            self._open[1].writestr(_MANIFEST, self._manifest)
        return self._open[1]

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Whatever breaks off a write, such as Ctrl-C, costs the file that is open."""
        try:
            yield
        except BaseException as error:
            if self._open:
                (path, archive), self._open = self._open, None
                with contextlib.suppress(OSError, ValueError):
                    archive.close()
                with contextlib.suppress(OSError):
                    path.unlink()
            if not isinstance(error, OSError):
                raise
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"The checkpoint {str(self._folder)!r} could not be written ({error}). The run "
                    "goes on, but work that is not saved would have to be done again."
                )


class NotHeldError(Exception):
    """The checkpoint lacks a call, which may not be run."""


class RememberingExecutor:
    """Runs on another executor whichever named calls the checkpoint lacks, if it `may_run`."""

    def __init__(
        self, executor: Executor, checkpoint: Checkpoint, prefix: str, may_run: bool = True
    ) -> None:
        """`prefix` stands for all that decides a call's result, besides its name."""
        self._executor, self._checkpoint, self._prefix = executor, checkpoint, prefix
        self._may_run = may_run
        self._waiting: list[tuple[int, int, Call, Any]] = []
        self._running: dict[int, None] = {}  # the numbers of the calls, in the order they began
        self._order, self._begun, self._largest = itertools.count(), 0, 0
        self.share, self.require, self.workers = executor.share, executor.require, executor.workers

    def submit(self, call: Call, rank: int, ticket: Any) -> None:
        heapq.heappush(self._waiting, (rank, next(self._order), call, ticket))

    def collect(self, timeout: float) -> list[tuple[Any, Any]]:
        while self._waiting and self._has_room():
            rank, _, call, ticket = heapq.heappop(self._waiting)
            name = call.name and f"{self._prefix}-{call.name}"
            if name and (result := self._checkpoint.recall(name)) is not None:
                return [(ticket, result)]  # one at a time, so that they do not pile up
            if not self._may_run:
                raise NotHeldError
            self._executor.submit(call, rank, (self._begun, name, ticket))
            self._running[self._begun] = None
            self._begun += 1
        arrivals = []
        for (number, name, ticket), result in self._executor.collect(timeout):
            del self._running[number]
            if name:
                self._largest = max(self._largest, self._checkpoint.remember(name, result))
            arrivals.append((ticket, result))
        self._checkpoint.flush(only_if_due=True)
        return arrivals

    def _has_room(self) -> bool:
        """Results wait for the disk and for their batch, so no call begins far ahead of another."""
        most = 2 * self.workers + _BACKLOG // (self._largest or _BACKLOG)
        return self._begun - next(iter(self._running), self._begun) < most

    def close(self) -> None:
        self._checkpoint.flush()

    def remembered(self, name: str, compute: Callable[[], T]) -> T:
        name = f"{self._prefix}-{name}"
        if (value := self._checkpoint.recall(name)) is None:
            value = compute()
            if self._may_run:
                self._checkpoint.remember(name, value)
        return value


def remembered(executor: Executor, name: str, compute: Callable[[], T]) -> T:
    """For work on the caller's own thread, which any checkpoint keeps as it does a call."""
    if isinstance(executor, RememberingExecutor):
        return executor.remembered(name, compute)
    return compute()

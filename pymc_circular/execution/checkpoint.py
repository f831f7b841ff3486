"""A folder that remembers the results of calls. Calls are pure, so a rerun can skip them.

Each file is a zip archive, written whole under another name and then renamed. It holds
`manifest.json`, which says what run this is, and results in the form of `archive.py`. Zip's
checksums show any damage, and what is damaged is simply not remembered.
"""

import contextlib
import json
import os
import time
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pymc_circular.execution.archive import from_bytes, to_bytes
from pymc_circular.execution.scheduler import Call, Executor

_SUFFIX, _UNFINISHED, _LOCK, _MANIFEST = (
    ".circular.zip",
    ".circular.part",
    "circular.lock",
    "manifest.json",
)
_PAUSE_SECONDS, _PAUSE_PER_WRITE = 1.0, 50  # between files: writing stays near 2% of the time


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

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self._folder, self._manifest = folder, json.dumps(manifest)
        self._places: dict[str, list[Path]] = {}
        self._unwritten: dict[str, bytes] = {}
        self._next_write, self._has_warned = 0.0, False
        self.stage = "run"  # begins the names of new files
        for path in folder.glob(f"*{_UNFINISHED}"):
            path.unlink()
        for path in folder.glob(f"*{_SUFFIX}"):
            for name in _members(path)[1]:
                self._places.setdefault(name, []).append(path)
        if not self._places:
            self._write()  # so that the seed is on record from the start

    def recall(self, name: str) -> Any:
        """None if it is not there, or is damaged."""
        for path in self._places.get(f"{name}.npz", ()):
            with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
                return from_bytes(archive.read(f"{name}.npz"))
        return None

    def remember(self, name: str, value: Any) -> None:
        self._unwritten[f"{name}.npz"] = to_bytes(value)

    def flush(self, only_if_due: bool = False) -> bool:
        """Returns False if writing failed."""
        if not self._unwritten or (only_if_due and time.monotonic() < self._next_write):
            return True
        return self._write()

    def forget(self, stage: str) -> None:
        for path in self._folder.glob(f"{stage}-*{_SUFFIX}"):
            with contextlib.suppress(OSError):
                path.unlink()

    def _write(self) -> bool:
        began, stem = time.monotonic(), f"{self.stage}-{uuid.uuid4().hex}"
        entries, self._unwritten, unfinished = (
            self._unwritten,
            {},
            self._folder / f"{stem}{_UNFINISHED}",
        )
        try:
            with unfinished.open("wb") as file:
                with zipfile.ZipFile(file, "w") as archive:
                    archive.writestr(_MANIFEST, self._manifest)
                    for name, content in entries.items():
                        archive.writestr(name, content)
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(self._folder / f"{stem}{_SUFFIX}")
        except OSError as error:
            with contextlib.suppress(OSError):
                unfinished.unlink()
            if not self._has_warned:
                warnings.warn(
                    f"The checkpoint {str(self._folder)!r} could not be written ({error}). The run "
                    "goes on, but work that is not saved would have to be done again.",
                    stacklevel=2,
                )
            self._has_warned = True
            return False
        finally:
            now = time.monotonic()
            self._next_write = now + max(
                _PAUSE_SECONDS, min(_PAUSE_PER_WRITE * (now - began), 10 * _PAUSE_SECONDS)
            )
        return True


class RememberingExecutor:
    """Runs on another executor whichever named calls the checkpoint lacks."""

    def __init__(self, executor: Executor, checkpoint: Checkpoint, prefix: str) -> None:
        """`prefix` stands for all that decides a call's result, besides its name."""
        self._executor, self._checkpoint, self._prefix = executor, checkpoint, prefix
        self._recalled: list[tuple[Any, Any]] = []
        self.share, self.require, self.workers = executor.share, executor.require, executor.workers

    def submit(self, call: Call, rank: int, ticket: Any) -> None:
        name = call.name and f"{self._prefix}-{call.name}"
        if name and (result := self._checkpoint.recall(name)) is not None:
            self._recalled.append((ticket, result))
        else:
            self._executor.submit(call, rank, (name, ticket))

    def collect(self, timeout: float) -> list[tuple[Any, Any]]:
        arrivals, self._recalled = self._recalled, []
        for (name, ticket), result in self._executor.collect(timeout) if not arrivals else ():
            if name:
                self._checkpoint.remember(name, result)
            arrivals.append((ticket, result))
        self._checkpoint.flush(only_if_due=True)
        return arrivals

    def close(self) -> None:
        self._checkpoint.flush()

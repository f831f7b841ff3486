"""Entry points and their helpers: how they are compiled, and when a cached one is out of date.

Entry points take only addresses, and call each other and the model through function pointers.
Each therefore compiles alone, only when a run needs it, and loads from the disk cache whatever
the model or schedule.
"""

import functools
import hashlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core.caching import FunctionCache

from pymc_circular.native.linking import OnlyLinked, self_contained
from pymc_circular.native.packing import Packed

# Without numba's runtime nothing can allocate, and threads share no reference counts.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_HELPER = _OPTIONS | {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": OnlyLinked,
}
compiled: Callable[..., Any] = numba.njit(**_HELPER)
# Lets sums be vectorised. The order is still fixed for a given build, so results replay.
vectorised: Callable[..., Any] = numba.njit(fastmath={"reassoc", "contract"}, **_HELPER)

_COMPILED_FOLDERS = ("loops", "native", "chains/engine", "chains/kernels")
_compile_lock = threading.RLock()
_compile_times: list[float] = []


def is_compiling() -> bool:
    """On another thread, whose seconds are then yet to be counted."""
    if is_free := _compile_lock.acquire(blocking=False):
        _compile_lock.release()
    return not is_free


def seconds_compiling() -> float:
    """Spent on entry points, in this process so far."""
    return sum(_compile_times)


@functools.cache
def digest_of(*sources: str | Path) -> str:
    return hashlib.sha256(b"".join(Path(source).read_bytes() for source in sources)).hexdigest()


@functools.cache
def source_digest() -> str:
    """Numba notices edits only to a cached function's own file; this covers what it calls."""
    package = Path(__file__).parents[1]
    files = [file for name in _COMPILED_FOLDERS for file in sorted((package / name).glob("*.py"))]
    return digest_of(*files)[:12]


def _cache_folders() -> Iterator[str]:
    yield numba.config.CACHE_DIR
    import pytensor  # here, so that a process which only compiles need not wait for it

    yield str(Path(pytensor.config.base_compiledir, "pymc_circular"))


def _compile_cached(function: Callable[..., None]) -> Any:
    """In Numba's own cache if that can be written, else in PyTensor's folder, else in none."""
    usual = numba.config.CACHE_DIR
    signature = types.void(*[types.int64] * function.__code__.co_argcount)
    for folder in _cache_folders():
        numba.config.CACHE_DIR = folder
        try:
            return self_contained(function, signature, cache=True, **_OPTIONS)
        except RuntimeError as error:
            if "no locator available" not in str(error):
                raise
        finally:
            numba.config.CACHE_DIR = usual
    return self_contained(function, signature, cache=False, **_OPTIONS)


class Entry:
    """A function of addresses, compiled at its first use. Calling it releases the GIL."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function, self.name = function, f"{function.__module__}.{function.__name__}"
        function.__qualname__ += f"_{source_digest()}"
        self._compiled: Any = None
        self.wait_for_cache: Callable[[], None] | None = None

    def awaits_caching(self) -> bool:
        """Whether nobody has begun to compile it, and Numba's own cache could hold it."""
        if self._compiled or self.wait_for_cache:
            return False
        try:
            folder = Path(FunctionCache(self._function).cache_path)
        except RuntimeError:
            return False
        module, version = self._function.__module__.rpartition(".")[2], sys.version_info
        index = f"{module}.{self._function.__qualname__}-*.py{version.major}{version.minor}*.nbi"
        return not any(folder.glob(index))

    def load(self) -> Any:
        if self._compiled is None:
            with _compile_lock:
                if self._compiled is None:
                    began = time.perf_counter()
                    if self.wait_for_cache:
                        self.wait_for_cache()
                    self._compiled = _compile_cached(self._function)
                    _compile_times.append(time.perf_counter() - began)
        return self._compiled

    def __call__(self, first: Packed, second: Packed) -> None:
        self.load().ctypes(first.address, second.address)

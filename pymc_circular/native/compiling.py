"""Entry points and their helpers: how they are compiled, and when a cached one is out of date.

Entry points all take two addresses, and call each other and the model through function pointers.
Each therefore compiles alone, only when a run needs it, and loads from the disk cache whatever
the model or schedule.
"""

import functools
import hashlib
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import pytensor
from numba import types

from pymc_circular.native.linking import self_contained
from pymc_circular.native.packing import Packed

# Without numba's runtime nothing can allocate, and threads share no reference counts.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_HELPER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled: Callable[..., Any] = numba.njit(**_HELPER)
# Lets sums be vectorised. The order is still fixed for a given build, so results replay.
vectorised: Callable[..., Any] = numba.njit(fastmath={"reassoc", "contract"}, **_HELPER)

_ENTRY = types.void(types.int64, types.int64)
_COMPILED_FOLDERS = ("native", "engine", "kernels")
_compile_lock = threading.RLock()
_compile_times: list[float] = []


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


def _compile_cached(function: Callable[[int, int], None]) -> Any:
    """In Numba's own cache if that can be written, else in PyTensor's folder, else in none."""
    usual = numba.config.CACHE_DIR
    for folder in (usual, str(Path(pytensor.config.base_compiledir, "pymc_circular"))):
        numba.config.CACHE_DIR = folder
        try:
            return self_contained(function, _ENTRY, cache=True, **_OPTIONS)
        except RuntimeError as error:
            if "no locator available" not in str(error):
                raise
        finally:
            numba.config.CACHE_DIR = usual
    return self_contained(function, _ENTRY, cache=False, **_OPTIONS)


class Entry:
    """A function of two addresses, compiled at its first use. Calling it releases the GIL."""

    def __init__(self, function: Callable[[int, int], None]) -> None:
        self._function = function
        self._compiled: Any = None

    def load(self) -> Any:
        if self._compiled is None:
            with _compile_lock:
                if self._compiled is None:
                    self._function.__qualname__ += f"_{source_digest()}"
                    began = time.perf_counter()
                    self._compiled = _compile_cached(self._function)
                    _compile_times.append(time.perf_counter() - began)
        return self._compiled

    def __call__(self, first: Packed, second: Packed) -> None:
        self.load().ctypes(first.address, second.address)

"""Fill the disk cache from a second process, since Numba compiles one thing at a time in each.

It only saves time: whatever that process fails to deliver is compiled here, as usual.
"""

import atexit
import contextlib
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from pymc_circular.native.compiling import Entry

# A bare module stands for the package, whose own `__init__` would spend seconds importing PyMC.
_SCRIPT = """
import importlib, sys, types
package = sys.modules["pymc_circular"] = types.ModuleType("pymc_circular")
package.__path__ = [sys.argv[1]]
for name in sys.argv[2:]:
    module, _, entry = name.rpartition(".")
    getattr(importlib.import_module(module), entry).load()
    print(name, flush=True)
"""


def compile_aside(entries: Sequence[Entry]) -> None:
    """In this order, if the first is not on disk. Loading any of them then waits for it."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if not (is_python and entries[0].awaits_caching()):
        return
    package, names = str(Path(__file__).parents[1]), [entry.name for entry in entries]
    with contextlib.suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SCRIPT, package, *names],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        atexit.register(_end, process)
        finished: set[str] = set()
        for entry in entries:
            entry.wait_for_cache = _waiter(process, entry.name, finished)


def _waiter(process: "subprocess.Popen[str]", name: str, finished: set[str]) -> Callable[[], None]:
    def wait() -> None:
        while name not in finished and process.stdout and (line := process.stdout.readline()):
            finished.add(line.strip())

    return wait


def _end(process: "subprocess.Popen[str]") -> None:
    """Numba renames each file into place, so none is left half written."""
    with process:
        process.kill()

"""Choose the executor, and hold it open for a run."""

import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.execution.cluster import DaskExecutor
from pymc_circular.chains.execution.scheduler import Executor
from pymc_circular.chains.execution.threads import ThreadExecutor

_lock = threading.Lock()
_runs: list[object] = []
_usual_threads: dict[str, tuple[Any, int]] = {}  # of each BLAS library, before the first of `_runs`


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Finding the libraries takes as long as a small run, and only an import can load another."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _restoring(blas: ThreadpoolController) -> Iterator[None]:
    """Runs on several threads end in any order, so the last puts back what the first found."""
    with _lock:
        _runs.append(run := object())
        for library in blas.lib_controllers:
            _usual_threads.setdefault(library.filepath, (library, library.num_threads))
    try:
        yield
    finally:
        with _lock:
            _runs.remove(run)
            while _usual_threads and not _runs:
                _, (library, threads) = _usual_threads.popitem()
                library.set_num_threads(threads)


@contextmanager
def open_executor(
    engine: Engine, cores: int, blas_threads: int | None, client: Any = None
) -> Iterator[Executor]:
    # OpenBLAS keeps one limit for the process, and MKL one for each thread.
    blas = _controller(len(sys.modules))
    limit_blas = partial(blas.limit, limits=blas_threads, user_api="blas")
    with _restoring(blas):
        limit_blas()
        executor: Executor
        if client is not None:
            executor = DaskExecutor(engine, client, blas_threads)
        else:
            executor = ThreadExecutor(engine, cores, limit_blas)
        with closing(executor):
            yield executor

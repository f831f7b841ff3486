"""Choose the executor, and hold it open for a run."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from pymc_circular.engine.engine import Engine
from pymc_circular.execution.cluster import DaskExecutor
from pymc_circular.execution.scheduler import Executor
from pymc_circular.execution.threads import ThreadExecutor


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Finding the libraries takes as long as a small run, and only an import can load another."""
    return ThreadpoolController()


@contextmanager
def open_executor(
    engine: Engine, cores: int, blas_threads: int | None, client: Any = None
) -> Iterator[Executor]:
    # OpenBLAS keeps one limit for the process, and MKL one for each thread.
    limit_blas = partial(_controller(len(sys.modules)).limit, limits=blas_threads, user_api="blas")
    with limit_blas():
        executor: Executor
        if client is not None:
            executor = DaskExecutor(engine, client, blas_threads)
        else:
            executor = ThreadExecutor(engine, cores, limit_blas)
        with closing(executor):
            yield executor

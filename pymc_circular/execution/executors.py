"""Choose the executor, and hold it open for a run."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from pymc_circular.engine.engine import Engine
from pymc_circular.execution.cluster import DaskExecutor
from pymc_circular.execution.scheduler import Executor
from pymc_circular.execution.threads import ThreadExecutor


@contextmanager
def open_executor(
    engine: Engine, cores: int, blas_threads: int | None, client: Any = None
) -> Iterator[Executor]:
    with threadpool_limits(blas_threads, user_api="blas"):
        executor: Executor
        if client is not None:
            executor = DaskExecutor(engine, client, blas_threads)
        else:
            executor = ThreadExecutor(engine, cores)
        with closing(executor):
            yield executor

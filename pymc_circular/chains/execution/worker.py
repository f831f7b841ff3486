"""What runs on a Dask cluster. Importing this module needs Dask.

Whatever many tasks need reaches workers as plugins, which the scheduler also hands to any worker
that joins later. Tasks then depend on nothing, so Dask spreads them evenly at once; had they
depended on a future, they would have queued on the one worker that held it.
"""

import asyncio
import contextlib
import hashlib
import pickle
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cloudpickle
from distributed import SchedulerPlugin, WorkerPlugin, get_worker
from threadpoolctl import ThreadpoolController

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.execution.bundles import perform
from pymc_circular.chains.execution.scheduler import Call
from pymc_circular.chains.execution.versions import require_versions, versions
from pymc_circular.native import Matrix

# A Python Op may keep global state, so one thread of a process runs it at a time.
_python_turn = threading.Lock()
_EXCLUSIONS_SENT = 4  # with each task's results


class Shared(NamedTuple):
    """Stands for a value: the one in `pickled`, or else that of the plugin called `name`."""

    name: str
    pickled: bytes | None = None


class Report(NamedTuple):
    worker: str
    fingerprints: list[str]  # of the probes' results
    results: list[Any]
    exclusions: Matrix  # a few positions that the density has ruled out since the last report


def fingerprint(engine: Engine, probe: Call) -> str:
    return hashlib.sha256(probe.function(engine, *probe.arguments).tobytes()).hexdigest()


class Parcel(WorkerPlugin):
    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled


class Caretaker(SchedulerPlugin):
    """Ends a run whose client has gone, as when a notebook's kernel is restarted."""

    def __init__(self, site: str, client: str) -> None:
        self._site, self._client = site, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            self._clearing = asyncio.create_task(self._clear(scheduler))

    async def _clear(self, scheduler: Any) -> None:
        for name in sorted(n for n in scheduler.worker_plugins if n.startswith(self._site)):
            with contextlib.suppress(OSError, ValueError):  # a worker or the plugin has just gone
                await scheduler.unregister_worker_plugin(None, name)
        scheduler.plugins.pop(self._site, None)


class Site(WorkerPlugin):
    """One run's model on one worker. Its errors surface in tasks, where the caller sees them."""

    def __init__(self, engine: bytes, blas_threads: int | None) -> None:
        self._pickled, self._blas_threads, self._versions = engine, blas_threads, versions()

    def setup(self, worker: Any) -> None:
        self._address, self._lock = worker.address, threading.Lock()
        self._engine: Engine | None = None
        self._fingerprints: dict[str, str] = {}
        self._closed = False
        self._blas = ThreadpoolController().select(user_api="blas")
        self._limits = self._blas.limit(limits=self._blas_threads)
        # A worker that the pilot leaves idle should be ready when its segment comes.
        threading.Thread(target=self._prepare, name="pymc_circular", daemon=True).start()

    def teardown(self, worker: Any) -> None:
        """Stop this run's calls, which Dask cannot interrupt."""
        self._closed = True
        if self._engine is not None:
            self._engine.stop()
        self._limits.restore_original_limits()

    @contextlib.contextmanager
    def _blas_limit(self) -> Iterator[None]:
        """On a task's own thread, since MKL keeps a limit for each."""
        try:
            with self._blas.limit(limits=self._blas_threads):
                yield
        finally:
            if self._closed:  # what was just restored may have been this run's limit
                self._limits.restore_original_limits()

    def _prepare(self) -> None:
        with contextlib.suppress(Exception):
            self._linked()

    def _linked(self) -> Engine:
        with self._lock:
            if self._engine is None:
                require_versions(self._versions, versions(), self._address)
                engine = self._unpickled()
                engine.link()
                self._engine = engine
        if self._closed:
            self._engine.stop()
        return self._engine

    def _unpickled(self) -> Engine:
        try:
            return cloudpickle.loads(self._pickled)
        except (ImportError, AttributeError) as error:
            raise RuntimeError(
                f"Dask worker {self._address} cannot load the model ({error}). Code that the "
                "model imports must be on every worker: install it, or use `client.upload_file`."
            ) from error

    def run(self, probes: Sequence[Shared], calls: Sequence[Call]) -> Report:
        engine, values = self._linked(), {}

        def resolve(argument: Any) -> Any:
            if not isinstance(argument, Shared):
                return argument
            if argument.name not in values:
                pickled = argument.pickled or get_worker().plugins[argument.name].pickled
                values[argument.name] = pickle.loads(pickled)
            return values[argument.name]

        with self._blas_limit(), _python_turn if engine.calls_python else contextlib.nullcontext():
            for probe in probes:
                with self._lock:  # a probe may prepare the engine for the calls that follow
                    if probe.name not in self._fingerprints:
                        self._fingerprints[probe.name] = fingerprint(engine, resolve(probe))
            results = perform(
                engine, [Call(c.function, tuple(map(resolve, c.arguments))) for c in calls]
            )
        fingerprints = [self._fingerprints[probe.name] for probe in probes]
        exclusions = engine.exclusions.take()[:_EXCLUSIONS_SENT]
        return Report(self._address, fingerprints, results, exclusions)


def run_task(task: bytes, site: str) -> Report | None:
    """`task` comes pickled so that Dask does not search it for keys and tasks of its own."""
    plugins = get_worker().plugins
    try:
        return plugins[site].run(*pickle.loads(task))
    except Exception:
        if site in plugins:
            raise
        return None  # the run has ended, and an error would only clutter the worker's log

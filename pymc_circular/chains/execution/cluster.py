"""The executor for a Dask cluster. Calls are pure, so Dask may rerun those of a dead worker."""

import contextlib
import itertools
import logging
import math
import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.execution.scheduler import Call
from pymc_circular.chains.execution.versions import require_versions, versions
from pymc_circular.warning import warn

_log = logging.getLogger("pymc.circular")
_TASKS_PER_THREAD = 8  # more would hardly shorten the time for which threads idle at a stage's end
_TASK_SECONDS = 0.003  # of the scheduler's time, for each task
_INLINE_BYTES = 2**18  # about what can be sent in the time that a broadcast takes
_BROADCAST_ATTEMPTS = 3
_CENSUS_SECONDS = 5.0
_RELEASE_SECONDS = 2.0


def check_client(client: Any) -> None:
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            '`client=` needs Dask. In a clone of pymc_circular, run: pip install ".[dask]" '
            '(or anywhere: pip install "dask[distributed]")'
        ) from error
    if not isinstance(client, Client) or client.asynchronous:
        raise TypeError(f"`client` must be a synchronous dask.distributed.Client; got {client!r}.")
    if client.status != "running":
        raise ValueError(f"`client` is {client.status}; pass one that is connected to a cluster.")
    answers = client.run(versions, on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, dict):
            require_versions(versions(), answer, worker)
        elif not isinstance(answer, OSError):  # which means that the worker has just died
            raise RuntimeError(
                f"Dask worker {worker} cannot import pymc_circular ({answer!r}). Install the "
                "same versions on the client, the scheduler and every worker."
            ) from answer
    if not answers:
        _log.warning("The Dask cluster has no workers yet; sampling will wait for one.")


def calls_per_task(seconds: Sequence[float], running: int, threads: int) -> int:
    """For calls that are expected to take so long, beside others that are `running` already.

    n tasks cost the scheduler n times `_TASK_SECONDS`, and the workers 1/n of the work.
    """
    worthwhile = min(math.sqrt(sum(seconds) / _TASK_SECONDS), len(seconds))
    by_cost = math.ceil(len(seconds) / max(1, round(worthwhile)))
    if worthwhile >= min(threads, len(seconds)):  # no thread would be spared, and balance matters
        by_cost = 1
    return max(by_cost, (len(seconds) + running) // (_TASKS_PER_THREAD * threads))


class _Queued(NamedTuple):
    rank: int
    call: Call
    ticket: Any


class DaskExecutor:
    def __init__(self, engine: Engine, client: Any, blas_threads: int | None) -> None:
        from pymc_circular.chains.execution import worker

        self._engine, self._client, self._worker = engine, client, worker
        self._site = f"pymc_circular-{uuid.uuid4().hex}"
        self._numbers = itertools.count()
        self._queued: list[_Queued] = []
        self._running: dict[Any, list[Any]] = {}  # the tickets of each future
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._plugins: set[str] = set()
        self._copies_sent: Counter[str] = Counter()
        self._probes: list[Any] = []
        self._local_prints: list[str] = []
        self._first_prints: dict[int, tuple[str, str]] = {}  # by probe: a worker, and its result
        self._only_client_differs = False
        self._threads: list[int] = []
        self.workers = sum(client.nthreads().values()) or 1
        self._next_census = 0.0
        try:
            model = cloudpickle.dumps(engine)
        except Exception as error:
            raise TypeError(
                f"The model cannot be sent to the Dask workers, as it does not pickle ({error}). "
                "Remove open files, locks and the like from its Ops, or leave out `client`."
            ) from error
        try:
            client.register_plugin(worker.Caretaker(self._site, client.id), name=self._site)
            self._broadcast(self._site, worker.Site(model, blas_threads))
        except BaseException:
            self.close()
            raise

    def share(self, value: Any) -> Any:
        return self._worker.Shared(self._new_name(), cloudpickle.dumps(value))

    def require(self, probe: Call) -> None:
        self._probes.append(self.share(probe))
        self._local_prints.append(self._worker.fingerprint(self._engine, probe))

    def submit(self, call: Call, rank: int, ticket: Any) -> None:
        self._queued.append(_Queued(rank, call, ticket))

    def collect(self, timeout: float) -> list[tuple[Any, Any]]:
        try:
            self._dispatch()
            futures = [self._finished.get(timeout=timeout)]
            futures += [self._finished.get() for _ in range(self._finished.qsize())]
            reports = self._client.gather(futures)
        except queue.Empty:
            self._require_connection()
            return []
        except Exception:
            self._require_connection()
            raise
        arrivals: list[tuple[Any, Any]] = []
        for future, report in zip(futures, reports, strict=True):
            self._compare_arithmetic(report.worker, report.fingerprints)
            self._engine.exclusions.add(report.exclusions)
            arrivals += zip(self._running.pop(future), report.results, strict=True)
            future.release()
        return arrivals

    def close(self) -> None:
        # A cluster that has gone away must not hide the error or the draws that are on their way.
        def release() -> None:
            with contextlib.suppress(Exception):
                self._client.cancel(list(self._running))
            for name in sorted(self._plugins):  # the site comes first, and stops running calls
                with contextlib.suppress(Exception):
                    self._client.unregister_worker_plugin(name)
            with contextlib.suppress(Exception):
                self._client.unregister_scheduler_plugin(self._site)

        thread = threading.Thread(target=release, daemon=True)
        thread.start()
        thread.join(_RELEASE_SECONDS)
        if self._only_client_differs:  # which runs no transition of a circle
            warn(
                "The arithmetic of the Dask workers differs from this process's in the last bits. "
                "That does no harm to the draws, but the same seed will give other draws without "
                "`client`."
            )

    def _new_name(self) -> str:
        return f"{self._site}-{next(self._numbers)}"

    def _require_connection(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(
                "The Dask client lost its cluster, or was closed, while sampling."
            )

    def _broadcast(self, name: str, plugin: Any) -> None:
        self._plugins.add(name)
        for _ in range(_BROADCAST_ATTEMPTS - 1):
            with contextlib.suppress(OSError):  # a worker died meanwhile
                self._client.register_plugin(plugin, name=name)
                return
        self._client.register_plugin(plugin, name=name)

    def _dispatch(self) -> None:
        """Send the queued calls, as tasks of one call or several."""
        if not self._queued:
            return
        if time.monotonic() >= self._next_census:
            self._threads = list(self._client.nthreads().values()) or [1]
            self._next_census = time.monotonic() + _CENSUS_SECONDS
        queued, self._queued = sorted(self._queued, key=lambda entry: entry.rank), []
        running = sum(map(len, self._running.values()))
        size = calls_per_task([x.call.seconds for x in queued], running, sum(self._threads))
        groups = [queued[first : first + size] for first in range(0, len(queued), size)]
        for rank, of_rank in itertools.groupby(groups, key=lambda group: group[0].rank):
            tasks = list(of_rank)
            futures = self._client.map(
                self._worker.run_task,
                [self._pack([entry.call for entry in task]) for task in tasks],
                site=self._site,
                key=[self._new_name() for _ in tasks],
                priority=-rank,
            )
            for future, task in zip(futures, tasks, strict=True):
                self._running[future] = [entry.ticket for entry in task]
                future.add_done_callback(self._finished.put)

    def _pack(self, calls: Sequence[Call]) -> bytes:
        stand_ins: dict[str, Any] = {}

        def pack(argument: Any) -> Any:
            if not isinstance(argument, self._worker.Shared):
                return argument
            if argument.name not in stand_ins:
                stand_ins[argument.name] = self._carry(argument)
            return stand_ins[argument.name]

        packed = [Call(call.function, tuple(map(pack, call.arguments))) for call in calls]
        return cloudpickle.dumps(([pack(probe) for probe in self._probes], packed))

    def _carry(self, shared: Any) -> Any:
        """A value rides in its tasks until that has cost more than sending it to every worker."""
        self._copies_sent[shared.name] += 1
        surplus = (self._copies_sent[shared.name] - len(self._threads)) * len(shared.pickled)
        if surplus > _INLINE_BYTES and shared.name not in self._plugins:
            self._broadcast(shared.name, self._worker.Parcel(shared.pickled))
        return self._worker.Shared(shared.name) if shared.name in self._plugins else shared

    def _compare_arithmetic(self, worker: str, fingerprints: Sequence[str]) -> None:
        for probe, found in enumerate(fingerprints):
            first, expected = self._first_prints.setdefault(probe, (worker, found))
            if found != expected:
                self._only_client_differs = False
                raise RuntimeError(
                    f"The arithmetic of Dask workers {first} and {worker} differs in the last "
                    "bits, so their chains could not be joined exactly. Use one kind of processor "
                    "and the same libraries for all workers."
                )
            self._only_client_differs |= found != self._local_prints[probe]

import _thread
import math
import threading
from contextlib import closing
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from pymc_circular.chains.circle.circle import Circle
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.runs import KEEP_NOTHING, Key
from pymc_circular.chains.execution.cluster import calls_per_task
from pymc_circular.chains.execution.scheduler import Call, drive, run_calls, together
from pymc_circular.chains.execution.threads import ThreadExecutor
from tests.circle.models import grid, sample, two_modes, wide
from tests.circle.rig import ShuffledExecutor


def _echo(engine, value):
    return value


def _job(*batches):
    results = []
    for values in batches:
        results.append((yield [Call(_echo, (value,)) for value in values]))
    return results


def _on_threads(job, workers, calls_python=False):
    engine = SimpleNamespace(calls_python=calls_python, stop=lambda: None)
    executor = ThreadExecutor(engine, workers)
    try:
        return drive(executor, [job], lambda: None)[0]
    finally:
        executor.close()


def _our_threads():
    return [thread for thread in threading.enumerate() if thread.name == "pymc_circular"]


def test_results_reach_their_jobs_in_order_however_calls_finish():
    scripts = [[[1, 2, 3], [], [4]], [], [[5], [6, 7], [8], [9]]]
    jobs = [*(_job(*s) for s in scripts), together([_job(*s) for s in scripts])]
    assert drive(ShuffledExecutor(None), jobs, lambda: None) == [*scripts, scripts]


def test_the_calls_of_a_batch_run_at_once():
    barrier = threading.Barrier(3, timeout=30)

    def job():
        return (yield [Call(lambda engine: barrier.wait(), ())] * 3)

    assert sorted(_on_threads(job(), 3)) == [0, 1, 2]


def test_a_python_op_gets_one_thread():
    def job():
        return (yield [Call(lambda engine: len(_our_threads()), ())])

    before = len(_our_threads())
    assert _on_threads(job(), 3, calls_python=True) == [before + 1]


def test_an_error_in_a_call_reaches_the_caller():
    def job():
        yield [Call(lambda engine: 1 / 0, ())]

    with pytest.raises(ZeroDivisionError):
        _on_threads(job(), 2)


class TestInterrupt:
    @staticmethod
    def _sample(endless, chains):
        """The circles in `endless` never end; Ctrl-C comes once the others have."""
        run, waiting = Circle.run, set(range(chains))

        def patched(circle):
            if circle.chain not in endless:
                yield from run(circle)
            waiting.remove(circle.chain)
            if endless and not waiting:
                threading.Timer(0.2, _thread.interrupt_main).start()
            if circle.chain in endless:
                arguments = (circle._plan.transition, Key(0, 0), [0.0], range(2**60), KEEP_NOTHING)
                yield [Call(lambda engine: engine.run(*arguments), ())]

        model = two_modes()
        with mock.patch.object(Circle, "run", patched):
            return sample(model, chains=chains, cores=2, step=grid(model, 2.0), start_from=wide)

    def test_it_stops_the_compiled_loop(self):
        with pytest.raises(KeyboardInterrupt):
            self._sample(endless={0, 1}, chains=2)
        for thread in _our_threads():
            thread.join(30)
        assert not _our_threads()

    def test_finished_circles_are_returned(self):
        whole = self._sample(endless=set(), chains=3)
        with pytest.warns(UserWarning, match="2 of 3 circles"):
            part = self._sample(endless={1}, chains=3)
        for group, name in [("posterior", "x"), ("sample_stats", "coalescence_time")]:
            assert (part[group][name].values == whole[group][name].values[[0, 2]]).all()


@pytest.mark.parametrize(
    ("seconds", "on_caller"),
    [([1e-6] * 4, 4), ([2e-3] * 4, 2), ([2e-3] * 40, 0), ([1, math.inf], 0), ([1e-6, 1], 0)],
)
def test_the_caller_takes_part_only_in_work_that_is_soon_over(seconds, on_caller, monkeypatch):
    def count_on_caller(short_run):
        monkeypatch.setattr("pymc_circular.chains.execution.threads._SHORT_RUN", short_run)
        calls = [Call(lambda _: threading.current_thread(), (), seconds=s) for s in seconds]
        with closing(ThreadExecutor(Engine([], 0, np.arange(0)), 2)) as executor:
            return run_calls(executor, calls).count(threading.current_thread())

    assert count_on_caller(math.inf) == on_caller
    assert count_on_caller(-1) == 0


@pytest.mark.parametrize(
    ("seconds", "count", "tasks"),
    [(1e-5, 64, 1), (1e-3, 64, 5), (1.0, 64, 64), (math.inf, 3, 3), (math.inf, 1024, 512)],
)
def test_brief_calls_share_a_dask_task_and_long_ones_do_not(seconds, count, tasks):
    assert math.ceil(count / calls_per_task([seconds] * count, 0, threads=64)) == tasks

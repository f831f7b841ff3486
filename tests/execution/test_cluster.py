"""A real cluster on this machine, with a process for each worker."""

import _thread
import os
import signal
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager
from itertools import chain

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from distributed import Client, LocalCluster
from pytensor.graph import Apply, Op

from benchmarks import discrete_models
from pymc_circular import extend
from pymc_circular.chains.circle.record import Record
from pymc_circular.chains.engine.exclusions import Exclusions
from pymc_circular.chains.engine.runs import Run
from pymc_circular.chains.execution import versions, worker
from pymc_circular.chains.execution.cluster import DaskExecutor
from pymc_circular.graph.density.target import Target
from tests.circle.models import RUNS, assert_same_run, grid, sample, two_modes, watch_progress, wide
from tests.latent.models import walk_in_counts

# The workers cannot import this module, so what it defines travels as a notebook's code does.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

_FAULT = "PYMC_CIRCULAR_TEST_FAULT"


class FaultyDensity(Op):
    """A standard normal's, except in a process whose environment names a fault."""

    def make_node(self, x):
        return Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        fault, value = os.environ.get(_FAULT), -(inputs[0] ** 2) / 2
        if fault == "error":
            raise LookupError("the table is missing") from KeyError("rates")
        outputs[0][0] = np.asarray(np.nextafter(value, 1) if fault == "last bit" else value)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def run_op():
    """Samples a model whose code the workers cannot import."""
    with pm.Model() as model:
        pm.Potential("density", FaultyDensity()(pm.Flat("x")))
    return lambda **settings: sample(model, step=grid(model, 2.0), start_from=wide, **settings)


@pytest.fixture
def reports(client, monkeypatch):
    """Everything that the workers send back."""
    found, gather = [], client.gather

    def watched(futures):
        arrived = gather(futures)
        found.extend(arrived)
        return arrived

    monkeypatch.setattr(client, "gather", watched)
    return found


def run_grid(draws=200, **settings):
    model = two_modes()
    return sample(model, draws, step=grid(model, 2.0), start_from=wide, **settings)


@contextmanager
def fault(client, name, count):
    workers = list(client.nthreads())[:count]
    client.run(lambda: os.environ.update({_FAULT: name}), workers=workers)
    try:
        yield
    finally:
        client.run(lambda: os.environ.pop(_FAULT), workers=workers)


def assert_left_idle(client):
    def leftovers():
        scheduler = client.cluster.scheduler
        found = client.run(lambda dask_worker: [*dask_worker.plugins, *dask_worker.state.tasks])
        names = chain(scheduler.plugins, scheduler.worker_plugins, *found.values())
        return [name for name in names if name.startswith("pymc_circular")]

    deadline = time.monotonic() + 30
    while leftovers() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not leftovers()


def test_a_latent_field_reaches_the_workers(client):
    model = walk_in_counts()
    on_threads, on_cluster = (sample(model, client=where, draws=300) for where in (None, client))
    assert on_cluster["sample_stats"].attrs["latent_field"]
    assert_same_run(on_cluster, on_threads)
    here, there = (
        extend(on_threads, draws=400, model=model, client=x, quiet=True) for x in (None, client)
    )
    assert_same_run(there, here)
    assert_left_idle(client)


@pytest.mark.parametrize(("steps", "settings"), RUNS)
def test_the_cluster_changes_no_bit(client, steps, settings):
    model = two_modes()
    if steps:
        settings = settings | {"step": steps(model), "start_from": wide}
    on_threads, on_cluster = (sample(model, client=where, **settings) for where in (None, client))
    assert_same_run(on_cluster, on_threads)
    assert (on_cluster["sample_stats"]["restarts"] == on_threads["sample_stats"]["restarts"]).all()
    assert_left_idle(client)


def test_summed_out_values_change_no_bit_there(client):
    model = discrete_models.build(discrete_models.n_mixture, size=12)
    on_threads, on_cluster = (sample(model, client=where) for where in (None, client))
    assert on_cluster["sample_stats"].attrs["marginalized"] == "state"
    assert_same_run(on_threads, on_cluster)


def test_a_fitted_map_changes_no_bit_there_either(client):
    with pm.Model() as model:
        pm.Normal("x", 0, pm.LogNormal("scale", 0, 2), shape=6)
    on_threads, on_cluster = (sample(model, 100, client=where) for where in (None, client))
    assert on_threads["posterior"]["scale"].min() < 0.05  # which only a map reaches so soon
    assert_same_run(on_threads, on_cluster)


def test_jumps_a_checkpoint_and_an_extension_change_no_bit_there(client, reports, tmp_path):
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.7, 0.3], mu=[-4, 3], sigma=[0.5, 0.3])
    on_threads = sample(model, 200)
    assert on_threads["sample_stats"].attrs["regions"] == 2
    assert_same_run(sample(model, 200, client=client, checkpoint=tmp_path), on_threads)
    reports.clear()
    assert_same_run(sample(model, 200, client=client, checkpoint=tmp_path), on_threads)
    assert not reports
    settings = {"draws": 300, "model": model, "quiet": True}
    assert_same_run(extend(on_threads, client=client, **settings), extend(on_threads, **settings))


def test_the_sequential_method_runs_there_too(client):
    assert_same_run(run_grid(client=client, method="sequential"), run_grid())


def test_the_pilot_is_spread_and_the_model_is_loaded_once_a_worker(client, reports):
    def count_loads():
        load, worker.loads = worker.Site._unpickled, []

        def counted(site):
            worker.loads.append(load)
            return load(site)

        worker.Site._unpickled = counted

    def stop_counting():
        worker.Site._unpickled = worker.loads[0]
        return len(worker.loads)

    client.run(count_loads)
    sample(two_modes(), client=client)
    assert list(client.run(stop_counting).values()) == [1, 1]
    searchers = {report.worker for report in reports if hasattr(report.results[0], "has_converged")}
    assert searchers == set(client.nthreads())


def test_draws_travel_once_and_only_boundary_states_go_out(client, reports, monkeypatch):
    sent, pack = [], DaskExecutor._pack

    def watched(executor, calls):
        task = pack(executor, calls)
        sent.append(len(task))
        return task

    monkeypatch.setattr(DaskExecutor, "_pack", watched)
    found = run_grid(50_000, chains=1, client=client)["sample_stats"]
    results = [result for report in reports for result in report.results]
    rows = sum(len(run.draws) for run in results if isinstance(run, Run))
    assert rows == 50_000 + found["coalescence_time"].sum()
    assert max(sent) < 5000  # bytes, where one segment's draws take 40,000


def test_a_large_value_is_sent_to_each_worker_once(client, monkeypatch):
    monkeypatch.setattr("pymc_circular.chains.execution.cluster._INLINE_BYTES", 0)
    monkeypatch.setattr("pymc_circular.chains.execution.cluster.calls_per_task", lambda *_: 1)
    sent, broadcast = Counter(), DaskExecutor._broadcast

    def watched(executor, name, plugin):
        sent[name] += 1
        broadcast(executor, name, plugin)

    monkeypatch.setattr(DaskExecutor, "_broadcast", watched)
    assert_same_run(run_grid(client=client), run_grid())
    assert list(sent.values()) == [1, 1, 1]  # the model, the check on arithmetic, and the steps
    assert_left_idle(client)


def test_the_progress_bar_advances(client, monkeypatch):
    shown = watch_progress(monkeypatch)
    run_grid(client=client, quiet=False, compute_convergence_checks=False)
    done = [fraction for _, fraction in shown]
    assert done == sorted(done)
    assert any(0 < fraction < 1 for fraction in done)


def test_an_error_on_a_worker_reaches_the_caller_with_its_cause(client, run_op):
    with fault(client, "error", 2), pytest.raises(LookupError, match="table is missing") as caught:
        run_op(client=client)
    assert isinstance(caught.value.__cause__, KeyError)
    assert_left_idle(client)


def test_workers_whose_last_bits_differ_are_refused(client, run_op):
    with fault(client, "last bit", 1), pytest.raises(RuntimeError, match="differs in the last"):
        run_op(client=client)


def test_workers_that_differ_only_from_the_client_are_used(client, run_op):
    with fault(client, "last bit", 2), pytest.warns(UserWarning, match="no harm"):
        assert run_op(client=client)["sample_stats"]["wrapped"].all()


@pytest.mark.parametrize("joined_late", [False, True])
def test_a_worker_with_other_versions_is_refused(client, monkeypatch, joined_late):
    if joined_late:
        monkeypatch.setattr("pymc_circular.sampling.check_client", lambda client: None)
    odd = list(client.nthreads())[:1]
    client.run(lambda: versions._installed().update(numba="0.1"), workers=odd)
    try:
        with pytest.raises(RuntimeError, match=r"other versions: numba 0\.1 \(the client has"):
            run_grid(client=client)
    finally:
        client.run(lambda: versions._installed.cache_clear())


def test_ctrl_c_stops_the_workers(client):
    def interrupt_once_they_are_busy():
        while not all(client.run(lambda dask_worker: dask_worker.state.executing_count).values()):
            time.sleep(0.05)
        time.sleep(0.5)
        _thread.interrupt_main()

    threading.Thread(target=interrupt_once_they_are_busy, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        run_grid(1000, thin=10**8, client=client)
    assert_left_idle(client)


def test_a_client_that_is_closed_ends_the_run(client, monkeypatch):
    other, collect = Client(client.scheduler.address, set_as_default=False), DaskExecutor.collect

    def collect_then_close(executor, timeout):
        arrivals = collect(executor, timeout)
        other.close()
        return arrivals

    monkeypatch.setattr(DaskExecutor, "collect", collect_then_close)
    with pytest.raises(ConnectionError, match="closed"):
        run_grid(1000, thin=10**8, client=other)
    assert_left_idle(client)
    with pytest.raises(ValueError, match="closed"):
        run_grid(client=other)


def test_a_worker_that_is_killed_costs_only_time(client, monkeypatch):
    settings = {"thin": 5000, "chains": 4}
    expected, processes, store = run_grid(**settings), client.run(os.getpid), Record.store
    victims = [next(iter(processes))]

    def store_then_kill(*arguments):
        store(*arguments)
        if victims:
            assert client.processing()[victims[0]]
            os.kill(processes[victims.pop()], signal.SIGKILL)

    monkeypatch.setattr(Record, "store", store_then_kill)
    assert_same_run(run_grid(client=client, **settings), expected)
    assert not victims
    client.wait_for_workers(2, timeout=120)
    assert client.run(os.getpid) != processes


def test_anything_but_a_client_is_refused():
    with pytest.raises(TypeError, match=r"distributed\.Client"):
        run_grid(client="127.0.0.1:8786")


def test_a_missing_extra_gets_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[dask\]"'):
        run_grid(client=object())


def test_workers_report_states_that_the_density_ruled_out(client, monkeypatch):
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("x") < 1, 0, -np.inf))
    reported = []
    monkeypatch.setattr(Exclusions, "add", lambda self, rows: reported.extend(rows[:, 0]))
    monkeypatch.setattr(
        Target, "densities", lambda self, rows: np.array([*map(self.density, rows)])
    )
    sample(model, client=client)
    assert len(reported) > 4
    assert not (np.array(reported) < 1).any()

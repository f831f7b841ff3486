"""Fits on several Python threads leave the process as they found it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytest
import threadpoolctl

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.execution.executors import open_executor
from pymc_circular.chains.execution.threads import ThreadExecutor
from pymc_circular.results import convert
from tests.pipeline.checks import assert_same_draws, sample
from tests.pipeline.test_extend import regression
from tests.pipeline.test_faults import blas_threads


def test_fits_take_turns_with_global_settings_and_still_sample_at_once(monkeypatch):
    def in_a_library(*arguments):
        """The first to enter would leave first, and the second would then restore its settings."""
        with warnings.catch_warnings(action="ignore"):
            inside.append(1)
            threading.Event().wait(0.02)
            crowds.append(len(inside))
            inside.pop()
        return to_result(*arguments)

    def meet(executor, timeout):
        if executor not in met:
            met.add(executor)
            all_sampling.wait(120)
        return collect(executor, timeout)

    models = [regression(spread=2.0 + k) for k in range(3)]
    expected = sample(regression(), 200)
    inside, crowds, met, all_sampling = [], [], set(), threading.Barrier(len(models))
    to_result, collect = convert.to_result, ThreadExecutor.collect
    monkeypatch.setattr(convert, "to_result", in_a_library)
    monkeypatch.setattr(ThreadExecutor, "collect", meet)
    before = list(warnings.filters), pytensor.config.mode, pytensor.config.cxx
    with ThreadPoolExecutor(len(models)) as pool:
        results = list(pool.map(lambda model: sample(model, 200), models))
    assert set(crowds) == {1}
    assert (warnings.filters, pytensor.config.mode, pytensor.config.cxx) == before
    assert_same_draws(results[0], expected)


def test_blas_is_restored_when_the_last_of_two_overlapping_runs_ends():
    if not blas_threads():
        pytest.skip("threadpoolctl cannot control this BLAS")
    first, second = (open_executor(Engine([], 0, np.arange(0)), 1, 1) for _ in range(2))
    with threadpoolctl.threadpool_limits(3, user_api="blas"):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == {3}

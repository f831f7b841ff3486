"""A numerical failure is a rejection, leaks nothing, and spoils only what depends on it."""

import threading
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core.runtime import _nrt_python, rtsys
from pytensor.compile.ops import wrap_py
from scipy import linalg, stats

from pymc_circular.graph.density.target import Target
from tests.pipeline.checks import assert_mean, draws_of, sample


def singular_if_positive(x):
    return pt.switch(x > 0, 0.0, 1.0) * (np.eye(3) + 0.1 * x**2 * np.tri(3))


def in_a_scan(x):
    def step(total, x):
        return total + pt.linalg.inv(singular_if_positive(x) * total)[0, 0]

    totals, _ = pytensor.scan(step, outputs_info=[np.float64(1)], non_sequences=[x], n_steps=2)
    return totals[-1]


@wrap_py(itypes=[pt.dmatrix], otypes=[pt.dmatrix])
def python_inverse(matrix):
    return np.linalg.inv(matrix)


FAILING = {
    "inverse": lambda x: pt.linalg.inv(singular_if_positive(x)).sum(),
    "determinant": lambda x: pt.linalg.det(np.tri(3) + pt.sqrt(-x)),
    "scan": in_a_scan,
    "Python": lambda x: python_inverse(singular_if_positive(x)).sum(),
    "division": lambda x: 1 / pt.switch(x > 0, 0.0, x) + pt.sort(pt.arange(5) * x)[0],
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("term", FAILING.values(), ids=FAILING)
def test_a_rejection_leaks_no_array(term):
    with pm.Model() as model:
        pm.Potential("term", term(pm.Normal("x")))
    in_loops = Target(model, with_gradient=False)
    assert np.isfinite(in_loops.density(np.array([-1.0])))
    assert in_loops.density(np.array([1.0])) == -np.inf
    target = Target(model, with_gradient=False, backend="numba")
    assert np.isfinite(target.density(np.array([-1.0])))
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        assert {target.density(np.array([1.0])) for _ in range(20)} == {-np.inf}
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0


@wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
def fails_outside_a_range(x):
    if x > 1:
        linalg.solve(np.array([[np.nan]]), np.ones(1))  # SciPy raises a ValueError
    return np.linalg.cholesky(np.array([[x + 0.5]]))[0, 0] * np.zeros(())


def test_failures_in_a_python_op_truncate_the_posterior():
    with pm.Model() as model:
        pm.Potential("range", fails_outside_a_range(pm.Normal("x")))
    x = draws_of(sample(model, 500))["x"]
    assert x.min() > -0.5 and x.max() < 1
    assert_mean(x, stats.truncnorm(-0.5, 1).mean())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_deterministic_that_fails_is_nan_there_and_nothing_else_is():
    with pm.Model() as model:
        x = pm.Normal("x", initval=1.0)
        pm.Deterministic("compiled", pt.linalg.inv(singular_if_positive(x)))
        pm.Deterministic("python", python_inverse(singular_if_positive(x)))
        pm.Deterministic("double", 2 * x)
    draws = draws_of(sample(model, 200))
    np.testing.assert_array_equal(draws["double"], 2 * draws["x"])
    assert_mean(draws["x"], 0)
    for name in ("compiled", "python"):
        np.testing.assert_array_equal(np.isnan(draws[name]).all(axis=(2, 3)), draws["x"] > 0)


def test_no_sampling_thread_touches_the_warning_filters(monkeypatch):
    threads, enter = set(), warnings.catch_warnings.__enter__

    def watched(self):
        threads.add(threading.current_thread())
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    with pm.Model() as model:
        x = pm.Normal("x", initval=-1.0)
        pm.Potential("wall", 0 * x + pt.linalg.inv(singular_if_positive(x))[0, 1])
        pm.Deterministic("python", python_inverse(pt.eye(2) * x))
    assert draws_of(sample(model, 200, cores=2))["x"].max() < 0
    assert threads == {threading.current_thread()}


def test_a_check_that_a_library_puts_on_a_parameter_is_a_rejection():
    with pm.Model() as model:
        x = pm.Normal("x")
        checked = pm.distributions.dist_math.check_parameters(
            x, x > 0, msg="x > 0", can_be_replaced_by_ninf=False
        )
        pm.Normal("y", pm.Deterministic("mean", checked), observed=0.0)
    assert_mean(sample(model, 1000)["posterior"]["mean"].values, 1 / np.sqrt(np.pi))

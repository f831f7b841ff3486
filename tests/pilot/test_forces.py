"""Trajectories whose force is not the gradient, and the forms of the density that serve them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_circular import coalescence_summary, extend
from pymc_circular.chains.engine.chain import DENSITY, NORMAL, ROUNDED
from pymc_circular.graph.density import cost
from pymc_circular.graph.density.target import Target
from tests.circle.models import assert_same_run
from tests.pipeline.checks import assert_mean, draws_of, sample


def forms_of(model):
    target = Target(model)
    target.add_forms(is_small=True)
    return target.engine


def test_a_kink_is_rounded_in_the_force_and_not_in_the_density():
    with pm.Model() as model:
        pm.Laplace("x", 1, 0.01)
    engine, x = forms_of(model), 1 + 0.01 * np.array([[-9], [-0.01], [0.01], [9]])
    exact, rounded = (engine.call_rows(k, x) for k in (DENSITY, engine.forms[ROUNDED]))
    np.testing.assert_allclose(rounded[:, 1], exact[:, 1])
    np.testing.assert_allclose(rounded[:, 0], [100, 2, -2, -100], rtol=0.01)


def test_a_kink_with_unequal_slopes_is_rounded_about_their_mean():
    with pm.Model() as model:
        pm.AsymmetricLaplace("x", b=100, kappa=2, mu=1)
    engine, x = forms_of(model), 1 + 0.01 * np.array([[-9], [-1e-5], [1e-5], [9]])
    exact, rounded = (engine.call_rows(k, x) for k in (DENSITY, engine.forms[ROUNDED]))
    np.testing.assert_allclose(rounded[:, 1], exact[:, 1])
    np.testing.assert_allclose(rounded[:, 0], [50, -75, -75, -200], rtol=0.01)


def test_a_quantile_regression_with_many_groups_passes():
    y = np.random.default_rng(0).normal(size=(6, 24))
    with pm.Model() as model:
        pm.AsymmetricLaplace("y", b=1.5, kappa=2, mu=pm.Normal("x", shape=24), observed=y)
    result, grid = sample(model), np.linspace(-4, 4, 8001)
    assert coalescence_summary(result).loc["all", "status"] == "passed"
    errors = y[:, :1] - grid
    weights = np.exp(-(grid**2) / 2 - 1.5 * np.maximum(2 * errors, -errors / 2).sum(axis=0))
    assert_mean(draws_of(result)["x"][..., 0], np.average(grid, weights=weights))


@pytest.mark.parametrize(
    "term",
    [
        lambda x: pm.logp(pm.Normal.dist(tau=pt.exp(x)), 1.0),  # PyMC's formula has abs and sign
        lambda x: pm.logp(pm.Gamma.dist(mu=1, sigma=pt.exp(x)), 1.0),  # and this has sign
        lambda x: -pt.log1p(abs(x) ** 3),
    ],
)
def test_an_absolute_value_that_makes_no_kink_is_left(term):
    with pm.Model() as model:
        pm.Potential("term", term(pm.Normal("x")))
    assert ROUNDED not in forms_of(model).forms


@pytest.fixture
def expensive(monkeypatch):
    monkeypatch.setattr(cost, "_EXPENSIVE_WORK", 0)
    with pm.Model() as model:
        rates = pm.Gamma("rates", 2, 1, shape=5)
        pm.Poisson("y", rates, observed=[30, 40, 50, 60, 70])
    return model


def needs_no_gradient(result):
    stats = result["sample_stats"]
    return (stats["n_steps"] == stats.attrs["thin"]).all() and stats["step_size"].mean() > 1.3


def test_an_expensive_small_model_is_sampled_without_gradients(expensive):
    result = sample(expensive)
    assert needs_no_gradient(result)
    assert {"diverging", "energy", "acceptance_rate"} <= set(result["sample_stats"])
    rates = draws_of(result)["rates"][..., 0]
    assert_mean(rates, 16)
    assert_mean((rates - 16) ** 2, 8)
    assert_same_run(result, sample(expensive, cores=1, method="sequential"))
    longer = extend(result, draws=1200, model=expensive, quiet=True)
    assert coalescence_summary(longer).loc["all", "status"] == "passed"
    assert needs_no_gradient(sample(expensive, warm_start=result))


def test_a_form_that_is_not_the_density_is_not_used(expensive, monkeypatch):
    def with_another_model(target, is_small):
        with pm.Model() as other:
            pm.Normal("x", 3, 0.2, shape=5)
        target.engine.forms[NORMAL] = target.add_function(Target(other).engine.functions[DENSITY])

    monkeypatch.setattr(Target, "add_forms", with_another_model)
    assert_mean(draws_of(sample(expensive))["rates"][..., 0], 16)

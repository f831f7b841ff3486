"""The result has the layout of `pm.sample`'s, and works in what people do with it afterwards."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

from tests.pipeline.checks import assert_mean, assert_same_draws, draws_of, sample
from tests.pipeline.reference import assert_same_layout, groups_of, pm_sample


@pytest.fixture(scope="module")
def awkward():
    coords = {
        "start": ["early", "late"],
        "day": pd.date_range("2024-02-28", periods=3),
        "pair": pd.MultiIndex.from_product([["a", "b"], [1]], names=["letter", "number"]),
        "nothing": [],
    }
    with pm.Model(name="outer", coords=coords) as model:
        model.add_coord("unlabelled", length=2)
        scale = pm.HalfNormal("scale (a, b) [0]")
        level = pm.Normal("a level", dims=("start", "day"))
        pm.Normal("empty", dims="nothing")
        pm.Bernoulli("no coins", 0.5, shape=(0, 2))
        with pm.Model(name="inner"):
            pm.Normal("paired", 3.0, dims="pair")
            pm.Normal("bare", dims="unlabelled")
        pm.Deterministic("positive", level > 0, dims=("start", "day"))
        pm.Deterministic("count", (level > 0).sum().astype("int16"))
        pm.Deterministic("huge", 2**62 + (scale > 1).astype("int64"))
        pm.Deterministic("turned", level.T, dims=("day", "start"))
        pm.Deterministic("constant", pm.math.constant(1.5))
        pm.Normal("y", 0, scale, observed=pm.Data("data", [0.5, -1.0], dims="start"), dims="start")
    return model, sample(model, 300, chains=2)


def test_awkward_names_dims_and_coords(awkward):
    model, result = awkward
    pairs = pd.MultiIndex.from_tuples(model.coords["pair"])  # `pm.sample` needs this help
    assert_same_layout(result, pm_sample(model, 300, 2, idata_kwargs={"coords": {"pair": pairs}}))
    assert result["posterior"]["outer::inner::paired"].sel(pair=("b", 1)).shape == (2, 300)
    assert list(result["posterior"]["start"].values) == ["early", "late"]
    assert result["sample_stats"]["coalescence_time"].sizes == {"chain": 2, "start": 10}


def test_deterministics_hold_exact_values(awkward):
    draws = {name.removeprefix("outer::"): x for name, x in draws_of(awkward[1]).items()}
    level = draws["a level"]
    np.testing.assert_array_equal(draws["positive"], level > 0)
    np.testing.assert_array_equal(draws["count"], (level > 0).sum(axis=(-2, -1)))
    np.testing.assert_array_equal(draws["huge"] - 2**62, draws["scale (a, b) [0]"] > 1)
    np.testing.assert_array_equal(draws["turned"], level.swapaxes(-2, -1))
    assert (draws["constant"] == 1.5).all()
    assert_mean(draws["inner::paired"][..., 1], 3.0)


def test_checks_run_on_an_awkward_result(awkward, recwarn, caplog):
    with caplog.at_level("INFO"):
        sample(awkward[0], 300, chains=2, quiet=False, progressbar=False)
    assert "at least 4 chains" in caplog.text
    assert not [warning for warning in recwarn if "checks" in str(warning.message)]


def regression_data(size, slope):
    rng = np.random.default_rng(size)
    x = np.asfortranarray(rng.normal(size=(size, 2)))
    return x, x @ [slope, 0.0] + rng.normal(size=size)


def exact_slope(x, y):
    return np.linalg.solve(x.T @ x + np.eye(2), x.T @ y)[0]


@pytest.fixture
def regression():
    x, y = regression_data(30, slope=2.0)
    with pm.Model(coords={"row": range(30), "column": ["u", "v"]}) as model:
        model.offset = pytensor.shared(np.zeros((2, 20)).T)
        beta = pm.Normal("beta", dims="column")
        pm.HalfNormal("spare")
        mean = pm.Data("x", x, dims=("row", "column")) @ beta + model.offset[-1, 0]
        pm.Deterministic("mean", mean, dims="row")
        pm.Normal("y", mean, observed=pm.Data("seen", y, dims="row"), dims="row")
    return model


def test_data_is_read_afresh_in_each_call(regression):
    x, y = regression_data(30, slope=2.0)
    assert_mean(draws_of(sample(regression))["beta"][..., 0], exact_slope(x, y))

    regression.offset.set_value(np.full((20, 2), 3.0))
    x, y = regression_data(45, slope=-1.0)
    pm.set_data({"x": x, "seen": y}, coords={"row": range(100, 145)}, model=regression)
    result = sample(regression)
    assert_mean(draws_of(result)["beta"][..., 0], exact_slope(x, y - 3))
    assert result["posterior"]["mean"]["row"].values.tolist() == list(range(100, 145))


def test_what_people_do_afterwards(regression, tmp_path):
    result = sample(regression, idata_kwargs={"log_likelihood": True})
    mean, y = draws_of(result)["mean"], regression["seen"].get_value()
    np.testing.assert_allclose(result["log_likelihood"]["y"], stats.norm(mean).logpdf(y))
    assert np.isfinite(az.loo(result, pointwise=True).pareto_k).all()

    later = sample(regression)
    assert "log_likelihood" not in groups_of(later)
    with regression:
        pm.compute_log_likelihood(later, progressbar=False)
        pm.sample_posterior_predictive(
            later, extend_inferencedata=True, random_seed=0, progressbar=False
        )
    assert later["log_likelihood"]["y"].equals(result["log_likelihood"]["y"])
    assert_mean((later["posterior_predictive"]["y"].values - mean)[..., 0] ** 2, 1.0)

    later.to_netcdf(tmp_path / "run.nc")
    loaded = az.from_netcdf(tmp_path / "run.nc")
    assert_same_draws(loaded, later)
    assert loaded["sample_stats"]["wrapped"].values.all()
    assert loaded["sample_stats"].attrs["random_seed"] == 1


def test_idata_kwargs_shape_the_result_as_in_pm_sample(regression):
    options = {
        "include_transformed": True,
        "log_prior": True,
        "coords": {"which": ["first", "second"]},
        "dims": {"beta": ["which"]},
    }
    result = sample(regression, 100, chains=1, idata_kwargs=options)
    assert_same_layout(result, pm_sample(regression, 100, 1, idata_kwargs=options))
    draws = draws_of(result)
    np.testing.assert_allclose(np.exp(draws["spare_log__"]), draws["spare"])


def test_var_names_changes_what_is_stored_and_never_the_draws(regression):
    whole, part = (sample(regression, 100, var_names=names) for names in (None, ["mean"]))
    assert_same_layout(part, pm_sample(regression, 100, 4, var_names=["mean"]))
    np.testing.assert_array_equal(draws_of(part)["mean"], draws_of(whole)["mean"])
    for name in ("lp", "coalescence_time"):
        assert part["sample_stats"][name].equals(whole["sample_stats"][name])

"""Features of PyMC models, sampled with the defaults and checked against known moments."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import integrate, stats

from tests.density import zoo
from tests.pipeline.checks import assert_mean, draws_of, sample
from tests.pipeline.reference import assert_same_layout, pm_sample


def test_transforms_that_change_shape_or_depend_on_other_variables():
    model = zoo.transforms()
    result = sample(model)
    assert_same_layout(result, pm_sample(model, 1000, 4))
    draws = draws_of(result)
    assert_mean(draws["shares"][..., 2], 0.5)
    np.testing.assert_allclose(draws["contrasts"].sum(axis=-1), 0, atol=1e-12)
    assert_mean(draws["contrasts"][..., 0, 0] ** 2, 1 / 3)
    assert_mean(draws["factor_stds"][..., 1], 2.0)
    assert_mean(draws["factor_corr"][..., 0, 1] ** 2, 1 / 7)
    assert_mean(draws["ranked"][..., 1], 1 / np.sqrt(np.pi))
    assert (draws["below"] < draws["bound"]).all()
    assert_mean(draws["below"], 1.5)


def test_imputed_data_continuous_and_discrete():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        mean, rate = pm.Normal("mean"), pm.Gamma("rate", 2.0, 1.0)
        pm.Normal("y", mean, observed=np.array([1.0, np.nan, 2.0]))
        pm.Poisson("n", rate, observed=np.ma.masked_equal([4, -1, 6, -1], -1))
    result = sample(model)
    assert_same_layout(result, pm_sample(model, 1000, 4))
    draws = draws_of(result)
    assert (draws["y"][..., 2] == 2).all()
    assert (draws["n"][..., 0] == 4).all()
    assert_mean((draws["y"][..., 1] - 1) ** 2, 4 / 3)
    assert_mean(draws["n"][..., 3], 4.0)


def test_potentials_hard_constraints_and_undefined_densities():
    """NaN and infinity of either sign are all rejections."""
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("tilt", 0.5 * x[0])
        pm.Potential("wall", pt.switch(x[0] > -1.5, 0, -np.inf))
        pm.Potential("undefined", pt.switch(x[1] > -1.8, 0, np.nan))
        pm.Potential("infinite", pt.switch(x[1] < 2.5, 0, np.inf))
    result = sample(model)
    x = draws_of(result)["x"]
    assert np.isfinite(result["sample_stats"]["lp"]).all()
    assert ((x > [-1.5, -1.8]) & (x < [np.inf, 2.5])).all()
    assert_mean(x[..., 0], stats.truncnorm(-2, np.inf, loc=0.5).mean())
    assert_mean(x[..., 1] ** 2, stats.truncnorm(-1.8, 2.5).moment(2))


def test_scan():
    draws, y = draws_of(sample(zoo.scan())), np.arange(12.0)
    x = 2 - 0.5**y
    np.testing.assert_allclose(draws["path"], draws["drift"][..., None] * x)
    assert_mean(draws["drift"], x @ y / (x @ x + 1))


def test_float32():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            rate = pm.Gamma("rate", 2.0, 1.0)
            pm.Poisson("counts", rate, observed=[3, 5])
            pm.Bernoulli("coin", 1 / (1 + rate))
        result = sample(model)
        assert_same_layout(result, pm_sample(model, 1000, 4))
    draws = draws_of(result)
    assert draws["rate"].dtype == np.float32
    assert_mean(draws["rate"], 10 / 3)
    assert_mean(draws["coin"], stats.gamma(10, scale=1 / 3).expect(lambda rate: 1 / (1 + rate)))


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
def test_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"group": ["a", "b"], "row": range(3)}) as model:
        effect = pmd.Normal("effect", dims="group")
        pmd.Deterministic("doubled", 2 * pmd.HalfNormal("spare", dims="group"))
        y = pmd.Data("data", np.array([[1.0, -2.0]] * 3), dims=("row", "group"))
        pmd.Normal("y", effect, observed=y)
    result = sample(model, initvals={"spare": [1.0, 2.0]})
    assert result["posterior"]["doubled"].dims == ("chain", "draw", "group")
    assert_mean(draws_of(result)["effect"][..., 1], -1.5)
    assert_mean(draws_of(result)["doubled"][..., 0], 2 * stats.halfnorm.mean())


def test_a_model_that_bambi_built():
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=60), "g": np.repeat(list("abc"), 20)})
    data["y"] = 1.5 * data["x"] + rng.normal(size=60)
    fixed = bambi.Prior("Normal", mu=0, sigma=1)
    priors = {"x": fixed, "g": fixed, "sigma": 1.0}
    built = bambi.Model("y ~ 0 + g + x", data, priors=priors)
    built.build()
    model = built.backend.model
    result = sample(model)
    assert_same_layout(result, pm_sample(model, 1000, 4))
    design = np.column_stack([data["x"], pd.get_dummies(data["g"])]).astype(float)
    exact = np.linalg.solve(design.T @ design + np.eye(4), design.T @ data["y"])
    assert_mean(draws_of(result)["x"], exact[0])
    assert_mean(result["posterior"]["g"].sel(g_dim="b"), exact[2])


def test_a_black_box_gets_steps_without_gradients_and_the_rest_keep_theirs(caplog):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def simulate(x):
        return np.asarray(np.round(np.tanh(x), 3))

    with pm.Model() as model:
        pm.Normal("y", simulate(pm.Normal("inside")), 0.5, observed=0.6)
        pm.Normal("outside", 2.0, shape=20)
    with caplog.at_level("INFO", logger="pymc"):
        result = sample(model, 500, quiet=False, progressbar=False)
    assert "CoupledHMC (no gradient: density values only): [inside]" in caplog.text
    assert "CoupledHMC: [outside]" in caplog.text

    x = np.linspace(-8, 8, 20001)
    weight = stats.norm.pdf(x) * stats.norm(np.round(np.tanh(x), 3), 0.5).pdf(0.6)
    exact = integrate.trapezoid(x * weight) / integrate.trapezoid(weight)
    assert_mean(draws_of(result)["inside"], exact)
    assert_mean(draws_of(result)["outside"][..., 7], 2.0)

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from benchmarks import precision
from benchmarks.precision import COLUMNS, ERRORS, of_law
from pymc_circular import precise_summary
from tests.pipeline.checks import sample
from tests.pipeline.test_extend import hierarchy, regression

MOST_STANDARD_ERRORS = 6  # of hundreds of estimates, whose standard errors are estimates too


def assert_right(table, exact):
    errors = np.abs(table[COLUMNS].to_numpy() - exact) / (table[ERRORS].to_numpy() + 1e-6)
    assert np.nanmax(errors) < MOST_STANDARD_ERRORS, table


def summarised(name):
    with pm.Model() as model:
        exact = precision.TARGETS[name]()
    table = precise_summary(sample(model), model=model)
    table = precision.rows_of(table, [rv.name for rv in model.free_RVs])
    assert_right(table, exact)
    return table


@pytest.fixture(scope="module")
def fitted():
    model = regression()
    return model, sample(model)


@pytest.mark.parametrize("name", ["conjugate regression", "rates and proportions", "kink"])
def test_smooth_posteriors_are_right_and_far_sharper(name):
    table = summarised(name)
    assert (table["gain"] > 10).all() and (table["note"] == "sharpened").all()


@pytest.mark.filterwarnings("ignore:This run did not pass")  # a cliff makes divergences
@pytest.mark.parametrize(
    "name",
    ["near wall", "far wall", "jump", "step of slope 300 at 1.5", "soft wall of slope 10000 at 3"],
)
def test_a_variable_with_a_wall_or_a_jump_is_left_plain(name):
    table = summarised(name)
    assert table.loc["x", "note"] == "plain: a wall or a jump in the density"
    assert table.loc["x", "gain"] == 1 and table.loc["other[0]", "gain"] > 100


@pytest.mark.parametrize(
    "name",
    [
        "step of slope 30 at 4",
        "soft wall of slope 30 at 3",
        "small step",
        "wall across ten elements",
        "skewed tails",
    ],
)
def test_errors_allow_for_what_the_draws_hardly_show(name):
    summarised(name)


def test_the_error_of_an_sd_allows_for_a_tail_that_the_chains_seldom_visit():
    """In about one run in ten the draws stop short, and look light-tailed."""
    with pm.Model() as model:
        exact = precision.TARGETS["heavy tails"]()
    for seed in range(12):
        result = sample(model, random_seed=seed, on_failure="warn")
        with warnings.catch_warnings(action="ignore"):
            assert_right(precise_summary(result, model=model), exact)


def test_a_wrong_gradient_and_a_jump_by_any_op_are_found():
    with pm.Model() as model:
        x = pm.Normal("wrong")
        pm.Potential("half", -0.02 * pytensor.gradient.grad_scale(x, 0.0))
        pm.Potential("largest", 0.2 * pt.argmax(pm.Normal("ranked", shape=3)))
        pm.Laplace("y", pm.Normal("kinked"), 1, observed=np.linspace(-1, 1, 30))
    table = precise_summary(sample(model), model=model)
    assert_right(table.loc[["wrong"]], of_law(stats.norm([-0.02])))
    notes = table["note"]
    assert notes["ranked[0]"] == "plain: a wall or a jump in the density"
    assert notes["kinked"] == "sharpened"


def test_far_quantiles_have_an_honest_error_or_none():
    levels, law = np.array([1e-4, 1e-3, 0.005, 0.995, 0.999, 0.9999]), stats.gamma(3)
    with pm.Model() as model:
        pm.Gamma("x", 3, 1)
    for seed in range(5):
        table = precise_summary(sample(model, random_seed=seed), model=model, quantiles=levels)
        found, errors = (table.filter(regex=start).values[0] for start in ("^q", "^mcse_q"))
        assert np.isnan(found).tolist() == [True, False, False, False, False, True]
        assert np.isnan(errors).tolist() == [True, True, False, False, True, True]
        assert np.nanmax(np.abs(found - law.ppf(levels)) / errors) < MOST_STANDARD_ERRORS
        assert "too few draws beyond" in table.loc["x", "note"]


@pytest.mark.filterwarnings("ignore:This run did not pass", "ignore::RuntimeWarning")
def test_draws_that_are_not_finite_are_not_summarised_as_if_they_were():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Deterministic("root", pt.sqrt(x))
        pm.Deterministic("capped", pt.switch(x > 1, np.inf, x))
    table = precise_summary(sample(model), model=model)
    assert table.loc["root", COLUMNS + ERRORS].isna().all()
    assert table.loc["root", "note"].startswith("undefined: NaN in")
    capped = table.loc["capped"]
    assert (
        capped["mean"] == capped["q95"] == np.inf and capped[["mcse_mean", "mcse_q95"]].isna().all()
    )
    assert abs(capped["q50"]) < MOST_STANDARD_ERRORS * capped["mcse_q50"] < 0.3


@pytest.mark.parametrize("name", ["two modes", "discrete part"])
def test_modes_and_discrete_parts_stay_right(name):
    assert summarised(name).loc["other[0]", "gain"] > 100


def test_walls_inside_distributions_and_scans_are_found_and_cauchy_moments_are_plain():
    with pm.Model() as model:
        pm.Uniform("bounded", 0, pm.Normal("top", 5, 1), observed=[1.0])
        steps, _ = pytensor.scan(lambda x: pt.floor(x), sequences=pm.Normal("scanned", shape=2))
        pm.Potential("stairs", 0.1 * steps.sum())
        pm.Cauchy("wild", 0, 1)
    table = precise_summary(sample(model), model=model)
    notes = table["note"]
    assert table.loc["wild", ["mcse_mean", "mcse_sd"]].isna().all()
    assert notes["top"] == "plain: a wall or a jump in the density"
    assert notes["scanned[0]"] == "plain: a wall or a jump in the density"
    assert notes["wild"].startswith("sharpened, but for mean and sd")
    assert notes["wild"].endswith(": heavy tails")


def test_more_elements_than_draws():
    with pm.Model() as model:
        pm.Gamma("x", 6, 2, shape=500)
    result = sample(model, 200, chains=2, thin=4)
    with pytest.warns(UserWarning, match="did not pass"):  # R-hat, by chance among so many
        table = precise_summary(result, model=model)
    exact = of_law(stats.gamma([6], scale=0.5))
    sharp, plain = table[COLUMNS].to_numpy(), precision.plain(result, ["x"])
    assert (5 * np.square(sharp - exact).mean(axis=0) < np.square(plain - exact).mean(axis=0)).all()


@pytest.mark.filterwarnings("ignore:This run did not pass")
def test_labels_are_arviz_and_a_saved_or_partial_result_gives_the_same(tmp_path):
    model = hierarchy()
    result = sample(model)
    table = precise_summary(result, model=model, quantiles=[0.025])
    assert sorted(table.index) == sorted(az.summary(result).index)
    assert list(table) == [
        "mean",
        "sd",
        "q2.5",
        "mcse_mean",
        "mcse_sd",
        "mcse_q2.5",
        "gain",
        "note",
    ]
    assert table.loc["mu", "gain"] > 2  # from 5 to 40, by the seed

    sample(model, var_names=["mu"]).to_netcdf(str(tmp_path / "fit.nc"))
    part = precise_summary(
        az.from_netcdf(str(tmp_path / "fit.nc")), "mu", model=model, quantiles=[0.025]
    )
    np.testing.assert_allclose(
        part.iloc[0, :3].astype(float), table.loc["mu"].iloc[:3].astype(float), rtol=1e-4
    )


def test_a_linear_deterministic_is_sharpened(fitted):
    design = np.column_stack([np.ones(3), np.arange(3.0)])
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 4)
    law = stats.norm([(covariance @ design.T @ [0.3, 1.0, 2.0]).sum()], np.sqrt(covariance.sum()))
    table = precise_summary(fitted[1], "total", model=fitted[0])
    assert_right(table, of_law(law))
    assert table.loc["total", "gain"] > 100


def test_other_data_are_refused_even_after_a_summary(fitted):
    with regression():
        precise_summary(fitted[1])
        pm.set_data({"x": [0.0, 1.0, 3.0]})
        with pytest.raises(ValueError, match="data differ: 'x'"):
            precise_summary(fitted[1])


def test_a_result_with_no_record_of_its_model_is_checked_by_its_density(fitted):
    model, result = fitted
    bare = result.copy()
    bare["sample_stats"].attrs = {
        k: v for k, v in result["sample_stats"].attrs.items() if k != "run_description"
    }
    assert precise_summary(bare, model=model)["gain"].min() > 100
    with pytest.raises(ValueError, match="not the stored `lp`"):
        precise_summary(bare, model=regression(spread=1.0))


@pytest.mark.parametrize("quantiles", [[0.0], [5, 95], ["a"]])
def test_bad_quantiles_are_refused(fitted, quantiles):
    with pytest.raises(ValueError, match="between 0 and 1"):
        precise_summary(fitted[1], model=fitted[0], quantiles=quantiles)

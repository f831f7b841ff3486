import functools
import inspect
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_circular import interception, use_circular
from tests.pipeline.checks import assert_same_draws, sample
from tests.pipeline.test_extend import regression


def test_nuts_keywords_pass_in_silence_and_tune_does_not_cap_the_pilot():
    nuts = {"init": "adapt_diag", "nuts_sampler": "numpyro", "nuts": {"max_treedepth": 12}}
    with (
        regression() as model,
        use_circular(quiet=True, chains=2),
        warnings.catch_warnings(action="error"),
    ):
        result = pm.sample(300, tune=1, chains=5, random_seed=1, **nuts)
    assert_same_draws(result, sample(model, 300, chains=2))


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each call that reaches `sample_circular`."""
    monkeypatch.setattr(interception, "sample_circular", lambda **given: made.append(given))
    made = []
    return made


def test_pm_sample_is_restored_after_an_exception_and_a_nested_block(calls):
    signature = inspect.signature(pm.sample)
    with pytest.raises(ZeroDivisionError), use_circular(chains=2):
        with use_circular(chains=1):
            pm.sample()
        pm.sample()
        assert inspect.signature(pm.sample) == signature
        raise ZeroDivisionError
    assert [call["chains"] for call in calls] == [1, 2]
    with pytest.raises(TypeError, match="No model on context stack"):
        pm.sample()


def test_every_name_for_it_is_reached_and_wrappers_are_kept(calls, monkeypatch):
    held, logged = pm.sample, []
    monkeypatch.setattr(pm, "sample", lambda **given: logged.append(given) or held(**given))
    with use_circular():
        held(10)
        functools.partial(held, draws=20)()
        pm.sample(draws=30)
    assert [call["draws"] for call in calls] == [10, 20, 30] and logged == [{"draws": 30}]


def test_a_block_that_sampled_nothing_warns():
    with pytest.warns(UserWarning, match="Nothing called `pm.sample`"), use_circular():
        pass


def test_a_misspelt_keyword_raises_and_those_of_pymcs_steps_pass(calls):
    with use_circular():
        with pytest.raises(TypeError, match="Did you mean 'random_seed'"):
            pm.sample(random_sed=1)
        pm.sample(max_treedepth=12, step_scale=0.1, metropolis={"scaling": 2.0})
    assert calls == [{"target_accept": None}]


def test_an_unknown_option_is_refused_at_once():
    with pytest.raises(TypeError, match="Did you mean 'chains'"), use_circular(chain=2):
        pass


@pytest.mark.parametrize(
    ("formula", "family", "names"),
    [
        ("y ~ x", "gaussian", {"Intercept", "x", "sigma"}),
        ("yes ~ x", "bernoulli", {"Intercept", "x"}),
        ("grade ~ x", "cumulative", {"threshold", "x"}),
        ("y ~ x + (1|g)", "gaussian", {"Intercept", "x", "sigma", "1|g", "1|g_sigma"}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_bambi_fits_predicts_and_compares(formula, family, names):
    import bambi

    rng = np.random.default_rng(0)
    x, g = rng.normal(size=60), np.arange(60) % 6
    y = rng.normal(1 + x + rng.normal(size=6)[g])
    data = pd.DataFrame(
        {
            "x": x,
            "y": y,
            "g": g.astype(str),
            "yes": (y > 1) * 1,
            "grade": pd.qcut(y, 3, labels=list("abc")),
        }
    )
    model = bambi.Model(formula, data, family=family)
    with use_circular(quiet=True, on_failure="raise"):
        result = model.fit(300, random_seed=1)
    assert set(result["posterior"].data_vars) == names
    assert result["sample_stats"]["wrapped"].all() and float(result["posterior"]["x"].mean()) > 0.5
    model.compute_log_likelihood(result)
    assert len(az.compare({"one": result, "other": result})) == 2
    model.predict(result, kind="response")
    assert result["posterior_predictive"][formula.split()[0]].shape == (4, 300, 60)

"""Whole runs on pooled rows, whose results stay row by row."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_circular import cross_validate
from pymc_circular.graph.latent.field import LatentField
from tests.pipeline.checks import assert_mean, assert_same_draws, draws_of, sample

ROWS, GROUPS = 10_000, 5


def survey(seed):
    rng = np.random.default_rng(seed)
    group = rng.integers(GROUPS, size=ROWS)
    return {"group": group, "answer": rng.binomial(1, rng.uniform(0.2, 0.8, GROUPS)[group])}


def shares(data):
    with pm.Model() as model:
        share = pm.Beta("share", 1, 1, shape=GROUPS)[pm.Data("group", data["group"])]
        pm.Bernoulli("y", share, observed=pm.Data("answer", data["answer"]))
    return model


def exact(data):
    yes = np.bincount(data["group"], data["answer"])
    return stats.beta(1 + yes, 1 + np.bincount(data["group"]) - yes)


def assert_exact(result, data):
    for group, mean in enumerate(exact(data).mean()):
        assert_mean(draws_of(result)["share"][..., group], mean)


def test_new_data_are_pooled_afresh():
    model = shares(first := survey(0))
    assert_exact(sample(model), first)
    pm.set_data(second := survey(1), model)
    refit = sample(model)
    assert_exact(refit, second)
    assert_same_draws(refit, sample(shares(second), cores=2))


def test_data_that_come_to_repeat_are_pooled_as_in_a_new_model():
    def regression(x):
        with pm.Model() as model:
            odds = pm.Normal("slope") * pm.Data("x", x)
            pm.Bernoulli("y", logit_p=odds, observed=survey(0)["answer"][:4000])
        return model

    x = np.random.default_rng(0).normal(size=4000)
    sample(model := regression(x), 200)
    pm.set_data({"x": x.round()}, model)
    assert_same_draws(sample(model, 200), sample(regression(x.round()), 200))


def test_each_row_keeps_its_own_likelihood_and_score():
    model = shares(data := survey(0))
    result = sample(model, 200, idata_kwargs={"log_likelihood": True})
    share = draws_of(result)["share"][0, 0, data["group"]]
    expected = stats.bernoulli.logpmf(data["answer"], share)
    np.testing.assert_allclose(result["log_likelihood"]["y"][0, 0], expected)

    train = np.arange(ROWS) >= 1000
    split = [(np.flatnonzero(train), np.flatnonzero(~train))]
    scores = cross_validate(result, split, model=model, quiet=True, random_seed=0)
    share = exact({name: x[train] for name, x in data.items()}).mean()[data["group"][~train]]
    expected = stats.bernoulli.logpmf(data["answer"][~train], share)
    assert np.ravel(scores.elpd_i) == pytest.approx(expected, abs=0.01)


def test_a_large_and_nearly_normal_regression_pays_for_no_field(monkeypatch):
    monkeypatch.setattr(LatentField, "find", lambda graph: pytest.fail("A field was read."))
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 20))
    with pm.Model() as model:
        odds = x @ pm.Normal("slopes", shape=20)
        pm.Bernoulli("y", logit_p=odds, observed=x.sum(axis=1) / 5 + rng.logistic(size=ROWS) > 0)
    assert sample(model, chains=1)["sample_stats"].attrs["gradient_evaluations"] < 12_000

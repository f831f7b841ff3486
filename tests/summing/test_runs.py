"""Whole runs with variables summed out: what is chosen, and that all else behaves as before."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from benchmarks import discrete_models
from pymc_circular import (
    CoalescenceWarning,
    InverseCDFGibbs,
    coalescence_summary,
    extend,
    precise_summary,
)
from pymc_circular.graph.density import agreement
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.summing import choice, tables
from pymc_circular.graph.summing.choice import choose_summation
from pymc_circular.pipeline import stages, tuning
from tests.pipeline.checks import assert_mean, assert_same_draws, draws_of, sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # such as a fall back to Gibbs
SEEN = np.array([0, 0, 2, 0, 1, 3, 0, 0])


def sites():
    """With a variable that is summed out, and one with too many values for that."""
    with pm.Model() as model:
        present = pm.Bernoulli("present", pm.Beta("share", 1, 1), shape=len(SEEN))
        pm.Deterministic("occupied", present.sum())
        pm.Binomial("seen", 3, 0.4 * present, observed=SEEN)
        pm.Normal("reading", pm.DiscreteUniform("wide", -(10**7), 10**7), 3, observed=5.0)
    return model


def exact_presence():
    """The posterior probability for a site where nothing was seen."""
    share = np.linspace(0, 1, 100_001)
    missed = share * 0.6**3
    weights = share**3 * (missed + 1 - share) ** 5
    return np.average(missed / (missed + 1 - share), weights=weights)


def summed_in(result):
    return result["sample_stats"].attrs.get("marginalized", "")


@pytest.fixture(scope="module")
def fitted():
    model = sites()
    return model, sample(model, idata_kwargs={"log_likelihood": True})


def test_draws_deterministics_lp_and_likelihood_are_the_whole_models(fitted):
    model, result = fitted
    draws = draws_of(result)
    assert summed_in(result) == "present" and draws["present"].dtype == model["present"].dtype
    assert_mean(draws["present"][..., 0], exact_presence())
    assert_mean(draws["wide"], 5.0)
    np.testing.assert_array_equal(draws["occupied"], draws["present"].sum(axis=-1))
    share, likelihood = draws["share"], stats.binom(3, 0.4 * draws["present"]).logpmf(SEEN)
    np.testing.assert_allclose(result["log_likelihood"]["seen"], likelihood, atol=1e-6)
    lp = (likelihood + stats.bernoulli(share[..., None]).logpmf(draws["present"])).sum(axis=-1)
    lp += np.log(share * (1 - share) / (2e7 + 1)) + stats.norm(5, 3).logpdf(draws["wide"])
    np.testing.assert_allclose(result["sample_stats"]["lp"], lp, atol=1e-5)


def test_the_log_says_what_was_done_and_each_switch_turns_it_off(fitted, caplog):
    model = fitted[0]
    with caplog.at_level(logging.INFO, "pymc"):
        sample(model, quiet=False, progressbar=False, compute_convergence_checks=False)
    assert "Summed out, and drawn exactly: [present]" in caplog.text
    assert "RandomGridMetropolis: [wide]" in caplog.text
    for options in (
        {"marginalize": False},
        {"step": InverseCDFGibbs(["present"], model=model)},
        {"step": InverseCDFGibbs(["share"], model=model)},  # which needs its own conditional
    ):
        result = sample(model, **options)
        assert summed_in(result) == ""
        assert_mean(draws_of(result)["present"][..., 0], exact_presence())
    with pytest.raises((TypeError, ValueError), match="marginalize"):
        sample(model, marginalize="no")


def test_a_step_for_one_variable_leaves_another_summed():
    with pm.Model() as model:
        pm.Normal("x", 2 * pm.Bernoulli("coin", 0.3))
        pm.Categorical("die", [0.2, 0.3, 0.5])
        step = InverseCDFGibbs(["die"])
    result = sample(model, step=step, thin=3, initvals={"x": 1, "coin": 1}, start_from="prior")
    assert summed_in(result) == "coin"
    assert_mean(draws_of(result)["die"], 1.3)
    assert_mean(draws_of(result)["x"], 0.6)


def test_extending_resuming_and_the_method_change_no_bit(fitted, tmp_path, monkeypatch):
    model, folder = fitted[0], tmp_path / "fit"
    long = sample(model, 400, thin=3, checkpoint=folder)
    sample(model, 250, thin=3, method="sequential").to_netcdf(str(tmp_path / "short.nc"))
    monkeypatch.setattr(stages, "tune_sampler", None)
    longer = extend(
        az.from_netcdf(str(tmp_path / "short.nc")), draws=400, model=sites(), quiet=True
    )
    for other in (longer, sample(sites(), 400, thin=3, checkpoint=folder)):
        assert_same_draws(long, other)
        np.testing.assert_array_equal(long["sample_stats"]["lp"], other["sample_stats"]["lp"])
    with pytest.raises(ValueError, match="`marginalize` was True"):
        sample(model, 400, thin=3, checkpoint=folder, marginalize=False)


def test_a_model_in_which_the_summed_variable_is_continuous_is_refused_as_another(fitted):
    with pm.Model() as other:
        pm.Normal("present", pm.Beta("share", 1, 1) + pm.Poisson("wide", 3), shape=len(SEEN))
    with pytest.raises(ValueError, match="not the model that was sampled"):
        extend(fitted[1], draws=1100, model=other, quiet=True)


def test_precise_summary_uses_the_conditional_probabilities(fitted):
    model, result = fitted
    table, exact = precise_summary(result, model=model), exact_presence()
    row = table.loc["present[0]"]
    assert row["note"] == "mean and sd from conditional probabilities"
    assert abs(row["mean"] - exact) < 5 * row["mcse_mean"] < 0.005  # the draws' own is 0.008
    assert abs(row["sd"] - np.sqrt(exact * (1 - exact))) < 5 * row["mcse_sd"] < 0.005
    assert table.loc["present[2]", "mean"] == pytest.approx(1, abs=1e-12)
    part = precise_summary(sample(model, var_names=["present"]), model=model)
    assert part.loc["present[0]", "mean"] == pytest.approx(row["mean"], abs=1e-6)


def test_a_model_with_nothing_else_gets_independent_draws():
    with pm.Model() as model:
        one = pm.Categorical("one", [0.2, 0.8])
        pm.Potential("differ", pt.switch(pt.neq(one, pm.Bernoulli("other", 0.5)), 0, -np.inf))
        pm.Poisson("count", 1e-9 + 4 * one)
    result = sample(model)
    draws = draws_of(result)
    assert summed_in(result) == "one, other, count" and az.ess(1.0 * draws["one"]) > 3000
    assert_mean(draws["one"], 0.8)
    assert_mean(draws["count"], 3.2)
    assert precise_summary(result, model=model).loc["count", "mean"] == pytest.approx(3.2)
    assert extend(result, draws=1100, model=model, quiet=True)["sample_stats"]["wrapped"].all()


def spike_and_slab():
    y = np.r_[np.zeros(6), 3, 3]
    effects = pm.Bernoulli("z", 0.3, shape=8) * pm.Normal("b", 0, 10, shape=8)
    pm.Normal("y", effects, 0.3, observed=y)


def far_second_peak():
    z = pm.Poisson("z", pm.Gamma("rate", 30, 10))
    pm.Potential("peak", pt.logaddexp(0, 1200 - (z - 300.0) ** 2 / 20))


LEFT_TO_GIBBS = {
    "spike and slab": spike_and_slab,
    "a point null": lambda: pm.Poisson(
        "y", pt.exp(pm.Bernoulli("z", 0.5) * pm.Normal("b", 0, 50)), observed=[3, 2, 4, 2]
    ),
    "a count with a far second peak": far_second_peak,
    "too many in one term": lambda: pm.Normal("y", pm.Bernoulli("z", 0.5, shape=30).sum()),
    "no data on many counts": lambda: pm.Poisson("z", pm.LogNormal("rate", 3, 0.1), shape=2000),
}


@pytest.mark.parametrize("define", LEFT_TO_GIBBS.values(), ids=LEFT_TO_GIBBS)
def test_what_does_not_pay_is_not_summed(define):
    with pm.Model() as model:
        define()
    assert choose_summation(Target(model), ()) is None


def test_a_long_correlated_field_is_standardised_in_preference_but_mere_effects_are_not():
    for is_walk in (True, False):
        with pm.Model() as model:
            steps = pm.Normal("steps", shape=80)
            level = 0.3 * (steps.cumsum() if is_walk else steps)
            pm.Poisson("y", pt.exp(level + pm.Bernoulli("z", 0.1, shape=80)), observed=np.ones(80))
        assert (choose_summation(Target(model), may_standardise=True) is None) == is_walk


def spreading_count():
    with pm.Model() as model:
        pm.Poisson("count", pm.LogNormal("rate", 1, 1.3))
    return model


@pytest.mark.parametrize("is_foreseen", [True, False])
def test_a_count_that_outgrows_its_windows_gets_wider_ones(is_foreseen, monkeypatch):
    if not is_foreseen:
        monkeypatch.setattr(tuning, "sums_for", lambda summation, draws: summation.sums)
    result = sample(spreading_count())
    draws = draws_of(result)
    assert summed_in(result) == "count" and np.isfinite(result["sample_stats"]["lp"]).all()
    assert_mean(np.log(draws["rate"]), 1.0)
    assert_mean((draws["count"] - draws["rate"]) ** 2 / draws["rate"], 1.0)


def test_a_sum_that_was_cut_fails_a_run_that_cannot_begin_again(monkeypatch, tmp_path):
    monkeypatch.setattr(tuning, "sums_for", lambda summation, draws: summation.sums)
    monkeypatch.setattr(choice, "_WINDOWS", (1.15,))
    with pytest.warns(CoalescenceWarning, match=r"(?s)'count' left out large.*marginalize=False"):
        result = sample(spreading_count(), checkpoint=tmp_path / "fit", on_failure="warn")
    assert coalescence_summary(result).loc["all", "status"] == "failed"


def wrong_entries(monkeypatch):
    """The settings are reversed, so the sum itself is right but its draws are not."""
    settings = tables.Table._settings
    monkeypatch.setattr(tables.Table, "_settings", lambda *given: settings(*given)[::-1])


def wrong_gradient(monkeypatch):
    # PyMC 5's Binomial chooses between float32 constants, whose tolerance would hide this error.
    monkeypatch.setattr(agreement, "_is_computed_as_single", lambda x: False)
    right = tables.guarded_gradient
    monkeypatch.setattr(tables, "guarded_gradient", lambda *x: [1.1 * g for g in right(*x)])


@pytest.mark.parametrize("spoil", [wrong_entries, wrong_gradient])
def test_a_wrong_sum_is_caught_before_sampling(spoil, monkeypatch):
    spoil(monkeypatch)
    with pytest.warns(UserWarning, match="the sum over 'present'.*Gibbs updates are used"):
        result = sample(sites())
    assert summed_in(result) == ""
    assert_mean(draws_of(result)["present"][..., 0], exact_presence())


def test_a_wrong_sum_is_caught_at_the_draws(monkeypatch):
    wrong_entries(monkeypatch)
    monkeypatch.setattr(choice, "mismatch_of_sum", lambda *given: "")
    with pytest.warns(CoalescenceWarning, match="the sum over 'present' differs"):
        sample(sites(), on_failure="warn")


@pytest.mark.parametrize("name", ["n_mixture", "hidden_markov", "capture_history"])
def test_models_that_gibbs_updates_find_hard_pass_cheaply(name):
    result = sample(discrete_models.build(getattr(discrete_models, name), size=120))
    assert summed_in(result) == "state"
    assert result["sample_stats"].attrs["gradient_evaluations"] < 60_000

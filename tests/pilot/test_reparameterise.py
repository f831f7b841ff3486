"""Posteriors that no metric fits, as a user would write them."""

from unittest import mock

import numpy as np
import pymc as pm
import pytest

from benchmarks import curved_targets, known_targets
from pymc_circular import CoalescenceWarning, CoupledHMC, coalescence_summary
from pymc_circular.chains.execution.archive import from_bytes, to_bytes
from pymc_circular.pipeline import stages
from tests.pipeline.checks import assert_mean, assert_same_draws, draws_of, sample

# With a bound on the gradients: about one and a half times the most that eight seeds took.
TARGETS = {name: define for name, (_, define) in known_targets.TARGETS.items()}
TARGETS |= curved_targets.TARGETS
CURED = {
    "funnel": 32_000,
    "centred eight schools": 42_000,
    "Cauchy tails": 58_000,
    "local and global scales": 105_000,
    "unbalanced groups": 50_000,
    "precision as the scale": 40_000,
    "banana": 38_000,
}


def tuned(model, *args, **options):
    """The result, and what the pilot decided."""
    with mock.patch.object(stages, "run_circles", side_effect=stages.run_circles) as spy:
        return sample(model, *args, **options), spy.call_args.args[2]


@pytest.mark.parametrize("name", CURED)
def test_the_tails_are_right_at_a_bounded_cost(name):
    with pm.Model() as model:
        exact = TARGETS[name](np.random.default_rng(0))
    result, tuning = tuned(model)
    assert tuning.transition.map
    assert result["sample_stats"].attrs["gradient_evaluations"] < CURED[name]
    for variable, reference in exact.items():
        first = draws_of(result)[variable].reshape(4, 1000, -1)[..., 0]
        for level in (0.05, 0.5, 0.95):
            assert_mean(first < np.quantile(reference, level), level)


@pytest.fixture(scope="module")
def funnel():
    """With a discrete variable, an angle and a Deterministic beside it."""
    with pm.Model() as model:
        scale, shift = pm.LogNormal("scale", 0, 1.5), pm.Bernoulli("shift", 0.3)
        x = pm.Normal("x", pm.Normal("mean"), scale, shape=8)
        pm.Normal("near", 0.5 * shift)
        pm.VonMises("angle", 3, 2)
        pm.Deterministic("total", x.sum())
    return model


def test_the_result_is_in_the_models_own_variables(funnel):
    result, tuning = tuned(funnel, idata_kwargs={"include_transformed": True})
    assert tuning.transition.map
    draws, density = draws_of(result), funnel.compile_logp()
    assert_mean(draws["shift"], 0.3)
    assert_mean(np.log(draws["scale"]) < -3, 0.02275)
    assert_mean(np.cos(draws["angle"] - 3), 0.69777)
    np.testing.assert_allclose(draws["total"], draws["x"].sum(axis=-1), atol=1e-9)
    for draw in range(0, 1000, 100):
        point = {value.name: draws[value.name][0, draw] for value in funnel.value_vars}
        assert result["sample_stats"]["lp"].values[0, draw] == pytest.approx(density(point))


def test_start_from_is_in_the_models_own_variables(funnel):
    start = {"scale": 0.01, "shift": 1, "mean": 2.0, "x": np.full(8, 2.01), "near": 0, "angle": 1}
    result, tuning = tuned(funnel, start_from=lambda rng: start)
    assert tuning.transition.map
    stats = result["circles"]
    first = stats["approach"].values[0, 0, 0]
    for name in ("scale", "mean", "x"):
        np.testing.assert_allclose(
            first[stats["traced_variable"].values == name], start[name], 1e-6
        )


def test_neither_cores_nor_method_nor_storing_the_map_changes_a_bit(funnel):
    expected, tuning = tuned(funnel, 200, cores=1)
    assert_same_draws(expected, sample(funnel, 200, cores=2, method="sequential"))
    with mock.patch.object(stages, "tune_sampler", return_value=from_bytes(to_bytes(tuning))):
        assert_same_draws(expected, sample(funnel, 200))


@pytest.mark.filterwarnings("ignore::pymc_circular.CoalescenceWarning")
def test_no_map_is_fitted_if_it_is_declined_or_steps_are_given(funnel):
    step = CoupledHMC([funnel["x"]], model=funnel)
    for options in {"reparameterize": False}, {"step": step}:
        _, tuning = tuned(funnel, 20, thin=1, tune=1500, on_failure="warn", **options)
        assert not tuning.transition.map
    with pytest.raises((TypeError, ValueError), match="reparameterize"):
        sample(funnel, reparameterize="yes")


def test_no_map_is_fitted_where_a_metric_does_as_well():
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(5), cov=0.9 + 0.1 * np.eye(5))
        pm.Gamma("rate", 30, 2)
    assert not tuned(model)[1].transition.map


@pytest.mark.filterwarnings("ignore::pymc_circular.CoalescenceWarning")
def test_a_neck_too_deep_for_floats_is_flagged():
    with pm.Model() as model:
        pm.Normal("x", 5, pm.LogNormal("scale", 0, 20), shape=4)
    result = sample(model, 300, on_failure="warn")
    assert coalescence_summary(result).loc["all", "status"] != "passed"


def test_a_run_that_cannot_pass_is_kept_short_and_says_what_it_would_need():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.LogNormal("scale", 0, 3), shape=150)
    with pytest.warns(CoalescenceWarning, match="(?s)kept short.*had not met.*scale.*thin="):
        result = sample(model, reparameterize=False, on_failure="warn")
    attributes = result["sample_stats"].attrs
    assert attributes["thin"] == 1 < attributes["thin_needed"]
    assert attributes["gradient_evaluations"] < 5_000_000
    assert "max_coalescence" not in coalescence_summary(result).loc["all", "verdict"]


def test_the_map_of_a_random_walk_holds_far_below_any_scale_that_the_pilot_drew():
    with pm.Model() as model:
        TARGETS["random walk"](rng := np.random.default_rng(0))
    misses = []
    for seed in range(3):
        transport = tuned(model, 100, random_seed=seed, chains=1)[1].transition.map
        steps = np.exp(log_scale := -10) * rng.normal(size=(50, 50))
        walks = transport.centre[1:].mean() + rng.normal(0, 0.1, (50, 1)) + steps.cumsum(axis=1)
        states = transport.to_state(np.column_stack([np.full(50, log_scale), walks]))
        misses.append(np.abs(states[:, 1:]).mean())
    assert np.median(misses) < 2

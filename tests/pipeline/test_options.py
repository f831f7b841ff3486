"""What the arguments do to a run."""

import random

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

from pymc_circular import (
    CoalescenceError,
    InverseCDFGibbs,
    RandomGridMetropolis,
    sample_circular,
)
from tests.pipeline.checks import assert_mean, assert_same_draws, draws_of, sample


def assert_posterior_of_small(result):
    draws = draws_of(result)
    assert_mean(draws["mean"][..., 1], -1.0)
    assert_mean(draws["scale"], 2.0)
    assert_mean(draws["coin"], 0.3)


def attribute(result, name):
    return result["sample_stats"].attrs[name]


def global_random_state():
    _, words, position, *_ = np.random.get_state()  # noqa: NPY002
    return words.tobytes(), position, random.getstate()


@pytest.mark.parametrize("seed", [None, np.random.default_rng(3)], ids=["None", "Generator"])
def test_the_stored_seed_replays_a_run_and_global_state_is_untouched(small, seed):
    before = global_random_state()
    first = sample(small, 200, random_seed=seed, on_failure="warn")
    assert global_random_state() == before
    again = sample(small, 200, random_seed=attribute(first, "random_seed"), on_failure="warn")
    assert_same_draws(first, again)
    assert len(np.unique(draws_of(first)["scale"][:, 0])) == 4


def test_the_model_is_found_in_context_and_left_as_it_was(small, capsys):
    before = list(small.named_vars), small.initial_point()
    with small:
        result = sample_circular(100, random_seed=0, quiet=True)
    assert result["posterior"].sizes["draw"] == 100
    assert list(small.named_vars) == before[0]
    np.testing.assert_equal(small.initial_point(), before[1])
    assert capsys.readouterr() == ("", "")


def test_target_accept_takes_effect(small):
    low, high = (sample(small, target_accept=aim)["sample_stats"] for aim in (0.6, 0.97))
    assert high["acceptance_rate"].mean() > low["acceptance_rate"].mean()
    assert high["step_size"].mean() < 0.8 * low["step_size"].mean()


@pytest.mark.filterwarnings("ignore::pymc_circular.CoalescenceWarning")
@pytest.mark.parametrize("tune", [1, 5, 40])
def test_a_small_budget_is_kept_to_and_leaves_the_target_alone(small, tune):
    result = sample(small, tune=tune, thin=10, on_failure="warn")
    assert 0 < attribute(result, "tuning_steps") <= tune
    assert_posterior_of_small(result)


def fixed_steps(model):
    with model:
        walk = RandomGridMetropolis([model["mean"], model["scale"]], w=1.0)
        return [InverseCDFGibbs([model["coin"]]), walk]


def test_no_budget_is_enough_only_if_nothing_needs_tuning(small):
    with pytest.raises(ValueError, match="`tune=0` forbids the pilot"):
        sample(small, tune=0)
    result = sample(small, 4000, tune=0, step=fixed_steps(small), start_from="prior")
    assert attribute(result, "tuning_steps") == 0
    assert_posterior_of_small(result)


@pytest.mark.parametrize("unused", [{"tune": 9}, {"initvals": {"coin": 1}}, {"target_accept": 0.9}])
def test_arguments_that_nothing_uses_warn(small, unused):
    with pytest.warns(UserWarning, match=f"`{next(iter(unused))}` has no effect"):
        sample(small, 2000, chains=1, step=fixed_steps(small), start_from="prior", **unused)


def first_draws(model, **options):
    """An unwrapped chain begins at its start, so these are draws from p0."""
    options |= {"chains": 200, "starts": 1, "thin": 1, "wrap": False, "on_failure": "warn"}
    with pytest.warns(UserWarning, match="wrap=False"):
        result = sample(model, 200, **options)
    return {name: x[:, 0] for name, x in draws_of(result).items()}


def test_starts_from_the_prior(small):
    starts = first_draws(small, start_from="prior")
    assert stats.kstest(starts["mean"][:, 1], "norm").pvalue > 1e-4
    assert stats.kstest(starts["scale"], stats.gamma(4, scale=0.5).cdf).pvalue > 1e-4


def test_starts_from_a_callable_on_the_constrained_scale(small):
    def start(rng):
        return {"mean": 7, small["scale"]: rng.uniform(20, 21), "coin": True}

    starts = first_draws(small, start_from=start)
    assert (starts["mean"] == 7).all()
    assert (starts["coin"] == 1).all()
    assert stats.kstest(starts["scale"] - 20, "uniform").pvalue > 1e-4


def test_initvals_do_not_narrow_the_starts(small):
    starts = first_draws(small, initvals={"mean": [0.5, -1.0], "scale": 2.0, "coin": 0})
    assert (starts["mean"].std(axis=0) > 2 * np.sqrt(0.5)).all()
    assert set(starts["coin"]) == {0, 1}


@pytest.fixture(scope="module")
def far_mode():
    """Half the mass is on an island that no search would come upon."""
    with pm.Model() as model:
        log = pm.math.log(pm.HalfFlat("x"))
        near, far = (pm.logp(pm.Normal.dist(mean), log) - log for mean in (0.0, 200.0))
        pm.Potential("modes", pm.math.logaddexp(near, far))
    return model


def test_initvals_seed_the_pilot_on_the_constrained_scale(far_mode):
    assert attribute(sample(far_mode, 200), "start_regions") == 1
    result = sample(far_mode, 1000, chains=2, initvals=[None, {"x": np.exp(200.0)}])
    assert attribute(result, "start_regions") == 2
    assert_mean(result["posterior"]["x"].values > np.exp(100), 0.5)


def test_a_failure_can_be_raised_and_the_error_holds_the_draws(far_mode):
    def either(rng):
        return {"x": np.exp(rng.choice([0.0, 200.0]))}

    with pytest.raises(CoalescenceError, match="had not met") as failure:
        sample(far_mode, 200, start_from=either)
    assert failure.value.idata["sample_stats"]["coalescence_censored"].any()
    assert failure.value.idata["posterior"].sizes["draw"] == 200


def test_an_improper_prior_cannot_give_starts(far_mode):
    with pytest.raises(ValueError, match="cannot draw 'x'"):
        sample(far_mode, start_from="prior")


GOOD = {"mean": [0.0, 0.0], "scale": 1.0, "coin": 0}


@pytest.mark.parametrize("source", ["initvals", "start_from"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"scales": 1.0}, "names 'scales'.*Did you mean 'scale'"),
        ({"scale": -1.0}, "puts 'scale' outside its support"),
        ({"coin": 2}, "puts 'coin' outside its support"),
        ({"coin": 0.5}, "gives the discrete 'coin' a value that is not whole"),
        ({"mean": [1.0, 2.0, 3.0]}, r"must give 'mean' numbers of shape \(2,\)"),
    ],
    ids=str,
)
def test_bad_starting_values_are_named(small, source, values, message):
    given = values if source == "initvals" else lambda rng: GOOD | values
    with pytest.raises(ValueError, match=f"`{source}` {message}"):
        sample(small, **{source: given})


@pytest.mark.parametrize(
    ("start", "error", "message"),
    [
        (lambda rng: {"mean": 0.0}, ValueError, "gives no value for 'scale', 'coin'"),
        (lambda rng: [0.0], TypeError, "must map variable names to values"),
        (lambda rng: GOOD | {"mean": 1e200}, SamplingError, "not finite for 'mean', 'y'"),
    ],
)
def test_a_faulty_start_function(small, start, error, message):
    with pytest.raises(error, match=message):
        sample(small, start_from=start)

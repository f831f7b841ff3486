import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from tests.pipeline import enumerable
from tests.pipeline.checks import assert_mean, draws_of, sample


@pytest.mark.parametrize("marginalize", [True, False])
@pytest.mark.parametrize("build", enumerable.MODELS)
def test_defaults_close_and_match_enumeration(build, marginalize):
    model, checks = build()
    result = sample(model, marginalize=marginalize)
    assert result["sample_stats"]["wrapped"].all()
    draws = draws_of(result)
    assert len(checks) >= 4
    for statistic, exact in checks:
        assert_mean(statistic(draws), exact)


@pytest.fixture(scope="module")
def assorted():
    """Independent parts, each with a known law."""
    with pm.Model() as model:
        pm.DiscreteUniform("wide", -(10**6), 10**6)
        pm.Poisson("large", [3.0, 1e5])
        pm.Categorical("many", np.arange(1, 41) / 820)
        pm.Binomial("part", pm.Poisson("whole", 8.0), 0.25)
        pm.DiracDelta("fixed", 3)
        pm.CustomDist(
            "custom", logp=lambda x: pt.switch(x >= 0, -0.5 * x, -np.inf), dtype="int64", initval=1
        )
        # The data leave the first site one value, which is no reason to refuse it.
        present = pm.Bernoulli("present", 0.5, shape=2)
        pm.Bernoulli("seen", 0.6 * present, observed=[1, 0])
    return sample(model, marginalize=False)


def test_wide_and_unbounded_integers(assorted):
    draws = draws_of(assorted)
    assert_mean(draws["wide"] > 5 * 10**5, 0.25)
    assert_mean(draws["wide"] % 2, 0.5)
    assert_mean(draws["large"][..., 0] == 0, np.exp(-3))
    assert_mean((draws["large"][..., 1] - 1e5) ** 2, 1e5)
    assert_mean(draws["custom"] == 0, 1 - np.exp(-0.5))


def test_many_unordered_categories(assorted):
    assert_mean(draws_of(assorted)["many"], np.arange(40) @ np.arange(1, 41) / 820)


def test_a_bound_that_is_another_variable(assorted):
    draws = draws_of(assorted)
    assert (draws["part"] <= draws["whole"]).all()
    assert_mean(draws["part"] == 1, stats.poisson(2.0).pmf(1))
    assert_mean(draws["whole"], 8.0)


def test_elements_with_one_possible_value(assorted):
    draws = draws_of(assorted)
    assert (draws["fixed"] == 3).all()
    assert (draws["present"][..., 0] == 1).all()
    assert_mean(draws["present"][..., 1], 0.4 / 1.4)


def test_discrete_starts_are_dispersed():
    """Gibbs updates cannot leave either end, so starts that are all alike would seem to meet."""
    with pm.Model() as model:
        spins = pm.Bernoulli("spins", 0.5, shape=6)
        pm.Potential("bonds", 30.0 * pt.eq(spins[1:], spins[:-1]).sum())
    result = sample(model, 1000, marginalize=False)
    assert_mean(result["posterior"]["spins"].values.mean(axis=-1), 0.5)


def one_of_three():
    pm.Potential("one", pt.switch(pt.eq(pm.Bernoulli("x", 0.5, shape=3).sum(), 1), 0, -np.inf))


FROZEN = {
    "Multinomial": lambda: pm.Multinomial("x", 5, [0.2, 0.3, 0.5]),
    "DirichletMultinomial": lambda: pm.DirichletMultinomial("x", 5, [1.0, 1.0]),
    "fixed total": one_of_three,
    "continuous constant": lambda: (pm.Normal("free"), pm.DiracDelta("x", 1.5)),
}


@pytest.mark.parametrize("build", FROZEN.values(), ids=FROZEN)
def test_a_variable_that_no_step_can_move_is_refused_by_name(build):
    with pm.Model() as model:
        build()
    with pytest.raises(ValueError, match="No step can move 'x':"):
        sample(model, marginalize=False)

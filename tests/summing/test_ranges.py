"""Counts whose mass lies where the last values of a window would not show it."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_circular import CoalescenceWarning
from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.compiler.interpreter import fixed_values
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.summing import probes
from pymc_circular.graph.summing.choice import choose_summation
from pymc_circular.graph.summing.ranges import count_range
from pymc_circular.tuning.pilot.search.screening import Search
from tests.pipeline.checks import assert_mean, draws_of, sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # such as a fall back to Gibbs
VALUES = np.arange(200_000)

LAWS = {
    "small Poisson": (lambda: pm.Poisson.dist(0.2), stats.poisson(0.2)),
    "large Poisson": (lambda: pm.Poisson.dist([3, 4000]), stats.poisson(4000)),
    "binomial": (lambda: pm.Binomial.dist(5000, 0.1), stats.binom(5000, 0.1)),
    "wide": (lambda: pm.NegativeBinomial.dist(n=0.3, p=0.02), stats.nbinom(0.3, 0.02)),
    "narrow": (lambda: pm.NegativeBinomial.dist(n=200, p=0.6), stats.nbinom(200, 0.6)),
    "geometric": (lambda: pm.Geometric.dist(0.01), stats.geom(0.01)),
    "Weibull": (lambda: pm.DiscreteWeibull.dist(0.9, 1.0), stats.geom(0.1, -1)),
    "truncated": (lambda: pm.Truncated.dist(pm.Geometric.dist(0.2), 300), stats.geom(0.2, 299)),
}


@pytest.mark.parametrize(("dist", "law"), LAWS.values(), ids=LAWS)
def test_a_range_leaves_out_next_to_nothing_and_is_not_much_too_long(dist, law):
    (found,) = fixed_values([count_range(dist())])
    assert law.isf(2e-9) <= found <= 1.5 * law.isf(1e-9) + 8


def summed(define):
    with pm.Model() as model:
        define(pm.Normal("x"))
    return choose_summation(Target(model))


def inflated(x):
    parts = [pm.DiracDelta.dist(500), pm.Poisson.dist(pt.exp(x))]
    pm.Normal("y", pm.Mixture("n", [0.05, 0.95], parts), 300, observed=0)


def kept_to(multiple):
    def define(x):
        n = pm.Poisson("n", pt.exp(x), initval=0)
        pm.Potential("kept", pt.switch(pt.eq(n % multiple, 0), 0.0, -np.inf))
        pm.Potential("pull", 1.5 * n - np.expm1(1.5) * pt.exp(x))  # to a rate e^1.5 times as high

    return define


def two_rates(x):
    pm.Mixture("n", [0.5, 0.5], pm.Poisson.dist(pt.stack([3.0, 40 * pt.exp(x)])))


def rate_by_label(x):
    pm.Poisson("n", pt.stack([2.0, 30 * pt.exp(x)])[pm.Bernoulli("label", 0.5, shape=3)])


def _poisson(x):
    return stats.poisson(np.exp(x)).logpmf(VALUES)


def _inflated(x):
    chances = 0.95 * np.exp(_poisson(x)) + 0.05 * (VALUES == 500)
    return np.log(chances @ stats.norm(0, 300).pdf(VALUES))


SUMS = {
    "inflated": (inflated, _inflated),
    "even": (kept_to(2), lambda x: special.logsumexp(_poisson(x + 1.5)[::2])),
    "fives": (kept_to(5), lambda x: special.logsumexp(_poisson(x + 1.5)[::5])),
    "two rates": (two_rates, lambda x: 0.0),
    "rate by label": (rate_by_label, lambda x: 0.0),
}


@pytest.mark.parametrize(("define", "exact"), SUMS.values(), ids=SUMS)
def test_a_sum_is_exact_wherever_it_is_not_marked_as_cut(define, exact):
    summation, is_cut = summed(define), []
    for x in np.linspace(-2, 5, 36):
        is_cut.append(np.isnan(summation.drawn(np.array([x]))[1]))
        found = summation.engine.density(np.array([x])) - stats.norm.logpdf(x)
        assert is_cut[-1] or found == pytest.approx(exact(x), abs=1e-6)
    assert not any(is_cut[:12])


@pytest.mark.parametrize("x", [5.0, 8.0, 11.0])
def test_beyond_the_windows_the_density_and_its_gradient_are_still_close(x):
    seen = np.array([3, 0, 7])
    summation = summed(
        lambda x: pm.Binomial("y", pm.Poisson("n", 9 * pt.exp(x), shape=3), 0.3, observed=seen)
    )
    rate = 2.7 * np.exp(x)
    slope, lp = summation.engine.call(DENSITY, np.array([x]))
    drawn, log_chance = summation.drawn(np.array([x]))
    assert np.isnan(log_chance) and (abs(drawn[1:] / (6.3 * np.exp(x)) - 1) < 0.2).all()
    assert lp == pytest.approx(stats.poisson(rate).logpmf(seen).sum() + stats.norm.logpdf(x))
    assert slope == pytest.approx(seen.sum() - 3 * rate - x)


def test_a_mode_at_counts_far_beyond_the_first_windows_is_weighed():
    with pm.Model() as model:
        level = pm.NormalMixture("level", [0.7, 0.3], np.log([4, 900]), 0.15)
        animals = pm.Poisson("animals", pt.exp(level), shape=4, initval=np.full(4, 8))
        pm.Binomial("y", animals, pt.minimum(2 * pt.exp(-level), 1), observed=[3, 1, 2, 2])
    result = sample(model)
    assert result["sample_stats"].attrs["marginalized"] == "animals"
    assert_mean(draws_of(result)["level"] > 4, 0.3)


def test_a_far_mode_is_not_forgotten_when_its_counts_go_back_to_gibbs_updates(monkeypatch):
    """The search on the whole model is kept from finding that mode again."""

    def near_only(search, starts, optimise=Search.optimise):
        return optimise(search, [x for x in starts if len(x) == 1 or x[0] < 4])

    monkeypatch.setattr(Search, "optimise", near_only)
    with pm.Model() as model:
        level = pm.NormalMixture("level", [0.7, 0.3], [1.0, 15.0], 0.1)
        pm.Poisson("count", pt.exp(level), shape=2, initval=[3, 3])
        model.set_initval(level, 1.0)
    with warnings.catch_warnings(action="ignore", category=CoalescenceWarning):
        attrs = sample(model, 200, thin=1, on_failure="warn")["sample_stats"].attrs
    assert "marginalized" not in attrs and attrs["start_regions"] > 1


def test_mass_beyond_the_windows_at_the_draws_fails_the_run(monkeypatch):
    monkeypatch.setattr(probes, "with_far_mass", lambda *arguments: [])
    with pm.Model() as model:
        n = pm.Poisson("n", pm.Gamma("rate", 300, 100))
        pm.Potential("second peak", pt.logaddexp(0, 760 - (n - 230.0) ** 2))
    with pytest.warns(CoalescenceWarning, match="'n' left out large values"):
        sample(model, on_failure="warn")

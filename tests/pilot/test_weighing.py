import math

import numpy as np
import pymc as pm
import pytest

from benchmarks import curved_targets, modal_targets, weighing
from pymc_circular import CoalescenceWarning, coalescence_summary, plot_regions
from pymc_circular.chains.engine import atlas
from pymc_circular.tuning.pilot import pilot
from pymc_circular.tuning.pilot.search import ties
from tests.circle.models import assert_same_run
from tests.pipeline.checks import MOST_STANDARD_ERRORS, assert_mean, draws_of, sample


def pooled(result):
    return coalescence_summary(result).loc["all"]


@pytest.fixture(scope="module")
def unequal():
    model, exact = weighing.build("unequal modes")
    return model, exact, sample(model)


@pytest.mark.parametrize(
    "name",
    [
        "mirror modes",
        "nine modes",
        "unequal mirror images",
        "regimes",
        "inclusion indicators",
        "point null",
        "explicit labels",
    ],
)
def test_each_mode_gets_its_weight(name):
    model, exact = weighing.build(name)
    ess, error = weighing.judge(sample(model), exact)
    assert ess > 400 and error < MOST_STANDARD_ERRORS


def test_the_result_gives_the_shares_and_what_tells_them_apart(unequal):
    _, (exact,), result = unequal
    stats = result["sample_stats"]
    assert stats.attrs["regions"] == 2 and stats.attrs["region_variables"].startswith("x")
    minor = int(stats["region_share"].values.argmin())
    np.testing.assert_array_equal(stats["region"] == minor, draws_of(result)["x"] < -3)
    share, error = (stats[name].values[minor] for name in ("region_share", "region_share_mcse"))
    assert abs(share - exact) < MOST_STANDARD_ERRORS * error < 0.06
    assert pooled(result)["status"] == "passed"
    assert f"{share:.1%} ± {error:.1%}" in pooled(result)["verdict"]

    bars, histogram = plot_regions(result)
    assert [bar.get_height() for bar in bars.patches] == stats["region_share"].values.tolist()
    assert histogram.get_xlabel() == "x"


def test_jumps_give_the_same_bits_on_any_cores_and_method(unequal):
    model, _, result = unequal
    assert_same_run(result, sample(model, cores=1, method="sequential"))


def test_five_unordered_components_agree_with_an_ordered_fit():
    y, fits = modal_targets.mixture_data(np.random.default_rng(3), 5), []
    for ordered in (False, True):
        with pm.Model() as model:
            modal_targets.mixture(y, 5, ordered)
        fits.append(sample(model, on_failure="warn" if ordered else "raise"))
    assert "mu, sigma, w are exchangeable" in pooled(fits[0])["verdict"]
    plain, ordered = map(draws_of, fits)
    order = plain["mu"].argsort(axis=-1)
    assert len(np.unique(order.reshape(-1, 5), axis=0)) == math.factorial(5)
    for name in plain:
        difference = np.take_along_axis(plain[name], order, axis=-1) - ordered[name]
        for k in range(5):
            assert_mean(difference[..., k], 0.0)


def test_no_indicator_among_many_is_left_untied_by_chance(monkeypatch):
    """With a single point, the barrier alone would be missed for one indicator in seven."""
    monkeypatch.setattr(ties, "_POINTS", 1)
    with pm.Model() as model:
        effects = pm.Bernoulli("z", 0.05, shape=30) * pm.Normal("b", 0, 3, shape=30)
        pm.Normal("y", effects, 0.13, observed=np.linspace(-0.3, 0.3, 30))
    assert not sample(model)["sample_stats"]["diverging"].any()


def test_modes_of_an_angle_are_weighed():
    with pm.Model() as model:
        pm.Potential("axis", 15 * pm.math.cos(2 * (pm.VonMises("angle", 0, 0.3) - 1)))
    grid = np.linspace(-np.pi, np.pi, 10_000)
    density = np.exp(0.3 * np.cos(grid) + 15 * np.cos(2 * (grid - 1)))
    exact = density[np.cos(grid - 1) > 0].sum() / density.sum()
    assert_mean(np.cos(draws_of(sample(model))["angle"] - 1) > 0, exact)


def test_one_region_gets_no_jumps_and_a_dropped_one_is_recorded():
    with pm.Model() as model:
        pm.NormalMixture("x", w=[1 - 1e-9, 1e-9], mu=[-6, 6], sigma=0.5)
    result = sample(model, initvals={"x": 6.0})
    stats = result["sample_stats"]
    assert "region" not in stats and 1e-11 < stats.attrs["dropped_region_mass"] < 1e-7
    with pytest.raises(ValueError, match="no separate regions"):
        plot_regions(result)


def test_a_start_deep_in_a_neck_makes_no_region():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("log_scale", 0, 1.5)), shape=5)
    result = sample(model, initvals={"log_scale": -12.0, "x": np.full(5, 1e-6)})
    assert result["sample_stats"].attrs["start_regions"] == 1


def test_a_heavier_region_takes_the_place_of_the_first(monkeypatch):
    def lightest_first(search, run=pilot.Search.run):
        yield from run(search)
        light = next(mode for mode in search.modes if mode.position[0] > 0)
        search.modes.insert(0, light._replace(log_mass=search.modes[0].log_mass + 1))

    monkeypatch.setattr(pilot.Search, "run", lightest_first)
    with pm.Model() as model:
        pm.NormalMixture("x", w=[1 - 1e-9, 1e-9], mu=[-6, 6], sigma=0.5)
    result = sample(model, initvals={"x": 6.0})
    assert result["sample_stats"].attrs["start_regions"] == 1
    assert_mean(draws_of(result)["x"], -6.0)


def test_a_search_that_is_still_finding_modes_does_not_pass(unequal, monkeypatch):
    monkeypatch.setattr(pilot, "_SEARCHES", 1)
    row = pooled(sample(unequal[0]))
    assert row["status"] == "caution" and "search for separate modes" in row["verdict"]


def test_modes_that_no_jump_joins_fail_the_run(unequal, monkeypatch):
    def far_off(metric, *rest):
        return chart(metric._replace(centre=1e3 + 5 * metric.centre), *rest)

    chart = atlas.Chart
    monkeypatch.setattr(atlas, "Chart", far_off)
    # In one dimension that heavy-tailed proposal would reach the other mode by itself.
    monkeypatch.setattr(
        "pymc_circular.tuning.pilot.coupling.closing.with_independence", lambda plain, _: plain
    )
    with pytest.warns(
        CoalescenceWarning, match=r"not be weighed.\nIn them, x is about [12][.\d]*, -[78]"
    ):
        sample(unequal[0], on_failure="warn")


@pytest.mark.parametrize("centre", [1.0, 0.0], ids=["beside its centre", "at its centre"])
def test_a_spike_inside_a_broad_mode_is_weighed(centre):
    with pm.Model() as model:
        x = pm.Flat("x", shape=3)
        broad, spike = (pm.logp(pm.Normal.dist(*law), x).sum() for law in ((0, 1), (centre, 0.01)))
        pm.Potential("modes", pm.math.logaddexp(broad, spike))
    idata = sample(model, 1000, initvals={"x": np.full(3, centre)})
    assert_mean(np.abs(idata["posterior"]["x"].values - centre).max(axis=-1) < 0.06, 0.5)


def test_a_high_mode_that_the_map_explains_is_no_region():
    with pm.Model() as model:
        curved_targets.TARGETS["strong data non centred"](np.random.default_rng(0))
    assert sample(model, 1000)["sample_stats"].attrs["start_regions"] == 1


def test_a_sign_shared_with_many_latent_values_near_zero_is_flipped_whole():
    rng = np.random.default_rng(0)
    y = np.outer([2, 1], rng.normal(size=1000)) + rng.normal(size=(2, 1000))
    with pm.Model() as model:
        loadings, factor = pm.Normal("loadings", 0, 2, shape=2), pm.Normal("factor", shape=1000)
        pm.Normal("y", loadings[:, None] * factor, observed=y)
    result = sample(model, 500, var_names=["loadings"])
    assert result["sample_stats"]["wrapped"].all()
    assert_mean(draws_of(result)["loadings"][..., 0] > 0, 0.5)

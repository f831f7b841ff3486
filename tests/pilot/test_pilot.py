import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_circular import sample_circular
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.steps.automatic import tuned_hmc

OPTIONS = {"random_seed": 0, "quiet": True, "on_failure": "raise"}


def assert_standard_normal(z):
    for values, expected in ((z, 0), (z**2, 1)):
        assert abs(values.mean() - expected) < 4.5 * np.asarray(az.mcse(values)).item()
    assert np.asarray(az.ess(z)).item() > 400


def test_it_finds_a_far_and_narrow_ridge_from_flat_and_wide_priors():
    rho = 0.99999
    with pm.Model():
        a, b = pm.Flat("a"), pm.Normal("b", 0, 1e9)
        pm.Normal("first", a, 1, observed=1e5)
        pm.Normal("second", b - rho * (a - 1e5), np.sqrt(1 - rho**2), observed=-1e5)
        pm.LogNormal("tiny", -20, 0.01)
        idata = sample_circular(**OPTIONS)
    a, b, tiny = (idata["posterior"][name].values for name in ("a", "b", "tiny"))
    assert_standard_normal(a - 1e5)
    assert_standard_normal((b + 1e5 - rho * (a - 1e5)) / np.sqrt(1 - rho**2))
    assert_standard_normal((np.log(tiny) + 20) / 0.01)
    assert np.median(idata["sample_stats"]["coalescence_time"]) < 30


def test_a_large_hierarchy_meets_soon_and_its_starts_are_overdispersed():
    groups, error = 400, 0.2
    y = np.random.default_rng(0).normal(3, 1, groups)
    with pm.Model():
        mean = pm.Flat("mean")
        pm.Normal("y", mean + pm.Normal("z", shape=groups), error, observed=y)
        idata = sample_circular(**OPTIONS, var_names=["mean"])
    spread, stats = np.sqrt((1 + error**2) / groups), idata["sample_stats"]
    assert_standard_normal((idata["posterior"]["mean"].values - y.mean()) / spread)
    assert np.median(stats["coalescence_time"]) < 60
    assert idata["circles"]["approach"].isel(approach_point=0).std() > 1.5 * spread


@pytest.mark.parametrize("seed", range(3))
def test_the_empty_neck_of_a_centred_hierarchy_is_not_taken_for_a_mode(seed):
    rng = np.random.default_rng(0)
    error = 0.75 / np.sqrt(rng.geometric(0.1, 85))
    y = rng.normal(1.5, np.hypot(0.35, error))
    with pm.Model():
        effects = pm.Normal("effects", pm.Flat("mean"), pm.HalfNormal("spread", 2), shape=len(y))
        pm.Normal("y", effects, error, observed=y)
        idata = sample_circular(**OPTIONS | {"random_seed": seed})
    assert idata["sample_stats"].attrs["start_regions"] == 1
    mean, spread = (idata["posterior"][name].values for name in ("mean", "spread"))
    weights = 1 / (spread[..., None] ** 2 + error**2)
    assert_standard_normal(
        (mean * weights.sum(axis=-1) - weights @ y) / weights.sum(axis=-1) ** 0.5
    )


def two_modes(log_weight):
    """The second is the narrower, so it is higher than its mass suggests."""
    with pm.Model() as model:
        x = pm.Flat("x")
        main, other = (pm.logp(pm.Normal.dist(*shape), x) for shape in ((-3, 0.1), (0, 0.01)))
        pm.Potential("modes", pt.logaddexp(main, log_weight + other))
    return model


def test_a_light_mode_stays_among_the_starts_and_gets_its_weight():
    idata = sample_circular(20_000, model=two_modes(np.log(0.001)), **OPTIONS)
    assert idata["sample_stats"].attrs["start_regions"] == 2
    light = (idata["posterior"]["x"].values > -1).astype(float)
    assert abs(light.mean() - 0.001) < 4.5 * np.asarray(az.mcse(light)).item() < 0.001


def test_a_negligible_mode_is_left_out_though_the_search_begins_in_it():
    idata = sample_circular(model=two_modes(-25.0), **OPTIONS)
    assert idata["sample_stats"].attrs["start_regions"] == 1
    assert_standard_normal((idata["posterior"]["x"].values + 3) / 0.1)


def test_the_capped_force_does_not_hide_the_neck_of_a_funnel():
    with pm.Model() as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    engine, rng = Target(model).engine, np.random.default_rng(0)
    hmc = tuned_hmc(Metric.identity(np.arange(10)), None)._replace(scale=np.array([0.4]))
    transition = Transition(Schedule((hmc,)))

    def divergent_share(v):
        starts = [np.append(v, rng.normal(0, np.exp(v / 2), 9)) for _ in range(200)]
        runs = [
            engine.run(transition, Key(0, i), x, range(1), Keep()) for i, x in enumerate(starts)
        ]
        return np.mean([run.tallies["divergences"][0] for run in runs])

    assert divergent_share(-14.0) > 0.5
    assert divergent_share(3.0) == 0


def test_hard_walls_shorten_the_trajectories_and_not_the_steps():
    with pm.Model():
        x = pm.Normal("x", shape=8, initval=np.ones(8))
        pm.Potential("walls", pt.switch(x > 0, 0, -np.inf))
        idata = sample_circular(**OPTIONS)
    x, stats = idata["posterior"]["x"].values, idata["sample_stats"]
    assert_standard_normal(special.ndtri(2 * special.ndtr(x[..., 0]) - 1))
    assert stats["n_steps"].mean() < 8 * stats.attrs["thin"]

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_circular.chains.engine.conditional import LOG_FIRST, LOG_SECOND, MEAN
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Component, Mixture
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transport import NO_PARENT, Transport
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.pilot.dispersal import starts_around
from pymc_circular.tuning.pilot.draws import Draws
from pymc_circular.tuning.pilot.initialiser import Initialiser
from pymc_circular.tuning.pilot.mass import Mass
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.automatic import tuned_hmc


def region(rng, weight, scale, chance, draws, labels=300):
    """Draws from a mode of known mass: five normals, then independent binary labels."""
    x, z = rng.normal(0, scale, (draws, 5)), rng.random((draws, labels)) < chance
    lp = stats.norm.logpdf(x, 0, scale).sum(axis=1) + stats.bernoulli.logpmf(z, chance).sum(axis=1)
    states = np.hstack([x, z])
    metric = Metric.identity(np.arange(5))
    return Mass.of(states, -states / scale**2, lp + np.log(weight), metric)


@pytest.mark.parametrize(("scale", "chance"), [(1e-4, 0.5), (1e4, 0.5), (1, 0.0), (1, 0.1)])
@pytest.mark.parametrize("log_weight", [0, -100])
def test_a_mass_is_right_whatever_the_height_of_its_mode(scale, chance, log_weight):
    rng = np.random.default_rng(0)
    main = region(rng, 1, 1, 0.5, draws=768)
    other = region(rng, np.exp(log_weight), scale, chance, draws=256)
    # Over seeds the error has a standard deviation of 0.2 to 0.33, and a mean within 0.1.
    assert abs(other.log - main.log - log_weight) < 1.4


def test_a_walk_stuck_deep_in_a_neck_is_not_taken_for_a_heavy_mode():
    rng, scale = np.random.default_rng(0), 1e-13
    main = region(rng, 1, 1, 0.5, draws=96, labels=0)
    states = np.tile(rng.normal(0, scale, 5), (11, 1))
    lp = stats.norm.logpdf(states, 0, scale).sum(axis=1) - 40
    stuck = Mass.of(states, -states / scale**2, lp, Metric.identity(np.arange(5)))
    assert 25 < main.log - stuck.log < 55


def normal_draws(rng, size, shift=0.0, scale=1.0, rows=64):
    x = rng.normal(0, scale, (rows, size))
    lp = stats.norm.logpdf(x, 0, scale).sum(axis=1)
    x[:, 0] += shift
    return x, lp


@pytest.mark.parametrize("size", [2, 30, 1000])
@pytest.mark.parametrize(
    ("shift", "scale", "is_held"), [(0, 1, True), (25, 1, False), (0, 0.01, False), (0, 30, False)]
)
def test_a_component_contains_its_own_draws_but_not_a_far_mode_or_a_spike(
    size, shift, scale, is_held
):
    rng = np.random.default_rng(0)
    x, lp = normal_draws(rng, size)
    chain = SimpleNamespace(end=x[-1], states=x, gradients=-x, lp=lp, tallies=np.zeros(len(x)))
    sampler = Sampler(Schedule(()), tuned_hmc(Metric.identity(np.arange(size)), None))
    component = Window(sampler, Draws([chain], 1)).component
    assert component.contains(*normal_draws(rng, size, shift, scale, rows=12)) == is_held


def test_a_start_is_not_left_where_a_map_is_extrapolated():
    """The mean of a scale falls as the square of its parent, so limits alone would strand it."""
    with pm.Model() as model:
        log_scale = pm.Normal("log_scale", -abs(pm.Normal("parent")))
        pm.Normal("x", 0, pm.math.exp(log_scale))
    none = NO_PARENT
    transport = Transport(
        elements=np.array([1, 2]),
        bounds=np.array([0, 2, 4]),
        predictors=np.array([LOG_SECOND, MEAN, LOG_SECOND, LOG_FIRST]),
        first_parents=np.array([none, 0, none, 1]),
        second_parents=np.array([none, 0, none, none]),
        coefficients=np.array([-np.inf, -1.0, -np.inf, -2.0]),
        centre=np.zeros(3),
    )
    rng = np.random.default_rng(0)
    z = rng.normal(size=(64, 3)).clip(-1.5, 1.5)
    ones, metric = np.ones(3), Metric.identity(np.arange(3))
    main = Component(transport, metric, z.mean(axis=0), ones, ones, transport.to_model(z), ones[:0])
    initialiser = Initialiser(Target(model), Schedule(()))
    states = transport.to_state(
        starts_around(Mixture((main,)), np.zeros(500, int), initialiser, rng)
    )
    assert np.abs(states[:, 1]).max() < 12
    assert (states.std(axis=0) > 2).all()

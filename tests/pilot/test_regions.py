import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_circular.density.target import Target
from pymc_circular.engine.conditional import LOG_FIRST, LOG_SECOND, MEAN
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.schedule import Schedule
from pymc_circular.engine.transport import NO_PARENT, Transport
from pymc_circular.pilot.initialiser import Initialiser
from pymc_circular.pilot.regions import Region
from pymc_circular.pilot.start_distribution import StartDistribution


def region(rng, weight, scale, chance, draws, labels=300):
    """Draws from a mode of known mass: five normals, then independent binary labels."""
    x, z = rng.normal(0, scale, (draws, 5)), rng.random((draws, labels)) < chance
    lp = stats.norm.logpdf(x, 0, scale).sum(axis=1) + stats.bernoulli.logpmf(z, chance).sum(axis=1)
    states = np.hstack([x, z])
    metric = Metric.identity(np.arange(5))
    return Region.around(states, -states / scale**2, lp + np.log(weight), metric)


@pytest.mark.parametrize(("scale", "chance"), [(1e-4, 0.5), (1e4, 0.5), (1, 0.0), (1, 0.1)])
def test_modes_of_equal_mass_both_matter_whatever_their_heights(scale, chance):
    rng = np.random.default_rng(0)
    main, other = region(rng, 1, 1, 0.5, draws=96), region(rng, 1, scale, chance, draws=11)
    assert not other.is_negligible_beside(main)
    assert not main.is_negligible_beside(other)


def test_a_higher_mode_is_negligible_if_it_holds_no_mass():
    rng = np.random.default_rng(0)
    # Certain labels raise the density by 300 log 2, or about 208.
    main, other = region(rng, 1, 1, 0.5, draws=96), region(rng, np.exp(-100), 1, 0.0, draws=11)
    assert other.is_negligible_beside(main)


def test_a_walk_stuck_deep_in_a_neck_is_not_taken_for_a_heavy_mode():
    rng, scale = np.random.default_rng(0), 1e-13
    main = region(rng, 1, 1, 0.5, draws=96, labels=0)
    states = np.tile(rng.normal(0, scale, 5), (11, 1))
    lp = stats.norm.logpdf(states, 0, scale).sum(axis=1) - 40
    stuck = Region.around(states, -states / scale**2, lp, Metric.identity(np.arange(5)))
    assert stuck.is_negligible_beside(main)


@pytest.mark.parametrize(("log_weight", "negligible"), [(-13, True), (-5, False)])
def test_a_neck_counts_only_if_a_run_could_have_drawn_from_it(log_weight, negligible):
    rng = np.random.default_rng(0)
    main = region(rng, 1, 1, 0.5, draws=960, labels=0)
    neck = region(rng, np.exp(log_weight), 1e-4, 0.5, draws=96, labels=0)
    assert neck.is_negligible_beside(main) == negligible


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
    main = Region.around(z, -z, np.zeros(64), Metric.identity(np.arange(3)))
    p0, initialiser = (
        StartDistribution((main,), np.ones(3), transport),
        Initialiser(Target(model), Schedule(())),
    )
    states = transport.to_state(p0.around(np.zeros(500, int), initialiser, rng))
    assert np.abs(states[:, 1]).max() < 12
    assert (states.std(axis=0) > 2).all()

"""Posteriors on which curvature is no guide to scale."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_circular import coalescence_summary
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.execution.scheduler import drive
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.pilot.search.modes import find_modes
from pymc_circular.tuning.pilot.search.slices import measure_slices
from pymc_circular.tuning.pilot.trials import Trials
from tests.circle.rig import ShuffledExecutor
from tests.pipeline.checks import assert_mean, draws_of, sample


def kinks():
    pm.Laplace("x", np.array([5.0, 0, 0]), np.array([1e-4, 1, 1e4]))
    return stats.laplace(5, 1e-4)


def plateau():
    pm.Uniform("x", 2, 2.001, default_transform=None, shape=2)
    pm.Normal("wide", 0, 1e3)
    return stats.uniform(2, 0.001)


def slope_up_to_a_wall():
    pm.Uniform("y", 0, pm.Pareto("x", 1.0, 1e-3, initval=1.0), observed=[0.02, 0.05, 0.01])
    return stats.pareto(4, scale=0.05)


def vague_beta():
    pm.Binomial("y", 20, pm.Beta("x", 0.03, 0.03), observed=0)
    return stats.beta(0.03, 20.03)


def staircase():
    x = pm.Normal("x")
    pm.Potential("treads", 1.5 * (pt.floor(4 * x) % 2))
    grid = np.linspace(-6, 6, 4801)
    middle = (grid[1:] + grid[:-1]) / 2
    return stats.rv_histogram((np.exp(1.5 * (np.floor(4 * middle) % 2) - middle**2 / 2), grid))


@pytest.mark.parametrize("define", [kinks, plateau, slope_up_to_a_wall, vague_beta, staircase])
def test_the_draws_are_right_at_a_bounded_cost(define):
    with pm.Model() as model:
        law = define()
    for seed in (1, 2):
        result = sample(model, random_seed=seed)
        x = draws_of(result)["x"].reshape(4, 1000, -1)[..., 0]
        for level in (0.1, 0.5, 0.9):
            assert_mean(x < law.ppf(level), level)
        assert result["sample_stats"].attrs["gradient_evaluations"] < 5_000_000


@pytest.fixture(scope="module")
def kinked():
    with pm.Model() as model:
        kinks()
    return Target(model)


@pytest.mark.parametrize("guess", [1e-12, 1.0, 1e12])
def test_slices_find_the_scale_from_any_guess(kinked, guess):
    found = measure_slices(kinked.engine, np.array([5.0, 0, 0]), np.arange(3), np.full(3, guess))
    np.testing.assert_allclose(np.log(found.scale), np.log([1e-4, 1, 1e4]), atol=1)
    assert found.evaluations < 80


def test_the_bottom_of_a_neck_is_not_the_heaviest_peak():
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("mean"), pt.sqrt(pm.Exponential("variance", 1)), shape=15)
    target, rng = Target(model), np.random.default_rng(0)
    starts = [target.layout.initial, *rng.normal(size=(4, 17))]
    job = find_modes(Trials(0, lambda value: value), target, Schedule(()), starts)
    (modes,) = drive(ShuffledExecutor(target.engine), [job], lambda: None)
    assert modes[0].position[1] > -15


@pytest.mark.parametrize(("slab", "mean"), [(300.0, 0.4), (1e5, 0.52)])
def test_a_region_that_hangs_on_an_indicator_is_weighed(slab, mean):
    with pm.Model() as model:
        effect = pm.Bernoulli("included", 0.5) * pm.Normal("effect", 0, pm.Data("slab", slab))
        pm.Normal("mean", effect, 0.1, observed=mean)
    without, within = stats.norm.pdf(mean, 0, np.hypot(0.1, [0, slab]))
    for seed in range(3):
        result = sample(model, random_seed=seed)
        assert coalescence_summary(result).loc["all", "status"] == "passed"
        assert_mean(draws_of(result)["included"], within / (within + without))

import numpy as np
import pytest
from scipy import stats

from pymc_circular.engine.metric import Metric
from pymc_circular.pilot.regions import Region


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

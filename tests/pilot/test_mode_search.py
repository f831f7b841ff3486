import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_circular.chains.engine.runs import Key
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.pilot.search.modes import Effort, optimise


def peak_from(model, start):
    engine, continuous = Target(model).engine, np.arange(len(start))
    return optimise(engine, Key(0, 0), np.array(start), continuous, None, Effort(24, -np.inf, True))


def test_a_peak_made_of_rounding_error_has_no_mass():
    with pm.Model() as model:
        # Floats near 1000 are 1e-13 apart, so none of them is in this mode.
        pm.Normal("x", 1000, 1e-14, shape=2)
    assert peak_from(model, [1000.0, 1000.0]).log_mass == -np.inf


def test_a_narrow_mode_that_floats_resolve_keeps_its_mass():
    with pm.Model() as model:
        pm.Normal("x", 1000, 1e-6, shape=2)
    found = peak_from(model, [999.0, 1001.0])
    np.testing.assert_allclose(found.position, 1000, rtol=0, atol=1e-6)
    assert abs(found.log_mass) < 5


def test_a_optimise_that_ends_at_a_step_in_the_density_keeps_its_mass():
    with pm.Model() as model:
        x = pm.Normal("x", 1001, 0.01)
        pm.Potential("cliff", pt.switch(x > 1000, -1e6, 0))
    assert np.isfinite(peak_from(model, [1000.0]).log_mass)

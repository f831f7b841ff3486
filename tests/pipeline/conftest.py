import pymc as pm
import pytest


@pytest.fixture(scope="session")
def small():
    """One model for every test that only needs some model, so that it is compiled once."""
    with pm.Model() as model:
        mean = pm.Normal("mean", shape=2)
        pm.Gamma("scale", 4.0, 2.0)
        pm.Bernoulli("coin", 0.3)
        pm.Deterministic("total", mean.sum())
        pm.Normal("y", mean, observed=[1.0, -2.0])
    return model

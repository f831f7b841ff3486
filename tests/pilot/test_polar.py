import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_circular import extend, log_evidence
from pymc_circular.chains.execution.archive import from_bytes
from pymc_circular.graph.density.target import Target
from pymc_circular.pipeline.schema import SCHEMA
from pymc_circular.results.continuation import read_continuation
from pymc_circular.tuning.pilot.maps.polar import PolarRows, polar_rows
from tests.pipeline.checks import assert_mean, assert_same_draws, draws_of, sample


def factor(name, size):
    return pm.LKJCholeskyCov(name, n=size, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=size))[0]


@pytest.fixture(scope="module")
def prior():
    with pm.Model() as model:
        pm.Normal("before")
        factor("small", 2), factor("large", 4)
    return model


def test_the_map_inverts_and_has_its_jacobian_and_gradient(prior):
    target = Target(prior)
    polar, steps = polar_rows(target.graph), 1e-6 * np.eye(target.layout.size)
    state = np.random.default_rng(0).normal(size=target.layout.size)
    position = polar.to_model(state)
    back, log_jacobian = polar.from_model(position)
    np.testing.assert_allclose(back, state, 1e-12)
    jacobian = (polar.to_model(state + steps) - polar.to_model(state - steps)) / 2e-6
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-7)

    def evaluated(states):
        return polar.evaluate(target.engine, polar.to_model(states))[1]

    slopes = (evaluated(state + steps) - evaluated(state - steps))[:, -1] / 2e-6
    np.testing.assert_allclose(evaluated(state[None])[0, :-1], slopes, 1e-6, 1e-7)


def test_a_factor_in_another_prior_is_left_to_the_fitted_map():
    with pm.Model() as model:
        pm.MvNormal("effects", 0, chol=factor("factor", 2), shape=(5, 2))
    assert not len(polar_rows(Target(model).graph).firsts)


def test_short_rows_get_their_share_and_the_stored_run_serves(prior, tmp_path):
    result = sample(prior)
    tuning = from_bytes(read_continuation(result).tuning, SCHEMA)
    assert isinstance(tuning.mixture.main.map, PolarRows)
    draws = draws_of(result)
    for name in ("small_stds", "large_stds"):
        assert_mean(draws[name][..., -1] < stats.halfnorm.ppf(0.02), 0.02)
    assert_mean(draws["small_corr"][..., 0, 1] ** 2, 1 / 5)

    result.to_netcdf(tmp_path / "fit.nc")
    stored = az.from_netcdf(tmp_path / "fit.nc")
    longer = (extend(x, model=prior, draws=1200, quiet=True) for x in (result, stored))
    assert_same_draws(*longer)
    evidence = log_evidence(stored, model=prior)
    assert abs(evidence.estimate) < 4.5 * evidence.mcse and not evidence.note
    assert sample(prior, warm_start=stored)["sample_stats"].attrs["pilot_was_warm"]

import numpy as np
import pytest

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.tuning.geometry.metric_fit import fit_metric


def fitted(covariance, draws, rounds=3):
    rng, size = np.random.default_rng(0), len(covariance)
    root, metric = np.linalg.cholesky(covariance), Metric.identity(np.arange(size))
    for _ in range(rounds):
        z = rng.standard_normal((draws, size))
        metric = fit_metric(metric, 5 + z @ root.T, -np.linalg.solve(root.T, z.T).T)
    return metric


def condition_number(metric, covariance):
    """Of the target's standard deviations, once it is whitened."""
    return np.linalg.cond(metric.whitened(metric.centre + np.linalg.cholesky(covariance).T))


def test_a_small_target_gets_a_dense_metric_even_at_extreme_correlation():
    scales = np.geomspace(1e-3, 1e3, 6)
    covariance = (0.99999 + 0.00001 * np.eye(6)) * np.outer(scales, scales)
    assert condition_number(fitted(covariance, draws=60), covariance) < 1.1


def test_independent_coordinates_get_a_diagonal_metric():
    scales = np.geomspace(0.1, 10, 600)
    metric = fitted(np.diag(scales**2), draws=60)
    assert len(metric.lengths) == 0
    np.testing.assert_allclose(metric.scale, scales, rtol=1e-6)


@pytest.mark.parametrize("length", [12.0, 1 / 12])
def test_a_few_slow_or_stiff_directions_get_a_low_rank_metric(length):
    size = 300
    directions = np.linalg.qr(np.random.default_rng(1).standard_normal((size, 3)))[0]
    covariance = np.eye(size) + (length**2 - 1) * directions @ directions.T
    metric = fitted(covariance, draws=400, rounds=4)
    assert 3 <= len(metric.lengths) < size / 4
    assert condition_number(metric, covariance) < 3  # it is 12 without them


def test_directions_that_are_a_small_part_of_the_misfit_are_not_paid_for():
    rng, size = np.random.default_rng(0), 1500
    x = rng.logistic(size=(1000, size))  # no metric fits these
    stretch = Metric.identity(np.arange(size))._replace(
        directions=np.linalg.qr(rng.normal(size=(size, 1)))[0].T, lengths=np.array([20.0])
    )
    metric = Metric.identity(np.arange(size))
    for _ in range(3):
        metric = fit_metric(metric, stretch.stretched(x), stretch.stretched(-np.sign(x), -1))
    assert metric.lengths.max() > 5
    assert len(metric.lengths) < 10


def test_draws_without_usable_gradients_change_nothing():
    metric, states = Metric.identity(np.arange(3)), np.random.default_rng(0).normal(size=(40, 3))
    assert fit_metric(metric, states, np.full_like(states, np.nan)) is metric

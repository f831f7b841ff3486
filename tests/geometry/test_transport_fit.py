"""Where a conditional has the map's form, a fit is exact from any draws."""

from functools import partial

import numpy as np
import pytest

from pymc_circular.tuning.geometry.transport_fit import fit_again, fit_transport

ROWS = 200


def scores_of(log_density, rows):
    steps = rows[:, None] + 1e-30j * np.eye(rows.shape[1])
    gradients = np.apply_along_axis(log_density, 2, steps).imag * 1e30
    return np.column_stack([gradients, np.zeros(len(rows))])


def fitted(log_density, groups, positions):
    """The transport, and a function for the score that it gives to the state at other points."""
    scored = partial(scores_of, log_density)
    found = fit_transport([np.array(g) for g in groups], positions, scored(positions))
    transport = found and found.transport
    return transport, lambda rows: transport.pull_back(rows, scored(rows))


def assert_standard_normal(pull_back, positions, elements, tolerance=0.02):
    states, gradients = pull_back(positions)
    assert np.abs(states + gradients[:, :-1])[:, elements].max() < tolerance


def hierarchy(errors, y):
    def log_density(x):
        log_scale, mean, effects = x[0], x[1], x[2:]
        prior = -(((effects - mean) / np.exp(log_scale)) ** 2) / 2 - log_scale
        return np.sum(prior - ((effects - y) / errors) ** 2 / 2) - (log_scale**2 + mean**2) / 2

    return log_density


def test_draws_from_a_funnels_mouth_give_a_map_that_holds_down_its_neck():
    rng, errors = np.random.default_rng(0), np.geomspace(0.3, 3, 20)
    y, mouth = rng.normal(size=20), rng.normal(size=(ROWS, 22)) * np.r_[0.5, np.ones(21)]
    _, pull_back = fitted(hierarchy(errors, y), [[0], [1], range(2, 22)], mouth)
    neck = rng.normal(size=(10, 22))
    neck[:, 0], neck[:, 2:] = -5, neck[:, [1]] + np.exp(-5) * neck[:, 2:]
    assert_standard_normal(pull_back, neck, range(2, 22))


def test_each_element_finds_its_own_parents_among_many():
    rng, group = np.random.default_rng(0), np.arange(120) % 40

    def log_density(x):
        top, log_local, low = x[:40], x[40:160], x[160:]
        standard = (low - top[group]) / np.exp(log_local)
        return -(top @ top + 4 * log_local @ log_local + standard @ standard) / 2 - log_local.sum()

    x = rng.normal(size=(384, 280)) * np.repeat([1, 0.5, 1], [40, 120, 120])
    x[:, 160:] = x[:, group] + np.exp(x[:, 40:160]) * x[:, 160:]
    transport, pull_back = fitted(log_density, [range(40), range(40, 160), range(160, 280)], x)
    assert_standard_normal(pull_back, 1.2 * x[:10], range(160, 280))
    assert len(transport.coefficients) < 8 * 280


@pytest.mark.parametrize("child", [0, 1])
def test_a_ridge_is_straightened_whichever_variable_comes_first(child):
    x = np.random.default_rng(0).normal(size=(ROWS, 2))
    x[:, child] = x[:, 1 - child] ** 2 + 0.1 * x[:, child]

    def log_density(x):
        return -(x[1 - child] ** 2) / 2 - 50 * (x[child] - x[1 - child] ** 2) ** 2

    assert_standard_normal(fitted(log_density, [[0, 1]], x)[1], 3 * x[:10], [child], 0.1)


def test_heavy_tails_are_drawn_in():
    x = np.random.default_rng(0).standard_cauchy((ROWS, 1))
    transport, _ = fitted(lambda x: -np.log(1 + x[0] ** 2), [[0]], x)
    assert np.abs(transport.to_state(np.array([[-1e6], [1e6]]))).max() < 30


def test_independent_normals_get_no_map():
    x = np.random.default_rng(0).normal(size=(ROWS, 6))
    assert fitted(lambda x: -(x * np.arange(1, 7)) @ x, [range(6)], x)[0] is None


def test_fitting_again_keeps_the_terms_and_follows_new_scores():
    rng, errors = np.random.default_rng(0), np.geomspace(0.3, 3, 20)
    y, mouth = rng.normal(size=20), rng.normal(size=(ROWS, 22)) * np.r_[0.5, np.ones(21)]
    groups, moved = [np.array([0]), np.array([1]), np.arange(2, 22)], hierarchy(1.3 * errors, y + 1)
    first = fit_transport(groups, mouth, scores_of(hierarchy(errors, y), mouth))
    second = fit_again(first, mouth, scores := scores_of(moved, mouth))
    assert [fit.terms for *_, fit in second.layers] == [fit.terms for *_, fit in first.layers]
    assert_standard_normal(lambda x: second.transport.pull_back(x, scores), mouth, range(2, 22))

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from benchmarks.exact_scores import MODELS
from pymc_circular import cross_validate
from pymc_circular.analysis.comparing import leave_one_out, pareto, variants
from tests.pipeline.checks import MOST_STANDARD_ERRORS, sample


@pytest.fixture(autouse=True)
def no_spare_refits(monkeypatch):
    """As for a large model, where cheap refits cannot cover for the weights."""
    monkeypatch.setattr(leave_one_out, "_SPARE_SECONDS", 0.0)


def assert_exact(model, exact, largest_error):
    found = cross_validate(sample(model), "loo", model=model, quiet=True)
    assert abs(found.elpd - exact) < MOST_STANDARD_ERRORS * found.mcse
    assert found.mcse < largest_error
    return found


@pytest.mark.parametrize(
    "name",
    ["separate_labels", "occupancy_by_visit", "repeated_counts", "sharp_effects", "missing_cells"],
)
def test_a_latent_variable_that_few_observations_inform_is_integrated_out(name):
    model, _, exact = MODELS[name]()
    assert len(assert_exact(model, exact(), 0.1).folds) < 3


def test_an_observation_with_two_latent_variables_of_its_own_is_refitted():
    y = np.array([-4.0, 4.5, 3.5])
    with pm.Model() as model:
        level = 8 * pm.Bernoulli("label", 0.5, shape=3) - 4 + 0.6 * pm.Normal("z", shape=3)
        pm.Normal("y", level, 0.8, observed=y)
    exact = np.log(stats.norm.pdf(y[:, None], [-4, 4]).mean(axis=1)).sum()
    assert len(assert_exact(model, exact, 0.15).folds) == 3


@pytest.mark.parametrize(("name", "bounding"), [("upper_limit_300", 1), ("change_point", 2)])
def test_only_the_observations_that_bound_a_parameter_are_refitted(name, bounding):
    model, _, exact = MODELS[name]()
    assert bounding <= len(assert_exact(model, exact(), 0.1).folds) <= bounding + 2


def test_k_is_the_shape_of_the_tail_and_infinite_where_the_tail_is_tied():
    uniform = np.random.default_rng(1).random((200, 4000))
    found = pareto.smoothed(0.4 * np.log(uniform))
    assert abs(found.k.mean() - 0.4) < 0.04
    assert abs(found.elpd.mean() - np.log(0.6)) < 0.005
    assert np.isinf(pareto.smoothed(np.floor(3 * uniform)).k).all()


def test_a_low_k_is_no_proof_where_most_others_failed():
    small = np.full(4, 1e-3)
    assert leave_one_out._unreliable(np.array([0.9, 0.8, 0.8, 0.4]), 0.7, small, small).all()
    assert leave_one_out._unreliable(np.array([0.9, 0.1, 0.2, 0.4]), 0.7, small, small).sum() == 1


def test_the_whole_table_of_terms_is_never_held_and_blocks_change_nothing(monkeypatch):
    y = np.random.default_rng(1).normal(size=2000)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=y)
        result = sample(model)
        whole = cross_validate(result, "loo", quiet=True)
        monkeypatch.setattr(leave_one_out, "_ENTRIES_PER_PASS", 2**19)
        monkeypatch.setattr(variants, "_ENTRIES_AT_ONCE", 2**17)
        tracemalloc.start()
        parts = cross_validate(result, "loo", quiet=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_allclose(parts.elpd_i, whole.elpd_i)
    assert peak < 8 * len(y) * whole.n_samples / 2

"""Whole runs on models with a latent field."""

import logging

import numpy as np
import pymc as pm
import pytest
from scipy.special import softmax

from pymc_circular import precise_summary
from pymc_circular.graph.latent import forms
from pymc_circular.graph.latent.field import LatentField
from pymc_circular.tuning.pilot.maps.autoregressive import Autoregressive
from tests.latent.models import DATA, SIZE, TIMES, observed, walk_in_counts
from tests.pipeline.checks import assert_mean, assert_same_draws, sample
from tests.pipeline.test_extend import more

SHORT = {"draws": 400, "chains": 2}


@pytest.fixture
def any_field(monkeypatch):
    """Small fields are quick to test, but would not repay the work of reading them."""
    monkeypatch.setattr(Autoregressive, "preference", 1e-9)


def field_of(result):
    return result["sample_stats"].attrs.get("latent_field")


@pytest.fixture(scope="module")
def counts():
    model = walk_in_counts()
    return model, sample(model, **SHORT)


def _walk(step):
    return 1 + np.minimum.outer(range(SIZE), range(SIZE)) * step**2


def _matern(length):
    distance = np.sqrt(3) * abs(np.subtract.outer(TIMES, TIMES)) / length
    return (1 + distance) * np.exp(-distance) + 1e-6 * np.eye(SIZE)


@pytest.mark.parametrize(
    ("name", "scale", "covariance", "log_prior"),
    [
        ("walk", "s", _walk, lambda x: np.log(x) - x**2 / 2),
        ("GP", "length", _matern, lambda x: -2 * np.log(x) ** 2),
    ],
)
def test_tail_points_are_those_of_the_marginal_likelihood(
    any_field, name, scale, covariance, log_prior
):
    result, grid = sample(observed(name), 2000), np.exp(np.linspace(-7, 2, 900))
    assert field_of(result)
    lp = np.empty((len(grid), len(grid)))  # on the logs of the scale, and then of the noise
    for row, value in zip(lp, grid, strict=True):
        values, vectors = np.linalg.eigh(covariance(value))
        variances = values + grid[:, None] ** 2
        row[:] = -((vectors.T @ DATA) ** 2 / variances + np.log(variances)).sum(axis=1) / 2
        row += log_prior(value) + np.log(grid) - grid**2 / 2
    for variable, axis in ((scale, 1), ("noise", 0)):
        masses = softmax(lp).sum(axis=axis)
        for level in (0.05, 0.95):
            point = np.interp(level, np.cumsum(masses) - masses / 2, grid)
            assert_mean(result["posterior"][variable] < point, level)


def test_the_log_and_the_result_name_the_field(counts, caplog):
    model, result = counts
    assert field_of(result) == "first, z"
    assert result["sample_stats"].attrs["gradient_evaluations"] < 80_000
    with caplog.at_level(logging.INFO, "pymc.circular"):
        again = sample(model, **SHORT, quiet=False, progressbar=False, cores=1)
    assert "field, standardised given the other variables: [first, z]" in caplog.text
    assert_same_draws(again, result)


def test_lp_is_pymcs(counts):
    model, result = counts
    draw = result["posterior"].isel(chain=1, draw=7)
    point = {name: draw[name].values for name in ("first", "z")}
    lp = model.compile_logp()(point | {"step_log__": np.log(draw["step"].values)})
    assert result["sample_stats"]["lp"].values[1, 7] == pytest.approx(lp)


def test_an_extended_run_is_a_longer_one(counts):
    model, result = counts
    longer = sample(model, **SHORT | {"draws": 600})
    assert longer["sample_stats"].attrs["thin"] == result["sample_stats"].attrs["thin"]
    assert_same_draws(more(result, walk_in_counts(), draws=600), longer)


def test_a_checkpoint_gives_the_same_bits(counts, tmp_path):
    assert_same_draws(sample(counts[0], **SHORT, checkpoint=tmp_path), counts[1])
    for circle in tmp_path.glob("circles*"):
        circle.unlink()
    assert_same_draws(sample(walk_in_counts(), **SHORT, checkpoint=tmp_path), counts[1])


def test_draws_that_were_not_stored_are_replayed_for_a_summary(counts):
    model, whole = counts
    part = sample(model, **SHORT, var_names=["step"])
    found, expected = (precise_summary(x, var_names=["step"], model=model) for x in (part, whole))
    assert found.loc["step", "mean"] == pytest.approx(expected.loc["step", "mean"], rel=1e-4)


def test_new_data_give_the_draws_of_a_new_model():
    old, new = walk_in_counts(), walk_in_counts()
    sample(old, **SHORT)
    for model in (old, new):
        pm.set_data({"counts": model["counts"].get_value()[::-1] + 3}, model=model)
    assert_same_draws(sample(old, **SHORT), sample(new, **SHORT))


def test_starts_from_the_prior_meet(any_field):
    assert field_of(sample(observed("walk"), **SHORT, start_from="prior"))


def test_beside_discrete_variables_it_agrees_with_the_usual_updates(any_field):
    model = walk_in_counts(24, outliers=True)
    standardised = sample(model, marginalize=False)
    plain = sample(model, 4000, reparameterize=False)
    assert field_of(standardised) and not field_of(plain)
    for name in ("step", "first", "is_high"):
        ours, theirs = (x["posterior"][name].values for x in (standardised, plain))
        ours, theirs = (x.reshape(*x.shape[:2], -1).sum(axis=2) for x in (ours, theirs))
        assert_mean(ours - theirs.reshape(4, -1, 4).mean(axis=2), 0.0)


def test_a_field_that_is_too_large_is_left_and_says_so(any_field, monkeypatch, caplog):
    monkeypatch.setattr(forms, "MOST_ENTRIES", 300)
    with caplog.at_level(logging.WARNING, "pymc.circular"):
        assert not field_of(sample(observed("HSGP"), **SHORT, on_failure="warn"))
    assert "too large to standardise" in caplog.text


def test_a_field_that_is_wrongly_compiled_is_not_used(any_field, monkeypatch):
    def compile_wrongly(field, usual=LatentField.compile):
        field._graphs[1][1][len(field.variables)] *= 1.001
        usual(field)

    monkeypatch.setattr(LatentField, "compile", compile_wrongly)
    with pytest.warns(UserWarning, match="latent field differs from PyMC's"):
        assert not field_of(sample(observed("zero sum"), **SHORT, on_failure="warn"))


def test_independent_elements_with_no_hyperparameters_are_left_to_the_mass_matrix(any_field):
    with pm.Model() as model:
        pm.Normal("x", 0, np.geomspace(0.1, 10, 200))
    assert not field_of(sample(model, **SHORT))
    with pm.Model() as model:
        pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=200)
    assert field_of(sample(model, **SHORT))


def test_an_easy_hierarchy_does_not_pay_for_a_field():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect", shape=SIZE), 1.0, observed=DATA)
    assert not field_of(sample(model, **SHORT))

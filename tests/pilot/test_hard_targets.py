"""Small models on which a pilot can settle in the wrong place, or never settle."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import gammaln, softmax

from benchmarks import awkward_targets
from benchmarks.regression import with_exact_draws
from pymc_circular import coalescence_summary
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.pilot import pilot
from pymc_circular.tuning.pilot.findings import absurd_values, is_artefact
from pymc_circular.tuning.pilot.maps.autoregressive import Autoregressive
from pymc_circular.tuning.pilot.search import screening
from pymc_circular.tuning.pilot.search.modes import Mode, is_rounding_error
from tests.pipeline.checks import MOST_STANDARD_ERRORS, assert_mean, sample


def spectral_line():
    x = np.linspace(0, 500, 1000)

    def line(centre):
        return 2 / (1 + ((x - centre) / 0.5) ** 2)

    with pm.Model() as model:
        y = line(120.0) + np.random.default_rng(0).normal(0, 0.003, x.size)
        pm.Normal("y", line(pm.Normal("centre", 200, 60)), 0.003, observed=y)
    return model


def verdict(result):
    return coalescence_summary(result).loc["all"]


def test_a_narrow_mode_among_many_is_found():
    model = spectral_line()
    for seed in range(4):
        assert abs(sample(model, random_seed=seed)["posterior"]["centre"].mean() - 120) < 0.01


def test_a_search_that_cannot_be_finished_is_a_caution(monkeypatch):
    monkeypatch.setattr(screening, "_POINTS", screening._POINTS[:2])
    found = verdict(sample(spectral_line()))
    assert found["status"] == "caution" and "ended unfinished" in found["verdict"]


def test_a_search_with_no_budget_for_screening_is_unfinished():
    found = verdict(sample(spectral_line(), tune=40, on_failure="warn"))
    assert found["status"] != "passed" and "ended unfinished" in found["verdict"]


def test_an_expensive_model_still_gets_three_rounds_that_find_nothing(monkeypatch):
    outcomes, screen = [], screening.Search._screen

    def noted(*arguments):
        outcomes.append((yield from screen(*arguments)))
        return outcomes[-1]

    monkeypatch.setattr(screening, "_AFFORDABLE_WORK", 0)
    monkeypatch.setattr(screening.Search, "_screen", noted)
    result = sample(spectral_line())
    assert outcomes[-3:] == [False] * 3 and verdict(result)["status"] == "passed"
    assert abs(result["posterior"]["centre"].mean() - 120) < 0.01


def test_a_density_with_steps_is_sampled():
    times = np.arange(60)
    counts = np.random.default_rng(1).poisson(np.where(times < 25, 4.0, 1.0))
    with pm.Model() as model:
        rates = pm.Exponential("rates", 1, shape=2)
        rate = pt.switch(times < pm.Uniform("change", 0, 60), rates[0], rates[1])
        pm.Poisson("y", rate, observed=counts)
    before, total = np.cumsum(counts), counts.sum()
    lp = gammaln(before + 1) - (before + 1) * np.log(times + 2)
    lp += gammaln(total - before + 1) - (total - before + 1) * np.log(60 - times)
    for seed in range(3):
        assert_mean(
            sample(model, random_seed=seed)["posterior"]["change"], softmax(lp) @ (times + 0.5)
        )


def test_rounding_error_is_told_from_a_narrow_mode():
    with pm.Model() as model:
        size, counts = pt.exp(pm.Flat("log_size")), np.arange(1, 200)
        pm.Potential("y", (pt.gammaln(size + counts / 7) - pt.gammaln(size / 3)).sum() * 1e-9)
    engine, coordinates = Target(model).engine, np.arange(1)
    assert is_rounding_error(engine, np.array([50.0]), coordinates)
    assert not is_rounding_error(engine, np.array([5.0]), coordinates)


def test_a_free_rotation_is_named_and_ends_the_pilot():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(5, 2)) @ rng.normal(size=(2, 30)) + rng.normal(0, 0.2, (5, 30))
    with pm.Model() as model:
        fitted = pm.Normal("loadings", shape=(5, 2)) @ pm.Normal("scores", shape=(2, 30))
        pm.Normal("y", fitted, 0.2, observed=y)
    with pytest.warns(UserWarning, match="rotation of 'loadings', 'scores' is not identified"):
        result = sample(model, on_failure="warn", reparameterize=False)
    assert "A longer circle" not in verdict(result)["verdict"]
    assert result["sample_stats"].attrs["gradient_evaluations"] < 700_000


def test_an_absurd_value_is_named():
    with pm.Model() as model:
        pm.Normal("mean", 1e6, 1)
        pm.HalfFlat("size")
    assert not absurd_values(Target(model), np.array([[1e6, 3.0]]))
    assert "'size'" in absurd_values(Target(model), np.array([[1e6, 120.0]]))


def test_an_extreme_mode_is_dropped_in_silence_only_if_it_is_rounding_error(monkeypatch):
    """The heaviest mode is real here, though its chains are taken to be frozen."""
    monkeypatch.setattr(pilot, "modes_to_try_instead", lambda design, main, modes: modes[1:])
    monkeypatch.setattr(screening.Search, "run", two_modes)
    with pm.Model() as model:
        size = pt.log(pm.HalfFlat("size"))
        pm.Potential("modes", pm.logp(pm.NormalMixture.dist([0.1, 0.9], [0, 50], 1), size) - size)
    assert "ended unfinished" in verdict(sample(model))["verdict"]


def two_modes(search):
    yield from search.optimise([np.array([50.0]), np.array([0.0])])
    search.modes = [search.modes[0], search.modes[-1]]


def test_a_mode_that_is_reached_through_rounding_error_is_an_artefact():
    with pm.Model() as model:
        size = pm.HalfFlat("size")
        cancelling = pt.gammaln(size + np.arange(50)) - pt.gammaln(2 * size + np.arange(50))
        cancelling += pt.gammaln(2 * size) - pt.gammaln(size)
        pm.Potential("y", cancelling.sum() - pt.log(size))
    absurd, ordinary = (Mode(np.array([x]), np.ones(1), 0.0, True, 0) for x in (90.0, 5.0))
    assert is_artefact(Target(model), absurd, ordinary)


@pytest.mark.parametrize(
    ("name", "most_gradients"),
    [
        ("Laplace priors", 150_000),
        ("median regression", 250_000),
        ("lasso", 800_000),
        ("no successes", 500_000),
        ("indicators modes and a funnel", 500_000),
    ],
)
def test_an_awkward_target_passes_and_is_right(name, most_gradients):
    model, error_of = with_exact_draws(awkward_targets.TARGETS[name])
    result = sample(model)
    assert error_of(result) < MOST_STANDARD_ERRORS
    assert result["sample_stats"].attrs["gradient_evaluations"] < most_gradients


def test_modes_within_a_latent_field_are_weighed(monkeypatch):
    monkeypatch.setattr(Autoregressive, "preference", 1e-9)
    model, error_of = with_exact_draws(awkward_targets.TARGETS["indicators modes and a walk"])
    result = sample(model)
    assert result["sample_stats"].attrs["latent_field"] == "effects, root, walk"
    assert error_of(result) < MOST_STANDARD_ERRORS

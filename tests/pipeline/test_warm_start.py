import arviz as az
import numpy as np
import pymc as pm
import pytest

from pymc_circular import CoupledHMC, extend
from pymc_circular.pipeline.warming import read_warm_start
from pymc_circular.tuning.pilot.search.screening import Search
from tests.latent.models import walk_in_counts
from tests.pipeline.checks import assert_mean, assert_same_draws, draws_of, sample

GROUPS = 12


def hierarchy(rows, shift=0.0, noise=1.0, groups=GROUPS):
    """With the exact posterior mean of `mean`. Its first rows are those of a shorter one."""
    group = np.arange(rows) % groups
    y = shift + np.sin(group) + noise * np.random.default_rng(1).standard_normal(rows)
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mean", 0, 30), 1, shape=groups)
        pm.Normal("y", effects[group], noise, observed=y)
    counts = np.bincount(group)
    weights = 1 / (1 + noise**2 / counts)
    return model, weights @ (np.bincount(group, y) / counts) / (weights.sum() + 1 / 30**2)


def pilot_of(result):
    return read_warm_start(result).tuning


@pytest.fixture(scope="module")
def first():
    return sample(hierarchy(120)[0])


def test_more_rows_keep_the_tuning_of_a_saved_result_and_the_run_can_be_extended(first, tmp_path):
    model, exact = hierarchy(132)
    first.to_netcdf(tmp_path / "fit.nc")
    warm = sample(model, warm_start=az.from_netcdf(tmp_path / "fit.nc"))
    assert warm["sample_stats"].attrs["pilot_was_warm"]
    assert_mean(draws_of(warm)["mean"], exact)
    assert_same_draws(warm, sample(model, warm_start=first.isel(draw=slice(5)), cores=1))
    longer = extend(warm, draws=1100, model=model, quiet=True)
    assert longer["posterior"].sizes["draw"] == 1100


@pytest.fixture
def tuning_cost(monkeypatch):
    """A function that samples, and also gives the pilot's evaluations outside the search."""
    searched = []

    def counted(method):
        def job(search, *arguments):
            before = search._trials.evaluations
            found = yield from method(search, *arguments)
            searched.append(search._trials.evaluations - before)
            return found

        return job

    def run(*arguments, **options):
        searched.clear()
        result = sample(*arguments, **options)
        return result, pilot_of(result).evaluations - sum(searched)

    for name in ("run", "widen"):
        monkeypatch.setattr(Search, name, counted(getattr(Search, name)))
    return run


def test_a_warm_start_saves_most_of_the_tuning(tuning_cost):
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("spread"), shape=GROUPS)
        pm.Normal("y", effects, 1, observed=np.sin(np.arange(GROUPS)))
    cold, cold_cost = tuning_cost(model, 300)
    assert tuning_cost(model, 300, warm_start=cold, random_seed=2)[1] < cold_cost / 3


@pytest.mark.parametrize("change", [{"shift": 40.0}, {"noise": 0.01}, {"noise": 30.0}])
def test_after_a_large_change_it_starts_afresh_and_is_right(first, change):
    model, exact = hierarchy(120, **change)
    result = sample(model, warm_start=first)
    assert "pilot_was_warm" not in result["sample_stats"].attrs
    assert_mean(draws_of(result)["mean"], exact)


@pytest.mark.parametrize("others", [1, 20])
def test_a_mode_that_appears_elsewhere_is_found(others):
    with pm.Model() as model:
        pm.NormalMixture("x", [0.3, 0.7], pm.Data("centres", [-6.0, -6.0]), 0.5)
        pm.Normal("others", shape=others)
        before = sample(model)
        pm.set_data({"centres": [-6.0, 2.0]})
    assert_mean(draws_of(sample(model, warm_start=before))["x"] > -2, 0.7)


def test_a_latent_field_keeps_its_tuning_after_a_small_change_and_is_right_after_a_large_one(
    tuning_cost,
):
    model, short = walk_in_counts(), {"draws": 400, "chains": 2}
    before, counts = sample(model, **short), model["counts"].get_value()
    pm.set_data({"counts": counts + (np.arange(len(counts)) % 50 == 0)}, model)
    warm, warm_cost = tuning_cost(model, warm_start=before, **short)
    cold, cold_cost = tuning_cost(model, **short)
    assert {"pilot_was_warm", "latent_field"} <= set(warm["sample_stats"].attrs)
    assert warm_cost < cold_cost / 3
    assert_mean(draws_of(warm)["step"] - draws_of(cold)["step"][::-1], 0.0)
    pm.set_data({"counts": np.rint(20 * np.exp(np.sin(np.arange(600) / 4))).astype(int)}, model)
    warm, cold = sample(model, warm_start=before, **short), sample(model, **short)
    assert_mean(draws_of(warm)["step"] - draws_of(cold)["step"][::-1], 0.0)


def test_a_result_with_its_own_steps_serves_only_as_a_hint():
    model, exact = hierarchy(120)
    with model:
        by_hand = sample(model, step=CoupledHMC())
    result = sample(model, warm_start=by_hand)
    assert "pilot_was_warm" not in result["sample_stats"].attrs
    assert_mean(draws_of(result)["mean"], exact)


def test_other_variables_or_shapes_are_refused_by_name(first):
    model = hierarchy(120, groups=13)[0]
    with model:
        pm.Normal("slope")
    with pytest.raises(ValueError, match=r"'slope' is new; 'effects' had shape \(12,\), and has"):
        sample(model, warm_start=first)


def test_what_is_no_result_is_refused(first):
    model = hierarchy(120)[0]
    with pytest.raises(TypeError, match="from_netcdf"):
        sample(model, warm_start="fit.nc")
    with pytest.raises(ValueError, match="`warm_start` cannot be used"):
        sample(model, warm_start=first["posterior"])


def test_a_checkpoint_knows_its_warm_start(first, tmp_path):
    model, options = hierarchy(132)[0], {"draws": 200, "checkpoint": tmp_path}
    warm = sample(model, warm_start=first, **options)
    assert_same_draws(warm, sample(model, warm_start=first, **options))
    with pytest.raises(ValueError, match="`warm_start` was"):
        sample(model, **options)

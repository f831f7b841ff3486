"""No route may pass without a mode that the search can find."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from benchmarks import shortcuts
from pymc_circular import CoalescenceWarning, CoupledHMC, coalescence_summary
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.execution.executors import open_executor
from pymc_circular.chains.execution.scheduler import drive
from pymc_circular.graph.density.points import Points
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.pilot.initialiser import Initialiser
from pymc_circular.tuning.pilot.maps.autoregressive import Autoregressive
from pymc_circular.tuning.pilot.search.lines import look_along_lines
from pymc_circular.tuning.pilot.search.modes import Mode
from pymc_circular.tuning.pilot.search.screening import Search
from pymc_circular.tuning.pilot.search.starts import SearchStarts
from pymc_circular.tuning.pilot.survey import Survey
from pymc_circular.tuning.pilot.trials import Trials
from tests.pipeline.checks import assert_mean, draws_of, sample


def status(result):
    return coalescence_summary(result).loc["all", "status"]


@pytest.fixture
def field_first(monkeypatch):
    """The usual pilot never wins on cost."""
    monkeypatch.setattr(Autoregressive, "preference", 1e-9)


def walk_seen_through(fold, centre=0.0, steps=60):
    """Its mirror image about `centre` explains the data as well."""
    rng = np.random.default_rng(0)
    y = rng.normal(fold(3 + rng.normal(0, 0.08, steps).cumsum()), 0.4)
    with pm.Model() as model:
        first, step = pm.Normal.dist(centre, 3), pm.LogNormal("step", -2.5, 0.3)
        walk = pm.GaussianRandomWalk("walk", 0, step, init_dist=first, shape=steps)
        pm.Normal("y", fold(walk - centre), 0.4, observed=y)
        pm.Normal("reading", walk[0] - centre, pm.Data("error", 1e3), observed=pm.Data("seen", 3.0))
    return model


@pytest.mark.parametrize(("fold", "centre"), [(np.square, 0.0), (abs, 7.0)])
def test_the_mirror_image_of_a_field_is_weighed(field_first, fold, centre):
    result = sample(walk_seen_through(fold, centre))
    assert_mean(draws_of(result)["walk"][..., 0] > centre, 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_paths_that_change_sign_part_of_the_way_are_too_light_to_be_regions(seed):
    rng = np.random.default_rng(1)
    y = rng.normal(np.square(2 + rng.normal(0, 0.1, 70).cumsum()), 0.5)
    with pm.Model() as model:
        first, step = pm.Normal.dist(0, 2), pm.LogNormal("step", -2, 0.7)
        walk = pm.GaussianRandomWalk("walk", 0, step, init_dist=first, shape=len(y))
        pm.Normal("y", walk**2, 0.5, observed=y)
    result = sample(model, random_seed=seed)
    assert status(result) == "passed" and result["sample_stats"].attrs["regions"] == 2
    assert_mean(draws_of(result)["walk"][..., 0] > 0, 0.5)


def test_a_field_is_used_in_the_mode_that_has_the_mass_and_follows_it(field_first):
    model, result = walk_seen_through(np.square), None
    for side in (1, -1):
        pm.set_data({"error": 0.5, "seen": 3.0 * side}, model)
        result = sample(model, 400, warm_start=result)
        assert result["sample_stats"].attrs["latent_field"] == "walk"
        assert status(result) == "passed" and (side * draws_of(result)["walk"] > 0).all()


def test_a_field_beside_counts_keeps_a_mode_whose_counts_have_more_entropy(field_first):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 20))
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Normal("b", shape=20), pm.HalfNormal("s"), observed=x.sum(axis=1) + 1)
        level = pm.NormalMixture("level", [0.5, 0.5], [0.0, 6.0], 0.1)
        pm.Poisson("counts", pt.exp(level), shape=8)
    with warnings.catch_warnings(action="ignore", category=CoalescenceWarning):
        result = sample(model, marginalize=False, on_failure="warn")
    if status(result) == "passed":
        assert_mean(draws_of(result)["level"] > 3, 0.5)
    else:
        assert result["sample_stats"].attrs["start_regions"] > 1


def test_a_warm_start_makes_the_search_of_a_cold_one(monkeypatch):
    found, run = [], Search.run

    def noted(search):
        yield from run(search)
        found.append(np.array([mode.position for mode in search.modes]))

    with pm.Model() as model:
        pm.Normal("x", shape=12)
    earlier = sample(model, 200)
    monkeypatch.setattr(Search, "run", noted)
    warm, _ = (sample(model, 200, warm_start=x, random_seed=2) for x in (earlier, None))
    assert warm["sample_stats"].attrs["pilot_was_warm"] and len(found[0]) >= 20
    np.testing.assert_array_equal(*found)


def two_modes():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [-8.0, 8.0], 0.5)
    return model


def test_a_known_mode_gets_a_start_although_the_users_starts_avoid_it():
    with two_modes() as model, pytest.warns(CoalescenceWarning):
        options = {"step": CoupledHMC(), "start_from": lambda rng: {"x": rng.normal(8, 0.5)}}
        sample(model, on_failure="warn", chains=2, **options)


def test_a_mode_that_tuning_overlooks_is_a_witness_against_the_run(monkeypatch):
    monkeypatch.setattr(Survey, "unassigned", none_unassigned)
    with pytest.warns(CoalescenceWarning, match="1 of 40 starts had not met"):
        sample(two_modes(), on_failure="warn")


def none_unassigned(survey, modes):
    return (yield [])


def peaks_of(model, position):
    target = Target(model)
    starts = np.random.default_rng(0).uniform(-5, 5, (20, len(position)))
    mode = Mode(position, np.full(len(position), 0.1), 0.0, True, 0)
    target.engine.link()
    with open_executor(target.engine, 1, None, None) as executor:
        job = look_along_lines(Trials(0, executor.share), target, [mode], starts, 0, 8)
        return drive(executor, [job], lambda: None)[0].peaks


def test_lines_show_a_shift_of_a_whole_variable_and_nothing_in_a_normal():
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", 0, 0.1, init_dist=pm.Normal.dist(0, 5), shape=200)
    assert peaks_of(model, np.zeros(200)) == []
    with model:
        pm.Normal("y", abs(x - 3), 1, observed=np.full(200, 3.0))
    (peak,) = peaks_of(model, np.zeros(200))
    assert np.ptp(peak) == 0 and 4.5 < peak[0] < 7.5
    rising = np.linspace(-0.2, 0.2, 200)
    shifted, mirrored = peaks_of(model, rising)
    np.testing.assert_allclose(shifted - shifted.mean(), rising, atol=1e-12)
    np.testing.assert_allclose(mirrored - shifted.mean(), -rising, atol=1e-12)


def test_a_constraint_on_some_elements_does_not_narrow_the_starts_of_others():
    with pm.Model() as model:
        pm.Flat("free")
        pm.Potential("wall", pt.switch(abs(pm.Flat("confined", shape=6)) < 0.01, 0, -np.inf))
    target = Target(model)
    target.engine.link()
    initialiser, rng = Initialiser(target, Schedule(())), np.random.default_rng(0)
    starts = np.array(SearchStarts(target, Points(target), initialiser, [], rng)())
    assert abs(starts[:, 1:]).max() < 0.01 and starts[:, 0].std() > 1


def test_the_search_for_a_fields_modes_leaks_no_warning(field_first):
    rng, essay = np.random.default_rng(6), np.repeat(np.arange(60), 4)
    rater, first = rng.integers(5, size=len(essay)), np.tile(np.linspace(-2, 2, 3), (5, 1))
    marks = (rng.normal(rng.normal(size=60)[essay], 0.6)[:, None] > first[rater] / 2).sum(axis=1)
    with pm.Model() as model, warnings.catch_warnings(action="error", category=RuntimeWarning):
        quality, scale = pm.Normal("q", shape=60), pm.LogNormal("s", 0, 0.5, shape=5)[rater]
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("c", 0, 3, shape=(5, 3), transform=ordered, initval=first)[rater]
        means, cuts = quality[essay] / scale, cuts / scale[:, None]
        pm.OrderedProbit("y", eta=means, cutpoints=cuts, observed=marks, compute_p=False)
        warnings.simplefilter("ignore", CoalescenceWarning)
        result = sample(model, 100, thin=1, cores=1, on_failure="warn")
    assert np.isfinite(result["sample_stats"]["lp"]).all()


@pytest.mark.filterwarnings("ignore::pymc_circular.CoalescenceWarning")
@pytest.mark.parametrize("number", [2, 4, 5, 6, 7, 9, 10, 11, 16, 17])  # those that are quick
def test_a_generated_model_is_not_wrong_and_passed(number):
    assert not shortcuts.is_wrong_and_passed(shortcuts.trial(number))


@pytest.mark.filterwarnings("ignore::pymc_circular.CoalescenceWarning")
@pytest.mark.parametrize(
    "number",
    [1335, 1432, 1460, 2093],
    ids=["still climbing", "in another neck", "mirrored, not shifted", "counts that must follow"],
)
def test_a_mode_that_is_first_seen_from_far_off_is_not_lost(number):
    assert not shortcuts.is_wrong_and_passed(shortcuts.trial(number))


@pytest.mark.parametrize("seed", [1, 2])
def test_the_light_neck_of_a_funnel_is_no_region_of_its_own(seed):
    rng, people = np.random.default_rng(0), 80
    person, age = np.divmod(np.arange(3 * people), 3)
    y = rng.normal(0, 0.7, people)[person] + rng.normal(0, 0.4, people)[person] * age
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("level_sd", 5), shape=people)
        slope = pm.Normal("slope", 0, pm.HalfNormal("slope_sd", 5), shape=people)
        mean = pm.Normal("a") + level[person] + (pm.Normal("b") + slope[person]) * age
        pm.Normal("y", mean, pm.HalfNormal("noise", 3), observed=rng.normal(y, 0.5))
    assert sample(model, random_seed=seed)["sample_stats"].attrs["start_regions"] == 1

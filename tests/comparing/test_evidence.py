from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.distributions.transforms import Interval, ordered
from scipy import signal, stats

from benchmarks.exact_evidence import MODELS
from pymc_circular import coalescence_summary, log_evidence, sample_circular
from pymc_circular.analysis.comparing import evidence, fits
from pymc_circular.analysis.comparing.bridge import bridge
from pymc_circular.pipeline import compiling
from pymc_circular.tuning.pilot.maps.autoregressive import Autoregressive
from tests.pipeline.checks import MOST_STANDARD_ERRORS, sample
from tests.pipeline.test_extend import edited


def kernel(value, mu=0.0):
    return -((value - mu) ** 2) / 2


def assert_exact(found, exact, largest_error, has_passed=True):
    assert found.mcse < largest_error
    assert abs(found.estimate - exact) < MOST_STANDARD_ERRORS * found.mcse
    assert bool(found.note) != has_passed


@pytest.mark.parametrize(
    ("name", "largest_error"),
    [
        ("regression_10", 0.01),
        ("eight_schools", 0.01),
        ("hierarchy_100", 0.03),
        ("mixture", 0.003),
        ("labelled_mixture", 0.003),
        ("ordered_mixture", 0.01),
        ("unequal_modes", 0.02),
        ("simplex", 0.015),
        ("change_point", 0.02),
        ("wall", 0.02),
        ("only_discrete", 0.01),
        ("angle", 0.01),
    ],
)
def test_it_is_the_exact_evidence(name, largest_error):
    model, exact = MODELS[name]()
    assert_exact(log_evidence(sample(model), model=model), exact, largest_error)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.LKJCholeskyCov("x", n=3, eta=2.0, sd_dist=pm.Exponential.dist(1.0)),
        lambda: pm.CAR("x", np.zeros(3), 1 - np.eye(3), 0.5, 1.0),
        lambda: pm.CustomDist("x", logp=lambda x: -(x**4)),
        lambda: pm.Normal("x", np.array([1, 0, 2]), transform=ordered, initval=[0, 1, 2]),
        lambda: pm.Normal("x", shape=(2, 3), transform=ordered, initval=[[1, 2, 3]] * 2),
        lambda: pm.ZeroSumNormal("x", shape=4),
        lambda: pm.Uniform("x", -10, 10, default_transform=Interval(0, 2), initval=1),
        lambda: pm.CustomDist("x", dist=lambda size: pm.Normal.dist(size=size), logp=kernel),
        lambda: pm.Mixture("x", [0.5, 0.5], [pm.CustomDist.dist(0.0, logp=kernel) for _ in "ab"]),
        lambda: pm.DiscreteUniform("x", 0, 10**9),
    ],
    ids=["lkj", "car", "custom", "ordered", "sorted", "zero sum", "cut", "logp", "parts", "wide"],
)
def test_a_variable_that_the_data_ignore_leaves_the_evidence_as_it_is(prior):
    model, exact = MODELS["beta_binomial"]()
    with model:
        prior()
    result = sample(model)
    has_passed = coalescence_summary(result).loc["all", "status"] == "passed"
    assert_exact(log_evidence(result, model=model), exact, 0.06, has_passed)


@pytest.mark.parametrize("name", ["gaussian_process", "hierarchy_100"])
def test_with_a_latent_field_it_is_exact_and_uses_the_runs_own_draws(name, monkeypatch):
    monkeypatch.setattr(
        Autoregressive, "preference", 1e-9
    )  # a small field would not repay its reading
    model, exact = MODELS[name]()
    result = sample(model)
    assert result["sample_stats"].attrs["latent_field"]
    monkeypatch.setattr(fits, "sample_quietly", None)
    assert_exact(log_evidence(result, model=model), exact, 0.02)


def test_discrete_variables_that_were_not_summed_out_are_counted():
    model, exact = MODELS["change_point"]()
    assert_exact(log_evidence(sample(model, marginalize=False), model=model), exact, 0.02)


def test_the_stated_error_allows_for_autocorrelation():
    rng, scores = np.random.default_rng(1), []
    for _ in range(200):
        noise = np.sqrt(1 - 0.9**2) * rng.standard_normal((4, 1100))
        slow = signal.lfilter([1], [1, -0.9], noise)[:, 100:]
        found = bridge(*(3 + 0.5 - x for x in (slow, rng.normal(1, 1, (1, 4000)))))
        scores.append((found.log_ratio - 3) / found.mcse)
    assert 0.8 < np.std(scores) < 1.2
    assert abs(np.mean(scores)) < 0.3


@pytest.fixture(scope="module")
def fitted():
    model, exact = MODELS["regression_10"]()
    return model, exact, sample(model)


def test_a_saved_result_gives_the_same_answer_and_nothing_is_compiled(
    fitted, tmp_path, monkeypatch
):
    model, _, result = fitted
    result.to_netcdf(tmp_path / "fit.nc")
    first = log_evidence(result, model=model)
    monkeypatch.setattr(compiling, "_compile", None)
    assert log_evidence(az.from_netcdf(tmp_path / "fit.nc"), model=model) == first
    assert log_evidence(result, model=model, random_seed=5) != first


def test_edited_or_missing_draws_are_not_used(fitted):
    model, exact, result = fitted
    shifted = edited(result, lambda posterior: posterior.assign(beta=posterior["beta"] + 1))
    for unusable in (shifted, sample(model, var_names=["variance"])):
        assert_exact(log_evidence(unusable, model=model), exact, 0.01)


def test_a_copy_of_the_model_in_another_order_is_known_by_its_density():
    def build(names):
        with pm.Model() as model:
            pm.Normal("y", sum(pm.Normal(name) for name in names), observed=1.0)
        return model

    found = log_evidence(sample(build("ab")), model=build("ba"))
    assert_exact(found, stats.norm(0, np.sqrt(3)).logpdf(1), 0.003)


def test_other_data_are_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Data("seen", [0.5, 1.0]))
        result = sample(model, 200)
        pm.set_data({"seen": [0.5, 2.0]})
        with pytest.raises(ValueError, match="the data differ: 'seen'"):
            log_evidence(result)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.HalfFlat("x"),
        lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=3),
        lambda: pm.ICAR("x", W=1 - np.eye(3, dtype=int)),
    ],
)
def test_an_improper_prior_is_refused_by_name(prior):
    with pm.Model():
        pm.Normal("child", prior().sum())
        with pytest.raises(ValueError, match="prior of 'x' is improper"):
            log_evidence(None)


def test_a_named_dimension_hides_no_improper_prior():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"row": range(2)}):
        dims.Flat("x", dims="row")
        with pytest.raises(ValueError, match="prior of 'x' is improper"):
            log_evidence(None)


def test_an_observed_custom_density_brings_a_note():
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("x"), logp=kernel, observed=[0.5, 1.0])
        with pytest.warns(UserWarning, match="'y' is counted as it is written"):
            assert log_evidence(sample(model)).note


def test_a_doubtful_run_that_the_user_cannot_see_adds_to_the_error_and_not_to_the_note(monkeypatch):
    with pm.Model() as model:
        pm.CustomDist("x", logp=lambda x: -(x**4))
    result = sample(model)
    sound = log_evidence(result, model=model)
    few_starts = partial(fits.sample_quietly, starts=2, chains=1)
    monkeypatch.setattr(evidence, "sample_quietly", lambda m, draws=0, **k: few_starts(m, **k))
    found = log_evidence(result, model=model)
    assert_exact(found, 0.0, 0.05)
    assert found.mcse > sound.mcse


def test_a_potential_is_counted_and_brings_a_warning():
    with pm.Model() as model:
        pm.Potential("fit", pm.logp(pm.Normal.dist(pm.Normal("x")), 1.0))
        with pytest.warns(UserWarning, match="'fit' is counted as it is written"):
            found = log_evidence(sample(model))
    assert found.estimate == pytest.approx(stats.norm(0, np.sqrt(2)).logpdf(1), abs=1e-3)


def test_a_failed_run_brings_a_warning(fitted):
    with fitted[0], pytest.warns(UserWarning) as caught:
        found = log_evidence(sample_circular(200, max_coalescence=1, random_seed=1, quiet=True))
    assert "The run failed" in found.note
    assert found.note in str(caught[-1].message)


def test_a_poor_overlap_brings_a_warning_and_none_at_all_an_error():
    def evidence_of(counts):
        with pm.Model() as model:
            pm.Poisson("counts", 1000, shape=counts)
            return log_evidence(sample(model, 100, chains=2))

    with pytest.warns(UserWarning, match="overlaps the posterior in only"):
        evidence_of(3)
    with pytest.raises(ValueError, match="No proposal for 'counts' overlaps"):
        evidence_of(40)

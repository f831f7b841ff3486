import arviz as az
import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

from pymc_circular import CoalescenceError, CoalescenceWarning, cross_validate, use_circular
from pymc_circular.analysis.comparing import fits, refits
from pymc_circular.analysis.comparing.folds import read_folds
from pymc_circular.analysis.comparing.likelihood import Likelihood
from pymc_circular.pipeline import compiling
from pymc_circular.tuning.pilot.maps.autoregressive import Autoregressive
from tests.pipeline.checks import MOST_STANDARD_ERRORS, sample

GROUP = np.array([0] * 8 + [1] * 7 + [2] * 6 + [3, 4, 5])
Y = np.random.default_rng(1).normal(np.array([0, 1, -1, 6, -5, 0.5])[GROUP], 0.7)
COVARIANCE = 3.0**2 + 2.0**2 * np.equal.outer(GROUP, GROUP) + 0.7**2 * np.eye(len(Y))
ROWS = np.arange(len(Y))


def predictive(train, test):
    gain = np.linalg.solve(COVARIANCE[np.ix_(train, train)], COVARIANCE[np.ix_(train, test)])
    variance = np.diag(COVARIANCE[np.ix_(test, test)] - COVARIANCE[np.ix_(test, train)] @ gain)
    return stats.norm(Y[train] @ gain, np.sqrt(variance)).logpdf(Y[test])


@pytest.fixture(scope="module")
def fitted():
    with pm.Model(coords={"row": [f"r{k}" for k in ROWS]}) as model:
        effects = pm.Normal("effects", pm.Normal("mean", 0, 3), 2, shape=6)
        pm.Normal("y", effects[GROUP], 0.7, observed=Y, dims="row")
    return model, sample(model)


def validate(fitted, *args, **options):
    return cross_validate(fitted[1], *args, model=fitted[0], quiet=True, **options)


def assert_exact(found, tests, trains=None):
    trains = trains or [np.setdiff1d(ROWS, test) for test in tests]
    for (_, row), train, test in zip(found.folds.iterrows(), trains, tests, strict=True):
        exact = predictive(train, test)
        own = found.elpd_rows.sel(row=[f"r{k}" for k in test]).values
        assert row["status"] == "passed"
        assert row["elpd"] == pytest.approx(own.sum())
        assert abs(own.sum() - exact.sum()) < MOST_STANDARD_ERRORS * row["mcse"]
        np.testing.assert_allclose(own, exact, atol=6 / np.sqrt(row["fewest_draws"]))
    assert found.elpd == pytest.approx(float(found.elpd_i.sum()))
    assert not found.warning


def test_random_folds_are_exact_and_the_model_is_compiled_once_and_unchanged(fitted, monkeypatch):
    model, compiled, compile_ = fitted[0], [], compiling._compile
    monkeypatch.setattr(compiling, "_compile", lambda *x: compiled.append(x) or compile_(*x))
    before = dict(model.named_vars), list(model.data_vars), str(model.point_logps())
    found = validate(fitted, 4, draws=2000)
    folds = read_folds(4, Likelihood(model, model["y"]).table, np.random.default_rng(0))
    assert_exact(found, [x.test for x in folds])
    assert len(compiled) == 1
    assert before == (dict(model.named_vars), list(model.data_vars), str(model.point_logps()))
    assert found.p == pytest.approx(in_sample() - found.elpd, 0.05)


def in_sample():
    signal = COVARIANCE - 0.7**2 * np.eye(len(Y))
    gain = np.linalg.solve(COVARIANCE, signal)
    return stats.norm(Y @ gain, np.sqrt(np.diag(COVARIANCE - signal @ gain))).logpdf(Y).sum()


def test_a_held_out_group_has_its_effect_integrated_over_its_prior(fitted):
    found = validate(fitted, pd.Series(list("abcdef")).take(GROUP), draws=8000)
    assert list(found.folds.index) == list("abcdef")
    assert_exact(found, [np.flatnonzero(k == GROUP) for k in range(6)])


def test_a_group_is_one_unit_of_the_score_and_of_its_errors(fitted):
    labels = np.array(list("cab"))[ROWS % 3]
    found = validate(fitted, labels)
    totals = [found.elpd_rows.values[labels == label].sum() for label in "abc"]
    np.testing.assert_allclose(found.elpd_i, totals)
    assert list(found.elpd_i["group"]) == list("abc")
    assert found.se == pytest.approx(np.sqrt(3) * np.std(totals))
    assert found.n_data_points == 3


def test_forecasts_are_scored_only_where_they_were_made(fitted):
    trains, tests = [ROWS[:6], ROWS[:12]], [ROWS[6:12], ROWS[12:18]]
    found = validate(fitted, zip(trains, tests, strict=True))
    assert found.n_data_points == 12
    assert_exact(found, tests, trains)


def test_loo_prefers_refits_where_they_are_cheap(fitted):
    found = validate(fitted, "loo")
    exact = np.concatenate([predictive(np.delete(ROWS, k), [k]) for k in ROWS])
    assert list(found.folds.index) == list(range(21))  # the others' effects are integrated out
    np.testing.assert_allclose(found.elpd_i, exact, atol=0.2)
    assert abs(found.elpd - exact.sum()) < MOST_STANDARD_ERRORS * found.mcse
    assert (found.pareto_k <= found.good_k).all()


@pytest.mark.parametrize("folds", [3, "loo"])
def test_arviz_prints_and_compares_the_results(fitted, folds):
    with pm.Model(coords={"row": [f"r{k}" for k in ROWS]}) as pooled:
        pm.Normal("y", pm.Normal("mean", 0, 3), 2.0, observed=Y, dims="row")
    found = {
        "pooled": validate((pooled, sample(pooled)), folds),
        "grouped": validate(fitted, folds),
    }
    table = az.compare(found)
    assert list(table.index) == ["grouped", "pooled"]
    gap = found["grouped"].elpd - found["pooled"].elpd
    assert abs(table["elpd_diff"]["pooled"]) == pytest.approx(gap, abs=0.5)
    assert f"{found['pooled'].elpd:.2f}" in str(found["pooled"])


@pytest.mark.filterwarnings("ignore:.*rests on only")
def test_threads_and_dask_give_the_same_bits(fitted):
    from distributed import Client

    first = validate(fitted, 2, draws=200, cores=1).elpd_i
    np.testing.assert_array_equal(validate(fitted, 2, draws=200, cores=2).elpd_i, first)
    with Client(processes=False, n_workers=1, dashboard_address=None, protocol="inproc") as client:
        np.testing.assert_array_equal(validate(fitted, 2, draws=200, client=client).elpd_i, first)


def test_folds_of_a_latent_field_are_exact(monkeypatch):
    monkeypatch.setattr(
        Autoregressive, "preference", 1e-9
    )  # a small field would not repay its reading
    with pm.Model(coords={"row": [f"r{k}" for k in ROWS]}) as model:
        signal = np.linalg.cholesky(COVARIANCE - 0.6**2 * np.eye(len(Y)))
        level = signal @ pm.Normal("z", shape=len(Y))
        pm.Normal("y", level, 0.6, observed=Y, dims="row")
    result = sample(model)
    assert result["sample_stats"].attrs["latent_field"]
    assert_exact(validate((model, result), [(ROWS[3:], ROWS[:3])]), [ROWS[:3]])


def test_an_impossible_held_out_value_does_not_constrain_its_fold():
    y = np.array([0.2, 0.5, 0.7, 0.4, 0.1, 1.0])
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Pareto("top", 1, 0.5, initval=2), observed=y)
    found = validate((model, sample(model)), [(ROWS[:5], [5])])
    assert abs(found.elpd - np.log(6 / 7 * 0.7**6)) < 4.5 * found.folds["mcse"][0]


def test_discrete_variables_and_rows_of_several_values():
    y = np.random.default_rng(1).normal([0, 1], 1, (6, 2))
    with pm.Model() as model:
        pm.MvNormal("y", pm.Bernoulli("shift", 0.5, shape=2), np.eye(2), observed=y)
    found = validate((model, sample(model)), [(ROWS[:2], ROWS[2:6])])
    each = stats.norm.pdf(y[..., None] - [0, 1])
    chances = each[:2].prod(axis=0) / each[:2].prod(axis=0).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found.elpd_i, np.log((each[2:] * chances).sum(2)).sum(1), atol=0.15)


def far_from_the_prior(count):
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, 100, shape=count + 1)
        pm.Normal("y", effects, 0.01, observed=np.zeros(count + 1))
    return validate((model, sample(model)), [([0], range(1, count + 1))])


def test_what_the_draws_of_a_fold_miss_is_scored_by_a_ratio_of_evidences():
    found = far_from_the_prior(2)
    assert abs(found.elpd - 2 * stats.norm(0, 100).logpdf(0)) < MOST_STANDARD_ERRORS * found.mcse
    assert found.mcse < 0.01
    assert not found.warning


def test_many_estimates_that_rest_on_a_few_draws_say_so():
    with pytest.warns(UserWarning, match="Monte Carlo"), pytest.warns(UserWarning, match="on only"):
        found = far_from_the_prior(12)
    assert found.warning
    assert list(found.folds["status"]) == ["caution"]


def test_a_fold_sums_out_what_the_fit_summed_out(monkeypatch):
    with pm.Model() as model:
        present = pm.Bernoulli("present", pm.Beta("psi", 1, 1), shape=20)
        pm.Binomial("y", 5, pm.Beta("p", 1, 1) * present, observed=[0, 3, 4, 0] * 5)
    usual, results = fits.sample_quietly, []
    monkeypatch.setattr(
        fits, "sample_quietly", lambda m, **k: results.append(usual(m, **k)) or results[-1]
    )
    assert not validate((model, sample(model)), [(ROWS[:10], ROWS[10:20])]).warning
    assert {x["sample_stats"].attrs["marginalized"] for x in results} == {"present"}


def test_outcomes_that_share_one_term_are_refused_by_name():
    extras = pytest.importorskip("pymc_extras")
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("p", 2, 2), shape=len(Y))
        pm.Normal("a", z, observed=Y)
        pm.Normal("b", -z, observed=Y)
    with pytest.raises(ValueError, match="one joint term with 'b'"):
        cross_validate(None, var_name="a", model=extras.marginalize(model, ["z"]))


def test_only_a_fold_that_needs_more_draws_gets_them(fitted, monkeypatch):
    monkeypatch.setattr(refits, "_ENOUGH_DRAWS", 200)  # they have about 40 and 900
    found = validate(fitted, [(ROWS[:21], [22]), (ROWS[1:], [0])])
    assert found.folds["gradients"][0] > 4 * found.folds["gradients"][1]
    assert_exact(found, [[22], [0]], [ROWS[:21], ROWS[1:]])


@pytest.mark.filterwarnings("ignore:.*Monte Carlo error")
def test_a_failed_fold_is_never_passed_over(fitted, monkeypatch):
    usual = fits.sample_quietly
    monkeypatch.setattr(fits, "sample_quietly", lambda m, **k: usual(m, max_coalescence=1, **k))
    with pytest.warns(CoalescenceWarning, match="2 of 2 folds .* failed"):
        found = validate(fitted, 2, draws=100)
    assert found.warning
    assert list(found.folds["status"]) == ["failed"] * 2
    with pytest.raises(CoalescenceError, match="fold 0 failed"):
        validate(fitted, 2, draws=100, on_failure="raise")


def test_a_bambi_result_whose_intercept_was_rewritten():
    x = np.random.default_rng(1).normal(50, 10, 40)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(2).normal(1 + 2 * x)})
    model = bambi.Model("y ~ x", data)
    with use_circular(quiet=True):
        result = model.fit(random_seed=1)
    found = cross_validate(result, "loo", model=model.backend.model, quiet=True)
    model.compute_log_likelihood(result)
    reference = az.loo(result, pointwise=True)
    assert found.elpd == pytest.approx(
        getattr(reference, "elpd", None) or reference.elpd_loo, abs=0.6
    )


def sequential(value, rho):
    return pm.logp(pm.Normal.dist(rho * pm.math.concatenate([[0.0], value[:-1]])), value)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (lambda x: pm.Potential("y", -((x - Y) ** 2)), "'y' is a Potential"),
        (lambda x: pm.MvNormal("y", x + 0 * Y, COVARIANCE, observed=Y), "'y' does not factorise"),
        (lambda x: pm.CustomDist("y", x, logp=sequential, observed=Y), "depends on the values of"),
        (lambda x: pm.Normal("z", pm.Normal("y", x, observed=Y), observed=Y), "also enter 'z'"),
    ],
)
def test_a_likelihood_that_cannot_be_split_is_refused_by_name(likelihood, message):
    with pm.Model():
        likelihood(pm.Normal("x"))
        with pytest.raises(ValueError, match=message):
            cross_validate(None, var_name="y", quiet=True)


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "from 2 to the 24"),
        (25, "from 2 to the 24"),
        (2.5, "got a float"),
        (True, "got a bool"),
        ("county", "Pass a column"),
        ([], "is empty"),
        (GROUP[1:], r"shape \(23,\)"),
        (np.zeros(24), "only one label"),
        ([*"ab" * 11, np.nan, None], "lacks 2 of its labels, the first at position 22"),
        ([*"ab" * 11, "a", " "], "lacks 1"),
        (pd.Series([*pd.date_range("2024", periods=23), pd.NaT]), "lacks 1"),
        (np.ma.masked_equal(GROUP, 5), "lacks 1"),
        ([([0, 1], [])], "test set of fold 0 is empty"),
        ([([0, 1], [1, 2])], "overlap at observation 1"),
        ([([0], [2]), ([1], [2])], "folds 0 and 1 overlap"),
        ([([0], [24])], "index 24"),
        ([([0], [-1])], "index -1"),
        ([([0], [1.5])], "list of integers"),
        ([ROWS[:12], ROWS[12:]], r"not a \(train, test\) pair"),
    ],
)
def test_bad_folds_are_refused_before_any_work(fitted, folds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cross_validate(None, folds, model=fitted[0], quiet=True)

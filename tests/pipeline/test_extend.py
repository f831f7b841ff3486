import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_circular import (
    CoupledLangevin,
    InverseCDFGibbs,
    RandomGridMetropolis,
    Repeat,
    coalescence_summary,
    extend,
    extension,
    use_circular,
)
from pymc_circular._compat import from_groups
from pymc_circular.graph.density.fingerprint import differences, fingerprint
from pymc_circular.graph.density.target import Target
from pymc_circular.results.stored import read_group, read_record
from tests.circle.models import assert_same_run
from tests.pipeline.checks import assert_same_draws, draws_of, sample

ROOT = Path(__file__).parents[2]
ELSEWHERE = """
import sys

import arviz as az

from tests.pipeline.test_extend import MODELS, more

for name, build in MODELS.items():
    model, result = build(), az.from_netcdf(f"{sys.argv[1]}/{name}.nc")
    more(more(result, model, draws=1700), model, draws=3000).to_netcdf(f"{sys.argv[1]}/{name}2.nc")
"""


def hierarchy():
    with pm.Model(coords={"school": list("abcd")}) as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), dims="school")
        pm.Normal("y", theta, 10, observed=[28, 8, -3, 7], dims="school")
    return model


def mixed():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Bernoulli("coin", 0.3) + pm.Poisson("count", 2.0) / 4, shape=2)
        pm.Normal("y", x.sum(), observed=1.0)
    return model


def multimodal():
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.7, 0.3], mu=[-5, 5], sigma=[1, 0.5])
    return model


def regression(y=(0.3, 1.0, 2.0), spread=2.0, size=2):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, spread, shape=size)
        pm.Deterministic("total", beta.sum())
        pm.Normal("y", beta[0] + beta[1] * pm.Data("x", np.arange(3.0)), observed=np.array(y))
    return model


MODELS = {"hierarchy": hierarchy, "mixed": mixed, "multimodal": multimodal}


def more(result, model, **options):
    return extend(result, model=model, **{"quiet": True, "on_failure": "raise"} | options)


@pytest.fixture(scope="module")
def easy():
    model = regression()
    return model, sample(model, idata_kwargs={"log_likelihood": True})


def test_two_extensions_in_a_new_process_equal_one(tmp_path):
    expected = {}
    for name, build in MODELS.items():
        first = sample(model := build())
        first.to_netcdf(str(tmp_path / f"{name}.nc"))
        expected[name] = more(first, model, draws=3000)
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", ELSEWHERE, tmp_path],
        cwd=ROOT,
        check=True,
    )
    for name, once in expected.items():
        twice = az.from_netcdf(str(tmp_path / f"{name}2.nc"))
        assert_same_run(once, twice)
        assert twice["sample_stats"].attrs["extensions"] == 2
    assert twice["posterior"]["x"].shape == (4, 3000)


@pytest.mark.parametrize("settings", [{}, {"thin": 3, "starts": 7, "method": "sequential"}])
def test_an_extension_is_the_run_that_was_that_long_from_the_outset(settings):
    model = regression()
    short = sample(model, 1000, **settings)
    before, longer = draws_of(short)["beta"].copy(), more(short, model, draws=1501)
    settings = {"thin": short["sample_stats"].attrs["thin"]} | settings
    whole = sample(model, 1501, **settings)
    assert_same_draws(longer, whole)
    for name in ("lp", "n_steps", "energy", "coalescence_time", "approach", "anchor_state"):
        np.testing.assert_array_equal(read_record(longer)[name], read_record(whole)[name])
    np.testing.assert_array_equal(draws_of(short)["beta"], before)
    np.testing.assert_array_equal(draws_of(longer)["beta"][:, 100:1000], before[:, 100:])
    costs = [x["sample_stats"].attrs["gradient_evaluations"] for x in (longer, whole)]
    assert costs[0] < 0.6 * costs[1]


def test_more_starts_keep_the_draws_and_the_old_evidence(easy):
    model, result = easy
    checked = more(result, model, starts=500)
    assert_same_draws(checked, result)
    old = result["sample_stats"]["coalescence_time"]
    np.testing.assert_array_equal(
        checked["sample_stats"]["coalescence_time"].sel(start=old["start"]), old
    )
    assert coalescence_summary(checked).loc["all", "tv_upper95_if_independent"] < 0.01
    np.testing.assert_array_equal(checked["log_likelihood"]["y"], result["log_likelihood"]["y"])


def test_selected_chains_keep_their_streams(easy):
    model, result = easy
    part, whole = (more(x, model, draws=1100) for x in (result.isel(chain=[1, 3]), result))
    assert_same_draws(part, whole.isel(chain=[1, 3]))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"y": (0.3, 1.0, 2.5)}, "data differ: 'y'"),
        ({"spread": 2.001}, "constants differ: 'beta'"),
        ({"size": 3}, "shape or transform: 'beta'"),
    ],
)
def test_another_model_is_refused_by_name(easy, change, named):
    with pytest.raises(ValueError, match=named):
        more(easy[1], regression(**change), draws=2000)


def test_new_data_are_refused_by_name(easy):
    with regression() as model, pytest.raises(ValueError, match="data differ: 'x'"):
        pm.set_data({"x": [0.0, 1.0, 5.0]})
        more(easy[1], model, draws=2000)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "nothing to do"), ({"draws": 500}, "1000 already"), ({"starts": 5}, "10 already")],
)
def test_bad_arguments_are_refused(easy, options, message):
    with pytest.raises(ValueError, match=message):
        more(easy[1], easy[0], **options)


def test_a_result_in_the_first_format_is_refused_with_the_remedy():
    old = az.from_netcdf(str(ROOT / "tests/results/saved/format1_pymc6.nc"))
    with pytest.raises(ValueError, match=r"earlier version.*sample_circular again"):
        more(old, regression(), draws=100)


def edited(result, change):
    """A copy, whose posterior has been through `change`."""
    groups = {name: read_group(result, name) for name in ("posterior", "sample_stats", "circles")}
    return from_groups(**groups | {"posterior": change(groups["posterior"].copy(deep=True))})


def one_draw_changed(posterior):
    posterior["total"].values[2, 777] = 0.0
    return posterior


@pytest.mark.parametrize("change", [one_draw_changed, lambda d: d.drop_vars("total")])
def test_draws_that_were_touched_or_dropped_are_drawn_again(easy, change):
    model, result = easy
    with pytest.warns(UserWarning, match="drawn again"):
        again = more(edited(result, change), model, draws=1100)
    assert_same_draws(again, more(result, model, draws=1100))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda d: d.assign(total=d["total"] * 1.01), "'total'"),
        (lambda d: d.isel(beta_dim_0=[1, 0]), "'beta'"),
        (lambda d: d.isel(beta_dim_0=[0]), "'beta'"),
        (lambda d: d.roll(draw=1), "'beta', 'total'"),
    ],
)
def test_variables_that_changed_their_meaning_are_refused(easy, monkeypatch, change, named):
    monkeypatch.setattr(extension, "look_ahead", None)
    with pytest.raises(ValueError, match=f"draws of {named} are not.*edit it afterwards"):
        more(edited(easy[1], change), easy[0], draws=1100)


def test_new_labels_are_kept_and_an_added_variable_is_named(easy):
    def change(posterior):
        return posterior.assign(twice=2 * posterior["total"]).assign_coords(beta_dim_0=["b", "a"])

    with pytest.warns(UserWarning, match="lacks 'twice'") as caught:
        longer = more(edited(easy[1], change), easy[0], draws=1100)
    assert len(caught) == 1
    np.testing.assert_array_equal(
        longer["posterior"]["beta"].sel(beta_dim_0="b")[:, 100:1000],
        draws_of(easy[1])["beta"][:, 100:, 0],
    )


@pytest.mark.filterwarnings("ignore")
def test_bambi_is_refused_with_a_remedy_that_works():
    import bambi

    x = np.linspace(40, 60, 30)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(1 + 2 * x)})
    centred, plain = (bambi.Model("y ~ x", data, center_predictors=c) for c in (True, False))
    with use_circular(quiet=True):
        fits = [each.fit(200, random_seed=1) for each in (centred, plain)]
    with pytest.raises(ValueError, match=r"'Intercept'.*center_predictors=False"):
        more(fits[0], centred.backend.model, draws=300)
    longer = more(fits[1], plain.backend.model, draws=300)
    plain.predict(longer)
    assert abs(float(longer["posterior"]["mu"].mean()) - data["y"].mean()) < 0.1


def totals(change=lambda w: w.sum(axis=0)):
    """Its large log density hides a change from any comparison of that alone."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 1e4), observed=np.linspace(1e4 - 1, 1e4 + 1, 100))
        pm.Normal("totals", change(pm.Normal("w", shape=(2, 2))), 0.1, observed=[1.0, -1.0])
    return model


@pytest.mark.parametrize(
    "pair",
    [
        (lambda w: w.sum(axis=0), lambda w: w.sum(axis=1)),
        (lambda w: w[0, :], lambda w: w[:, 0]),
        (lambda w: w[1:][0], lambda w: w[:1][0]),
        (lambda w: w.cumsum(axis=0)[1], lambda w: w.cumsum(axis=1)[1]),
        (lambda w: w[0][:, None] * w, lambda w: w[0][None, :] * w),
    ],
)
def test_the_settings_of_an_op_are_part_of_the_formula(pair):
    def known_by(change):
        return fingerprint(Target(totals(lambda w: change(w).ravel()[:2])), {})

    first, again, other = map(known_by, (pair[0], *pair))
    assert not differences(first, again)
    assert differences(first, other) == "the definition or the constants differ: 'totals'"


def test_a_changed_formula_is_refused_where_formulas_cannot_be_compared(monkeypatch, tmp_path):
    first, other = sample(totals(), checkpoint=tmp_path), totals(lambda w: w.sum(axis=1))
    monkeypatch.setattr(pm, "__version__", "7.0")
    with pytest.raises(ValueError, match="not the model that was sampled"):
        more(first, other, draws=1100)
    with pytest.raises(ValueError, match="another log density"):
        sample(other, checkpoint=tmp_path)


def test_arviz_index_origin_labels_chains_and_draws_and_changes_none():
    model = multimodal()
    plain = sample(model, 400, thin=4)
    with az.rc_context({"data.index_origin": 1}):
        shifted = sample(model, 400, thin=4)
    assert coalescence_summary(shifted).index.tolist() == [1, 2, 3, 4, "all"]
    longer = more(shifted.sel(chain=[2, 4]), model, draws=500)
    assert_same_draws(longer, more(plain, model, draws=500).isel(chain=[1, 3]))
    for group in ("posterior", "sample_stats"):
        assert longer[group]["chain"].values.tolist() == [2, 4]
        assert longer[group]["draw"].values[[0, -1]].tolist() == [1, 500]


def test_steps_are_made_again_and_functions_are_asked_for():
    def start(rng):
        return {"a": rng.normal(), "b": rng.normal()}

    def steps(conditional):
        gibbs = InverseCDFGibbs([model["b"]], conditional=conditional, model=model)
        langevin = CoupledLangevin([model["a"]], step_size=0.8, model=model)
        return [
            Repeat(2, [langevin, RandomGridMetropolis([model["a"]], w=1.0, model=model)]),
            gibbs,
        ]

    with pm.Model() as model:
        given_a = pm.Normal.dist(pm.Normal("a") / 2, 1)
        pm.Normal("b", model["a"] / 2, 1)
    plain = sample(model, 400, step=steps(None))
    assert_same_draws(
        more(plain, model, draws=500), more(plain, model, draws=500, step=steps(None))
    )

    own = sample(model, 400, step=steps(given_a), start_from=start)
    with pytest.raises(ValueError, match="`start_from` was a function"):
        more(own, model, draws=500)
    with pytest.raises(ValueError, match="Pass the same `step`"):
        more(own, model, draws=500, start_from=start)
    longer = more(own, model, draws=500, start_from=start, step=steps(given_a))
    np.testing.assert_array_equal(draws_of(longer)["b"][:, 200:400], draws_of(own)["b"][:, 200:])

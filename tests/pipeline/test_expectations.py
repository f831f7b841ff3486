"""What users of `pm.sample` take for granted."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

from pymc_circular import CoupledHMC, RandomGridMetropolis, progress
from pymc_circular.graph.density.points import Points
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.steps import shared_model
from tests.pipeline.checks import assert_mean, draws_of, sample


@pytest.fixture(scope="module")
def named():
    with pm.Model("outer", coords={"row": ["a", "b"], "column": [1, 2, 3]}) as model:
        table = pm.Normal("table", dims=("row", "column"))
        pm.Deterministic("total", table.sum())
        pm.Normal("y", table.sum(), pm.HalfNormal("sigma"), observed=1.0)
    return model


TABLE = np.arange(6.0).reshape(2, 3)
POINTS = {
    "short names": {"table": TABLE, "sigma": np.e},
    "short name, unconstrained": {"table": TABLE, "sigma_log__": 1.0},
    "both scales, and a Deterministic": {
        "outer::table": TABLE,
        "outer::sigma": 0.0,
        "outer::sigma_log__": 1.0,
        "outer::total": 3.0,
    },
    "with statistics": {"table": TABLE, "sigma": np.e, "lp": -3.0, "diverging": False},
    "a labelled draw": xr.Dataset(
        {"outer::table": (("draw", "column", "row"), TABLE.T[None]), "outer::sigma": np.e}
    ),
}


@pytest.mark.parametrize("point", POINTS.values(), ids=POINTS)
def test_initvals_may_be_any_point_that_pymc_or_arviz_gave(named, point):
    position = Points(Target(named, with_gradient=False)).from_initvals(point)
    np.testing.assert_allclose(position, [*range(6), 1])


@pytest.mark.filterwarnings("ignore")
def test_the_models_own_point_is_accepted_whatever_its_transforms():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"row": [1, 2]}) as model:
        pm.HalfNormal("soft", default_transform=pm.distributions.transforms.log_exp_m1)
        pm.Uniform("below", 0, pm.HalfNormal("bound"))
        dims.HalfNormal("labelled", dims=("row",))
    points = Points(Target(model, with_gradient=False))
    point = {name: value + 0.5 for name, value in model.initial_point().items()}
    np.testing.assert_array_equal(points.from_initvals(point), np.hstack(list(point.values())))
    mixed = points.from_initvals({"bound_log__": np.log(8.0), "below": 2.0})
    np.testing.assert_allclose(mixed[1:3], np.log([8, 1 / 3]))


def test_a_misspelt_name_is_still_an_error(named):
    with pytest.raises(ValueError, match=r"'outer::sigm'.*Did you mean 'outer::sigma'"):
        sample(named, initvals={"table": TABLE, "outer::sigm": 1.0})


def test_a_draw_of_one_run_and_short_names_serve_the_next(named):
    first = sample(named, 200, on_failure="warn")["posterior"].isel(chain=0, draw=-1)
    options = {"var_names": ["table", "sigma"], "idata_kwargs": {"log_likelihood": ["y"]}}
    second = sample(named, 200, initvals=first, on_failure="warn", **options)
    assert list(draws_of(second)) == ["outer::table", "outer::sigma"]
    assert list(second["log_likelihood"].data_vars) == ["outer::y"]


def test_a_start_is_found_where_the_default_point_has_ties():
    with pm.Model() as model:
        pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered)
    assert_mean(draws_of(sample(model))["x"][..., 1], 1 / np.sqrt(np.pi))


def test_a_start_is_found_that_meets_many_constraints_at_once():
    signs = np.resize([1.0, -1.0, -1.0], 24)
    with pm.Model() as model:
        x = pm.Flat("x", shape=24)
        pm.Potential("walls", pt.switch(signs * x > 50, -((signs * x - 60) ** 2) / 2, -np.inf))
    assert_mean(draws_of(sample(model, 300))["x"][..., 1], -60)


def test_a_variable_that_cannot_be_labelled_is_named_with_the_remedy(small):
    options = {"dims": {"total": ["side"]}, "coords": {"side": ["left", "right"]}}
    with pytest.raises(ValueError, match=r"The draws of 'total' could not be.*`var_names`"):
        sample(small, idata_kwargs=options)


@pytest.mark.parametrize("kind", [RandomGridMetropolis, CoupledHMC])
def test_a_step_sees_data_that_changes_at_every_draw_and_compiles_twice(kind, monkeypatch):
    built = []
    monkeypatch.setattr(shared_model, "Target", lambda *a: built.append(a) or Target(*a))
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x", shape=2), observed=pm.Data("centre", np.zeros(2)), shape=2)
        step, point = kind(rng=0), model.initial_point()
        for centre in range(30):
            pm.set_data({"centre": np.full(2, centre / 2)})
            point, (stats,) = step.step(point)
            exact = -np.sum((point["x"] - centre / 2) ** 2) / 2 - np.log(2 * np.pi)
            assert stats["model_logp"] == pytest.approx(exact)
    assert len(built) == 2


def test_a_log_gets_lines_while_the_run_lasts(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.Progress(True) as shown:
        shown.phase("Sampling", lambda: now[0] / 3600, forecast=3600)
        for now[0] in range(1800):
            shown.tick()
        first, *lines = capsys.readouterr().out.splitlines()
    assert first == "0:00:00 Starting"
    assert lines[0] == "0:00:00 Sampling: 0%, about 1:00:00 left"
    assert lines[1] == "0:00:05 Sampling: 0%, about 0:59:55 left"
    assert 20 < len(lines) < 60
    assert lines[-1].startswith("0:2")

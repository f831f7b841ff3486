"""The diagnostics, and ArviZ, on what `sample_circular` really returns."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

from pymc_circular import (
    CoupledHMC,
    circular_ess,
    coalescence_summary,
    plot_circle,
    plot_coalescence,
    sample_circular,
)
from tests.results.axes import labels, lines
from tests.results.synthetic import container, dataset

pytestmark = pytest.mark.usefixtures("no_windows")

RUNS = {
    "passing": {},
    "one chain": {"chains": 1},
    "unwrapped": {"wrap": False},
    "thinned": {"thin": 7, "draws": 301},
    "too short": {"thin": 1, "draws": 4, "starts": 3},
    "two modes": {"draws": 200, "thin": 5},
}
FAILING = ["too short", "two modes"]


@pytest.fixture(scope="module")
def runs():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        wide = pm.Normal("wide", shape=(20, 10))
        pm.Binomial("count", 5, 0.4)
        pm.Deterministic("positive", wide[0, 0] > 0)
        pair = pm.Normal("pair", dims="side")
        # With a split, the second of the pair has modes at ±split and next to no mass between.
        split = pm.Data("split", 0.0)
        pm.Potential("well", split * pm.math.abs(pair[1]))

    def spread(rng):
        return {"wide": rng.normal(size=(20, 10)), "count": 2, "pair": rng.normal(0, [1, 12])}

    results = {}
    for name, options in RUNS.items():
        if name == "two modes":
            model.set_data("split", 12.0)
            # A step of the user's own gets no jumps.
            options = options | {"start_from": spread, "step": CoupledHMC(model=model)}
        with warnings.catch_warnings(action="ignore"):
            results[name] = sample_circular(model=model, random_seed=1, quiet=True, **options)
    return results


@pytest.mark.parametrize("name", RUNS)
def test_the_plots_show_the_stored_run(runs, name):
    stats = dataset(runs[name], "sample_stats")
    censored = stats["coalescence_censored"].values
    assert censored.any() == (name in FAILING)
    counted = np.arange(stats.sizes["start"]) >= (name == "unwrapped")

    ax = plot_coalescence(runs[name])
    assert lines(ax, "all starts")[0][-1, 1] == pytest.approx(censored[:, counted].mean())

    axes = plot_circle(runs[name], ["pair[right]", "count", "wide[19, 9]"], chain=0)
    axes[0].figure.canvas.draw()
    ends = stats["start"].values + stats["coalescence_time"].values[0]
    expected = (ends if name == "unwrapped" else ends % stats.attrs["transitions"])[
        counted & ~censored[0]
    ]
    assert [ring[0, 0] for ring in lines(axes[0], "meeting")] == expected.tolist()
    draws = dataset(runs[name], "posterior")["count"].values[0]
    assert np.array_equal(axes[1].lines[0].get_ydata()[: draws.size], draws)
    assert all(tick == int(tick) for tick in axes[1].get_yticks())


def test_hundreds_of_elements_stay_legible_and_small(runs):
    axes = plot_circle(runs["passing"])
    assert len(axes) == 4 and "4 of 204 elements" in axes[0].get_title("left")
    assert all(len(lines(ax, "meeting")) == 10 for ax in axes)
    assert dataset(runs["passing"], "circles")["approach"].nbytes < 2**20


def test_separate_modes_are_named_and_drawn_first(runs):
    pooled = coalescence_summary(runs["two modes"]).loc["all"]
    assert pooled["status"] == "failed" and pooled["tv_upper95_if_independent"] == 1
    assert ": pair[right] (" in pooled["verdict"]
    assert "What to try:\n- Look for separate modes" in pooled["verdict"]
    axes = plot_circle(runs["two modes"])
    assert labels(axes)[0] == "pair[right]"
    side = np.sign(axes[0].lines[0].get_ydata().mean())
    assert np.vstack(lines(axes[0], "cut off"))[:, 1] == pytest.approx(-12 * side, abs=6)


@pytest.mark.parametrize(
    ("name", "statuses", "starts"),
    [
        ("one chain", {"passed"}, 10),
        ("unwrapped", {"caution"}, 36),
        ("too short", {"failed"}, 12),
        # Among 200 elements, chance alone can put one R-hat above 1.01.
        ("thinned", {"passed", "caution"}, 40),
    ],
)
def test_summary(runs, name, statuses, starts):
    pooled = coalescence_summary(runs[name]).loc["all"]
    assert pooled["status"] in statuses and pooled["starts"] == starts
    assert pooled["max_time"] == dataset(runs[name], "sample_stats")["coalescence_time"].max()


@pytest.mark.parametrize("name", ["passing", "one chain", "thinned"])
def test_circular_ess_predicts_the_error_of_the_means(runs, name):
    means = dataset(runs[name], "posterior")["wide"].mean(["chain", "draw"])
    squared_errors = (means**2 * circular_ess(runs[name], "wide")["wide"]).values
    assert squared_errors.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / squared_errors.size))


@pytest.mark.parametrize("name", ["one chain", "too short"])
def test_a_saved_run_reads_the_same(runs, name, tmp_path):
    runs[name].to_netcdf(str(tmp_path / "run.nc"))
    both = runs[name], az.from_netcdf(str(tmp_path / "run.nc"))
    pd.testing.assert_frame_equal(*map(coalescence_summary, both))
    xr.testing.assert_identical(*map(circular_ess, both))
    for ours, theirs in zip(*map(plot_circle, both), strict=True):
        np.testing.assert_equal(lines(ours, ""), lines(theirs, ""))


def test_arviz_summary(runs):
    table = az.summary(runs["passing"], var_names=["count", "pair"], round_to="none")
    assert table.index.tolist() == ["count", "pair[left]", "pair[right]"]
    assert (abs(table["mean"] - [2, 0, 0]) < 4 * table["mcse_mean"]).all()


@pytest.mark.parametrize("kind", ["trace", "rank", "pair", "energy", "ess"])
def test_arviz_plots(runs, kind):
    options = {} if kind == "energy" else {"var_names": ["count", "pair"]}
    getattr(az, f"plot_{kind}")(runs["thinned"], **options)
    plt.gcf().canvas.draw()
    drawn = [ax for ax in plt.gcf().axes if ax.has_data()]
    assert len(drawn) >= (1 if kind == "energy" else 3)


def test_sample_stats_fits_in_a_table(runs):
    stats = dataset(runs["passing"], "sample_stats")
    assert len(stats.to_dataframe()) == stats["lp"].size * stats.sizes["start"]


def test_the_verdict_needs_none_of_the_bulky_arrays(runs):
    for result in runs.values():
        slim = container(**{name: dataset(result, name) for name in ("posterior", "sample_stats")})
        columns = ["status", "censored", "tv_upper95_if_independent"]
        assert coalescence_summary(slim)[columns].equals(coalescence_summary(result)[columns])

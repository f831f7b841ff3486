import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from pymc_circular.results.plots import plot_circle, plot_coalescence
from tests.results.axes import labels, lines
from tests.results.synthetic import dataset, edited, quick_times, result, stuck_times

pytestmark = pytest.mark.usefixtures("no_windows")


def many_variables():
    rng = np.random.default_rng(0)
    shapes = {"big": (20, 15), "empty": (0,), "flag": (), "scale": ()}
    posterior = {name: rng.normal(size=(4, 100, *shape)) for name, shape in shapes.items()}
    return posterior | {"flag": posterior["flag"] > 0}


def test_starts_and_meetings_lie_where_they_happened():
    times = quick_times()
    times[2, 9] = 330  # passes the end of the circle
    idata = result(times=times, thin=3)
    [ax] = plot_circle(idata, "mu", chain=2)
    ax.figure.canvas.draw()
    draws = dataset(idata, "posterior")["mu"].values[2]
    [trace] = lines(ax, "wrapped chain")
    np.testing.assert_array_equal(trace.T, [np.arange(0, 3001, 3), [*draws, draws[0]]])
    starts, meetings = np.vstack(lines(ax, "start that met")), np.vstack(lines(ax, "meeting"))
    np.testing.assert_array_equal(starts[:, 0], np.arange(0, 3000, 300))
    np.testing.assert_array_equal(meetings[:, 0], (starts[:, 0] + times[2]) % 3000)
    assert meetings[-1, 1] == draws[10]


def test_a_failed_circle_leads_with_what_had_not_met():
    idata = result(times=stuck_times(), gaps={"theta": 5.0}, wrapped=[True, False, True, True])
    axes = plot_circle(idata)
    assert sorted(labels(axes)[:3]) == ["theta[0]", "theta[1]", "theta[2]"]
    assert axes[0].get_title("left").startswith("Chain 1: the circle did not close")
    assert [len(lines(ax, "cut off")) for ax in axes] == [2, 2, 2, 0]
    assert "had met in this variable" in axes[-1].texts[0].get_text()
    assert len(lines(axes[0], "start, censored")) == 2
    assert len(lines(axes[0], "chain (not a closed circle)")[0]) == 1000


def test_a_sound_circle_points_to_the_failed_one():
    [ax] = plot_circle(result(times=stuck_times()), "mu", chain=0)
    assert "chain=1" in ax.get_title("left")


def test_the_circle_with_the_slowest_start_is_the_default():
    times = quick_times()
    times[2, 5] = 240
    title = plot_circle(result(times=times), "mu")[0].get_title("left")
    assert title.startswith("Chain 2:") and "far slower" in title


def test_the_element_that_stayed_furthest_away_comes_first():
    idata = result({"x": np.random.default_rng(0).normal(size=(4, 1000, 20))}, stuck_times())
    far = xr.DataArray(50 * (np.arange(20) == 13), dims="traced")
    idata = edited(idata, circles=lambda d: d.assign(approach=d["approach"] + far))
    assert labels(plot_circle(idata))[0] == "x[13]"


def test_an_unmet_element_without_stored_paths_is_still_shown_first():
    posterior = {"x": np.random.default_rng(0).normal(size=(4, 1000, 100))}
    axes = plot_circle(result(posterior, stuck_times(), gaps={"x": 50.0}))
    assert labels(axes)[0] == "x[99]" and "furthest away here" in axes[0].texts[0].get_text()
    assert len(lines(axes[1], "cut off")) == 2


def test_paths_are_not_drawn_on_the_wrong_element_after_a_selection():
    idata = edited(result(), posterior=lambda d: d.isel(theta_dim_0=[2]))
    mu, theta = plot_circle(idata)
    assert len(lines(mu, "meeting")) == 10 and not lines(theta, "meeting")


def test_long_names_break_at_underscores():
    [ax] = plot_circle(result({"between_county_standard_deviation": np.eye(4, 100)}))
    assert ax.get_ylabel() == "between_county_\nstandard_deviation"


def test_divergences_show_although_every_start_met():
    idata = result(divergences=3, thin=2)
    [ax] = plot_circle(idata, "mu")
    assert lines(ax, "divergence")[0][:, 0].tolist() == [0, 2, 4]
    for titled in (ax, plot_coalescence(idata)):
        assert "Caution: 3 divergences" in titled.get_title("left")
    assert "Caution" not in plot_coalescence(result()).get_title("left")


def test_many_elements_share_a_few_panels():
    idata = result(many_variables())
    axes = plot_circle(idata)
    assert labels(axes) == ["big[0, 0]", "big[0, 1]", "flag", "scale"]
    assert "4 of 302 elements" in axes[0].get_title("left")
    assert "not stored" in axes[-1].texts[0].get_text()
    assert len(plot_circle(idata, "big")) == 12


def test_arviz_limits_the_panels():
    with az.rc_context({"plot.max_subplots": 2}):
        assert len(plot_circle(result(), "theta")) == 2


def test_an_element_is_chosen_by_its_label():
    posterior = many_variables()
    idata = edited(
        result(posterior), posterior=lambda d: d.assign_coords(big_dim_1=list("abcdefghijklmno"))
    )
    [ax] = plot_circle(idata, ["big[7,c]"], chain=0)
    assert labels([ax]) == ["big[7, c]"]
    assert np.array_equal(lines(ax, "wrapped")[0][:-1, 1], posterior["big"][0, :, 7, 2])


def test_a_wild_start_does_not_flatten_the_trace():
    idata = edited(result(), circles=lambda d: d.assign(approach=d["approach"] * 1e20))
    [ax] = plot_circle(idata, "mu")
    assert np.ptp(ax.get_ylim()) < 10 * np.ptp(lines(ax, "wrapped")[0][:, 1])
    assert len(lines(ax, "start that met (off the scale)")) == 10


def test_an_ordinary_chain_is_not_shown_meeting_itself():
    [ax] = plot_circle(result(wrap=0), "mu")
    assert len(lines(ax, "meeting")) == 9
    assert lines(plot_coalescence(result(wrap=0)), "all starts (36)")


def test_given_axes_are_used():
    _, given = plt.subplots(3)
    assert plot_circle(result(), ax=given[:2]).tolist() == given[:2].tolist()
    assert plot_coalescence(result(), ax=given[2]) is given[2]
    assert len(plt.get_fignums()) == 1


def test_bad_requests():
    with pytest.raises(KeyError, match="theta"):
        plot_circle(result(), "theta[3]")
    with pytest.raises(ValueError, match="no chain 4"):
        plot_circle(result(), chain=4)
    with pytest.raises(ValueError, match="Nothing to plot"):
        plot_circle(result(many_variables()), "empty")
    with pytest.raises(ValueError, match="Nothing to plot"):
        plot_coalescence(result(times=[[0]], wrap=0))


def test_the_share_not_yet_met_levels_off_at_the_censored():
    ax = plot_coalescence(result(times=[[100, 200, 300, 10**9]]))
    ax.figure.canvas.draw()
    expected = [[0, 1], [100, 0.75], [200, 0.5], [300, 0.25], [499, 0.25]]
    assert lines(ax, "all starts")[0].tolist() == expected
    assert lines(ax, "censored")[0].tolist() == [[499, 0.25]]
    assert lines(ax, "geometric fit")[0][-1, 1] == pytest.approx((1 - 3 / 1099) ** 499)


def test_there_is_no_fit_when_nothing_met():
    ax = plot_coalescence(result(times=np.full((2, 5), 10**9)))
    assert not lines(ax, "geometric fit")
    assert "10 of 10 starts had not met" in ax.get_title("left")

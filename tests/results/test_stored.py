import arviz as az
import matplotlib.figure
import pandas as pd
import pytest
import xarray as xr

from pymc_circular.results.ess import circular_ess
from pymc_circular.results.plots import plot_circle, plot_coalescence
from pymc_circular.results.stored import FORMAT_VERSION
from pymc_circular.results.summary import coalescence_summary
from pymc_circular.results.verdict import closing_line, failure_message
from tests.results.synthetic import container, dataset, edited, result, stuck_times


def circle(idata):
    [ax] = plot_circle(idata, ax=matplotlib.figure.Figure().subplots())
    return [line.get_xydata().tobytes() for line in ax.lines]


def coalescence(idata):
    ax = plot_coalescence(idata, ax=matplotlib.figure.Figure().subplots())
    return [line.get_xydata().tobytes() for line in ax.lines]


NEED_ALL_DRAWS = [coalescence_summary, circular_ess, circle]
READERS = [*NEED_ALL_DRAWS, coalescence, closing_line, failure_message]


def test_a_saved_result_reads_the_same(tmp_path):
    idata = result(times=stuck_times(chain=0), thin=3, divergences=2)
    idata.to_netcdf(str(tmp_path / "result.nc"))
    loaded = az.from_netcdf(str(tmp_path / "result.nc"))
    pd.testing.assert_frame_equal(coalescence_summary(loaded), coalescence_summary(idata))
    xr.testing.assert_identical(circular_ess(loaded), circular_ess(idata))
    for reader in (circle, coalescence, closing_line, failure_message):
        assert reader(loaded) == reader(idata)


@pytest.mark.parametrize("reader", READERS)
def test_foreign_and_newer_results_are_refused(reader):
    idata = result()
    posterior = dataset(idata, "posterior")
    with pytest.raises(ValueError, match="did not come from sample_circular"):
        reader(edited(idata, sample_stats=lambda d: d[["diverging"]].drop_attrs()))
    for other in (container(posterior=posterior), posterior, None):
        with pytest.raises(ValueError, match="no sample_stats group"):
            reader(other)
    with pytest.raises(ValueError, match="Upgrade"):
        reader(result(format_version=FORMAT_VERSION + 1))


@pytest.mark.parametrize("reader", NEED_ALL_DRAWS)
@pytest.mark.parametrize("draws", [slice(100, None), slice(500), slice(None, None, 2), 0])
def test_sliced_draws_are_refused(reader, draws):
    with pytest.raises(ValueError, match="all 1000 draws"):
        reader(result().isel(draw=draws))


def test_meeting_times_do_not_need_the_draws():
    assert coalescence(result().isel(draw=slice(10))) == coalescence(result())


@pytest.mark.parametrize("chains", [1, [1], [3, 1]])
def test_chains_can_be_selected(chains):
    summary = coalescence_summary(result(times=stuck_times()).sel(chain=chains))
    assert summary.loc[1, "censored"] == summary.loc["all", "censored"] == 2


def test_groups_with_different_chains_are_refused():
    with pytest.raises(ValueError, match="Select chains from the whole result"):
        circular_ess(edited(result(), posterior=lambda d: d.sel(chain=[0, 1])))


@pytest.mark.parametrize("starts", [0, [2, 3]])
def test_selected_starts_are_refused(starts):
    with pytest.raises(ValueError, match="starts were removed"):
        closing_line(edited(result(), sample_stats=lambda d: d.isel(start=starts)))

"""Files that earlier releases saved must go on opening. See saved/save.py."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest

from pymc_circular import (
    circular_ess,
    coalescence_summary,
    extend,
    plot_circle,
    plot_coalescence,
    sampling,
)
from pymc_circular.results.stored import FORMAT_VERSION
from tests.results.axes import labels, lines
from tests.results.saved import save
from tests.results.synthetic import dataset

FILES = sorted(Path(__file__).with_name("saved").glob("*.nc"))
FOLDERS = sorted(Path(__file__).with_name("saved").glob("checkpoint*"))


def test_every_format_has_a_file_from_each_pymc_line():
    expected = {f"format{v}_pymc{line}" for v in range(1, FORMAT_VERSION + 1) for line in (5, 6)}
    assert expected <= {path.stem for path in FILES}


@pytest.mark.filterwarnings("ignore::UserWarning")  # the run failed, and under other arithmetic
@pytest.mark.parametrize(
    "path", [p for p in FILES if p.stem >= "format2"], ids=lambda path: path.stem
)
def test_a_saved_file_extends(path):
    idata = az.from_netcdf(str(path))
    longer = extend(idata, draws=80, model=save.model(), start_from=save.start, quiet=True)
    assert longer["posterior"]["pair"].shape == (2, 80, 2)
    np.testing.assert_allclose(
        longer["posterior"]["scale"][:, 40:60], idata["posterior"]["scale"][:, 40:], rtol=1e-6
    )


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.stem)
def test_a_saved_checkpoint_resumes_with_no_pilot(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "tune_sampler", None)
    result = save.weighed(shutil.copytree(folder, tmp_path / "fit"))
    assert result["sample_stats"].attrs["regions"] == 4 and result["sample_stats"]["wrapped"].all()


@pytest.mark.usefixtures("no_windows")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_diagnostic_reads_a_saved_file(path):
    idata = az.from_netcdf(str(path))
    stats = dataset(idata, "sample_stats")
    censored = stats["coalescence_censored"].values

    summary = coalescence_summary(idata)
    assert summary["censored"].tolist() == [*censored.sum(axis=1), censored.sum()]
    assert summary.loc["all", "status"] == "failed"
    assert "after 89 transitions" in summary.loc["all", "verdict"]
    assert ": pair[right] (" in summary.loc["all", "verdict"]

    sizes = circular_ess(idata)
    assert sizes["pair"]["side"].values.tolist() == ["left", "right"]
    assert np.isfinite(sizes["pair"]).all() and sizes["scale"] > 0

    assert lines(plot_coalescence(idata), "censored")[0].tolist() == [[89, censored.mean()]]
    chain = int(censored.any(axis=1).argmax())
    axes = plot_circle(idata, chain=chain)
    assert labels(axes)[0] == "pair[right]"
    assert len(lines(axes[0], "cut off")) == censored[chain].sum()
    assert len(lines(axes[0], "meeting")) == (~censored[chain]).sum()

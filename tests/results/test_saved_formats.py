"""Files that earlier releases saved must go on opening. See the scripts in saved/."""

import shutil
from pathlib import Path
from typing import NamedTuple

import arviz as az
import numpy as np
import pytest

from pymc_circular import (
    circular_ess,
    coalescence_summary,
    extend,
    plot_circle,
    plot_coalescence,
)
from pymc_circular.chains.engine.chain import NORMAL, ROUNDED
from pymc_circular.chains.engine.schedule import kinds
from pymc_circular.chains.execution.archive import Schema, from_bytes, to_bytes
from pymc_circular.pipeline import resuming, stages
from pymc_circular.pipeline.schema import SCHEMA
from pymc_circular.results.stored import FORMAT_VERSION, read_record
from tests.pipeline.checks import assert_same_draws, draws_of
from tests.results.axes import labels, lines
from tests.results.saved import save, tuned
from tests.results.synthetic import dataset

FILES = sorted(Path(__file__).with_name("saved").glob("*.nc"))
FOLDERS = sorted(Path(__file__).with_name("saved").glob("checkpoint*"))
TUNED = sorted(Path(__file__).with_name("saved").glob("release*/*.nc"))
each_tuned = pytest.mark.parametrize("path", TUNED, ids=lambda x: f"{x.parent.name}-{x.stem}")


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
    monkeypatch.setattr(stages, "tune_sampler", None)
    result = save.weighed(shutil.copytree(folder, tmp_path / "fit"))
    assert result["sample_stats"].attrs["regions"] == 4 and result["sample_stats"]["wrapped"].all()


@pytest.mark.filterwarnings("ignore:The stored draws")  # under other arithmetic
@each_tuned
def test_each_part_of_a_tuning_is_read_and_extends(path):
    idata = az.from_netcdf(str(path))
    tuning = from_bytes(read_record(idata)["tuning"].values.tobytes(), SCHEMA)
    updates = {SCHEMA.names[type(update)] for update in tuning.schedule.leaves()}
    forces = {update.force for update in tuning.schedule.leaves() if hasattr(update, "force")}
    main = tuning.mixture.main
    assert {
        "summed": bool(tuning.sums),
        "kinked": ROUNDED in forces,
        "dear": NORMAL in forces,
        "field": "latent_field" in main.map.attributes,
        "mapped": bool(main.map),
        "regions": "Jump" in updates,
        "discrete": {"FiniteGibbs", "IntegerGrid"} <= updates,
        "indicators": "IndicatorGibbs" in updates,
        "relabelled": "Relabel" in updates,
        "mapped_regions": tuning.mixture.has_jumps and all(tuning.transition.maps),
    }[path.stem]
    longer = extend(idata, draws=80, model=tuned.MODELS[path.stem](), quiet=True)
    for name, values in draws_of(idata).items():
        np.testing.assert_allclose(draws_of(longer)[name][:, 30:60], values[:, 30:], rtol=1e-6)


@each_tuned
def test_a_finished_checkpoint_gives_its_draws_under_other_arithmetic(path, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "tune_sampler", None)
    monkeypatch.setattr(resuming, "_PROBED", 5)
    folder = shutil.copytree(path.with_suffix(""), tmp_path / "fit")
    assert_same_draws(tuned.run(tuned.MODELS[path.stem](), folder), az.from_netcdf(str(path)))
    assert len(list(folder.glob("circles-*"))) == 1


@each_tuned
def test_an_unfinished_checkpoint_keeps_its_pilot(path, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "tune_sampler", None)
    unfinished = shutil.ignore_patterns("circles-*")
    folder = shutil.copytree(path.with_suffix(""), tmp_path / "fit", ignore=unfinished)
    found = draws_of(tuned.run(tuned.MODELS[path.stem](), folder))
    for name, values in draws_of(az.from_netcdf(str(path))).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6)


def test_the_schema_has_every_kernel_and_every_field():
    assert {x for x in kinds() if x.__module__.startswith("pymc_circular.")} <= set(SCHEMA.names)
    for name, kind in SCHEMA.kinds.items():
        assert sorted(SCHEMA.fields[name].values()) == sorted(kind._fields), name


def test_a_class_may_be_renamed_and_gain_fields_without_changing_the_format():
    class Before(NamedTuple):
        size: float

    class After(NamedTuple):
        width: float
        depth: int = 3

    stored = to_bytes(Before(2.0), before := Schema({"Step": (Before, "size")}))
    after = Schema({"Step": (After, "size=width depth")})
    assert from_bytes(stored, after) == After(width=2.0, depth=3)
    with pytest.raises(KeyError, match="depth"):
        from_bytes(to_bytes(After(2.0), after), before)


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

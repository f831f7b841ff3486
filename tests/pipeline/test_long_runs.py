"""Checkpoints, limits and interruptions. Calls are counted, never timed."""

import errno
import logging
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

from benchmarks.posteriors import smallest_ess
from pymc_circular import CoalescenceWarning, coalescence_summary, plot_circle, plot_coalescence
from pymc_circular.chains.circle.plan import Pace
from pymc_circular.chains.execution import checkpoint, scheduler
from pymc_circular.chains.execution.threads import ThreadExecutor
from pymc_circular.pipeline import planning, resuming, running, stages
from pymc_circular.pipeline import tuning as tuning_stage
from pymc_circular.pipeline.clock import Clock
from tests.circle.models import assert_same_run
from tests.pipeline.checks import assert_same_draws, sample
from tests.pipeline.test_extend import hierarchy, more, regression

KILLED = """
import os, signal, sys

from pymc_circular.chains.execution import checkpoint
from tests.pipeline.test_long_runs import regression, sample

checkpoint._PAUSE_SECONDS, replace, files = 0.0, checkpoint.Path.replace, []

def die_while_writing(*paths):
    files.append(paths)
    return replace(*paths) if len(files) < 5 else os.kill(os.getpid(), signal.SIGKILL)

checkpoint.Path.replace = die_while_writing
sample(regression(), checkpoint=sys.argv[1])
"""


@pytest.fixture(scope="module")
def model():
    return regression()


@pytest.fixture(scope="module")
def whole(model):
    return sample(model)


class Calls:
    """Counts the calls that reach the threads, and can stop a run as they come back."""

    def __init__(self, monkeypatch):
        self.count, self.stop_at, collect = 0, np.inf, ThreadExecutor.collect

        def counted(executor, timeout):
            if self.count >= self.stop_at:
                self.stop_at = np.inf
                raise KeyboardInterrupt
            arrivals = collect(executor, timeout)
            self.count += len(arrivals)
            return arrivals

        monkeypatch.setattr(ThreadExecutor, "collect", counted)
        monkeypatch.setattr(planning, "_pace", lambda *_: Pace(1, 30, 1.0))
        monkeypatch.setattr(scheduler, "_TICK_SECONDS", 0.0)

    def of(self, run, stop_at=np.inf):
        self.count, self.stop_at = 0, stop_at
        return run(), self.count


@pytest.fixture
def calls(monkeypatch):
    return Calls(monkeypatch)


def listing(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_pace_changes_no_bit(model, whole, calls):
    paced = sample(model)
    assert_same_run(paced, whole)
    np.testing.assert_array_equal(
        paced["sample_stats"]["restarts"], whole["sample_stats"]["restarts"]
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stopped_run_resumes_to_the_same_bits_and_repeats_little(model, whole, calls, tmp_path):
    _, total = calls.of(lambda: sample(model))
    for share in (0.05, 0.15, 0.5, 0.75):
        options = {"checkpoint": tmp_path / str(share), "on_failure": "warn"}
        try:
            calls.of(lambda: sample(model, **options), share * total)  # noqa: B023
        except KeyboardInterrupt:
            assert share < 0.5
        resumed, count = calls.of(lambda: sample(model, random_seed=None, **options))  # noqa: B023
        assert_same_run(resumed, whole)
        assert count <= (1 - share) * total + 1


def test_a_run_killed_while_writing_resumes(model, whole, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL and list(tmp_path.glob("*.part"))
    assert_same_run(sample(model, checkpoint=tmp_path), whole)


@pytest.mark.parametrize("stage", ["plan", "circles"])
@pytest.mark.parametrize("damage", ["truncated", "flipped"])
def test_a_damaged_file_is_redone(model, whole, tmp_path, stage, damage):
    sample(model, checkpoint=tmp_path)
    path = max(tmp_path.glob(f"{stage}-*"), key=lambda path: path.stat().st_size)
    content = bytearray(path.read_bytes())
    content[len(content) * 2 // 3] ^= 0xFF
    path.write_bytes(content[: len(content) // 2] if damage == "truncated" else content)
    assert_same_run(sample(model, checkpoint=tmp_path), whole)


def test_another_runs_folder_is_refused_by_name_and_left_alone(model, tmp_path):
    sample(model, checkpoint=tmp_path)
    before = listing(tmp_path)
    for other, options, named in [
        (model, {"random_seed": 2}, "`random_seed` was 1"),
        (model, {"draws": 900}, "`draws` was 1000"),
        (model, {"initvals": {"beta": [1.0, 1.0]}}, "`initvals`"),
        (regression(y=(0.0, 0.0, 0.0)), {}, "data differ: 'y'"),
        (regression(spread=3.0), {}, "'beta'"),
    ]:
        with pytest.raises(ValueError, match=named):
            sample(other, checkpoint=tmp_path, **options)
    with checkpoint.locked(tmp_path), pytest.raises(ValueError, match="in use"):
        sample(model, checkpoint=tmp_path)
    assert listing(tmp_path) == before


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_under_other_arithmetic_finished_circles_are_read_and_others_are_run_again(
    model, calls, monkeypatch, tmp_path
):
    options = {"on_failure": "warn", "checkpoint": tmp_path / "finished"}
    finished, total = calls.of(lambda: sample(model, **options))
    calls.of(lambda: sample(model, **options | {"checkpoint": tmp_path / "part"}), 0.75 * total)
    monkeypatch.setattr(resuming, "_PROBED", 5)
    monkeypatch.setattr(stages, "tune_sampler", None)
    again, count = calls.of(lambda: sample(model, checkpoint=tmp_path / "part"))
    assert_same_run(again, finished)
    assert total / 2 < count < total

    monkeypatch.setattr(running, "draw_starts", None)
    read, count = calls.of(lambda: sample(model, **options))
    assert_same_run(read, finished)
    assert count == 0


def test_a_checkpoint_holds_no_copy_of_the_draws(tmp_path):
    def peak(**options):
        tracemalloc.start()
        try:
            result = sample(wide, chains=2, cores=2, **options)
            return tracemalloc.get_traced_memory()[1] / result["posterior"]["line"].nbytes
        finally:
            tracemalloc.stop()

    with pm.Model() as wide:
        pm.Deterministic("line", pm.Normal("slope") * np.linspace(0, 1, 4000))
    sample(wide, 100)
    plain, written, read = peak(), peak(checkpoint=tmp_path), peak(checkpoint=tmp_path)
    assert max(written, read) < plain + 0.25


def test_a_full_disk_warns_once_and_the_run_goes_on(model, whole, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left") as caught:
        assert_same_run(sample(model, checkpoint=tmp_path), whole)
    assert len(caught) == 1 and not list(tmp_path.glob("*.part"))


@pytest.mark.parametrize("cause", ["interrupt", "time_limit"])
def test_a_stopped_run_gives_unclosed_chains_that_extend_finishes(
    model, whole, calls, monkeypatch, cause
):
    stop_at = 0.6 * calls.of(lambda: sample(model))[1]
    options = {"time_limit": 1e6} if cause == "time_limit" else {}
    if options:
        monkeypatch.setattr(Clock, "left", lambda clock: 1e6 if calls.count < stop_at else -1.0)
    with (
        pytest.warns(UserWarning, match="returning"),
        pytest.warns(CoalescenceWarning, match="burn-in"),
    ):
        part, _ = calls.of(
            lambda: sample(model, on_failure="warn", **options), np.inf if options else stop_at
        )
    stats = part["sample_stats"]
    assert stats.attrs["stopped_by"] == cause and not stats["wrapped"].any()
    count = stats.sizes["draw"]
    assert 100 <= count < 1000
    expected = whole.sel(chain=stats["chain"].values)["posterior"]["beta"][:, 50:count]
    np.testing.assert_array_equal(part["posterior"]["beta"][:, 50:], expected)
    assert coalescence_summary(part).loc["all", "status"] == "failed"
    assert len(plot_circle(part)) and plot_coalescence(part)

    monkeypatch.undo()
    finished = more(part, model)
    assert_same_draws(finished, whole)
    assert coalescence_summary(finished).loc["all", "status"] == "passed"


def test_an_ample_time_limit_changes_nothing(model, whole):
    assert_same_run(sample(model, time_limit=1e6), whole)


@pytest.mark.filterwarnings("ignore::pymc_circular.CoalescenceWarning")
@pytest.mark.parametrize("evaluation_seconds", [1e-9, 1.0])
def test_a_hurried_run_does_not_pass_and_replays_from_its_attributes(
    monkeypatch, evaluation_seconds
):
    def elapsed(clock):
        readings.append(1)
        return min(150.0 * len(readings), 1500.0)

    model, readings = hierarchy(), []
    with monkeypatch.context() as patch:
        patch.setattr(Clock, "elapsed", elapsed)
        patch.setattr(tuning_stage, "_evaluation_seconds", lambda compiled: evaluation_seconds)
        hurried = sample(model, 200, time_limit=3000, on_failure="warn")
    attrs = hurried["sample_stats"].attrs
    assert attrs["pilot_was_hurried"] and attrs["tuning_steps"] <= attrs["tune"]
    assert coalescence_summary(hurried).loc["all", "status"] != "passed"
    again = sample(model, 200, thin=attrs["thin"], tune=attrs["tune"], on_failure="warn")
    assert_same_draws(again, hurried)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_time_limit_shortens_the_circles(model):
    result = sample(
        model, 10**6, time_limit=1.0, on_failure="warn", compute_convergence_checks=False
    )
    assert 0 < result["posterior"].sizes["draw"] < 10**6


@pytest.mark.parametrize("wanted", [1000, 10_000])
def test_target_ess_chooses_the_length(model, wanted):
    assert 0.7 * wanted < smallest_ess(sample(model, target_ess=wanted), model) < 3 * wanted


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"target_ess": 100, "draws": 1000}, ValueError, "not both"),
        ({"target_ess": 0}, ValueError, "target_ess"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"checkpoint": 3}, TypeError, "checkpoint"),
        ({"checkpoint": __file__}, ValueError, "is a file"),
    ],
)
def test_bad_arguments_are_refused(model, options, error, message):
    with pytest.raises(error, match=message):
        sample(model, **options)


def test_a_long_run_says_so_and_shows_the_time_left(model, monkeypatch, caplog, capsys):
    monkeypatch.setattr(planning, "WORTH_SAYING", 0.0)
    with caplog.at_level(logging.INFO, "pymc.circular"):
        sample(model, quiet=False, compute_convergence_checks=False)
    assert "This run will take about" in caplog.text and "ms each" in caplog.text
    assert "Sampling the circles: 0%, about 0:0" in capsys.readouterr().out

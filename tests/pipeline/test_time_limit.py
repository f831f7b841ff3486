import threading

import pymc as pm
import pytest

from pymc_circular import CoupledMetropolis, coalescence_summary
from pymc_circular.pipeline.clock import Clock
from pymc_circular.tuning.pilot import pilot
from tests.pipeline.checks import assert_mean, draws_of, sample


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("has_step", [False, True])
@pytest.mark.parametrize("stage", ["run", "merge", "couple"])
def test_a_pilot_that_is_stopped_midway_still_gives_draws(monkeypatch, stage, has_step):
    def alarm(clock, share, ring):
        rings.append(ring)
        return real_alarm(clock, share, ring)

    def ringing(*arguments, **options):
        rings[0]()
        return real_stage(*arguments, **options)

    owner = {"run": pilot.Search, "merge": pilot.Survey, "couple": pilot}[stage]
    rings, real_alarm, real_stage = [], Clock.alarm, getattr(owner, stage)
    monkeypatch.setattr(Clock, "alarm", alarm)
    monkeypatch.setattr(owner, stage, ringing)
    with pm.Model() as model:
        x = pm.Normal("x", 1, shape=2)
        step = CoupledMetropolis([x]) if has_step else None
    result = sample(model, step=step, time_limit=1e4, on_failure="warn")
    assert result["sample_stats"].attrs["pilot_was_hurried"]
    assert coalescence_summary(result).loc["all", "status"] != "passed"
    assert_mean(draws_of(result)["x"][..., 0], 1.0)


def test_the_alarm_rings_when_its_share_has_passed(monkeypatch):
    monkeypatch.setattr(Clock, "elapsed", lambda clock: 8.0)
    rung = threading.Event()
    with Clock(10).alarm(0.9, rung.set):
        pass
    assert not rung.is_set()
    with Clock(10).alarm(0.7, rung.set):
        assert rung.wait(60)

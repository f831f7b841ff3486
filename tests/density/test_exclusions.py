"""A run must not pass if its compiled density rules out states that PyMC's finds likely."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_circular import CoalescenceError
from pymc_circular.chains.engine.exclusions import Exclusions
from pymc_circular.compiler import scalar_lowering
from pymc_circular.graph.density.mismatch import Source
from pymc_circular.graph.latent.field import LatentField
from pymc_circular.graph.summing.tables import Table
from pymc_circular.loops.array import where
from pymc_circular.results.stored import read_run
from pymc_circular.results.verdict import failure_message
from pymc_circular.tuning.pilot.maps.autoregressive import Autoregressive
from tests.pipeline.checks import assert_same_draws, sample

SHORT = {"draws": 400, "chains": 2, "cores": 1}
EDGE = 1.5


def lose_beyond(monkeypatch, edge):
    right = scalar_lowering._IN_DOUBLES["ArcTan"]
    monkeypatch.setitem(
        scalar_lowering._IN_DOUBLES, "ArcTan", lambda x: where(x > edge, np.nan, right(x))
    )


def lose_within(monkeypatch, owner, method):
    """Only in what that method compiles."""
    right = getattr(owner, method)

    def wrong(*arguments):
        with monkeypatch.context() as patch:
            lose_beyond(patch, EDGE)
            return right(*arguments)

    monkeypatch.setattr(owner, method, wrong)


def bend(x):
    pm.Potential("bend", 0.01 * pt.arctan(x))


def plain():
    bend(pm.Normal("x"))


def walled():
    x = pm.Normal("x", shape=2)
    pm.Potential("wall", pt.switch(x[1] > -0.1, 0, -np.inf))
    bend(x[0])


def funnel():
    scale = pm.Normal("log_scale")
    pm.Normal("x", 0, pt.exp(1.5 * scale), shape=8)
    bend(scale)


def field():
    step = pm.LogNormal("s", -1.5, 0.3)
    x = pm.GaussianRandomWalk("x", sigma=step, init_dist=pm.Normal.dist(), steps=35)
    pm.Normal("y", x, 20, observed=np.zeros(36))
    bend(x[0])


def mixed():
    x, k = pm.Normal("x"), pm.Bernoulli("k", 0.5)
    pm.Normal("y", 0.1 * x + k, observed=0.5)
    bend(x + 1e-9 * k)


def counted():
    pm.Normal("other")
    bend(pm.DiscreteUniform("k", -6, 3).astype("float64"))


def model_of(build):
    with pm.Model() as model:
        build()
    return model


def failure(build, **options):
    with pytest.raises(CoalescenceError, match="is not finite where PyMC's is") as caught:
        sample(model_of(build), **SHORT | options)
    return caught.value


@pytest.fixture(autouse=True)
def any_field(monkeypatch):
    monkeypatch.setattr(Autoregressive, "preference", 1e-9)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (plain, {}),
        (walled, {}),
        (funnel, {}),
        (field, {}),
        (mixed, {}),
        (counted, {}),
        (counted, {"marginalize": False}),
    ],
)
def test_a_region_that_the_compiler_loses_fails_the_run(build, options, monkeypatch):
    lose_beyond(monkeypatch, EDGE)
    error = failure(build, **options)
    assert "'bend'" in str(error) and 'backend="numba"' in str(error)


@pytest.mark.parametrize(
    ("build", "owner", "source", "switch"),
    [
        (field, LatentField, Source.FIELD, "reparameterize"),
        (mixed, Table, Source.SUM, "marginalize"),
    ],
)
def test_the_advice_turns_off_the_shortcut_that_loses_it(build, owner, source, switch, monkeypatch):
    monkeypatch.setattr("pymc_circular.graph.summing.choice.mismatch_of_sum", lambda *given: None)
    lose_within(monkeypatch, owner, "compile")
    error = failure(build)
    assert read_run(error.idata).density_mismatch.source == source
    assert f"{switch}=False" in str(error)
    assert failure_message(sample(model_of(build), **SHORT, **{switch: False})) is None

    del error.idata["sample_stats"].attrs["mismatch_source"]  # which older results lack
    assert 'backend="numba"' in failure_message(error.idata)


def test_a_loss_of_negligible_mass_raises_no_alarm(monkeypatch):
    lose_beyond(monkeypatch, 7.0)
    monkeypatch.setattr(Exclusions, "take", lambda self: np.array([[7.5], [1e300], [np.nan]]))
    assert failure_message(sample(model_of(plain), **SHORT)) is None


def test_a_true_wall_raises_no_alarm_and_its_record_changes_no_draw(monkeypatch):
    first = sample(model_of(walled), **SHORT)
    roomless = Exclusions(np.zeros((0, 2)), np.zeros(1, dtype=np.int64))
    monkeypatch.setattr(Exclusions, "blank", lambda size: roomless)
    assert_same_draws(first, sample(model_of(walled), **SHORT))


def test_the_sample_is_spread_over_all_that_was_offered():
    exclusions = Exclusions.blank(1)
    exclusions.add(np.arange(10_000.0)[:, None])
    counts, _ = np.histogram(exclusions.take(), 4, (0, 10_000))
    assert counts.sum() == 64 and counts.min() >= 6
    assert not len(exclusions.take())

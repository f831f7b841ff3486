"""The one model that most of these tests share, so that it is compiled once."""

import numpy as np
import pymc as pm
import pytest
from pymc.progress_bar import CustomProgress

from pymc_circular import (
    CoupledLangevin,
    RandomGridMetropolis,
    RefreshMomentum,
    Repeat,
    sample_circular,
)
from pymc_circular.chains.execution import scheduler


def two_modes(gap=0.0):
    """Equal normal modes at ±`gap`, which by default coincide in a standard normal."""
    with pm.Model() as model:
        x, centre = pm.Flat("x"), pm.Data("centre", np.full(17, gap))[0]
        pm.Potential("modes", pm.math.logaddexp(-((x - centre) ** 2) / 2, -((x + centre) ** 2) / 2))
    return model


def grid(model, w=0.5):
    return [RandomGridMetropolis(w=w, model=model)]


def persistent(model):
    langevin = CoupledLangevin(step_size=0.4, persistence=0.8, model=model)
    return [RefreshMomentum(model=model), Repeat(3, [langevin]), *grid(model, 0.1), langevin]


def sample(model, draws=200, **changes):
    settings = {"chains": 2, "random_seed": 1, "quiet": True, "model": model}
    return sample_circular(draws, **settings | changes)


def wide(rng):
    return {"x": 3 * rng.normal()}


def assert_same_run(a, b):
    """To the bit, in all but `restarts`, which only the parallel method has."""
    for group in ("posterior", "sample_stats"):
        names = set(a[group].data_vars) - {"restarts"}
        assert names == set(b[group].data_vars) - {"restarts"}
        for name in names:
            assert a[group][name].values.tobytes() == b[group][name].values.tobytes(), name


def watch_progress(monkeypatch):
    """A list that fills with the bar's phase and fraction, whenever results arrive."""
    shown, update = [], CustomProgress.update

    def watched(bar, *arguments, **changes):
        update(bar, *arguments, **changes)
        shown.append((bar.tasks[0].description, bar.tasks[0].completed))

    monkeypatch.setattr(CustomProgress, "update", watched)
    monkeypatch.setattr(scheduler, "_TICK_SECONDS", 0.0)
    return shown


RUNS = [
    pytest.param(None, {}, id="tuned"),
    pytest.param(grid, {"draws": 701, "thin": 2, "starts": 9}, id="uneven segments"),
    pytest.param(grid, {"draws": 900, "starts": 53}, id="slower than a segment"),
    pytest.param(persistent, {"starts": 7}, id="persistent momentum"),
]

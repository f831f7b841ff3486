"""Places where a density is only rounding error must not win."""

import numpy as np
import pymc as pm
import pytest

from benchmarks.awkward_targets import customer_lifetimes
from pymc_circular import coalescence_summary
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.tuning.geometry.metric_fit import fit_metric
from pymc_circular.tuning.pilot.search.screening import Search
from tests.pipeline.checks import draws_of, sample


@pytest.mark.parametrize("log_concentration", [200.0, 303.0])
def test_a_mode_at_an_absurd_value_gives_way_to_an_ordinary_one(monkeypatch, log_concentration):
    def misled(search, run=Search.run):
        yield from run(search)
        position = np.array([2.1, -0.5, 33.8, log_concentration])
        search.modes.insert(0, search.modes[0]._replace(position=position, log_mass=1e5))

    monkeypatch.setattr(Search, "run", misled)
    with pm.Model() as model:
        customer_lifetimes(np.random.default_rng(0))
    result = sample(model)
    assert coalescence_summary(result).loc["all", "status"] == "passed"
    assert 2 < np.median(draws_of(result)["concentration"]) < 10


@np.errstate(all="ignore")
def test_gradients_whose_squares_overflow_leave_the_metric_as_it_was():
    states, rows = np.random.default_rng(0).normal(size=(2, 48, 4))
    previous = Metric.diagonal(np.arange(4), np.zeros(4), np.ones(4))
    assert fit_metric(previous, states, 1e200 * rows) is previous

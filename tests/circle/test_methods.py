"""The circle, as `sample_circular` presents it."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_circular import CoalescenceError, CoalescenceWarning, RandomGridMetropolis
from pymc_circular.results.stored import read_record
from tests.circle.models import RUNS, assert_same_run, grid, sample, two_modes, wide


@pytest.mark.parametrize(("steps", "settings"), RUNS)
def test_method_and_cores_change_no_bit(steps, settings):
    model = two_modes()
    if steps:
        settings = settings | {"step": steps(model), "start_from": wide}
    in_order = sample(model, method="sequential", cores=1, **settings)
    assert in_order["sample_stats"]["wrapped"].all()
    assert "restarts" not in in_order["sample_stats"]
    for cores in (1, 3):
        parallel = sample(model, cores=cores, **settings)
        assert_same_run(parallel, in_order)
        assert parallel["sample_stats"]["restarts"].min() >= 1


@pytest.mark.parametrize("max_restarts", [None, 0, 2, 10**9])
def test_several_wrapped_chains_end_as_a_coalescence_failure(max_restarts):
    model = two_modes(gap=30.0)
    settings = {"draws": 600, "chains": 1, "starts": 6, "step": grid(model, 2.0)}

    def from_each_mode_in_turn():
        sides = iter([30.0, -30.0] * 100)
        return lambda rng: {"x": next(sides)}

    with pytest.warns(CoalescenceWarning, match="3 of 6 starts"):
        result = sample(
            model, start_from=from_each_mode_in_turn(), max_restarts=max_restarts, **settings
        )
    found = result["sample_stats"]
    assert found["wrapped"].all()
    assert found["coalescence_censored"].values.tolist() == [[False, True] * 3]
    assert found["coalescence_time"].values[0, 1::2].tolist() == [299] * 3
    assert found["restarts"].max() == {None: 4, 10**9: 6}.get(max_restarts, max_restarts)
    with pytest.raises(CoalescenceError) as failure:
        settings |= {"method": "sequential", "on_failure": "raise"}
        sample(model, start_from=from_each_mode_in_turn(), **settings)
    assert_same_run(result, failure.value.idata)


def test_without_wrapping_the_chain_is_the_ordinary_one():
    model = two_modes()
    settings = {"draws": 1000, "step": grid(model, 2.0), "start_from": lambda rng: {"x": 9.0}}
    with pytest.warns(UserWarning, match="burn-in"):
        ordinary, in_order = (
            sample(model, wrap=False, method=method, **settings)
            for method in ("parallel", "sequential")
        )
    assert_same_run(ordinary, in_order)
    assert not ordinary["sample_stats"]["wrapped"].any()
    assert (ordinary["sample_stats"]["restarts"][:, 0] == 0).all()

    circle = sample(model, **settings)
    for chain, meeting in enumerate(circle["sample_stats"]["coalescence_time"].values[:, 0]):
        x, y = (result["posterior"]["x"].values[chain] for result in (ordinary, circle))
        assert x[0] == 9.0
        assert (x == y).tolist() == [False] * meeting + [True] * (1000 - meeting)


@pytest.mark.filterwarnings("ignore")
def test_draw_0_follows_the_target_only_if_the_chain_is_wrapped():
    model, chains = two_modes(), 1000
    settings = {"draws": 4, "thin": 25, "chains": chains, "starts": 1, "step": grid(model, 2.0)}
    settings["start_from"] = lambda rng: {"x": 6 + rng.normal()}
    circle, ordinary = (
        sample(model, wrap=wrap, **settings)["posterior"]["x"].values[:, 0]
        for wrap in (True, False)
    )
    assert abs(circle.mean()) < 4 / np.sqrt(chains)
    assert abs(np.mean(circle**2) - 1) < 4 * np.sqrt(2 / chains)
    assert stats.kstest(circle, "norm").pvalue > 1e-4
    assert stats.kstest(ordinary, "norm").pvalue < 1e-100


class TestKeepingLittle:
    SIZE = 2000

    @pytest.fixture(scope="class")
    @classmethod
    def run(cls):
        """`kept` meets at once, while the wide `rest` never does."""
        with pm.Model() as model:
            kept, rest = pm.Normal("kept"), pm.Normal("rest", shape=cls.SIZE)
            step = [RandomGridMetropolis([kept], w=3.0), RandomGridMetropolis([rest], w=0.01)]

        def start(rng):
            return {"kept": rng.normal(), "rest": rng.normal(size=cls.SIZE)}

        def run(**settings):
            with pytest.warns(CoalescenceWarning, match="rest"):
                return sample(model, chains=1, starts=4, step=step, start_from=start, **settings)

        return run

    @pytest.mark.parametrize("method", ["parallel", "sequential"])
    def test_closure_is_decided_on_the_whole_state(self, run, method):
        found = read_record(run(var_names=["kept"], method=method))
        assert not found["wrapped"].any()
        assert found["coalescence_censored"].all()
        assert (found["coalescence_gap"].sel(free_variable="rest") > 0).all()

    @pytest.mark.parametrize(
        "settings", [{"draws": 4000, "var_names": ["kept"]}, {"draws": 20, "thin": 200}]
    )
    def test_memory_follows_what_is_kept(self, run, settings):
        run(**settings | {"draws": 4})  # compiling allocates far more than sampling
        tracemalloc.start()
        try:
            run(**settings)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak < 0.15 * 4000 * self.SIZE * 8

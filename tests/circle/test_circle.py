from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_circular.chains.circle.circle import Earlier
from pymc_circular.chains.circle.plan import Pace
from pymc_circular.chains.engine.chain import TALLY
from pymc_circular.chains.engine.runs import Keep, Key
from tests.circle import models
from tests.circle.rig import Rig


@pytest.fixture(scope="module")
def rigs():
    one, two = models.two_modes(), models.two_modes(2.5)

    def spread(rng):
        return 2 * rng.normal(size=1)

    def three_points(rng):
        return rng.choice([-2.5, 0.0, 2.5], size=1)

    return {
        "quick": Rig(one, models.grid(one, 3.0), spread),
        "slow": Rig(one, models.grid(one, 0.7), spread),
        "two modes": Rig(two, models.grid(two, 2.0), three_points),
        "momentum": Rig(one, models.persistent(one), spread),
    }


def assert_matches_naive(rig, plan, circle, expected):
    thin = plan.keep.thin
    assert circle.record.draws.tobytes() == expected.states[:-1:thin, : rig.size].tobytes()
    assert circle.wrapped == expected.wrapped
    assert [a.time for a in circle.approaches] == [len(path) - 1 for path in expected.paths]
    assert [a.difference is not None for a in circle.approaches] == expected.censored
    for approach, path in zip(circle.approaches, expected.paths, strict=True):
        assert approach.trail_times[:1].tolist() == ([0] if approach.time else [])
        np.testing.assert_array_equal(approach.trail, path[approach.trail_times, : rig.size])

    key, times = Key(plan.seed, 0), range(plan.length)
    unbroken = rig.engine.run(plan.transition, key, expected.states[0], times, Keep(thin))
    np.testing.assert_array_equal(circle.record.lp, unbroken.lp)
    for field in TALLY.names:  # a row that spans segments is summed in another order
        np.testing.assert_allclose(
            circle.record.tallies()[field], unbroken.tallies[field], rtol=1e-12
        )


def assert_both_methods_match_naive(rig, plan):
    expected = rig.naive(plan)
    circles = [rig.circle(replace(plan, parallel=parallel)) for parallel in (True, False)]
    for circle in circles:
        assert_matches_naive(rig, plan, circle, expected)
    assert circles[0].record.tallies().tobytes() == circles[1].record.tallies().tobytes()
    for a, b in zip(circles[0].approaches, circles[1].approaches, strict=True):
        np.testing.assert_array_equal(a.trail_times, b.trail_times)
        np.testing.assert_array_equal(a.difference, b.difference)
    assert circles[0].restarts.max() <= plan.max_restarts
    return circles[0]


@pytest.mark.parametrize("kernel", ["quick", "slow", "two modes", "momentum"])
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_any_plan_matches_the_naive_algorithm(rigs, kernel, data):
    draws, thin = data.draw(st.integers(1, 16)), data.draw(st.integers(1, 5))
    plan = rigs[kernel].plan(
        draws,
        starts=data.draw(st.integers(1, min(12, draws * thin))),
        thin=thin,
        seed=data.draw(st.integers(0, 2**32)),
        max_coalescence=data.draw(st.integers(0, draws * thin)),
        max_restarts=data.draw(st.integers(0, 15)),
        wrap=data.draw(st.sampled_from([True, True, False])),
        first_starts=data.draw(st.integers(0, 3)),
        pace=Pace(data.draw(st.integers(0, 4)), data.draw(st.integers(0, 3))),
    )
    assert_both_methods_match_naive(rigs[kernel], plan)


@pytest.mark.parametrize("kernel", ["quick", "slow", "two modes", "momentum"])
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_an_earlier_chain_changes_nothing_but_the_work(rigs, kernel, data):
    """Whether or not that one closed."""
    rig, draws, thin = rigs[kernel], data.draw(st.integers(1, 12)), data.draw(st.integers(1, 4))
    short = rig.plan(
        draws, 1, thin, data.draw(st.integers(0, 2**32)), wrap=data.draw(st.booleans())
    )
    short = replace(short, keep=replace(short.keep, anchor_every=3 * thin))
    more = draws + data.draw(st.integers(0, 10))
    starts = data.draw(st.integers(1, min(12, more * thin)))
    plan = replace(short, draws=more, starts=starts, parallel=data.draw(st.booleans()))
    old, fresh = rig.circle(short).record, rig.circle(plan)
    extended = rig.circle(plan, Earlier(short.length, old.anchors))

    kept = np.flatnonzero(~extended.record.is_written)
    extended.record.draws[kept] = old.draws[kept]
    assert extended.record.draws.tobytes() == fresh.record.draws.tobytes()
    assert extended.record.anchors.tobytes() == fresh.record.anchors.tobytes()
    written = extended.record.is_written
    assert extended.record.tallies()[written].tobytes() == fresh.record.tallies()[written].tobytes()
    assert extended.wrapped == fresh.wrapped
    np.testing.assert_equal(*([tuple(a) for a in c.approaches] for c in (extended, fresh)))


@pytest.mark.parametrize("kernel", ["slow", "momentum"])
def test_meetings_slower_than_a_segment(rigs, kernel):
    plan = rigs[kernel].plan(draws=101, thin=3, starts=97)
    circle = assert_both_methods_match_naive(rigs[kernel], plan)
    assert circle.wrapped
    assert circle.stages > 2
    assert max(approach.time for approach in circle.approaches) > 2 * len(plan.times(0))


def test_a_circle_that_stays_open_is_open_by_both_methods(rigs):
    """Given enough restarts §2.4 would close these, but that would select among runs."""
    plans = [rigs["slow"].plan(8, 4, seed=seed, max_restarts=1000) for seed in range(20)]
    circles = [assert_both_methods_match_naive(rigs["slow"], plan) for plan in plans]
    assert 0 < sum(circle.wrapped for circle in circles) < len(circles)


def test_one_transition_from_the_last_state_gives_the_first(rigs):
    rig = rigs["slow"]
    plan = rig.plan(500, 7)
    circle = rig.circle(plan)
    assert circle.wrapped
    assert len(np.unique(circle.record.draws)) > 250
    following = [rig.step(plan, state, time) for time, state in enumerate(circle.record.draws)]
    assert np.array(following).tobytes() == np.roll(circle.record.draws, -1, axis=0).tobytes()


@pytest.mark.parametrize("kernel", ["slow", "momentum"])
def test_any_stretch_replays_to_the_bit_from_its_start_state(rigs, kernel):
    rig, key, keep = rigs[kernel], Key(3, 0), Keep(states=True)
    whole = rig.engine.run(rig.transition, key, rig.starts(rig.plan(1, 1))[0], range(201), keep)
    for first, stop in np.sort(np.random.default_rng(0).integers(201, size=(50, 2))):
        part = rig.engine.run(rig.transition, key, whole.states[first], range(first, stop), keep)
        assert part.states.tobytes() == whole.states[first:stop].tobytes()
        assert part.lp.tobytes() == whole.lp[first:stop].tobytes()
        assert part.end.tobytes() == whole.states[stop].tobytes()


@pytest.mark.parametrize("kernel", ["slow", "momentum"])
def test_chains_that_met_stay_together(rigs, kernel):
    rig, times = rigs[kernel], range(1000)
    for seed in range(10):
        key, starts = Key(seed, 0), rig.starts(rig.plan(2, 2, seed=seed))
        a, b = (rig.engine.run(rig.transition, key, x, times, Keep(states=True)) for x in starts)
        meeting = rig.engine.run(rig.transition, key, starts[0], times, partner=starts[1]).meeting
        assert (a.states == b.states).all(axis=1).tolist() == [time >= meeting for time in times]


def test_quick_meetings_take_one_restart_and_no_more_work_than_in_order(rigs):
    plan = rigs["quick"].plan(2000, 10)
    parallel, in_order = (
        rigs["quick"].circle(plan),
        rigs["quick"].circle(replace(plan, parallel=False)),
    )
    assert parallel.restarts.tolist() == [1] * 10
    assert parallel.stages == 1
    assert parallel.transitions == 2000 + sum(a.time for a in parallel.approaches)
    assert parallel.evaluations <= in_order.evaluations


def test_slow_meetings_take_about_as_much_work_as_in_order(rigs):
    rig, work = rigs["slow"], np.zeros(2)
    for seed in range(10):
        plans = [rig.plan(400, 20, seed=seed, parallel=parallel) for parallel in (True, False)]
        work += [rig.circle(plan).evaluations for plan in plans]
    assert work[0] < 1.1 * work[1]


@pytest.mark.parametrize("parallel", [True, False])
def test_a_transition_that_does_not_repeat_itself_is_not_taken_for_slow_mixing(
    rigs, monkeypatch, parallel
):
    rig = rigs["slow"]
    run_legs = rig.engine.run_legs

    def drifting(*arguments):
        runs = run_legs(*arguments)
        for end in (run.partner_end for run in runs if run.partner_end is not None):
            end[:] = np.nextafter(end, np.inf)
        return runs

    monkeypatch.setattr(rig.engine, "run_legs", drifting)
    with pytest.raises(RuntimeError, match="not slow mixing"):
        rig.circle(rig.plan(40, 20, parallel=parallel))

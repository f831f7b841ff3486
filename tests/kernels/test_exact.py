"""Properties that hold to the bit, on which closing a circle and splitting it up both rest."""

import numpy as np
import pytest

from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.engine.schedule import Schedule
from tests.kernels.catalogue import CASES, nested
from tests.kernels.harness import bench, exact_states

KEY, STATES = Key(7, 3), Keep(states=True)


def starts(count):
    return exact_states(count, np.random.default_rng(5))


@pytest.mark.parametrize("nest", [False, True], ids=["alone", "nested"])
@pytest.mark.parametrize("name", CASES)
def test_any_stretch_replays_from_its_start_state(name, nest):
    """A replay has no cached density or gradient, so this also shows that no cache goes stale."""
    case, (start,) = CASES[name], starts(1)
    update, untouched = case.update(bench()), start.copy()
    run = bench().runner(nested(bench(), update) if nest else update, case.differenced)
    whole = run(KEY, start, range(40), STATES)
    assert start.tobytes() == untouched.tobytes()
    for first, stop in [(t, t + 1) for t in range(39)] + [(0, 39), (11, 30)]:
        part = run(KEY, whole.states[first], range(first, stop), STATES)
        assert part.states.tobytes() == whole.states[first:stop].tobytes()
        assert part.lp.tobytes() == whole.lp[first:stop].tobytes()
        assert part.end.tobytes() == whole.states[stop].tobytes()
    # What is recorded on the way has no effect on the chain.
    assert run(KEY, start, range(40)).end.tobytes() == whole.end.tobytes()
    for other in (Key(8, 3), Key(7, 4)):
        # Long enough for an update that is seldom accepted to move.
        paths = [run(each, start, range(1000), STATES).states.tobytes() for each in (KEY, other)]
        assert paths[0] != paths[1]


@pytest.mark.parametrize("joiner", ["grid, sweep", "tuned HMC, wide grid", "numeric Gibbs"])
def test_chains_that_met_stay_together(joiner):
    names = ("integer grid", "finite Gibbs", "Langevin, refreshed", joiner, "grid, sweep")
    refresh = CASES["Langevin, refreshed"].update(bench()).updates[1]
    refresh = refresh._replace(slots=bench().context.slots[bench().context.slots >= 0])
    updates = (*(CASES[name].update(bench()) for name in names), refresh)
    run, times = bench().runner(Schedule(updates)), range(2000)
    a, b = starts(2)
    meeting = run(KEY, a, times, Keep(lp=False), b).meeting
    assert meeting is not None and meeting > 0
    first, second = (run(KEY, x, range(meeting + 200), STATES).states for x in (a, b))
    equal = (first.view(np.int64) == second.view(np.int64)).all(axis=1)
    assert not equal[:meeting].any() and equal[meeting:].all()
    assert len(np.unique(first[meeting:], axis=0)) == 200


def test_a_difference_in_the_last_bit_of_a_momentum_is_not_a_meeting():
    (a,) = starts(1)
    b = np.r_[a[:-1], np.nextafter(a[-1], np.inf)]
    run = bench().runner(CASES["grid, joint"].update(bench()))
    assert run(KEY, a, range(20), Keep(lp=False), b).meeting is None
    assert run(KEY, a, range(20), Keep(lp=False), a.copy()).meeting == 0


def test_repeats_are_the_same_as_writing_the_updates_out():
    grid, langevin = (CASES[n].update(bench()) for n in ("grid, sweep", "Langevin, persistent"))
    forms = [((grid, langevin), 3), ((grid, langevin) * 3, 1), ((grid, langevin), 2)]
    ends = [bench().runner(Schedule(*form))(KEY, starts(1)[0], range(5)).end for form in forms]
    assert ends[0].tobytes() == ends[1].tobytes() != ends[2].tobytes()


def test_an_occasional_update_is_applied_at_its_rate_and_at_the_same_times_in_every_chain():
    update = Schedule((CASES["quantile Gibbs, log"].update(bench()),), probability=0.3)
    runs = [bench().runner(update)(KEY, x, range(4001), STATES) for x in starts(2)]
    first, second = (np.diff(run.states[:, 0]) != 0 for run in runs)
    assert np.array_equal(first, second)
    assert abs(first.mean() - 0.3) < 5 * np.sqrt(0.3 * 0.7 / 4000)

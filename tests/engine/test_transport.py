import numpy as np
import pytest

from pymc_circular.chains.engine import conditional as form
from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.engine.transport import NO_PARENT, Transport
from tests.engine.transports import arbitrary_transport
from tests.kernels.catalogue import CASES, tuned
from tests.kernels.harness import LIMIT, SMOOTH, bench, exact_states

SIZE, ELEMENTS = 8, [5, 0, 2, 7, 3, 6]


@pytest.fixture(params=[(0, None), (1, None), (2, None), (3, 1), (4, 2)])
def case(request):
    seed, parents = request.param
    states = np.random.default_rng(seed).normal(size=(20, SIZE))
    return arbitrary_transport(ELEMENTS, SIZE, seed, parents=parents), states


def differences(function, point, step=1e-6):
    offsets = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in offsets]) / (2 * step)


def with_a_density(positions):
    """Of cos(x) - x² / 2, summed."""
    lp = (np.cos(positions) - positions**2 / 2).sum(axis=1)
    return positions, np.column_stack([-np.sin(positions) - positions, lp])


def test_the_inverse_undoes_the_map_and_other_coordinates_are_untouched(case):
    transport, states = case
    positions = transport.to_model(states)
    np.testing.assert_allclose(transport.to_state(positions), states, atol=1e-10)
    assert (positions != states).all(axis=0).tolist() == [i in ELEMENTS for i in range(SIZE)]
    np.testing.assert_array_equal(positions[:, [1, 4]], states[:, [1, 4]])


def test_the_log_jacobian_is_that_of_the_map(case):
    transport, states = case
    _, pulled = transport.pull_back(transport.to_model(states), np.zeros((len(states), SIZE + 1)))
    expected = [np.linalg.slogdet(differences(transport.to_model, z))[1] for z in states]
    np.testing.assert_allclose(pulled[:, -1], expected, atol=1e-6)


def test_the_gradient_is_that_of_the_density_of_the_state(case):
    transport, states = case

    def pulled(state):
        return transport.pull_back(*with_a_density(transport.to_model(state[None])))[1][0]

    for state in states:
        expected = differences(lambda z: pulled(z)[-1], state)
        np.testing.assert_allclose(pulled(state)[:-1], expected, rtol=1e-5, atol=1e-5)


def hierarchy():
    """x[1] = 1 + exp(x[0]) z[1]"""
    predictors = np.array([form.LOG_FIRST, form.LOG_SECOND, form.MEAN])
    parents, none = np.array([0, NO_PARENT, NO_PARENT]), np.full(3, NO_PARENT)
    values = np.array([-2.0, -np.inf, 1.0])
    return Transport(
        np.array([1]), np.array([0, 3]), predictors, parents, none, values, np.zeros(2)
    )


def test_a_scale_that_floats_cannot_resolve_is_impossible():
    _, pulled = hierarchy().pull_back(np.array([[-20.0, 1], [-40.0, 1]]), np.zeros((2, 3)))
    assert pulled[:, -1].tolist() == [pytest.approx(-20), -np.inf]


def test_confining_moves_only_a_scale_that_is_far_out():
    draws, states = np.array([[-1.0, 0], [0, 0], [2, 0]]), np.array([[-50.0, 9], [5, 9]])
    np.testing.assert_allclose(
        hierarchy().confined(states, hierarchy().limits(draws)), [[-6, 9], [5, 9]]
    )


def on_the_bench():
    smooth = bench().coordinates(*SMOOTH)
    return arbitrary_transport(smooth, bench().target.layout.size, strength=0.1)


def test_the_engine_sees_the_density_of_the_state():
    transport, engine = on_the_bench(), bench().target.engine
    position = exact_states(1, np.random.default_rng(0))[:, : engine.size]
    state, expected = transport.pull_back(position, engine.call(0, position[0])[None])
    transition = Transition(Schedule(()), map=transport)
    run = engine.run(transition, Key(0, 0), state[0], range(1), Keep(gradients=True))
    np.testing.assert_allclose(np.append(run.gradients, run.lp), expected[0], atol=1e-9)


def test_updates_leave_the_target_invariant_under_any_map():
    names = [name for name in CASES if name.startswith(("finite Gibbs", "integer"))]
    assert len(names) >= 2
    updates = [tuned(step_size=0.4, grid_share=0.3, w=0.3)(bench(), SMOOTH)]
    updates += [CASES[name].update(bench()) for name in (*names, "independence")]
    verdict = bench().examine(Schedule(tuple(updates)), transport=on_the_bench(), thin=4)
    assert verdict.z < LIMIT, verdict
    assert verdict.moved[bench().coordinates(*SMOOTH)].min() > 0.9


def test_a_mass_matrix_is_a_map_too():
    metric, rng = bench().metric(*SMOOTH, rank=2), np.random.default_rng(0)
    positions = exact_states(5, rng)[:, : bench().target.layout.size]
    states, pulled = metric.evaluate(bench().target.engine, positions)
    np.testing.assert_allclose(metric.to_model(states), positions, atol=1e-12)
    step = np.zeros(positions.shape[1])
    step[metric.coordinates] = rng.normal(0, 1e-6, len(metric.coordinates))
    ahead = metric.evaluate(bench().target.engine, metric.to_model(states + step))[1]
    np.testing.assert_allclose(ahead[:, -1] - pulled[:, -1], pulled[:, :-1] @ step, atol=1e-9)

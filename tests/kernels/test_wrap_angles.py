"""The shared harness has no angle, and wrapping alone moves nothing that it could see."""

import numpy as np

from pymc_circular.chains.engine.runs import Key
from pymc_circular.chains.kernels.wrap_angles import WrapAngles
from tests.kernels.harness import bench, exact_states


def test_it_moves_by_whole_turns_into_the_turn_around_its_centre():
    (i,), rng = bench().coordinates("t"), np.random.default_rng(0)
    run = bench().runner(WrapAngles(np.array([i]), np.array([2.0])))
    for start in exact_states(50, rng):
        start[i] = rng.normal(2, 10)
        end = run(Key(0, 0), start, range(1)).end
        assert abs(end[i] - 2) <= np.pi
        np.testing.assert_allclose(np.exp(1j * end[i]), np.exp(1j * start[i]))
        assert np.array_equal(np.delete(end, i), np.delete(start, i))
        assert run(Key(0, 0), end, range(1)).end.tobytes() == end.tobytes()

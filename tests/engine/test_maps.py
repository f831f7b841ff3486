import numpy as np

from pymc_circular.chains.engine.maps import with_normal_scores


def test_a_held_coordinate_that_never_moved_has_no_score():
    moving = np.random.default_rng(0).normal(0, 2, 48)
    states = np.column_stack([np.full(48, 0.1), moving])  # whose mean is not 0.1, by rounding
    scores = with_normal_scores(states, np.ones((48, 2)), np.arange(2))
    np.testing.assert_array_equal(scores[:, 0], 0.0)
    np.testing.assert_allclose(scores[:, 1], (moving.mean() - moving) / moving.var())

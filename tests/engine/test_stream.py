from collections import namedtuple

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_circular.chains.engine import grid, stream

Clock = namedtuple("Clock", "seed stream time update")
CLOCK = Clock(1, 2, 3, 4)


@numba.njit
def variates(clock, lane, size):
    """The helpers can be called from compiled code only."""
    uniform, normal = np.empty(size), np.empty(size)
    stream.fill_uniform(clock, lane, uniform)
    stream.fill_normal(clock, lane, normal)
    return uniform, normal


@numba.njit
def snapped(clock, x, w):
    z = x.copy()
    grid.snap(clock, 1, z, w)
    return z


@pytest.mark.parametrize(
    ("clock", "lane"),
    [(Clock(0, 0, 0, 0), 0), (CLOCK, 5), (Clock(2**63 - 1, 2**62, 2**40, 2**33), 2**35)],
)
def test_uniforms_are_numpys_philox(clock, lane):
    counter = (lane << 64) + (clock.update << 128) + (clock.time << 192)
    # NumPy adds one to its counter before each block.
    philox = np.random.Philox(key=clock.seed + (clock.stream << 64), counter=(counter - 1) % 2**256)
    expected = ((philox.random_raw(103) >> 12) + 0.5) / 2**52
    assert np.array_equal(variates(clock, lane, 103)[0], expected)


def test_a_variate_does_not_depend_on_how_many_are_asked_for():
    longest = np.array(variates(CLOCK, 1, 9))
    for size in range(9):
        assert np.array_equal(variates(CLOCK, 1, size), longest[:, :size])


def test_normals_are_standard_and_independent_within_a_block():
    z = variates(CLOCK, 1, 200_000)[1].reshape(-1, 4)
    assert all(stats.kstest(column, "norm").pvalue > 1e-6 for column in z.T)
    correlations = np.corrcoef(np.hstack([z, z**2]).T)[np.triu_indices(8, 1)]
    assert np.abs(correlations).max() < 6 / np.sqrt(len(z))


@pytest.mark.parametrize("x", [0.0, -0.37, 1e6 + 0.1])
def test_the_grid_is_a_uniform_jitter(x):
    offsets = snapped(CLOCK, np.full(50_000, x), 0.25) - x
    assert stats.kstest(offsets, stats.uniform(-0.25, 0.5).cdf).pvalue > 1e-6


@pytest.mark.parametrize("gap", [0.05, 0.3, 0.6])
def test_two_points_share_a_grid_point_as_often_as_their_gap_allows(gap):
    a, b = (snapped(CLOCK, np.full(50_000, x), 0.25) for x in (1.1, 1.1 + gap))
    chance = max(0, 1 - gap / 0.5)
    assert abs(np.mean(a == b) - chance) <= 5 * np.sqrt(chance * (1 - chance) / len(a))

import numpy as np
import pytest
from scipy import stats

from pymc_circular.results import bounds


def observed(times, cap):
    return np.minimum(times, cap), np.asarray(times) > cap


def test_count_bound_when_every_start_met():
    limit = bounds.count_bound(*observed([10] * 100, 499), 1000)
    assert limit == pytest.approx(5 * (1 - 0.05 ** (1 / 100)))


@pytest.mark.parametrize(("slow", "cap"), [(10**6, 20), (10**6, 499), (501, 900)])
def test_count_bound_counts_any_start_not_known_to_meet_in_half_a_circle(slow, cap):
    limit = bounds.count_bound(*observed([10] * 198 + [slow] * 2, cap), 1000)
    assert stats.binom.cdf(2, 200, limit / 5) == pytest.approx(0.05)


@pytest.mark.parametrize("times", [[], [10**6] * 10])
def test_no_evidence_gives_the_trivial_bound(times):
    assert bounds.count_bound(*observed(times, 499), 1000) == 1.0


@pytest.mark.parametrize("slow_share", [1.0, 0.2, 0.02])
@pytest.mark.parametrize(("starts", "cap"), [(9, 99), (100, 99), (36, 20), (1000, 99)])
def test_coverage_where_some_starts_are_slow(slow_share, starts, cap):
    rng, rate, runs = np.random.default_rng(0), 0.02, 1000
    truth = min(1, slow_share * (4 * (1 - rate) ** 100 + (1 - rate) ** 200))
    times = rng.geometric(np.where(rng.random((runs, starts)) < slow_share, rate, 0.5))
    limits = [bounds.count_bound(*observed(run, cap), 200) for run in times]
    assert np.mean(np.less(limits, truth)) < 0.05 + 4 * np.sqrt(0.05 * 0.95 / runs)


def test_the_geometric_fit_approaches_the_truth_and_is_not_rejected():
    rate, starts = 0.04, 100_000
    times = observed(np.random.default_rng(0).geometric(rate, starts), 30)
    error = rate * np.sqrt((1 - rate) / np.sum(~times[1]))
    assert abs(bounds.geometric_rate(*times) - rate) < 4 * error
    assert not bounds.tail_is_too_long(*times)


@pytest.mark.parametrize("stuck", [1, 3, 8, 20, 30])
def test_stuck_starts_among_quick_ones_reject_the_fit(stuck):
    assert bounds.tail_is_too_long(*observed([10] * (36 - stuck) + [10**6] * stuck, 499))


def test_meeting_at_once_counts_as_one_transition():
    at_once, after_one = (bounds.geometric_rate(*observed([t] * 9, 4)) for t in (0, 1))
    assert at_once == after_one == 1

import numpy as np
import pytest

from pymc_circular.results import bounds
from pymc_circular.results.summary import coalescence_summary
from tests.results.synthetic import quick_times, result, stuck_times

LIMIT = "tv_upper95_if_independent"


def test_a_sound_run():
    summary, times = coalescence_summary(result()), quick_times()
    assert summary.index.tolist() == [0, 1, 2, 3, "all"]
    assert (summary["status"] == "passed").all() and summary["wrapped"].all()
    assert summary["starts"].tolist() == [10, 10, 10, 10, 40]
    assert summary["max_time"].tolist() == [*times.max(axis=1), times.max()]
    assert summary["median_time"].tolist() == [*np.median(times, axis=1), np.median(times)]
    assert not summary["verdict"].str.contains("converge").any()
    auxiliary = times[:, 1:], np.zeros((4, 9), dtype=bool), 1000
    expected = bounds.count_bound(*auxiliary)
    assert summary.loc["all", LIMIT] == expected


def test_one_failed_chain_casts_doubt_on_the_others():
    summary = coalescence_summary(result(times=stuck_times(), gaps={"theta": 9.0}))
    assert summary["status"].tolist() == ["caution", "failed", "caution", "caution", "failed"]
    assert summary["censored"].tolist() == [0, 2, 0, 0, 2]
    assert "theta[2] (9)" in summary.loc[1, "verdict"] and "thin=" in summary.loc["all", "verdict"]
    assert summary.loc["all", LIMIT] > 0.5
    assert summary.loc[0, [LIMIT]].isna().all()


def test_an_open_circle_has_only_the_trivial_bound():
    summary = coalescence_summary(result(wrapped=[False, True, True, True]))
    assert (summary.loc[[0, "all"], [LIMIT]] == 1).all(axis=None)
    assert not summary.loc["all", "wrapped"]


def test_a_chains_own_start_is_no_evidence_for_the_bound():
    pooled = coalescence_summary(result(times=quick_times(4, 1))).loc["all"]
    assert pooled[LIMIT] == 1
    assert pooled["status"] == "caution"


@pytest.mark.parametrize("times", [quick_times(), [[0]]])
def test_an_ordinary_chain_has_no_bound_and_has_not_failed(times):
    summary = coalescence_summary(result(times=times, wrap=0))
    assert summary[[LIMIT]].isna().all(axis=None)
    assert (summary["status"] == "caution").all()
    assert summary.loc[0, "starts"] == len(times[0]) - 1


def test_divergences_do_not_pass():
    summary = coalescence_summary(result(divergences=1))
    assert summary["divergences"].tolist() == [1, 0, 0, 0, 1]
    assert summary.loc["all", "verdict"].startswith("Caution: 1 divergence (")


def test_a_straggler_does_not_pass():
    times = quick_times()
    times[2, 5] = 240
    assert "far slower" in coalescence_summary(result(times=times)).loc["all", "verdict"]


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_chains_that_disagree_do_not_pass(noise):
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    apart = np.stack([np.zeros_like(draws), noise * draws + [[0], [0], [2], [2]]], axis=-1)
    summary = coalescence_summary(result({"fine": draws, "apart": apart}))
    assert (summary["status"] == "caution").all()
    assert "R-hat" in summary.loc["all", "verdict"] and "apart" in summary.loc["all", "verdict"]
    assert summary.loc["all", "max_r_hat"] > 1.1
    assert summary[[LIMIT]].isna().all(axis=None)


def test_a_single_chain_that_barely_mixes_does_not_pass():
    draws = np.random.default_rng(0).normal(size=(1, 1000))
    slow = draws[:, :20].repeat(50, axis=1)
    pooled = coalescence_summary(result({"fine": draws, "slow": slow})).loc["all"]
    assert pooled["status"] == "caution" and "for slow" in pooled["verdict"]
    assert pooled["min_ess_bulk"] < 50 and np.isnan(pooled["max_r_hat"])


def test_few_draws_are_not_taken_for_poor_mixing():
    draws = np.random.default_rng(0).normal(size=(1, 60))
    pooled = coalescence_summary(result({"x": draws}, thin=20)).loc["all"]
    assert pooled["status"] == "passed" and pooled["min_ess_bulk"] < 150


@pytest.mark.filterwarnings("error")
def test_awkward_variables_raise_no_false_alarm():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    posterior = {
        "constant": np.full((4, 1000), 0.1),
        "flag": draws > 0,
        "count": np.round(draws).astype(int),
        "undefined": np.where(draws > 0, draws, np.nan),
        "empty": np.empty((4, 1000, 0)),
    }
    pooled = coalescence_summary(result(posterior)).loc["all"]
    assert pooled["status"] == "passed"
    assert pooled["max_r_hat"] == pytest.approx(1, abs=0.01)

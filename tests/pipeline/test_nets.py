"""Quick parts of the benchmarks that look for faults which nobody has thought of."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from benchmarks import generated, sweep


def test_the_sweep_covers_every_distribution_or_says_why_not():
    assert set(pm.distributions.__all__) <= {*sweep.CASES, *sweep.LEFT_OUT}


@pytest.mark.parametrize(
    "name", ["Gamma 1", "Laplace 1", "Cauchy 1", "ZeroInflatedPoisson 1", "Triangular 1"]
)
def test_awkward_distributions_are_right(name):
    record = sweep.trial(name)
    assert record["outcome"] in ("passed", "caution")
    assert record["error"] < sweep.WRONG


@pytest.mark.filterwarnings("ignore")
def test_generated_models_run_and_their_ranks_are_uniform():
    records = [generated.trial(number) for number in range(12)]
    passed = [record for record in records if record["outcome"] == "passed"]
    assert len(passed) >= 10  # eleven pass, and one is cautioned
    assert stats.kstest([record["rank"] for record in passed], "uniform").pvalue > 1e-4
    assert np.sum([record["beyond"] for record in passed]) <= 1

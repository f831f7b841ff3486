"""Features combine. `benchmarks.pairs` tries every pair; these have each part at least once."""

import functools

import pytest

from benchmarks import pairs
from tests.pipeline.checks import MOST_STANDARD_ERRORS

trial = functools.cache(pairs.trial)


@pytest.mark.parametrize(
    "pair",
    [
        "field + sum",
        "field + scan",
        "field + modes",
        "funnel + labels",
        "sum + indicators",
        "scan + kinks",
    ],
)
def test_two_independent_parts_cost_little_more_together_than_apart(pair):
    records = {name: trial(name, 1) for name in (pair, *pair.split(" + "))}
    assert records[pair]["outcome"] == "passed"
    assert records[pair]["error"] < MOST_STANDARD_ERRORS
    assert pairs.cost(pair, records) <= pairs.MOST_COST

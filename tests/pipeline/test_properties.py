"""Properties that hold for any model, tried on small generated ones."""

from unittest import mock

import numpy as np
import pymc as pm
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from pymc_circular.chains.engine.runs import Key
from pymc_circular.pipeline import stages
from pymc_circular.pipeline.running import plan_circles
from tests.pipeline.checks import draws_of, sample
from tests.pipeline.reference import assert_same_layout, pm_sample

# Each takes the name, a number between 0 and 1 that may depend on earlier variables, and a shape.
FAMILIES = {
    "Normal": lambda name, p, **shape: pm.Normal(name, p, **shape),
    "Gamma": lambda name, p, **shape: pm.Gamma(name, 5.0, 1 + p, **shape),
    "Uniform": lambda name, p, **shape: pm.Uniform(name, -1, 1 + p, **shape),
    "Bernoulli": lambda name, p, **shape: pm.Bernoulli(name, 0.25 + p / 2, **shape),
    "Binomial": lambda name, p, **shape: pm.Binomial(name, 50, 0.4 + p / 20, **shape),
    "Poisson": lambda name, p, **shape: pm.Poisson(name, 2 + p, **shape),
}
SIZES = {"row": 2, "column": 3, "single": 1}

variables = st.fixed_dictionaries(
    {
        "family": st.sampled_from(list(FAMILIES)),
        "name": st.text("ab ,[]()é", max_size=4),
        "dims": st.lists(st.sampled_from(list(SIZES)), max_size=2, unique=True),
        "labelled": st.booleans(),
        "derived": st.booleans(),
    }
)
runs = st.fixed_dictionaries(
    {
        "draws": st.integers(150, 300),
        "chains": st.integers(1, 3),
        "starts": st.integers(1, 7),
        "method": st.sampled_from(["parallel", "sequential"]),
        "random_seed": st.integers(0, 2**64),
    }
)


def build(specs):
    with pm.Model(coords={dim: list("xyz"[:size]) for dim, size in SIZES.items()}) as model:
        p = 0.5
        for i, spec in enumerate(specs):
            dims = tuple(spec["dims"])
            shape = {"dims": dims} if spec["labelled"] else {"shape": [SIZES[d] for d in dims]}
            x = FAMILIES[spec["family"]](f"{i}{spec['name']}", p, **shape)
            if spec["derived"]:
                pm.Deterministic(f"{i} is positive", x > 0)
            p = pm.math.sigmoid(x.mean())
        pm.Normal("y", p, observed=[0.3, 0.9], dims="row")
    return model


@pytest.mark.filterwarnings("ignore::pymc_circular.CoalescenceWarning")
@seed(0)
@settings(
    max_examples=4,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # shrinking would compile a model at every step
    suppress_health_check=list(HealthCheck),
)
@given(st.lists(variables, min_size=1, max_size=3), runs)
def test_the_circle_replays_and_the_layout_is_that_of_pm_sample(specs, run):
    model, options = build(specs), {"include_transformed": True}
    with mock.patch.object(stages, "run_circles", side_effect=stages.run_circles) as spy:
        result = sample(model, **run, idata_kwargs=options, on_failure="warn")
    assert_same_layout(result, pm_sample(model, run["draws"], run["chains"], idata_kwargs=options))

    # From nothing but its first stored draw, one plain run must give a circle and return there.
    request, compiled, tuning, pace, *_ = spy.call_args.args
    plan = plan_circles(request, compiled, tuning, pace)
    target, draws = compiled.target, draws_of(result)
    target.engine.reset()
    assert result["sample_stats"]["wrapped"].all()
    for chain in range(run["chains"]):
        first = target.layout.flatten({name: x[chain, 0] for name, x in draws.items()})
        key, times = Key(plan.seed, chain), range(plan.length)
        replay = target.engine.run(plan.transition, key, first, times, plan.keep)
        assert replay.end.tobytes() == first.tobytes()
        for name, values in compiled.recorder.unpack(replay.draws).items():
            np.testing.assert_array_equal(values, draws[name][chain])

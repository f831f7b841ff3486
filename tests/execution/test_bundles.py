import numpy as np
import pymc as pm
import pytest

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.runs import Keep, Key, Leg
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.bundles import bundled, perform, run_leg
from pymc_circular.chains.execution.scheduler import Call
from pymc_circular.graph.density.recorder import Recorder
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.steps.automatic import tuned_hmc


@pytest.mark.parametrize("adaptation_rate", [0.0, 1.0])
def test_legs_run_together_give_the_bits_that_each_gives_alone(adaptation_rate):
    with pm.Model() as model:
        pm.Gumbel("x", 0, 1, shape=3)
    target, rng = Target(model), np.random.default_rng(0)
    recorder = target.add_function(Recorder(target.graph, target.layout.initial, None).function())
    hmc = tuned_hmc(Metric.identity(np.arange(3)), None)._replace(grid_share=0.5, w=0.1)
    transition = Transition(Schedule((hmc,)))
    keep = Keep(3, True, True, True, recorder, True, np.arange(2), anchor_every=6)
    legs = [
        Leg(
            Key(1, k % 3),
            rng.normal(size=3),
            range(first := int(rng.integers(20)), first + int(rng.integers(40))),
            rng.normal(size=3) if k % 2 else None,
            elapsed=k // 4,
        )
        for k in range(24)
    ]
    calls = [Call(run_leg, (transition, leg, keep, adaptation_rate)) for leg in legs]
    calls.insert(5, Call(lambda engine: "another kind", ()))
    together = perform(target.engine, calls)
    for call, found in zip(calls, together, strict=True):
        np.testing.assert_equal(found, call.function(target.engine, *call.arguments))
    assert hmc.scale[0] == 1


@pytest.mark.parametrize(
    ("seconds", "sizes"), [([1] * 6, [2, 2, 2]), ([4, 1, 1, 1, 1, 4], [1, 4, 1]), ([0, 0], [2])]
)
def test_bundles_are_about_equally_long_and_keep_the_order(seconds, sizes):
    bundles = bundled([(Call(print, (), seconds=s), k) for k, s in enumerate(seconds)], 3)
    assert list(map(len, bundles)) == sizes
    assert [k for bundle in bundles for _, k in bundle] == list(range(len(seconds)))

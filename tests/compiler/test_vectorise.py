"""Nothing may depend on how a model's numbers are grouped into variables."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from pymc_circular.compiler.interpreter import interpret
from pymc_circular.compiler.vectorise import vectorise
from pymc_circular.graph.density.recorder import Recorder
from pymc_circular.graph.density.target import Target
from tests.pipeline.checks import assert_mean, draws_of, sample


def scalars(count, rng):
    mean = pm.Normal("mean")
    xs = [
        pm.Normal(f"x{i}", mean, 1 + rng.random()) if i % 2 else pm.Gamma(f"x{i}", 2 + i, 1.5)
        for i in range(2 * count)
    ]
    pm.Normal("y", pt.stack(xs), 1.5, observed=rng.normal(size=2 * count))


def ragged_data(count, rng):
    means, spread = pm.Normal("means", shape=count), pm.HalfNormal("spread")
    for i in range(count):
        data = rng.normal(size=2 + i)
        data = pm.Data(f"data{i}", data) if i % 2 else data
        pm.StudentT(f"y{i}", nu=4, mu=means[i], sigma=spread, observed=data)


def named_slopes(count, rng):
    terms = (pm.Normal(f"b{i}") * rng.normal(size=20) for i in range(count))
    pm.Bernoulli("y", logit_p=sum(terms), observed=rng.integers(2, size=20))


def matrices(count, rng):
    blocks = [pm.HalfNormal(f"w{i}", shape=(2, 3)) for i in range(count)]
    rows = pt.concatenate([(w.T * rng.random(2)).sum(axis=1)[None] for w in blocks])
    pm.Normal("y", rows, observed=rng.normal(size=(count, 3)))


def coins(count, rng):
    chance = pm.Beta("chance", 2, 2)
    for i in range(count):
        pm.Normal(f"y{i}", pm.Bernoulli(f"z{i}", chance), observed=rng.normal())


def unchecked_scales(count, rng):
    for i in range(count):
        pm.Normal(f"y{i}", 0, pm.Normal(f"s{i}", 2, shape=2), observed=rng.normal(size=2))


BUILDERS = [scalars, ragged_data, named_slopes, matrices, coins, unchecked_scales]


def built(builder, count):
    with pm.Model() as model:
        builder(count, np.random.default_rng(0))
    return model


@pytest.mark.parametrize("builder", BUILDERS)
def test_the_merged_density_and_gradient_are_pymcs(builder):
    model, rng = built(builder, 13), np.random.default_rng(1)
    target = Target(model)
    assert target._merged(sum(term.sum() for _, term in target.graph.terms), []) is not None
    lp = sum(term.sum() for term in model.logp(sum=False))
    gradient = pt.concatenate([part.ravel() for part in pt.grad(lp, model.continuous_value_vars)])
    reference = interpret(model.value_vars, [gradient, lp])
    layout = target.layout
    for _ in range(3):
        position = layout.initial + rng.uniform(-1, 1, layout.size)
        position[layout.discrete] = rng.integers(2, size=len(layout.discrete))
        pairs = zip(layout.arrays(position), layout.variables, strict=True)
        gradient, lp = reference(*(array.astype(v.dtype) for array, v in pairs))
        found = target.engine.call(0, position)
        np.testing.assert_allclose(found[-1], lp, rtol=1e-6)
        np.testing.assert_allclose(np.delete(found[:-1], layout.discrete), gradient, rtol=1e-6)
    if builder is unchecked_scales:
        position[5] = -1.0
        assert target.density(position) == -np.inf


@pytest.mark.parametrize("builder", [scalars, ragged_data, named_slopes])
def test_what_is_compiled_does_not_grow_with_the_variables(builder):
    few, many = (Target(built(builder, count)).engine.functions[0].code for count in (24, 48))
    assert many.program.text.count("\n") <= 1.2 * few.program.text.count("\n")


def test_merging_keeps_logarithms_of_sigmoids_stable():
    with pm.Model() as model:
        for i in range(12):
            pm.Bernoulli(f"y{i}", pm.math.sigmoid(pm.Flat(f"x{i}")), observed=[0, 0])
    assert Target(model).density(np.full(12, 100.0)) == pytest.approx(-2400)


def test_a_check_that_fails_spoils_only_its_own_output():
    inputs = [pt.tensor(f"s{i}", shape=(2,)) for i in range(12)]
    outputs = [pm.logp(pm.Normal.dist(0, scale), np.zeros(2)) for scale in inputs]
    merged = vectorise(inputs, outputs, check_bounds=True)
    scales = np.ones(24)
    scales[5] = -1
    (found,) = interpret([merged.whole], merged.outputs)(scales)
    assert np.flatnonzero(np.isinf(found)).tolist() == [4, 5]


def test_many_outputs_of_mixed_kinds_land_in_their_own_places():
    with pm.Model() as model:
        x, k = pm.Normal("x", shape=2), pm.Poisson("k", 3)
        for i in range(14):
            pm.Deterministic(f"shifted{i}", x + i / 7)
            pm.Deterministic(f"count{i}", k + np.int64(2**60 + i))
            pm.Deterministic(f"above{i}", x[0] > i / 7 - 1)
    graph = Target(model, with_gradient=False).graph
    recorder = Recorder(graph, graph.layout.initial, None)
    found = recorder.unpack(recorder.function().link(print)(np.array([0.1, -3.0, 5.0])))
    for i in range(14):
        np.testing.assert_allclose(found[f"shifted{i}"], np.array([0.1, -3.0]) + i / 7)
        assert found[f"count{i}"] == 2**60 + i + 5
        assert found[f"above{i}"] == (i / 7 - 1 < 0.1)


def test_many_variables_that_cannot_be_merged_are_sampled_too():
    identity = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: np.array(x))
    with pm.Model() as model:  # the Op has no gradient, so each variable is an argument of its own
        xs = [pm.Normal(f"x{i}", i) for i in range(33)]
        pm.Normal("y", identity(xs[-1]), observed=30.0)
    draws = draws_of(sample(model, 300))
    assert_mean(draws["x7"], 7)
    assert_mean(draws["x32"], 31)


def test_many_scalars_and_labels_are_sampled_rightly():
    with pm.Model() as model:
        for i in range(40):
            pm.Normal(f"y{i}", pm.Normal(f"x{i}", 0.5 + i), observed=np.full(1 + i % 3, 0.5))
            pm.Bernoulli(f"z{i}", (i + 10) / 61)
    draws = draws_of(sample(model, compute_convergence_checks=False))
    for i in (0, 17, 39):
        assert_mean(draws[f"x{i}"], 0.5 + i / (2 + i % 3))
        assert_mean(draws[f"z{i}"], (i + 10) / 61)


FRAGILE = {
    "sum of exponentials": lambda x: pt.log(pt.exp(x).sum()),
    "logsumexp": pm.math.logsumexp,
    "softmax": lambda x: pm.logp(pm.Categorical.dist(logit_p=x), 1),
}


@pytest.mark.parametrize("term", FRAGILE.values(), ids=FRAGILE)
def test_merging_keeps_logarithms_of_sums_stable(term):
    def density(count):
        with pm.Model() as model:
            for i in range(count):
                pm.Potential(f"p{i}", term(pm.Flat(f"x{i}", shape=2)))
        return Target(model).density(np.tile([-900.0, -1800.0], count))

    assert density(12) == pytest.approx(12 * density(1)) == pytest.approx(-12 * 900)

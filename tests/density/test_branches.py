"""Nothing in the branch of an `ifelse` that is not taken may matter."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.raise_op import Assert
from scipy import stats

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.graph.density.checking import Check
from pymc_circular.graph.density.recorder import Recorder
from pymc_circular.graph.density.target import Target
from tests.pipeline.checks import assert_mean, draws_of, sample

try:
    from pytensor.conditional.op import ifelse
except ImportError:
    from pytensor.ifelse import ifelse

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
VALUES = np.array([0.5, -0.3, 0.9])
TABLE, ZERO = pt.constant(VALUES), np.float64(0)
POINTS = [-7.5, -0.6, 0.4, 1.3, 2.6, 3.2, 8.7]


@pytest.fixture(autouse=True)
def no_noise(caplog):
    logging.getLogger("pytensor").addHandler(caplog.handler)
    yield
    logging.getLogger("pytensor").removeHandler(caplog.handler)
    assert not [x for x in caplog.get_records("call") if x.levelno >= logging.WARNING]


class Root(Op):
    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        if not inputs[0] > 0:
            raise ValueError("It is not positive.")
        outputs[0][0] = np.sqrt(inputs[0])


def whole(x):
    return pt.floor(x).astype("int64")


def looked_up(x):
    return ifelse((x >= 0) & (x < 3), TABLE[whole(x)] * x, ZERO)


def looked_up_exactly(x):
    return VALUES[int(x)] * x if 0 <= x < 3 else 0.0


def root(x):
    return ifelse(x > 0, pt.sqrt(Assert("negative")(x, x > 0)), ZERO)


def root_exactly(x):
    return np.sqrt(max(x, 0))


def nested(x):
    return ifelse(x < 3, ifelse(x >= 0, TABLE[whole(x)] * x, ZERO), ZERO)


def shared_by_two(x):
    entry = TABLE[whole(x)] * x
    return ifelse((x >= 0) & (x < 1), entry, ZERO) + ifelse((x >= 1) & (x < 3), entry, ZERO)


def two_outputs(x):
    a, b = ifelse((x >= 0) & (x < 3), [TABLE[whole(x)], pt.sqrt(x)], [ZERO, x])
    return a * b * b


def scanned(step, x):
    return pytensor.scan(step, [pt.stack([x, x])], return_updates=False).mean()


def scan_in_a_branch(x):
    each = scanned(lambda z: TABLE[whole(z)] * Assert("negative")(z, z >= 0), x)
    return ifelse((x >= 0) & (x < 3), each, ZERO)


def compound(x):
    z = pt.dscalar()
    return OpFromGraph([z], [looked_up(z)])(x)


CASES = {
    "index": (looked_up, looked_up_exactly),
    "check and slope": (root, root_exactly),
    "nested": (nested, looked_up_exactly),
    "shared by two": (shared_by_two, looked_up_exactly),
    "two outputs": (two_outputs, looked_up_exactly),
    "index in a scan": (lambda x: scanned(looked_up, x), looked_up_exactly),
    "check in a scan": (lambda x: scanned(root, x), root_exactly),
    "scan in a branch": (scan_in_a_branch, looked_up_exactly),
    "compound Op": (compound, looked_up_exactly),
    "Python Op": (lambda x: ifelse(x > 0, Root()(x), ZERO), root_exactly),
    "parameter": (
        lambda x: ifelse(x > 0, pm.logp(pm.Normal.dist(0, x), 1.0), ZERO),
        lambda x: stats.norm.logpdf(1, 0, x) if x > 0 else 0.0,
    ),
    "constant index": (
        lambda x: ifelse(x > 100, (x * pm.Data("data", VALUES))[7], x),
        lambda x: x,
    ),
    "constant entry": (lambda x: ifelse(x > 100, pm.Data("data", VALUES)[7], x), lambda x: x),
    "constant table": (lambda x: ifelse(x > 100, TABLE[np.array([7, 1, 1])].sum(), x), lambda x: x),
    "division": (
        lambda x: ifelse(x >= 1, (12 // whole(x)) * x, ZERO),
        lambda x: 12 // int(x) * x if x >= 1 else 0.0,
    ),
    "two shapes": (
        lambda x: ifelse((x >= 0) & (x < 3), pt.stack([TABLE[whole(x)] * x]), pt.zeros(2)).sum(),
        looked_up_exactly,
    ),
}
ROUTES = [(name, "loops") for name in CASES] + [("nested", "numba"), ("check and slope", "numba")]


@pytest.mark.parametrize(("name", "backend"), ROUTES)
def test_density_gradient_and_draw_are_those_of_the_branch_taken(name, backend):
    build, exact = CASES[name]
    with pm.Model() as model:
        pm.Potential("term", pm.Deterministic("value", build(pm.Flat("x"))))
    target = Target(model, backend=backend)
    recorder = Recorder(target.graph, target.layout.initial, ["value"])
    number = target.add_function(recorder.function())
    for x in POINTS:
        slope, lp = target.engine.call(DENSITY, np.array([x]))
        assert lp == pytest.approx(exact(x))
        assert target.engine.call(number, np.array([x])) == pytest.approx(exact(x))
        if not target.gradient_free:
            assert slope == pytest.approx((exact(x + 1e-6) - exact(x - 1e-6)) / 2e-6, abs=1e-5)
    assert not Check(target, recorder, number).at_draws(np.array(POINTS)[:, None])


def test_new_data_may_choose_the_other_branch():
    with pm.Model() as model:
        x, row = pm.Normal("x"), pm.Data("row", np.array(9))
        pm.Normal("y", ifelse(row < 3, TABLE[row], x), observed=3.0)
    assert_mean(draws_of(sample(model))["x"], 1.5)
    row.set_value(np.array(1, row.dtype))
    assert_mean(draws_of(sample(model))["x"], 0)


def test_an_index_in_the_branch_taken_still_rules_a_state_out():
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("term", ifelse(x < 5, TABLE[whole(x)], ZERO))
    densities = Target(model).densities(np.array([[2.5], [3.5], [5.5]]))
    assert densities.tolist() == [0.9, -np.inf, 0.0]


@pytest.mark.parametrize("marginalize", [True, False])
def test_a_discrete_variable_keeps_the_values_beyond_a_table(marginalize):
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 5)
        factor = ifelse(k > 3, np.float64(2), np.float64(1))
        pm.Normal("y", ifelse(k < 3, TABLE[k], ZERO) + factor * pm.Normal("mu"), observed=2.0)
    result = sample(model, marginalize=marginalize)
    assert ("marginalized" in result["posterior"].attrs) == marginalize
    weights = stats.norm.pdf(2, [*VALUES, 0, 0, 0], np.sqrt([2, 2, 2, 2, 5, 5]))
    assert_mean(draws_of(result)["k"] >= 3, weights[3:].sum() / weights.sum())


@pytest.mark.parametrize("name", ["check and slope", "two shapes", "index in a scan"])
def test_a_sum_over_a_choice_is_right_and_silent(name):
    build, exact = CASES[name]
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", -2, 4)
        pm.Normal("y", build(k + 0.5 + 0.01 * pt.tanh(pm.Normal("mu"))), observed=1.0)
    weights = stats.norm.pdf(1, [exact(k + 0.5) for k in range(-2, 5)])
    assert_mean(draws_of(sample(model))["k"], weights @ np.arange(-2, 5) / weights.sum())

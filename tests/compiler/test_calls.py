"""An Op that the loops lack costs a call to it alone, and its errors are its own."""

from types import SimpleNamespace

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.raise_op import Assert

from pymc_circular.graph.density.checking import Check, checked
from pymc_circular.graph.density.recorder import Recorder
from pymc_circular.graph.density.target import Target
from tests.compiler.test_lowering import assert_as_in_python, compiled, normal
from tests.compiler.test_scans import scan


@wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
def in_order(x):
    if x[0] > 100:
        raise KeyError("the user's own")
    return np.sort(x) if x[0] > -100 else x[:1]


def test_ops_of_numba_and_of_python_within_and_without_a_scan():
    def build(x):
        yield from (pt.sort(x[0]), pt.sort(2 * x[1]), pt.exp(in_order(x[2])) - x[3])
        yield scan(lambda row, last: pt.sort(row * last) + in_order(row), x, [x[0]])

    assert_as_in_python(build, normal(4, 3), normal(4, 3, seed=1))


def test_like_calls_share_their_code_and_can_be_sent_to_another_process():
    x = pt.tensor("x", shape=(3,))
    function, _ = compiled(x, [x + in_order(x) + in_order(x**2)], [3])
    assert len(function.code.calls) == 1
    linked = cloudpickle.loads(cloudpickle.dumps(function)).link(print)
    assert linked.calls_python
    assert linked(np.array([3.0, -2, 1])).tolist() == [2, 3, 13]


@pytest.mark.parametrize(
    ("build", "value", "message"),
    [
        (in_order, 200, "the user's own"),
        (in_order, -200, "gave the shape (1,), not (3,)"),
        (lambda x: Assert("too large")(x, x[0] < 100), 200, "too large"),
    ],
)
def test_errors_are_reported(build, value, message):
    x, errors = pt.tensor("x", shape=(3,)), []
    linked = compiled(x, [x + build(x)], [3])[0].link(errors.append)
    assert linked(np.ones(3)).tolist() == [2, 2, 2]
    assert not errors
    assert np.isnan(linked(np.full(3, value))).all()
    assert message in str(errors[0])


def test_an_op_that_declares_the_wrong_shape_is_left_to_numba():
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.TensorType("float64", (5,))])
    def pair(x):
        return np.array([x, 3 * x])

    with pm.Model() as model:
        pm.Potential("second", pair(pm.Flat("x"))[1])

    def build(backend):
        target = Target(model, with_gradient=False, backend=backend)
        recorder = Recorder(target.graph, target.layout.initial, None)
        check = Check(target, recorder, target.add_function(recorder.function()))
        return SimpleNamespace(target=target, check=check)

    target = checked(build, "loops").target
    assert (target.route, target.density(np.array([2.0]))) == ("numba", 6)

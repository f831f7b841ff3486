import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

from benchmarks.many_rows import logistic
from pymc_circular.density.function import ModelFunction
from pymc_circular.density.target import Target


def test_logistic_functions_keep_their_relative_accuracy_in_both_tails():
    half = np.concatenate([[0, np.inf, np.nan], np.geomspace(1e-9, 700, 997)])
    values = np.concatenate([half, -half])
    x, size = pt.tensor("x", shape=values.shape), len(values)
    outputs = [pt.sigmoid(x), pt.softplus(x), pt.log(1 - pt.sigmoid(x))]
    spans = [slice(i * size, (i + 1) * size) for i in range(3)]
    function = ModelFunction([x], outputs, spans, check_bounds=True)
    used = [getattr(node.op, "function", "") for node in function.graph.toposort()]
    assert used.count("decay") == 1
    expected = [special.expit(values), -special.log_expit(-values), special.log_expit(-values)]
    np.testing.assert_allclose(function.link(print)(values), np.concatenate(expected), rtol=1e-12)


def test_a_product_and_its_transpose_share_one_copy_in_the_faster_order():
    design = np.random.default_rng(0).normal(size=(40, 3))
    x = pt.tensor("x", shape=(3,))
    function = ModelFunction([x], [design.T @ pt.exp(design @ x)], [slice(0, 3)], check_bounds=True)
    tall, wide = sorted(function.constants, key=len, reverse=True)
    assert tall.flags.f_contiguous and np.shares_memory(tall, wide)
    value = np.array([0.1, -0.2, 0.3])
    np.testing.assert_allclose(function.link(print)(value), design.T @ np.exp(design @ value))


@pytest.mark.parametrize("shape", [(300,), (300, 1), (1, 150, 2)])
def test_long_arrays_of_any_layout_get_numpys_values(shape):
    x, values = pt.tensor("x", shape=shape), np.random.default_rng(0).normal(size=shape)
    outputs = [pt.exp(x.T + 1), pt.log(x[::-1]), pt.log1p(x * values)]
    spans = [slice(i * 300, (i + 1) * 300) for i in range(3)]
    found = ModelFunction([x], outputs, spans, check_bounds=True).link(print)(values.ravel())
    with np.errstate(invalid="ignore"):
        expected = [np.exp(values.T + 1), np.log(values[::-1]), np.log1p(values**2)]
    np.testing.assert_allclose(found, np.concatenate(expected, axis=None), rtol=1e-14)


def test_a_logistic_regression_and_its_gradient_take_one_exponential():
    density = Target(logistic(200)).engine.functions[0]
    used = [getattr(node.op, "function", "") for node in density.graph.toposort()]
    assert sorted(filter(None, used)) == ["decay", "log1p_of_fraction"]

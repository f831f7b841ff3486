import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_circular.density.function import ModelFunction


def test_logistic_functions_keep_their_relative_accuracy_in_both_tails():
    half = np.concatenate([[0, np.inf, np.nan], np.geomspace(1e-9, 700, 997)])
    values = np.concatenate([half, -half])
    x, size = pt.tensor("x", shape=values.shape), len(values)
    outputs = [pt.sigmoid(x), pt.softplus(x), pt.log(1 - pt.sigmoid(x))]
    spans = [slice(i * size, (i + 1) * size) for i in range(3)]
    function = ModelFunction([x], outputs, spans, check_bounds=True)
    scalar_ops = {
        type(inner.op).__name__
        for node in function.graph.toposort()
        for inner in getattr(
            getattr(node.op, "scalar_op", None), "fgraph", function.graph
        ).toposort()
    }
    assert "Exp" in scalar_ops and not scalar_ops & {"Sigmoid", "Softplus"}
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

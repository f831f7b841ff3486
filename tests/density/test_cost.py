import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_circular.graph.density.cost import is_cheap as is_cheap_in


def is_cheap(expression):
    return is_cheap_in(expression, list(explicit_graph_inputs(expression)))


def test_only_small_graphs_of_plain_operations_are_cheap():
    x = pt.tensor("x", shape=(5, 5))
    assert is_cheap(pt.exp(x @ x).sum())
    assert not is_cheap(pt.exp(pt.tensor("many", shape=(100_000,))).sum())
    assert not is_cheap(pt.vector("of unknown length").sum())
    assert not is_cheap(pt.linalg.cholesky(x).sum())
    assert not is_cheap(pytensor.scan(pt.exp, sequences=x, return_updates=False).sum())

"""Summing out as a rewrite: the terms that hold some discrete variables become one Op."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace

from pymc_circular.graph.density.graph import Expression, ModelGraph
from pymc_circular.graph.density.layout import names_of
from pymc_circular.graph.summing.factors import FactorGraph
from pymc_circular.graph.summing.function import SummedFunction


class LogTotal(Op):
    """From the factors' other variables to the log of the sum, which follows its gradients."""

    def __init__(self, function: SummedFunction, work: float) -> None:
        self._function, self.work = function, work

    def make_node(self, *inputs: Expression) -> Apply:
        return Apply(self, list(inputs), [*(x.type() for x in inputs), pt.dscalar()])

    def compiled(self, is_used: Sequence[bool]) -> SummedFunction:
        """For the compiler, which says what outputs it needs."""
        return self._function if any(is_used[:-1]) else self._function.without_gradient()

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        result = self._function.link(lambda error: None)(
            np.concatenate([[], *map(np.ravel, inputs)])
        )
        ends = itertools.accumulate(map(np.size, inputs))
        for cell, x, part in zip(outputs, node.outputs, np.split(result, [*ends]), strict=True):
            cell[0] = part.reshape(x.type.shape)

    def pullback(self, inputs: Any, outputs: Any, slopes: Any) -> list[Expression]:
        return [slopes[-1] * gradient for gradient in outputs[:-1]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


def summed_out(source: FactorGraph, total: LogTotal) -> ModelGraph:
    """The marginal density of the variables that are left."""
    graph = source.graph
    own = f"the sum over {names_of(source.variables)}".replace("'", "")
    log_total = total.make_node(*map(graph.input, source.parents)).outputs[-1]
    # PyTensor rewrites in place, and the model's own terms must stay as they are.
    rest = clone_replace([term for _, term in source.rest])
    names = [name for name, _ in source.rest]
    return graph.without(source.variables, [*zip(names, rest, strict=True), (own, log_total)])

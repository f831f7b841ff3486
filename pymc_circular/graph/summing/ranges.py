"""How far a count reaches, by its own distribution, wherever the other variables are."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_circular.compiler.function import ModelFunction
from pymc_circular.graph.density.graph import Expression, ModelGraph
from pymc_circular.graph.density.layout import Variable
from pymc_circular.graph.density.support import is_mixture, untruncated
from pymc_circular.graph.density.twins import twin_of
from pymc_circular.graph.summing.batching import at_settings
from pymc_circular.graph.summing.factors import FactorGraph, TooLargeError

_NATS = -math.log(1e-9)  # of the probability beyond a range; the data's pull is tested apart
_MOST_SETTINGS = 4096  # of the other summed variables on which a range depends


def _bernstein(mean: Expression, variance: Expression) -> Expression:
    return mean + _NATS / 3 + pt.sqrt(_NATS**2 / 9 + 2 * _NATS * variance)


def count_range(rv: Any) -> Expression | None:
    """A value that no element is at all likely to pass; None if the distribution does not say."""
    rv = twin_of(rv)
    node, op = rv.owner, getattr(rv.owner, "op", None)
    if isinstance(op, pm.DiracDelta):
        return node.inputs[-1].max()
    if isinstance(op, pm.Truncated):
        if (base := count_range(untruncated(rv))) is None:
            return None
        lower, upper = node.inputs[-2:]
        return pt.minimum(base + pt.maximum(lower, 0), upper).max()
    if is_mixture(rv):
        parts = [count_range(part) for part in node.inputs[2:]]
        return None if any(part is None for part in parts) else pt.stack(parts).max()
    if isinstance(op, pm.Poisson):
        mean = op.dist_params(node)[0].max()
        return _bernstein(mean, mean)
    if isinstance(op, pm.Binomial):
        trials, chance = op.dist_params(node)
        return pt.minimum(_bernstein(trials * chance, trials * chance * (1 - chance)), trials).max()
    if isinstance(op, pm.NegativeBinomial):  # a tail like a gamma's, of scale 1 / chance
        size, chance = op.dist_params(node)
        failures = size * (1 - chance)
        return ((failures + pt.sqrt(2 * _NATS * failures) + _NATS) / chance).max()
    if isinstance(op, pm.Geometric):
        return 1 - _NATS / pt.log1p(-op.dist_params(node)[0].min())
    if isinstance(op, pm.DiscreteWeibull):
        chance, shape = op.dist_params(node)
        return ((-_NATS / pt.log(chance)) ** (1 / shape)).max()
    return None


def _at_worst(graph: ModelGraph, expression: Expression, summed: Sequence[Variable]) -> Expression:
    """Over the values of the `summed` variables, with all of each one's elements alike."""
    parents = [x for x in graph.variables_in([expression]) if x in summed]
    if not parents:
        return expression
    counts = [(graph.upper - graph.lower)[x.span].max() + 1 for x in parents]
    if math.prod(counts) > _MOST_SETTINGS:
        raise TooLargeError
    settings = {}
    for x, steps in zip(parents, np.indices(list(map(int, counts))), strict=True):
        values = np.minimum(graph.lower[x.span] + steps.reshape(-1, 1), graph.upper[x.span])
        settings[graph.input(x)] = pt.constant(values.reshape(-1, *x.shape), dtype="float64")
    return at_settings(expression, settings, graph.model.check_bounds).max()


def range_function(source: FactorGraph, counts: Sequence[Variable]) -> ModelFunction:
    """Of the factors' parents: how many values the range of each of these `counts` has."""
    graph, summed = source.graph, source.variables
    ranges = [count_range(graph.model[x.name]).astype("float64") for x in counts]  # type: ignore[union-attr]
    outputs = [
        _at_worst(graph, top, summed) - graph.lower[x.span].min() + 1
        for x, top in zip(counts, graph.of_model_anywhere(ranges), strict=True)
    ]
    inputs = list(map(graph.input, source.parents))
    spans = [slice(k, k + 1) for k in range(len(outputs))]
    return ModelFunction(inputs, outputs, spans, graph.model.check_bounds)

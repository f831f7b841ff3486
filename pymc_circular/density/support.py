"""The range of values that a discrete distribution can take."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

_FROM_ZERO = (pm.Poisson, pm.NegativeBinomial, pm.DiscreteWeibull)


def support_bounds(rv: Any) -> tuple[Any, Any]:
    """Inclusive bounds that broadcast to the variable's shape; infinite where none is known."""
    node, op = rv.owner, getattr(rv.owner, "op", None)
    if isinstance(op, pm.Bernoulli):
        return 0, 1
    if isinstance(op, pm.Categorical):
        return 0, node.op.dist_params(node)[0].shape[-1] - 1
    if isinstance(op, pm.DiscreteUniform):
        lower, upper = node.op.dist_params(node)
        return lower, upper
    if isinstance(op, pm.Binomial | pm.BetaBinomial):
        return 0, node.op.dist_params(node)[0]
    if isinstance(op, pm.HyperGeometric):
        good, bad, drawn = node.op.dist_params(node)
        return pt.maximum(0, drawn - bad), pt.minimum(good, drawn)
    if isinstance(op, _FROM_ZERO):
        return 0, np.inf
    if isinstance(op, pm.Geometric):
        return 1, np.inf
    if isinstance(op, pm.DiracDelta):
        return node.inputs[-1], node.inputs[-1]
    if isinstance(op, pm.Truncated):
        *inputs, lower, upper = node.inputs
        base = node.op.base_rv_op.make_node(*inputs).default_output()
        return _intersection(support_bounds(base), lower, upper)
    if isinstance(op, pm.Censored):
        base, lower, upper = node.inputs
        return tuple(pt.clip(bound, lower, upper) for bound in support_bounds(base))
    if isinstance(op, pm.Mixture):
        lowers, uppers = zip(*map(support_bounds, node.inputs[2:]), strict=True)
        return pt.min([pt.min(b) for b in lowers]), pt.max([pt.max(b) for b in uppers])
    return -np.inf, np.inf


def _intersection(bounds: tuple[Any, Any], lower: Any, upper: Any) -> tuple[Any, Any]:
    return pt.maximum(bounds[0], pt.ceil(lower)), pt.minimum(bounds[1], pt.floor(upper))


def is_unordered(rv: Any) -> bool:
    """Whether neighbouring values have nothing in common, so that a random walk is no help."""
    return isinstance(rv.owner.op, pm.Categorical)


def has_fixed_total(rv: Any) -> bool:
    return isinstance(rv.owner.op, pm.Multinomial | pm.DirichletMultinomial)

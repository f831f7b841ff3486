"""The values that a variable can take, as far as its distribution says."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.transforms import CircularTransform
from pytensor.tensor.elemwise import DimShuffle

from pymc_circular.compiler.internals import rebuild_inner_output
from pymc_circular.graph.density.twins import twin_of

_FROM_ZERO = (pm.Poisson, pm.NegativeBinomial, pm.DiscreteWeibull)


def definition_of(rv: Any) -> Any:
    """The graph that generates a `CustomDist(dist=...)`; None for any other variable."""
    op = getattr(rv.owner, "op", None)
    if not isinstance(op, CustomSymbolicDistRV):
        return None
    given = dict(zip(op.inner_inputs, rv.owner.inputs, strict=True))
    return rebuild_inner_output(op.inner_outputs[rv.index], given)


def untruncated(rv: Any) -> Any:
    return rv.owner.op.base_rv_op.make_node(*rv.owner.inputs[:-2]).default_output()


def support_bounds(rv: Any) -> tuple[Any, Any]:
    """Inclusive bounds that broadcast to the variable's shape; infinite where none is known."""
    rv = twin_of(rv)
    node, op = rv.owner, getattr(rv.owner, "op", None)
    if isinstance(op, DimShuffle):
        bounds = map(pt.as_tensor, support_bounds(node.inputs[0]))
        return tuple(op(pt.atleast_Nd(bound, n=node.inputs[0].ndim)) for bound in bounds)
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
        return _intersection(support_bounds(untruncated(rv)), *node.inputs[-2:])
    if isinstance(op, pm.Censored):
        base, lower, upper = node.inputs
        return tuple(pt.clip(bound, lower, upper) for bound in support_bounds(base))
    if _is_markov_chain(op):
        return 0, node.inputs[0].shape[-1] - 1
    if isinstance(op, PartialObservedRV):
        lower, upper = support_bounds(node.inputs[0])
        return pt.min(lower), pt.max(upper)
    if (definition := definition_of(rv)) is not None:
        return support_bounds(definition)
    if is_mixture(rv):
        lowers, uppers = zip(*map(support_bounds, node.inputs[2:]), strict=True)
        return pt.min([pt.min(b) for b in lowers]), pt.max([pt.max(b) for b in uppers])
    return -np.inf, np.inf


def is_mixture(rv: Any) -> bool:
    op = getattr(twin_of(rv).owner, "op", None)
    return isinstance(op, pm.Mixture) or type(op).__name__ == "_HurdleRV"


def _is_markov_chain(op: Any) -> bool:
    """That of pymc-extras, which is not a dependency."""
    return type(op).__name__ == "DiscreteMarkovChainRV"


def _intersection(bounds: tuple[Any, Any], lower: Any, upper: Any) -> tuple[Any, Any]:
    return pt.maximum(bounds[0], pt.ceil(lower)), pt.minimum(bounds[1], pt.floor(upper))


def is_unordered(rv: Any) -> bool:
    """Whether neighbouring values have nothing in common, so that a random walk is no help."""
    op = twin_of(rv).owner.op
    return isinstance(op, pm.Categorical) or _is_markov_chain(op)


def is_angle(transform: Any) -> bool:
    """Whether the unconstrained scale repeats every turn."""
    last = getattr(transform, "transform_list", [transform])[-1]
    return isinstance(last, CircularTransform)


def has_fixed_total(rv: Any) -> bool:
    return isinstance(twin_of(rv).owner.op, pm.Multinomial | pm.DirichletMultinomial)

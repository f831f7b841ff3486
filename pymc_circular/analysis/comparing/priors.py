"""Which priors do not integrate to one. A posterior does not care, but the evidence does."""

from collections.abc import Iterator
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import Ordered, _default_transform
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import equal_computations
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_circular.analysis.comparing.variants import variant
from pymc_circular.compiler.rewrites import without_dims
from pymc_circular.graph.density.twins import transform_of, twin_of

_IMPROPER = (pm.Flat, pm.HalfFlat, pm.ICAR)
# `benchmarks/prior_evidence.py` checks these. PyMC leaves the constant out for CAR, and some
# releases give that of the LKJ laws the wrong sign.
_NAMES = """
    AR AsymmetricLaplace Bernoulli Beta BetaBinomial Binomial Categorical Cauchy Censored DiracDelta
    Dirichlet DirichletMultinomial DiscreteUniform DiscreteWeibull EulerMaruyama ExGaussian
    Exponential GARCH11 Gamma Geometric Gumbel HalfCauchy HalfNormal HalfStudentT HyperGeometric
    Interpolated InverseGamma KroneckerNormal Kumaraswamy Laplace LogNormal Logistic LogitNormal
    MatrixNormal Mixture Moyal Multinomial MvNormal MvStudentT NegativeBinomial Normal Pareto
    Poisson RandomWalk Rice SkewNormal SkewStudentT StickBreakingWeights StudentT Triangular
    Truncated TruncatedNormal Uniform VonMises Wald Weibull Wishart ZeroSumNormal
"""
_NORMALISED = {getattr(getattr(pm, name), "rv_type", None) for name in _NAMES.split()}
# These are normalised if their parts are. The last is pymc-extras', which is not a dependency.
_COMPOSITE = ("_HurdleRV", "DimCensoredRV", "PrecisionMvNormalRV", "DiscreteMarkovChainRV")


def listed(variables: Any) -> str:
    return ", ".join(repr(variable.name) for variable in variables)


def _laws(outputs: list[Any], others: list[Any]) -> Iterator[Any]:
    """The Ops that give them a density, as those of a mixture's components do, up to `others`."""
    for x in ancestors(outputs, others):
        op = getattr(x.owner, "op", None)
        op = getattr(op, "core_op", op)
        if x in others or not isinstance(op, MeasurableOp):
            continue
        if type(op) not in _NORMALISED and _is_derived(op):
            yield from _laws(op.inner_outputs, [])
        else:
            yield op
        if isinstance(op, pm.Truncated):
            yield op.base_rv_op


def _is_derived(op: Any) -> bool:
    """Whether its density follows from its graph, as for `CustomDist(dist=...)` with no `logp`."""
    is_summed = type(op).__module__.startswith("pymc_extras.model.marginal")
    return is_summed or isinstance(op, PartialObservedRV) or getattr(op, "inline_logprob", False)


def _own_laws(rv: Any, model: Any) -> Iterator[Any]:
    return _laws([rv], [x for x in model.basic_RVs if x is not rv])


def refuse_improper(model: Any) -> None:
    if found := [
        rv for rv in model.free_RVs if any(isinstance(op, _IMPROPER) for op in _own_laws(rv, model))
    ]:
        raise ValueError(
            f"The prior of {listed(found)} is improper, so the evidence is not defined. Give it a "
            "proper prior, or compare the models with cross_validate."
        )


def may_lack_constant(rv: Any, model: Any) -> bool:
    """A subclass may have a density of its own, so only the very classes are trusted."""
    kinds = map(type, _own_laws(rv, model))
    return not all(kind in _NORMALISED or kind.__name__ in _COMPOSITE for kind in kinds)


def _is_usual(transforms: list[Any], twin: Any) -> bool:
    """Whether they are none, or do what the default does. Any other may cut off a part."""
    if not transforms:
        return True
    usual = _default_transform(twin.owner.op, twin)
    if len(transforms) > 1 or not isinstance(usual, type(transforms[0])):
        return False
    value = pt.tensor(dtype=twin.dtype, shape=(None,) * twin.ndim)
    both = [x.backward(value, *twin.owner.inputs) for x in (transforms[0], usual)]
    if equal_computations(both[:1], both[1:]):
        return True
    # The bounds of `pymc.dims` are written another way.
    graph = FunctionGraph(outputs=without_dims(both), clone=True)
    own, expected = rewrite_graph(graph, include=("canonicalize",)).outputs
    return equal_computations([own], [expected])


def _transforms(rv: Any, model: Any) -> list[Any]:
    transform = transform_of(model, rv)
    return [] if transform is None else list(getattr(transform, "transform_list", [transform]))


def is_sorted_sample(rv: Any, model: Any) -> bool:
    """Whether `ordered` sorts K draws of one law, and so keeps exactly 1 / K! of its prior."""
    twin, transforms = twin_of(rv), _transforms(rv, model)
    op = twin.owner.op
    return (
        bool(transforms)
        and type(transforms[-1]) is Ordered
        and not transforms[-1].positive
        and _is_usual(transforms[:-1], twin)
        and not may_lack_constant(rv, model)
        and isinstance(op, RandomVariable)
        and op.ndim_supp == 0
        and all(all(x.broadcastable[-1:]) for x in op.dist_params(twin.owner))
    )


def unnormalised(model: Any) -> list[Any]:
    """The free variables whose priors are not known to integrate to one."""
    return [
        rv
        for rv in model.free_RVs
        if may_lack_constant(rv, model) or not _is_usual(_transforms(rv, model), twin_of(rv))
    ]


def prior_of(model: Any, variables: list[Any]) -> Any:
    """A model of these and their parents. Every other prior integrates to one given them."""
    needed = set(ancestors(variables))
    free, observed = (
        [x for x in rvs if x in needed] for rvs in (model.free_RVs, model.observed_RVs)
    )
    if observed:
        raise ValueError(
            f"The prior of {listed(variables)} must be normalised, but depends on the observed "
            f"{listed(observed)}. Use the data themselves there, in place of that variable."
        )
    return variant(model, free_RVs=free, observed_RVs=[], potentials=[], deterministics=[])

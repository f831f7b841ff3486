"""Which priors do not integrate to one. A posterior does not care, but the evidence does."""

from typing import Any

import pymc as pm
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.transforms import Ordered, _default_transform
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_circular.comparing.variants import variant

_IMPROPER = (pm.Flat, pm.HalfFlat, pm.ICAR)
# PyMC leaves the constant out for CAR, and some releases give that of the LKJ law the wrong sign.
_UNRELIABLE = ("CARRV", "_LKJCholeskyCovRV", "LKJCorrRV")


def listed(variables: Any) -> str:
    return ", ".join(repr(variable.name) for variable in variables)


def _own_ops(rv: Any, model: Any) -> list[Any]:
    """Its own, and those of its unnamed parts, such as a random walk's first value."""
    others = [x for x in model.basic_RVs if x is not rv]
    return [x.owner.op for x in ancestors([rv], others) if x.owner and x not in others]


def refuse_improper(model: Any) -> None:
    if found := [
        rv for rv in model.free_RVs if any(isinstance(op, _IMPROPER) for op in _own_ops(rv, model))
    ]:
        raise ValueError(
            f"The prior of {listed(found)} is improper, so the evidence is not defined. Give it a "
            "proper prior, or compare the models with cross_validate."
        )


def may_lack_constant(rv: Any) -> bool:
    return type(rv.owner.op).__name__ in _UNRELIABLE


def is_sorted_sample(rv: Any, model: Any) -> bool:
    """Whether `ordered` sorts K draws of one law, and so keeps exactly 1 / K! of its prior."""
    op, transform = rv.owner.op, model.rvs_to_transforms[rv]
    *first, last = getattr(transform, "transform_list", [transform])
    usual = _default_transform(op, rv)
    return (
        isinstance(last, Ordered)
        and not last.positive
        and list(map(type, first)) == [type(usual)] * (usual is not None)
        and isinstance(op, RandomVariable)
        and op.ndim_supp == 0
        and all(all(x.broadcastable[-1:]) for x in op.dist_params(rv.owner))
    )


def unnormalised(model: Any) -> list[Any]:
    """A transform other than the default, such as `ordered`, may cut off a part of the prior."""

    def is_doubtful(rv: Any) -> bool:
        transform, usual = model.rvs_to_transforms[rv], _default_transform(rv.owner.op, rv)
        is_cut = transform is not None and type(transform) is not type(usual)
        is_written = isinstance(rv.owner.op, CustomDistRV)
        return is_cut or is_written or may_lack_constant(rv)

    return list(filter(is_doubtful, model.free_RVs))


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

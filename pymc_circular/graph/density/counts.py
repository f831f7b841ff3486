"""Counts that PyMC takes for real variables.

It gives a real type to some truncated counts, and so to whatever is made from them. It may then
give them a transform too, which hides the whole numbers on which their density is a probability.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pytensor.tensor.elemwise import DimShuffle

from pymc_circular.compiler.interpreter import fixed_values
from pymc_circular.graph.density.support import definition_of, is_mixture, untruncated
from pymc_circular.graph.density.twins import twin_of


def is_count(rv: Any) -> bool:
    """Whether a distribution takes only whole values, whatever its type."""
    if _has_whole_type(rv):
        return True
    rv = twin_of(rv)
    op = getattr(rv.owner, "op", None)
    if isinstance(op, pm.Truncated):
        return is_count(untruncated(rv))
    if isinstance(op, pm.Censored):
        base, *bounds = rv.owner.inputs
        return is_count(base) and all(map(_is_whole, bounds))
    if isinstance(op, PartialObservedRV | DimShuffle):
        return is_count(rv.owner.inputs[0])
    if (definition := definition_of(rv)) is not None:
        return is_count(definition)
    if is_mixture(rv):
        parts = rv.owner.inputs[2:]
        others = [part for part in parts if not is_count(part)]
        return len(others) < len(parts) and all(map(_is_whole_constant, others))
    return False


def is_discrete(model: Any, rv: Any) -> bool:
    """Whether the value variable of a free variable is to move by whole numbers."""
    if _has_whole_type(model.rvs_to_values[rv]):
        return True
    return model.rvs_to_transforms[rv] is None and is_count(rv)


def with_plain_counts(model: Any) -> Any:
    """The model, or a view of it with the same variables and data, where no count is transformed.

    The old value variables still lead to their counts, since the user's steps may hold them.
    """
    counts = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] and is_count(rv)]
    if not counts:
        return model
    values = {rv: rv.type(name=rv.name) for rv in counts}
    view = object.__new__(type(model))  # a copy would have new variables
    vars(view).update(vars(model))
    view.rvs_to_transforms = dict(model.rvs_to_transforms) | dict.fromkeys(counts)
    view.rvs_to_values = dict(model.rvs_to_values) | values
    view.values_to_rvs = dict(model.values_to_rvs) | {value: rv for rv, value in values.items()}
    return view


def _has_whole_type(x: Any) -> bool:
    return np.dtype(x.dtype).kind in "biu"


def _is_whole(x: Any) -> bool:
    if _has_whole_type(x):
        return True
    (value,) = fixed_values([x])
    return value is not None and bool((value == np.floor(value)).all())


def _is_whole_constant(rv: Any) -> bool:
    return isinstance(rv.owner.op, pm.DiracDelta) and _is_whole(rv.owner.inputs[-1])

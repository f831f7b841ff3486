"""The plain distribution or transform that one of `pymc.dims` stands for.

Whatever asks what kind of variable it has asks the twin, and so knows only PyMC's plain classes.
Those of `pymc.dims` are recognised by name, because they differ between versions and warn when
imported.
"""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob import transforms
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import random_generator_type

from pymc_circular.compiler.internals import rebuild_inner_output

_DISTRIBUTIONS = RandomVariable, pm.SymbolicRandomVariable


def twin_of(rv: Any) -> Any:
    """A variable with the same law, or `rv` itself if it is plain or has no plain form.

    The twin's parameters are those of `rv`, with their axes in its order, so they broadcast to
    its shape. The twin is for asking about, and is no part of the model.
    """
    if not hasattr(rv.type, "dims") or rv.owner is None:
        return rv
    twin = _twin(rv, rv.type.dims)
    return rv if twin is None else twin


def transform_of(model: Any, rv: Any) -> Any:
    """The plain twin of a variable's transform; None if it has no transform."""
    return _twin_transform(model.rvs_to_transforms[rv], getattr(rv.type, "dims", None))


def _kinds(x: Any) -> set[str]:
    return {kind.__name__ for kind in type(x).__mro__}


def _aligned(x: Any, dims: Sequence[str]) -> Any:
    own = x.type.dims
    return x.values.dimshuffle([own.index(dim) if dim in own else "x" for dim in dims])


def _part(x: Any, dims: Sequence[str]) -> Any:
    """A named variable stays itself, since it is given and not drawn here."""
    twin = _twin(x, dims) if x.owner and x.name is None else None
    return _aligned(x, dims) if twin is None else twin


def _twin(x: Any, dims: Sequence[str]) -> Any:
    op, inputs = x.owner.op, x.owner.inputs
    kinds = _kinds(op)
    if "XRV" in kinds:
        batch = [dim for dim in dims if dim not in op.core_dims[1]]
        pairs = zip(inputs[1 + len(op.extra_dims) :], op.core_dims[0], strict=True)
        parameters = [_aligned(parameter, [*batch, *core]) for parameter, core in pairs]
        size = pt.as_tensor([x.sizes.get(dim, 1) for dim in batch]) if batch else None
        return op.core_op.make_node(random_generator_type(), size, *parameters).outputs[1]
    if "Transpose" in kinds:
        return _part(inputs[0], dims)
    if "XTensorFromTensor" in kinds:
        if tuple(dims) == op.dims:
            return inputs[0]
        return inputs[0].dimshuffle([op.dims.index(d) if d in op.dims else "x" for d in dims])
    if "DimSymbolicRandomVariable" in kinds and "DimCensoredRV" not in kinds:
        given = dict(zip(op.inner_inputs, inputs, strict=True))
        return _part(rebuild_inner_output(op.inner_outputs[0], given), dims)
    if "DimCensoredRV" in kinds or ("XElemwise" in kinds and isinstance(op.scalar_op, ps.Clip)):
        base, lower, upper = (_part(part, dims) for part in inputs[:3])
        is_drawn = isinstance(getattr(base.owner, "op", None), _DISTRIBUTIONS) and not base.name
        return pm.Censored.rv_op(base, lower, upper) if is_drawn else base.clip(lower, upper)
    if "XElemwise" in kinds:
        return Elemwise(op.scalar_op)(*(_part(part, dims) for part in inputs))
    return None


def _twin_transform(transform: Any, dims: Sequence[str] | None) -> Any:
    if transform is None or dims is None:
        return transform
    kinds = _kinds(transform)
    if "ChainedTransform" in kinds:
        links = [_twin_transform(link, dims) for link in transform.transform_list]
        return transforms.ChainedTransform(links)
    if "IntervalTransform" in kinds:
        bounds = _aligned(transform.lower, dims), _aligned(transform.upper, dims)
        return transforms.IntervalTransform(lambda *_: bounds)
    if "ZeroSumTransform" in kinds:
        return ZeroSumTransform([dims.index(dim) - len(dims) for dim in transform.dims])
    if "SimplexTransform" in kinds and transform.core_dim == dims[-1]:  # as a plain one must be
        return transforms.SimplexTransform()
    for name in kinds & {"LogTransform", "LogOddsTransform", "CircularTransform"}:
        return getattr(transforms, name)()
    return transform

"""Keep what was built for a model, for as long as the model lives and does not change."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_circular.compiler.digest import digest
from pymc_circular.compiler.vectorise import FEWEST_ALIKE
from pymc_circular.graph.density.counts import is_count
from pymc_circular.graph.density.graph import LiveData

T = TypeVar("T")
_ATTRIBUTE = "_pymc_circular_kept"


class _Shelf(dict):
    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()  # a copy of the model begins with nothing


def replaceable_data(model: Any) -> list[SharedVariable]:
    """The `pm.Data` that compiled functions read afresh, so that new values need no compiling.

    None does if there are discrete variables, whose ranges and neighbours are read from the data,
    or so many arrays that alike terms would be merged.
    """
    data = [
        x
        for x in model.data_vars
        if isinstance(x, SharedVariable) and type(x.type) is pt.TensorType
    ]
    has_discrete = any(map(is_count, model.free_RVs))
    return [] if has_discrete or len(data) >= FEWEST_ALIKE else data


def live_data(model: Any, has_steps: bool) -> LiveData:
    """A user's steps read which elements are neighbours from the data too."""
    return (
        {}
        if has_steps
        else {x: np.array(x.get_value(), order="C") for x in replaceable_data(model)}
    )


def state_of(model: Any, replaceable: Collection[SharedVariable] = ()) -> list[Any]:
    """Equal for as long as nothing changes but the values of the `replaceable` data."""
    variables = [
        *model.basic_RVs,
        *model.potentials,
        *model.deterministics,
        *model.rvs_to_values.values(),
    ]
    leaves = [x for x in graph_inputs(variables) if not isinstance(x.type, RandomType)]
    shared = [
        (x, x.get_value(borrow=True))
        for x in [*leaves, *model.data_vars]
        if isinstance(x, SharedVariable)
    ]
    return [
        [(x, x.name) for x in (*variables, *leaves)],
        [value.shape if x in replaceable else digest(value) for x, value in shared],
        # A constant shares its memory with the array that it was made from, which may be edited.
        [digest(x.data) for x in leaves if isinstance(x, Constant)],
        [*model.rvs_to_transforms.values()],
        [
            digest(x) + str(type(x)) if not hasattr(x, "owner") else x
            for x in map(_plain, model.rvs_to_initial_values.values())
        ],
        [
            model.check_bounds,
            pytensor.config.floatX,
            dict(model.coords),
            dict(model.named_vars_to_dims),
        ],
    ]


def _plain(initval: Any) -> Any:
    return (
        initval
        if initval is None or isinstance(initval, str) or hasattr(initval, "owner")
        else np.asarray(initval)
    )


@contextmanager
def reused(
    model: Any,
    purpose: str,
    state: Any,
    build: Callable[[], T],
    renew: Callable[[T], T | None] = lambda built: built,
) -> Iterator[T]:
    """It is the caller's alone meanwhile, and is kept only if the block ends well."""
    shelf = vars(model).get(_ATTRIBUTE)
    if not isinstance(shelf, _Shelf):
        shelf = vars(model)[_ATTRIBUTE] = _Shelf()
    held_state, built = shelf.pop(purpose, (None, None))
    built = renew(built) if built is not None and held_state == state else None
    yield (built := build() if built is None else built)
    shelf[purpose] = state, built


def forget(model: Any, purpose: str) -> None:
    vars(model)[_ATTRIBUTE].pop(purpose, None)

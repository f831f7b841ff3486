"""Keep what was last built for a model, for as long as neither its graph nor its data change."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_circular.density.fingerprint import digest

T = TypeVar("T")


def _state(model: Any) -> list[Any]:
    """Variables and transforms are compared by identity, and data by content."""
    variables = [
        *model.basic_RVs,
        *model.potentials,
        *model.deterministics,
        *model.rvs_to_values.values(),
    ]
    data = [
        digest(x.get_value(borrow=True))
        for x in graph_inputs(variables)
        if isinstance(x, SharedVariable) and not isinstance(x.type, RandomType)
    ]
    return [
        model.check_bounds,
        data,
        [id(x) for x in (*variables, *model.rvs_to_transforms.values())],
    ]


class LastBuilt(Generic[T]):
    """It holds one model at most, so memory does not grow."""

    def __init__(self, build: Callable[[Any], T]) -> None:
        self._build = build
        self._held: tuple[Any, list[Any], T] | None = None

    def __call__(self, model: Any) -> T:
        state, held = _state(model), self._held
        if held is None or held[0] is not model or held[1] != state:
            held = self._held = model, state, self._build(model)
        return held[2]
